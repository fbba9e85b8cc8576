"""Extract the fetal heart signal and rate from abdominal recordings. Not a medical device."""

import os

__version__ = "0.1.0"

# Both libraries read these when they are imported, and these are medical data.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
