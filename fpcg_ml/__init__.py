"""Extract the fetal heart signal and rate from abdominal recordings. Not a medical device."""

import importlib
import os
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Both libraries read these when they are imported, and these are medical data.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

if TYPE_CHECKING:
    from fpcg_ml.runs.api import Run, load_module, run

__all__ = ["Run", "load_module", "run"]


def __getattr__(name: str) -> Any:
    # On first use, so that the signal path does not import the training side.
    if name in __all__:
        return getattr(importlib.import_module("fpcg_ml.runs.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
