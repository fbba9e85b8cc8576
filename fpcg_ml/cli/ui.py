"""`fpcg ui`: the MLflow UI on the run store."""

import argparse


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "fpcg ui", description="Serve the MLflow UI on loopback, for ./mlruns or MLFLOW_TRACKING_URI."
    )
    parser.add_argument("--port", type=int, help="default: the first free one from 5000; 0 picks any")
    arguments = parser.parse_args(argv)

    from fpcg_ml.tracking.ui import serve_ui

    serve_ui(arguments.port)
    return 0
