"""From a run to something that ships: a user's torch module as a stage, and a bundle as an MLflow model."""

import copy
import io
import logging
import platform
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors.numpy
import torch
import yaml
from torch.utils import _pytree as pytree

from fpcg_ml import __version__
from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.canceller import Canceller
from fpcg_ml.recording import Layout
from fpcg_ml.runtime import _pyfunc
from fpcg_ml.runtime.bundle import load_bundle
from fpcg_ml.runtime.onnx_extractor import OnnxExtractor
from fpcg_ml.runtime.pipeline import Pipeline
from fpcg_ml.runtime.probe import BUNDLE_ARTIFACT, PROBE_ARTIFACT, probe_signals, record_probe
from fpcg_ml.stages import Extractor, process_whole

if TYPE_CHECKING:
    from mlflow import MlflowClient

_PROBE_SAMPLES = 4000
_OPSET = 18
"""Fixed, so that a newer torch does not write bundles that the oldest supported ONNX Runtime refuses."""
_TOLERANCE = 1e-3


def module_to_stage(
    module: torch.nn.Module, reference_channels: int, block_samples: int = 50
) -> OnnxExtractor:
    """Export `error, state = module(primary, reference, state=None)` to a torch-free stage.

    The state must be a tensor or a (named) tuple of tensors of fixed shapes. A `delay` attribute says how
    many samples late the error comes. Raises FpcgError unless the stage, block by block, gives what the
    module gives for a whole probe signal.
    """
    name = type(module).__name__
    module, dtype = _frozen(module)
    probe = probe_signals(reference_channels, _PROBE_SAMPLES)
    primary = torch.as_tensor(probe.abdominal, dtype=dtype)
    reference = torch.as_tensor(probe.thoracic[None], dtype=dtype)
    block = (primary[:, :block_samples].clone(), reference[..., :block_samples].clone())
    state, structure = _state_after(module, block)
    stage = OnnxExtractor(
        first_graph=_to_onnx(_FlatState(module, None), block),
        next_graph=_to_onnx(_FlatState(module, structure), (*block, *state)),
        reference_channels=reference_channels,
        dtype=str(dtype).removeprefix("torch."),
        name=name,
        block_samples=block_samples,
        delay=_delay(module),
    )
    expected = module(primary, reference, None)[0][0, stage.delay :].numpy()
    if not np.isfinite(expected).all():
        raise FpcgError(f"{name} gives values that are not finite. Guard its divisions and logarithms.")
    exported = process_whole(stage, probe).abdominal[0, : len(expected)]
    if not np.abs(exported - expected).max() <= _TOLERANCE * np.abs(expected).max():
        raise FpcgError(
            f"{name} gives another output in blocks of {block_samples} samples than for the whole signal. "
            "Make it causal, carry all history in its state, and use no statistics of the chunk."
        )
    return stage


def log_pipeline_model(
    run_id: str,
    bundle_path: str | Path,
    *,
    pipeline: Pipeline | None = None,
    module: torch.nn.Module | None = None,
    stage: Extractor | None = None,
    client: "MlflowClient | None" = None,
) -> str:
    """Log a bundle as the run's MLflow model `model`, and return the model's URI.

    The answers of the evaluated `pipeline`, and of the trained `module` that became its `stage`, to a probe
    signal are logged with it, for `fpcg export` to hold the bundle against.
    """
    from mlflow import MlflowClient
    from mlflow.entities import LoggedModelOutput

    client = client or MlflowClient()
    bundle = load_bundle(bundle_path)
    pipeline = pipeline or bundle.pipeline
    probe = record_probe(pipeline, bundle.layout)
    if module is not None and stage is not None:
        probe |= _layer_probe(module, pipeline, stage, bundle.layout)
    model = client.create_logged_model(client.get_run(run_id).info.experiment_id, "model", run_id)
    status = "FAILED"
    try:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            shutil.copyfile(bundle_path, folder / BUNDLE_ARTIFACT)
            (folder / PROBE_ARTIFACT).write_bytes(safetensors.numpy.save(probe))
            _write_model_files(folder, bundle.layout, run_id, model.model_id)
            client.log_artifact(run_id, str(folder / PROBE_ARTIFACT))
            client.log_model_artifacts(model.model_id, name)
        client.log_outputs(run_id, [LoggedModelOutput(model.model_id, step=0)])
        status = "READY"
    finally:
        client.finalize_logged_model(model.model_id, status)  # type: ignore[arg-type]
    return f"models:/{model.model_id}"


def _write_model_files(folder: Path, layout: Layout, run_id: str, model_id: str) -> None:
    """What `mlflow.pyfunc.save_model` writes, without the seconds that it spends on finding requirements."""
    from mlflow.models import Model, ModelSignature
    from mlflow.types import Schema, TensorSpec

    real = np.dtype(np.float64)
    signature = ModelSignature(
        Schema([TensorSpec(real, (-1, len(layout.names)))]),
        Schema([TensorSpec(real, (-1,), name) for name in ("fetal", "beats_s", "fhr_bpm", "quality")]),
    )
    metadata = {"sensor": layout.sensor, "fs": float(layout.fs), "channels": list(map(str, layout.names))}
    python = platform.python_version()
    Model(
        run_id=run_id, model_id=model_id, model_uuid=model_id, signature=signature, metadata=metadata
    ).add_flavor(
        "python_function",
        loader_module=_pyfunc.__name__,
        data=BUNDLE_ARTIFACT,
        python_version=python,
        env={"conda": "conda.yaml", "virtualenv": "python_env.yaml"},
    ).save(str(folder / "MLmodel"))
    requirement = f"fpcg-ml=={__version__}"
    files = {
        "requirements.txt": requirement + "\n",
        "conda.yaml": yaml.safe_dump({"dependencies": [f"python={python}", "pip", {"pip": [requirement]}]}),
        "python_env.yaml": yaml.safe_dump(
            {"python": python, "build_dependencies": ["pip"], "dependencies": ["-r requirements.txt"]}
        ),
    }
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")


def _layer_probe(
    module: torch.nn.Module, pipeline: Pipeline, stage: Extractor, layout: Layout
) -> dict[str, np.ndarray]:
    """Empty for a module that `solve`s for each recording, as ANFIS does: its stage makes its own fit."""
    if hasattr(module, "solve"):
        return {}
    index = next(index for index, each in enumerate(pipeline.extractors) if each is stage)
    before = replace(pipeline, extractors=pipeline.extractors[:index]).start(layout)
    probe = probe_signals(len(before.push(np.empty((len(layout.names), 0))).signals.thoracic), _PROBE_SAMPLES)
    module, dtype = _frozen(module)
    inputs = (torch.as_tensor(signal, dtype=dtype) for signal in (probe.abdominal, probe.thoracic[None]))
    # An adaptive layer learns from the silence that fills its delay, so its stage must hear that silence too.
    lead_in = stage.delay if isinstance(stage, Canceller) else 0
    return {
        "layer_index": np.array([index]),
        "layer_input": np.pad(np.vstack([probe.abdominal, probe.thoracic]), ((0, 0), (lead_in, 0))),
        "layer_output": module(*inputs, None)[0][0, _delay(module) - lead_in :].double().contiguous().numpy(),
    }


def _delay(module: torch.nn.Module) -> int:
    return int(getattr(module, "delay", 0))


def _frozen(module: torch.nn.Module) -> tuple[torch.nn.Module, torch.dtype]:
    """A copy for inference on the CPU, and the type that it computes in."""
    module = copy.deepcopy(module).cpu().eval().requires_grad_(False)
    return module, next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float32)


def _state_after(module: torch.nn.Module, block: tuple[torch.Tensor, ...]) -> tuple[list[torch.Tensor], Any]:
    """The tensors of the state after one block, and how they nest."""
    name = type(module).__name__
    result = module(*block, None)
    if not (isinstance(result, tuple) and len(result) == 2 and result[0].shape == block[0].shape):
        raise FpcgError(
            f"{name} must return (error, state), with the error in the shape of the primary signal."
        )
    state, structure = pytree.tree_flatten(result[1])
    if result[1] is None:
        return [], None
    later = pytree.tree_leaves(module(*block, copy.deepcopy(result[1]))[1])
    if not all(isinstance(leaf, torch.Tensor) for leaf in state + later):
        raise FpcgError(f"The state of {name} must be a tensor or a tuple of tensors.")
    if [leaf.shape for leaf in state] != [leaf.shape for leaf in later]:
        raise FpcgError(f"The state of {name} changes shape from block to block. Start it at its full size.")
    return [leaf.clone() for leaf in state], structure


class _FlatState(torch.nn.Module):
    """ONNX graphs take and give flat lists of tensors."""

    def __init__(self, inner: torch.nn.Module, structure: Any) -> None:
        super().__init__()
        self.inner = inner
        self.structure = structure

    def forward(self, primary: torch.Tensor, reference: torch.Tensor, *leaves: torch.Tensor) -> Any:
        state = pytree.tree_unflatten(leaves, self.structure) if leaves else None
        error, state = self.inner(primary, reference, state)
        return error, *(() if state is None else (leaf.clone() for leaf in pytree.tree_leaves(state)))


def _to_onnx(module: _FlatState, inputs: tuple[torch.Tensor, ...]) -> bytes:
    names = ["primary", "reference", *(f"state_{index}" for index in range(len(inputs) - 2))]
    try:
        with _quiet_exporter():
            program = torch.onnx.export(
                module.eval(), inputs, input_names=names, opset_version=_OPSET, dynamo=True, verbose=False
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise FpcgError(
            f"Cannot export {type(module.inner).__name__} to ONNX ({cause}). "
            "Use torch operations only, and torch.where for choices that depend on the signal."
        ) from error
    assert program is not None
    model = program.model_proto
    # Stack traces would carry the user's paths and source lines into the bundle.
    for node in model.graph.node:
        node.ClearField("metadata_props")
    return model.SerializeToString()


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """The exporter reports on its own internals, such as optional packages that it misses."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)
