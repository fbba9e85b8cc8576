"""LMS and NLMS as unrolled recurrent layers."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fpcg_ml.extractors.lms import LmsCanceller, NlmsCanceller
from fpcg_ml.models._adaptive_filter import AdaptiveFilter, Bounded
from fpcg_ml.models._fused import FusedLms, flat_line, flat_weights, tap_weights


class LmsState(NamedTuple):
    weights: Tensor
    """(batch, channels, taps), newest tap first: the weights that made the last output."""
    gain: Tensor
    """(batch,): the last error, normalised in NLMS. It moves the weights at the start of the next sample."""
    history: Tensor
    """(batch, channels, taps): the last samples of the reference, oldest first."""
    delayed: Tensor
    """(batch, delay): samples of the primary signal that still wait."""


class _GradientFilter(AdaptiveFilter):
    """LMS, and NLMS if there is a `delta`."""

    def __init__(
        self, stage: LmsCanceller, max_mu: float, per_tap: bool, channels: int | None, fused: bool
    ) -> None:
        super().__init__(stage, channels, fused)
        self._mu = Bounded(np.broadcast_to(stage.mu, stage.taps) if per_tap else stage.mu, 0.0, max_mu)
        self._delta = Bounded(stage.delta) if isinstance(stage, NlmsCanceller) else None

    @property
    def mu(self) -> Tensor:
        """The step size: one number, or (taps,), newest first."""
        return self._mu()

    def _trained(self) -> dict[str, Tensor]:
        return (
            {"mu": self.mu} | ({} if self._delta is None else {"delta": self._delta()}) | super()._trained()
        )

    def _start(self, weights: Tensor, history: Tensor, delayed: Tensor) -> LmsState:
        return LmsState(weights, weights.new_zeros(len(weights)), history, delayed)

    def _loop(self, primary: Tensor, line: Tensor, state: LmsState) -> tuple[Tensor, LmsState]:
        mu, keep, delta = self.mu, 1 - self.leakage, None if self._delta is None else self._delta()
        previous, *regressors = line.unfold(2, self.taps, 1).flip(3).unbind(2)
        weights, gain, errors = state.weights, state.gain, []
        for wanted, x in zip(primary.unbind(1), regressors, strict=True):
            weights = keep * weights + mu * gain[:, None, None] * previous
            error = wanted - (weights * x).sum((1, 2))
            gain = error if delta is None else error / (delta + (x * x).sum((1, 2)))
            previous = x
            errors.append(error)
        return torch.stack(errors, dim=1), state._replace(weights=weights, gain=gain)

    def _kernel(self, primary: Tensor, line: Tensor, state: LmsState) -> tuple[Tensor, LmsState]:
        channels = line.shape[1]
        mu = flat_weights(self.mu.double().expand(channels, self.taps))
        delta = mu.new_zeros(()) if self._delta is None else self._delta().double()
        signals = primary, flat_line(line), flat_weights(state.weights), state.gain
        settings = mu, 1 - self.leakage.double(), delta, channels, self._delta is not None
        error, weights, gain = FusedLms.apply(*signals, *settings)
        return error, state._replace(weights=tap_weights(weights, channels), gain=gain)


class LMS(_GradientFilter):
    """Least mean squares (Widrow and Hoff 1960), with x the last `taps` samples of every reference channel:

        e = d - w.x
        w <- (1 - leakage) w + mu e x

    It is called as `error, state = layer(primary, reference, state=None)`. `primary` (d) and `error` (e) are
    (batch, time), and `reference` is (batch, channels, time).

    Args:
        taps: The weights for each reference channel.
        mu: The step size: one number, or (taps,). Training keeps it below 2 / taps, the stable range for a
            reference of unit power, or below twice its first value if that is more. A louder reference may
            still make the filter diverge, which raises DivergenceError.
        leakage: The share of the weights that is lost at each sample. It is trained, unless it is 0.
        delay: How many taps look at the reference's future. `error` is that many samples late.
        initial_weights: (taps,) or (channels, taps), newest first; zeros by default. They are trained.
        per_tap: Train a `mu` for each tap.
        channels: The number of reference channels, if each is to have its own initial weights.
        fused: Use the compiled kernel on the CPU. False takes the plain PyTorch loop.

    Example:
        >>> error, state = LMS(taps=32)(torch.randn(8, 1000), torch.randn(8, 1, 1000))
        >>> error.square().mean().backward()
    """

    def __init__(
        self,
        taps: int = 32,
        mu: float | np.ndarray = 1e-3,
        *,
        leakage: float = 0.0,
        delay: int = 0,
        initial_weights: np.ndarray | None = None,
        per_tap: bool = False,
        channels: int | None = None,
        fused: bool = True,
    ) -> None:
        stage = LmsCanceller(taps, delay, leakage, initial_weights, mu)
        super().__init__(stage, max(2 / taps, 2 * float(np.max(mu))), per_tap, channels, fused)


class NLMS(_GradientFilter):
    """Normalised LMS (Nagumo and Noda 1967), with x the last `taps` samples of every reference channel:

        e = d - w.x
        w <- (1 - leakage) w + mu e x / (delta + x.x)

    It is called as `error, state = layer(primary, reference, state=None)`. `primary` (d) and `error` (e) are
    (batch, time), and `reference` is (batch, channels, time).

    Args:
        taps: The weights for each reference channel.
        mu: The step size: one number, or (taps,). It is trained, and kept between 0 and 2.
        delta: The regulariser, which limits the step while the reference is quiet. It is trained.
        leakage: The share of the weights that is lost at each sample. It is trained, unless it is 0.
        delay: How many taps look at the reference's future. `error` is that many samples late.
        initial_weights: (taps,) or (channels, taps), newest first; zeros by default. They are trained.
        per_tap: Train a `mu` for each tap.
        channels: The number of reference channels, if each is to have its own initial weights.
        fused: Use the compiled kernel on the CPU. False takes the plain PyTorch loop.

    Example:
        >>> error, state = NLMS(taps=32, mu=0.1)(torch.randn(8, 1000), torch.randn(8, 1, 1000))
        >>> error.square().mean().backward()
    """

    def __init__(
        self,
        taps: int = 32,
        mu: float | np.ndarray = 0.1,
        delta: float = 1e-3,
        *,
        leakage: float = 0.0,
        delay: int = 0,
        initial_weights: np.ndarray | None = None,
        per_tap: bool = False,
        channels: int | None = None,
        fused: bool = True,
    ) -> None:
        stage = NlmsCanceller(taps, delay, leakage, initial_weights, mu, delta)
        super().__init__(stage, 2.0, per_tap, channels, fused)

    @property
    def delta(self) -> Tensor:
        """The regulariser."""
        return self._trained()["delta"]
