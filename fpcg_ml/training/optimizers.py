"""The optimizer and the schedule that torch lacks in the form that a config needs."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch.optim.lr_scheduler import LambdaLR

_SMALLEST_HIDDEN_SIDE = 16


class MuonWithAdamW(torch.optim.Optimizer):
    """Muon for the hidden matrices and convolution kernels, and AdamW for all else, with one `lr`.

    Muon's step is scaled to the size of AdamW's (Liu et al. 2025, arXiv:2502.16982). A weight is hidden if,
    flattened behind its first axis, both of its sides are at least 16.
    """

    def __init__(self, params: Iterable[Any], lr: float = 0.003, weight_decay: float = 0.01) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})
        self._matrices: list[tuple[torch.Tensor, torch.Tensor]] = []
        self._inner: list[tuple[int, torch.optim.Optimizer]] = []
        for index, group in enumerate(self.param_groups):
            # torch's Muon takes only matrices, so it steps on flat views of the kernels.
            pairs = [(p, p.detach().view(len(p), -1)) for p in group["params"] if _is_hidden(p)]
            self._matrices += pairs
            if pairs:
                muon = torch.optim.Muon([flat for _, flat in pairs], adjust_lr_fn="match_rms_adamw")
                self._inner.append((index, muon))
            if rest := [p for p in group["params"] if not _is_hidden(p)]:
                self._inner.append((index, torch.optim.AdamW(rest)))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for parameter, flat in self._matrices:
            flat.grad = None if parameter.grad is None else parameter.grad.reshape(flat.shape)
        for index, optimizer in self._inner:
            optimizer.param_groups[0] |= {
                key: self.param_groups[index][key] for key in ("lr", "weight_decay")
            }
            optimizer.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"inner": [optimizer.state_dict() for _, optimizer in self._inner]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({key: value for key, value in state_dict.items() if key != "inner"})
        for (_, optimizer), state in zip(self._inner, state_dict["inner"], strict=True):
            optimizer.load_state_dict(state)


def _is_hidden(parameter: torch.Tensor) -> bool:
    sides = (len(parameter), parameter[0].numel()) if parameter.ndim > 1 and parameter.numel() else (0,)
    return min(sides) >= _SMALLEST_HIDDEN_SIDE and parameter.is_contiguous()


def warm_cosine(optimizer: torch.optim.Optimizer, total_steps: int, warmup_share: float = 0.05) -> LambdaLR:
    """The rate rises linearly over a share of the steps, and falls to zero along half a cosine."""
    warmup_steps = max(1.0, warmup_share * total_steps)

    def factor(step: int) -> float:
        return min(1, (step + 1) / warmup_steps) * (1 + math.cos(math.pi * min(1, step / total_steps))) / 2

    return LambdaLR(optimizer, factor)
