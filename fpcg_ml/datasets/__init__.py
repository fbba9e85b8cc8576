"""Folders of recordings and the public sets, loaded with their truth. No torch here."""

from fpcg_ml.datasets.folder import load_folder
from fpcg_ml.datasets.public import DATASETS, load_dataset

__all__ = ["DATASETS", "load_dataset", "load_folder"]
