"""A module's torch weights: kept with its run, and read back by `init_from` and `load_module`."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import safetensors
import safetensors.torch
from torch import Tensor, nn

from fpcg_ml.atomic import atomic_path
from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.store import Store
from fpcg_ml.tracking.tracker import Tracker
from fpcg_ml.training.checkpoints import CHECKPOINT, has_artifact, read_checkpoint
from fpcg_ml.training.settings import weights_artifact

if TYPE_CHECKING:
    from fpcg_ml.training.fitting import FitContext


def log_weights(tracker: Tracker, slot: str, module: nn.Module) -> None:
    # safetensors refuses tensors that share memory, as tied weights do.
    tensors = {key: x.detach().cpu().contiguous().clone() for key, x in module.state_dict().items()}
    with atomic_path(tracker.artifacts / weights_artifact(slot)) as path:
        safetensors.torch.save_file(tensors, path)


def as_arrays(module: nn.Module) -> dict[str, np.ndarray]:
    return {key: x.detach().cpu().numpy() for key, x in module.state_dict().items()}


def read_file(path: Path) -> dict[str, Tensor]:
    try:
        return safetensors.torch.load(path.read_bytes())
    except safetensors.SafetensorError as error:
        raise FpcgError(
            f"{path} is damaged, or no safetensors file. Write one with safetensors.torch.save_file."
        ) from error


def run_weights(store: Store, run_id: str, slot: str) -> dict[str, Tensor] | None:
    """The weights that a run scored in this slot, if it had a torch module there."""
    with tempfile.TemporaryDirectory() as folder:
        if has_artifact(store, run_id, weights_artifact(slot)):
            return read_file(store.download(run_id, weights_artifact(slot), folder))
        # A run of the first release kept its model's best weights in its checkpoint alone.
        if slot == "model" and has_artifact(store, run_id, CHECKPOINT):
            content = read_checkpoint(store.download(run_id, CHECKPOINT, folder))
            if "recipe" not in content:
                last = {key.removeprefix("module."): x for key, x in content["state_dict"].items()}
                return content["best"]["weights"] or last
    return None


def load_into(module: nn.Module, tensors: Mapping[str, Tensor], source: str) -> None:
    try:
        module.load_state_dict(tensors)
    except RuntimeError as error:
        cause = (str(error).splitlines()[1:] or [""])[0].strip()[:200]
        raise FpcgError(
            f"The weights from {source} do not fit this {type(module).__name__} ({cause}). "
            "Give it the settings that they were trained with."
        ) from error


@contextmanager
def keeping_start(module: nn.Module, share: float) -> Iterator[None]:
    """On leaving, w <- (1 - share) w + share w0, with w0 the weights on entering (Wortsman et al. 2022)."""
    start = {key: x.clone() for key, x in module.state_dict().items() if share and x.is_floating_point()}
    yield
    trained = module.state_dict()
    # All are blended before any is set, since tied weights share their memory.
    blended = {key: trained[key].lerp(x.to(trained[key]), share) for key, x in start.items()}
    if blended:
        module.load_state_dict(trained | blended)


def start_from(
    module: nn.Module, slot: str, fitted: Sequence[str], context: "FitContext", is_layer: bool
) -> bool:
    """Load what `init_from` names. Says whether the module now has weights that mean something."""
    source, name = context.recipe.init_from, context.slots.describe(slot)
    if source == "shipped" and not is_layer and len(fitted) == 1:
        raise FpcgError(f"{name} has no shipped weights. Leave init_from out, or name a run with it.")
    if source in (None, "shipped", "scratch"):
        return is_layer and source != "scratch"
    assert source is not None
    if Path(source).is_file():
        if len(fitted) > 1:
            raise FpcgError(f"init_from={source} holds one module, and this run has {len(fitted)}.")
        load_into(module, read_file(Path(source)), source)
        return True
    store = context.tracker.store
    if (tensors := run_weights(store, source, slot)) is not None:
        load_into(module, tensors, f"run {source}")
        return True
    if all(run_weights(store, source, other) is None for other in fitted if other != slot):
        raise FpcgError(f"Run {source} trained no {slot}, so {name} cannot start from it.")
    return is_layer
