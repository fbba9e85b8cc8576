"""Fetches the bundle of a run or of a registered model, with the probe that its trained model answered."""

import os
import re
import shutil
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
from fpcg_ml.tracking.choice import NOT_EXPORTABLE_TAG, is_dev_run
from fpcg_ml.tracking.database import database_path
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.store import Store, StoreError, open_store, tracking_uri, without_password


@dataclass(frozen=True)
class TrainedBundle:
    bundle: Bundle
    probe: dict[str, np.ndarray]
    source: dict[str, Any]


def fetch_trained_bundle(reference: str) -> TrainedBundle:
    """`reference` is a run's id or name, `latest`, `best`, or a `models:/` URI."""
    store = _open_for(reference)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        download = _download_model if reference.startswith("models:/") else _download_run
        origin = download(store, reference, folder)
        bundle = load_bundle(folder / BUNDLE_ARTIFACT)
        try:
            probe = safetensors.numpy.load((folder / PROBE_ARTIFACT).read_bytes())
        except safetensors.SafetensorError as error:
            raise FpcgError(
                f"The {PROBE_ARTIFACT} of {reference} is damaged ({error}). Train again."
            ) from error
    source = bundle.manifest["source"] | origin
    return TrainedBundle(bundle, probe, source | _tracked(store, source.get("run_id")))


def _open_for(reference: str) -> Store:
    """A registry needs no local store, and one that is a server hands out its models' files itself."""
    registry = os.environ.get("MLFLOW_REGISTRY_URI")
    if registry and re.match("models:/[^/@]+[/@].", reference):
        if (database := database_path(registry)) and not database.exists():
            raise FpcgError(f"There is no model registry at {database}. Mend or unset MLFLOW_REGISTRY_URI.")
        if (local := database_path(tracking_uri())) and (registry.startswith("http") or not local.exists()):
            return Store(registry, create=False)
    return open_store(create=False)


def _tracked(store: Store, run_id: str | None) -> dict[str, Any]:
    """A run saves its bundle before it is scored. A registered model may outlive its run."""
    try:
        data = store.call(store.client.get_run, run_id).data
    except FpcgError:
        return {}
    return {"metrics": dict(sorted(data.metrics.items()))}


def _download_run(store: Store, reference: str, folder: Path) -> dict[str, Any]:
    run = store.resolve_run(reference, to_export=True)
    if reason := run.data.tags.get(NOT_EXPORTABLE_TAG):
        raise FpcgError(f"The model of {run.info.run_name} is not exportable: {reason}")
    if is_dev_run(run):
        say(f"Warning: {run.info.run_name} is a fast_dev_run. Its model has hardly been trained.")
    if store.children(run.info.run_id):
        raise FpcgError(f"{run.info.run_name} is a group of runs. Name one of its children, or `best`.")
    for artifact in (BUNDLE_ARTIFACT, PROBE_ARTIFACT):
        store.download(run.info.run_id, artifact, folder)
    return {"run_id": run.info.run_id, "run_name": run.info.run_name}


def _download_model(store: Store, uri: str, folder: Path) -> dict[str, Any]:
    try:
        store.transfer(mlflow.artifacts.download_artifacts, uri, dst_path=str(folder))
    except StoreError as error:
        registry = without_password(store.registry_uri)
        cause = str(error).removeprefix(f"The run store {store.shown_uri} failed: ")
        raise FpcgError(f"Cannot fetch {uri} from the registry at {registry}: {cause}") from error
    # Older models hold the bundle beside the MLmodel file.
    if (nested := folder / "data" / BUNDLE_ARTIFACT).is_file():
        shutil.move(nested, folder)
    if not all((folder / artifact).is_file() for artifact in (BUNDLE_ARTIFACT, PROBE_ARTIFACT)):
        raise FpcgError(f"{uri} was not logged by `fpcg run`: it holds no bundle. Register a run's `model`.")
    return {"model_uri": uri}
