"""From a user's torch module to a stage, checked to compute what the module does."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch.utils import _pytree as pytree

from fpcg_ml.errors import FpcgError
from fpcg_ml.models.onnx_export import NotExportableError, to_onnx
from fpcg_ml.runtime.network_stages import Network
from fpcg_ml.runtime.onnx_extractor import OnnxExtractor
from fpcg_ml.runtime.probe import probe_signals
from fpcg_ml.stages import process_whole

PROBE_SAMPLES = 4000
_TOLERANCE = 1e-3


@dataclass(frozen=True, kw_only=True)
class TorchNetwork(Network):
    """Stands in for a module that ONNX cannot take. It is scored like any other, and fits in no bundle."""

    module: torch.nn.Module = field(repr=False)

    def compute(self, x: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self.module(torch.from_numpy(x)).numpy()


@dataclass(frozen=True, kw_only=True)
class TorchCanceller(OnnxExtractor):
    """The same for a stateful canceller."""

    module: torch.nn.Module = field(repr=False)

    def _step(self, primary: np.ndarray, reference: np.ndarray, state: Any) -> list[Any]:
        with torch.no_grad():
            error, state = self.module(torch.tensor(primary), torch.tensor(reference), state and state[0])
        return [error.numpy(), state]


def frozen(module: torch.nn.Module) -> tuple[torch.nn.Module, torch.dtype]:
    """A copy for inference on the CPU, and the type that it computes in."""
    module = copy.deepcopy(module).cpu().eval().requires_grad_(False)
    return module, next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float32)


def exported_network(network: TorchNetwork, x: torch.Tensor) -> Network:
    """The network in ONNX, checked on the window `x` (1, channels, time). Raises NotExportableError."""
    settings = {name: value for name, value in vars(network).items() if name != "module"}
    exported = replace(Network(**settings), graph=to_onnx(network.module, {"x": x}))
    x = x.flip(-1)  # a graph that has taken values of the traced window for constants would pass on that one
    try:
        found = exported.compute(x.numpy())
    except FpcgError as error:
        raise NotExportableError(str(error)) from error
    if not _agree(found, network.compute(x.numpy())):
        raise NotExportableError("ONNX Runtime gives another output than torch. Is it random in eval mode?")
    return exported


def canceller_stage(
    module: torch.nn.Module, reference_channels: int, block_samples: int = 50
) -> TorchCanceller:
    """`error, state = module(primary, reference, state=None)` as a stage that runs it in blocks.

    The state must be a tensor or a (named) tuple of tensors of fixed shapes. A `delay` attribute says how
    many samples late the error comes. Raises FpcgError unless the blocks give what the whole signal gives.
    """
    name = type(module).__name__
    module, dtype = frozen(module)
    stage = TorchCanceller(
        first_graph=b"",
        next_graph=b"",
        reference_channels=reference_channels,
        dtype=str(dtype).removeprefix("torch."),
        name=name,
        block_samples=block_samples,
        delay=int(getattr(module, "delay", 0)),
        module=module,
    )
    _state_after(module, _probe_block(stage, block_samples))
    expected = module(*_probe_block(stage, PROBE_SAMPLES), None)[0][0, stage.delay :].numpy()
    if not np.isfinite(expected).all():
        raise FpcgError(f"{name} gives values that are not finite. Guard its divisions and logarithms.")
    if not _agree(_probe_answer(stage)[: len(expected)], expected):
        raise FpcgError(
            f"{name} gives another output in blocks of {block_samples} samples than for the whole signal. "
            "Make it causal, carry all history in its state, and use no statistics of the chunk; "
            "or give it the form fetal = module(x), which need not be causal."
        )
    return stage


def exported_canceller(stage: TorchCanceller) -> OnnxExtractor:
    """The stage in ONNX. Raises NotExportableError."""
    block = _probe_block(stage, stage.block_samples)
    state, structure = _state_after(stage.module, block)
    first = dict(zip(("primary", "reference"), block, strict=True))
    later = first | {f"state_{index}": leaf for index, leaf in enumerate(state)}
    exported = replace(
        OnnxExtractor(**{name: value for name, value in vars(stage).items() if name != "module"}),
        first_graph=to_onnx(_FlatState(stage.module, None), first),
        next_graph=to_onnx(_FlatState(stage.module, structure), later),
    )
    try:
        found = _probe_answer(exported)
    except FpcgError as error:
        raise NotExportableError(str(error)) from error
    if not _agree(found, _probe_answer(stage)):
        raise NotExportableError("ONNX Runtime gives another output than torch.")
    return exported


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    limit = _TOLERANCE * np.abs(expected).max()
    return found.shape == expected.shape and bool(np.abs(found - expected).max() <= limit)


def _probe_block(stage: OnnxExtractor, samples: int) -> tuple[torch.Tensor, ...]:
    probe = probe_signals(stage.reference_channels, PROBE_SAMPLES)[:samples]
    return tuple(torch.tensor(x.astype(stage.dtype)) for x in (probe.abdominal, probe.thoracic[None]))


def _probe_answer(stage: OnnxExtractor) -> np.ndarray:
    return process_whole(stage, probe_signals(stage.reference_channels, PROBE_SAMPLES)).abdominal[0]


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
