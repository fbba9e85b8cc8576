"""What the LMS, NLMS and RLS layers share: checks, delay, initial weights, leakage and the choice of path."""

import math
from abc import ABC, abstractmethod
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from fpcg_ml.errors import DivergenceError, FpcgError
from fpcg_ml.extractors.canceller import RUNAWAY_RATIO, TrainableCanceller

_WEIGHT_UNIT = 2.0**-6
"""Initial weights are trained in this unit, so that one learning rate suits them and the logits."""
_LOGIT_LIMIT = 30.0


class Bounded(nn.Module):
    """A trainable value that stays strictly between `low` and `high`: a logit, or a log if unbounded."""

    def __init__(self, value: Any, low: float = 0.0, high: float = math.inf) -> None:
        super().__init__()
        self.low, self.high = low, high
        above = torch.tensor(np.array(value, dtype=np.float64)) - low
        self.raw = nn.Parameter(above.log() if high == math.inf else (above / (high - low)).logit())

    def forward(self) -> Tensor:
        if self.high == math.inf:
            return self.low + self.raw.clamp(-200.0, 200.0).exp()
        # Further out, the value would round to the bound itself. Near zero there is room.
        logit = self.raw.clamp(-_LOGIT_LIMIT if self.low else -200.0, _LOGIT_LIMIT)
        return self.low + (self.high - self.low) * logit.sigmoid()


def check_signals(method: str, primary: Tensor, reference: Tensor) -> float:
    """Refuse signals of the wrong shape or type, or not finite. Returns the primary's peak."""
    if (
        primary.ndim != 2
        or reference.ndim != 3
        or reference.shape[::2] != primary.shape
        or not reference.shape[1]
    ):
        raise FpcgError(
            f"{method} takes primary (batch, time) and reference (batch, channels, time), "
            f"not {tuple(primary.shape)} and {tuple(reference.shape)}."
        )
    if not (primary.is_floating_point() and reference.is_floating_point()):
        raise FpcgError(f"{method} takes floating-point signals, not {primary.dtype} and {reference.dtype}.")
    peak = _peak(primary)
    if not math.isfinite(peak + _peak(reference)):
        raise FpcgError(f"The input of {method} holds NaN or infinity. Fill the gaps first.")
    return peak


def _peak(values: Tensor) -> float:
    if not values.numel():
        return 0.0
    lowest, highest = values.detach().aminmax()
    return float(torch.maximum(-lowest, highest))


class AdaptiveFilter(nn.Module, ABC):
    """`error, state = layer(primary, reference, state=None)`.

    `primary` and `error` are (batch, time), and `reference` is (batch, channels, time). With a `delay`, the
    primary signal waits that many samples, so `error[t]` belongs to input time t - delay.

    Signals may be float32 or float64. Parameters, state and arithmetic are float64 wherever the device has
    it. On the CPU a fused kernel does the work unless `fused` is false; elsewhere the PyTorch loop does.
    """

    def __init__(self, stage: TrainableCanceller, channels: int | None, fused: bool) -> None:
        super().__init__()
        self._stage = stage
        self.taps, self.delay, self.fused = stage.taps, stage.delay, fused
        first = np.zeros(stage.taps) if stage.initial_weights is None else np.array(stage.initial_weights)
        first = np.atleast_2d(first).astype(np.float64)
        if channels is not None:
            if channels < 1 or len(first) not in (1, channels):
                raise FpcgError(f"channels must be positive and agree with initial_weights, not {channels}.")
            first = np.broadcast_to(first, (channels, stage.taps))
        self._initial_weights = nn.Parameter(torch.tensor(first / _WEIGHT_UNIT))
        self._leakage = Bounded(stage.leakage, 0.0, 1.0) if stage.leakage else None

    @property
    def initial_weights(self) -> Tensor:
        """(1 or channels, taps), newest tap first."""
        return self._initial_weights * _WEIGHT_UNIT

    @property
    def leakage(self) -> Tensor:
        """The fraction by which each sample shrinks the weights. A leakage of exactly 0 is not trained."""
        return self._initial_weights.new_zeros(()) if self._leakage is None else self._leakage()

    @classmethod
    def from_stage(cls, stage: TrainableCanceller) -> Self:
        """The layer that starts from a stage's settings."""
        return cls(**{field.name: getattr(stage, field.name) for field in fields(stage)})

    def to_stage(self) -> TrainableCanceller:
        """The torch-free stage with the present parameters."""
        trained = {name: value.detach().cpu().double().numpy() for name, value in self._trained().items()}
        settings: dict[str, Any] = {name: v if v.ndim else float(v) for name, v in trained.items()}
        return replace(self._stage, **settings)

    def settings(self) -> dict[str, float]:
        """The trained settings, for logs; the mean, where each tap has its own."""
        trained = self._trained().items()
        return {name: float(value.detach().mean()) for name, value in trained if name != "initial_weights"}

    def extra_repr(self) -> str:
        settings = {"taps": self.taps, "delay": self.delay} | self.settings()
        return ", ".join(f"{name}={value:g}" for name, value in settings.items())

    def _trained(self) -> dict[str, Tensor]:
        return {"leakage": self.leakage, "initial_weights": self.initial_weights}

    @abstractmethod
    def _start(self, weights: Tensor, history: Tensor, delayed: Tensor) -> Any:
        """The first state: a named tuple with these three fields among its own."""

    @abstractmethod
    def _loop(self, primary: Tensor, line: Tensor, state: Any) -> tuple[Tensor, Any]:
        """The recursion in PyTorch. `line` (batch, channels, taps + time) is history, then reference."""

    @abstractmethod
    def _kernel(self, primary: Tensor, line: Tensor, state: Any) -> tuple[Tensor, Any]:
        """The same through the fused kernel."""

    def forward(self, primary: Tensor, reference: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        method = self._stage.method
        inputs = check_signals(method, primary, reference)
        dtype, samples = primary.dtype, primary.shape[1]
        working = torch.float32 if primary.device.type == "mps" else torch.float64
        state = self._checked_state(state, reference, working)
        if not primary.numel():
            return primary.clone(), state
        primary = torch.cat([state.delayed, primary], dim=1) if self.delay else primary.to(working)
        line = torch.cat([state.history, reference], dim=2)
        run = self._kernel if self.fused and primary.device.type == "cpu" else self._loop
        error, after = run(primary[:, :samples], line, state)
        error = error.to(dtype)
        if (output := _peak(error)) > RUNAWAY_RATIO * inputs:  # the past or the first weights may explain it
            inputs = _peak(primary) + _peak(line) * _peak(state.weights) * state.weights[0].numel()
        if not output <= min(RUNAWAY_RATIO * inputs, torch.finfo(dtype).max ** 0.4):
            raise DivergenceError(f"{method} diverged. {self._stage.advice}")
        return error, after._replace(
            history=line[..., samples:].clone(), delayed=primary[:, samples:].clone()
        )

    def _checked_state(self, state: Any, reference: Tensor, dtype: torch.dtype) -> Any:
        """The kernels check no bounds, so a state must have exactly the shapes of a new one."""
        batch, channels, _ = reference.shape
        if len(self._initial_weights) not in (1, channels):
            raise FpcgError(
                f"This {self._stage.method} has weights for {len(self._initial_weights)} reference channels, "
                f"and the input has {channels}."
            )
        weights = self.initial_weights.to(dtype).expand(batch, channels, self.taps)
        first = self._start(weights, weights.new_zeros(weights.shape), weights.new_zeros(batch, self.delay))
        if state is None:
            return first
        if [part.shape for part in state] != [part.shape for part in first]:
            raise FpcgError(
                f"This state is not from a {self._stage.method} with {self.taps} taps, {channels} reference "
                f"channels and a batch of {batch}. Pass state=None to start anew."
            )
        return first._make(part.to(dtype) for part in state)
