"""A run's bundle as an MLflow model, which can be registered and served with MLflow's own tools."""

import platform
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import mlflow
import numpy as np
import safetensors.numpy
from mlflow.entities import LoggedModelOutput
from mlflow.models import Model, ModelSignature
from mlflow.types import Schema, TensorSpec

from fpcg_ml import __version__
from fpcg_ml.recording import Layout
from fpcg_ml.runtime import _pyfunc
from fpcg_ml.runtime.bundle import load_bundle
from fpcg_ml.runtime.probe import BUNDLE_ARTIFACT, PROBE_ARTIFACT
from fpcg_ml.tracking.cache import digest, local_folder
from fpcg_ml.tracking.store import Store


def log_pipeline_model(
    store: Store, run_id: str, bundle_path: str | Path, probe: Mapping[str, np.ndarray]
) -> str:
    """Log a bundle as the run's MLflow model `model`, and return the model's URI.

    `probe` holds the trained pipeline's answers to a probe signal, which `fpcg export` holds the bundle
    against. It is kept with both the model and the run.
    """
    client, layout = store.client, load_bundle(bundle_path).layout
    experiment_id = store.call(client.get_run, run_id).info.experiment_id
    model_id = store.call(client.create_logged_model, experiment_id, "model", run_id).model_id
    status = "FAILED"
    try:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(shutil.copytree(_empty_model(), Path(name, "model")))
            shutil.copyfile(bundle_path, folder / "data" / BUNDLE_ARTIFACT)
            (folder / PROBE_ARTIFACT).write_bytes(safetensors.numpy.save(dict(probe)))
            _describe(folder, layout, run_id, model_id)
            store.transfer(client.log_artifact, run_id, str(folder / PROBE_ARTIFACT))
            store.transfer(client.log_model_artifacts, model_id, str(folder))
        store.call(client.log_outputs, run_id, [LoggedModelOutput(model_id, step=0)])
        status = "READY"
    finally:
        store.call(client.finalize_logged_model, model_id, status)
    return f"models:/{model_id}"


def _empty_model() -> Path:
    """MLflow's files for a bundle. They are made once, as saving reads every installed package's files."""
    key = digest(__version__, mlflow.__version__, platform.python_version())
    folder = local_folder() / "work" / f"model-{key}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as name:
            bundle, saved = Path(name, BUNDLE_ARTIFACT), Path(name, "model")
            bundle.touch()
            mlflow.pyfunc.save_model(
                saved, _pyfunc.__name__, str(bundle), pip_requirements=[f"fpcg-ml=={__version__}"]
            )
            with suppress(OSError):  # another job was first
                saved.rename(folder)
    return folder


def _describe(folder: Path, layout: Layout, run_id: str, model_id: str) -> None:
    real = np.dtype(np.float64)
    signature = ModelSignature(
        Schema([TensorSpec(real, (-1, len(layout.names)))]),
        Schema([TensorSpec(real, (-1,), name) for name in ("fetal", "beats_s", "fhr_bpm", "quality")]),
    )
    Model(
        flavors=Model.load(str(folder / "MLmodel")).flavors,
        run_id=run_id,
        model_id=model_id,
        model_uuid=model_id,
        signature=signature,
        metadata={"sensor": layout.sensor, "fs": float(layout.fs), "channels": list(map(str, layout.names))},
    ).save(str(folder / "MLmodel"))
