"""Fetches the bundle of a run or of a registered model, with the probe that its trained model answered."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mlflow
import numpy as np
import safetensors.numpy

from fpcg_ml.errors import FpcgError
from fpcg_ml.runtime.bundle import Bundle, load_bundle
from fpcg_ml.runtime.probe import BUNDLE_ARTIFACT, PROBE_ARTIFACT
from fpcg_ml.training.store import Store, open_store


@dataclass(frozen=True)
class TrainedBundle:
    bundle: Bundle
    probe: dict[str, np.ndarray]
    source: dict[str, Any]


def fetch_trained_bundle(reference: str) -> TrainedBundle:
    """`reference` is a run's id or name, `latest`, `best`, or a `models:/` URI."""
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    store = open_store(create=False)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        origin = (_download_model if reference.startswith("models:/") else _download_run)(
            store, reference, folder
        )
        bundle = load_bundle(folder / BUNDLE_ARTIFACT)
        try:
            probe = safetensors.numpy.load((folder / PROBE_ARTIFACT).read_bytes())
        except safetensors.SafetensorError as error:
            raise FpcgError(
                f"The {PROBE_ARTIFACT} of {reference} is damaged ({error}). Train again."
            ) from error
    source = bundle.manifest["source"] | origin
    return TrainedBundle(bundle, probe, source | _tracked(store, source.get("run_id")))


def _tracked(store: Store, run_id: str | None) -> dict[str, Any]:
    """A run saves its bundle before it is scored. A registered model may outlive its run."""
    try:
        data = store.call(store.client.get_run, run_id).data
    except FpcgError:
        return {}
    return {"metrics": dict(sorted(data.metrics.items()))}


def _download_run(store: Store, reference: str, folder: Path) -> dict[str, Any]:
    run = store.resolve_run(reference)
    if store.children(run.info.run_id):
        raise FpcgError(f"{run.info.run_name} is a group of runs. Name one of its children, or `best`.")
    for artifact in (BUNDLE_ARTIFACT, PROBE_ARTIFACT):
        store.download(run.info.run_id, artifact, folder)
    return {"run_id": run.info.run_id, "run_name": run.info.run_name}


def _download_model(store: Store, uri: str, folder: Path) -> dict[str, Any]:
    store.call(mlflow.artifacts.download_artifacts, uri, dst_path=str(folder))
    if not all((folder / artifact).is_file() for artifact in (BUNDLE_ARTIFACT, PROBE_ARTIFACT)):
        raise FpcgError(f"{uri} was not logged by `fpcg run`: it holds no bundle. Register a run's `model`.")
    return {"model_uri": uri}
