"""The MLflow store, its tracker and UI, and where a result came from."""

import os

# MLflow reads these when it is imported. Its own retries would wait four minutes for a server that is down.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "1")
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "WARNING")
# Or a logged model would carry a copy of the pyproject.toml and uv.lock of the working folder.
os.environ.setdefault("MLFLOW_UV_AUTO_DETECT", "false")
