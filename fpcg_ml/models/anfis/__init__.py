"""The adaptive neuro-fuzzy inference system."""

from fpcg_ml.models.anfis.module import ANFIS

__all__ = ["ANFIS"]
