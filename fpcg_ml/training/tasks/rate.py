"""`bpm = module(x)` in the `rate=` slot."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from fpcg_ml.recording import Truth
from fpcg_ml.runtime.network_rate import NetworkRate
from fpcg_ml.training.examples import Example
from fpcg_ml.training.tasks.base import Batch
from fpcg_ml.training.tasks.windowed import WindowedTask

_LOWEST_BPM = 30.0


class RateTask(WindowedTask):
    """The smooth L1 error in bpm against the rate of the window's labelled beats, or else the CTG's."""

    def obstacle(self, truths: Sequence[Truth]) -> str | None:
        if any(truth.beats_s is not None or truth.ctg is not None for truth in truths):
            return None
        return "It learns from beat labels or a CTG trace, which these recordings lack"

    def teaches(self, example: Example) -> bool:
        return math.isfinite(example.bpm) and 2 * example.valid.sum() >= len(example.valid)

    def item(self, example: Example) -> dict[str, np.ndarray]:
        return {"x": self._scaled(example)[0], "bpm": np.array(example.bpm)}

    def loss(self, batch: Batch) -> Tensor:
        bpm, known = self.module(batch["x"]), batch["bpm"].isfinite()
        if not known.any():  # an augmentation has pushed the labels out of every window
            return 0 * bpm.sum()
        return (self.setup.loss or smooth_l1_loss)(bpm[known], batch["bpm"][known])

    def rehearse(self, batch: Batch) -> None:
        super().rehearse(batch)
        self._start_at_the_mean_rate(batch)

    def _start_at_the_mean_rate(self, batch: Batch) -> None:
        """A new network answers about 0 bpm, and would spend its training on getting to 140."""
        bias = next((p for p in reversed([*self.module.parameters()]) if p.shape == (1,)), None)
        bpm = self.module(batch["x"]).mean()
        if bias is not None and bias.requires_grad and bpm.abs() < _LOWEST_BPM:
            (slope,) = torch.autograd.grad(bpm, bias, allow_unused=True)
            if slope is not None and slope.isclose(torch.ones_like(slope)):
                bias.data += (batch["bpm"].nanmean() - bpm.detach()).nan_to_num()

    def _wanted_shape(self, x: Tensor, output: Any) -> str | None:
        if isinstance(output, Tensor) and output.shape == (len(x),):
            return None
        return f"A rate module returns bpm as (batch,), here ({len(x)},). Drop further axes with squeeze(-1)."

    def to_stage(self, validation: Iterable[Example]) -> NetworkRate:
        return NetworkRate(self._network(self.setup.budget_s))
