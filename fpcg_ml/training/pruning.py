"""The masks that a callback puts on a module with `torch.nn.utils.prune`."""

import copy

from torch import Tensor, nn
from torch.nn.utils import prune


def masks_of(module: nn.Module, names: set[str]) -> dict[str, Tensor]:
    """By the name of their weight. `names` are the keys of the module's `state_dict` before any pruning."""
    buffers = {name.removesuffix("_mask"): x for name, x in module.named_buffers() if name not in names}
    return {name: x for name, x in buffers.items() if name in names}


def plain_weights(module: nn.Module, names: set[str]) -> dict[str, Tensor]:
    """A copy of the `state_dict`, with zeros in place of masks."""
    weights = module.state_dict()
    # A deep copy of a tensor takes ten times as long as a clone.
    weights |= {name: x.clone() if isinstance(x, Tensor) else copy.deepcopy(x) for name, x in weights.items()}
    for name in masks_of(module, names):
        weights[name] = weights.pop(f"{name}_orig") * weights.pop(f"{name}_mask")
    return weights


def make_permanent(module: nn.Module, names: set[str]) -> None:
    for name in masks_of(module, names):
        owner, _, weight = name.rpartition(".")
        prune.remove(module.get_submodule(owner), weight)
