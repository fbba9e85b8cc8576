"""RLS as an unrolled recurrent layer."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fpcg_ml.extractors.rls import MIN_FORGETTING, RlsCanceller, require_tractable
from fpcg_ml.models._adaptive_filter import AdaptiveFilter, Bounded
from fpcg_ml.models._fused import FusedRls, flat_line, flat_weights, tap_weights


class RlsState(NamedTuple):
    weights: Tensor
    """(batch, channels, taps), newest tap first."""
    covariance: Tensor
    """(batch, taps * channels, taps * channels): P, oldest tap first, with the channels of a tap together."""
    history: Tensor
    """(batch, channels, taps): the last samples of the reference, oldest first."""
    delayed: Tensor
    """(batch, delay): samples of the primary signal that still wait."""


class RLS(AdaptiveFilter):
    """Recursive least squares (Haykin, Adaptive Filter Theory), from P = I / delta:

        e = d - w.x,   u = P x,   s = forgetting + x.u
        w <- (1 - leakage) w + u e / s
        P <- (P - u u' / s) / forgetting

    It is called as `error, state = layer(primary, reference, state=None)`. `primary` (d) and `error` (e) are
    (batch, time), and `reference` is (batch, channels, time).

    Args:
        taps: The weights for each reference channel.
        forgetting: The factor by which each sample discounts the past. It is trained and kept between 0.5 and
            1, unless it is exactly 1.
        delta: The regulariser, which sets the first P. It is trained.
        windup_limit: The diagonal of P is held below `windup_limit` / delta, so that silence, a tone or a
            narrow band cannot blow it up. See `fpcg_ml.kernels.rls`.
        leakage: The share of the weights that is lost at each sample. It is trained, unless it is 0.
        delay: How many taps look at the reference's future. `error` is that many samples late.
        initial_weights: (taps,) or (channels, taps), newest first; zeros by default. They are trained.
        channels: The number of reference channels, if each is to have its own initial weights.
        fused: Use the compiled kernel on the CPU. False takes the plain PyTorch loop.

    Example:
        >>> error, state = RLS(taps=32)(torch.randn(8, 1000), torch.randn(8, 1, 1000))
        >>> error.square().mean().backward()
    """

    def __init__(
        self,
        taps: int = 32,
        forgetting: float = 0.999,
        delta: float = 1e-3,
        *,
        windup_limit: float = 1e4,
        leakage: float = 0.0,
        delay: int = 0,
        initial_weights: np.ndarray | None = None,
        channels: int | None = None,
        fused: bool = True,
    ) -> None:
        stage = RlsCanceller(taps, delay, leakage, initial_weights, forgetting, delta, windup_limit)
        super().__init__(stage, channels, fused)
        self.windup_limit = windup_limit
        self._forgetting = Bounded(forgetting, MIN_FORGETTING, 1.0) if forgetting < 1 else None
        self._delta = Bounded(delta)

    @property
    def forgetting(self) -> Tensor:
        """The factor by which each sample discounts the past."""
        return self.delta.new_ones(()) if self._forgetting is None else self._forgetting()

    @property
    def delta(self) -> Tensor:
        """The regulariser."""
        return self._delta()

    def _trained(self) -> dict[str, Tensor]:
        return {"forgetting": self.forgetting, "delta": self.delta} | super()._trained()

    def _start(self, weights: Tensor, history: Tensor, delayed: Tensor) -> RlsState:
        batch, channels, taps = weights.shape
        require_tractable(taps, channels)
        covariance = torch.eye(taps * channels).to(weights) / self.delta
        return RlsState(weights, covariance.expand(batch, -1, -1), history, delayed)

    def _loop(self, primary: Tensor, line: Tensor, state: RlsState) -> tuple[Tensor, RlsState]:
        forgetting, keep, ceiling = self.forgetting, 1 - self.leakage, self.windup_limit / self.delta
        w, p, errors = flat_weights(state.weights), _symmetric(state.covariance), []
        first_p = torch.eye(w.shape[1]).to(w) / self.delta
        regressors = flat_weights(line.unfold(2, self.taps, 1).flip(3).transpose(1, 2)).unbind(1)[1:]
        for wanted, x in zip(primary.unbind(1), regressors, strict=True):
            error = wanted - (w * x).sum(1)
            u = (p @ x[:, :, None])[:, :, 0]
            spread = (x * u).sum(1, keepdim=True)
            s = forgetting + spread
            next_w = keep * w + u * error[:, None] / s
            next_p = _limit_variance(_downdate(p, u, s) / forgetting, ceiling)
            if (broken := spread < 0).any():
                next_w, next_p = w.where(broken, next_w), first_p.where(broken[:, None], next_p)
            w, p = next_w, next_p
            errors.append(error)
        return torch.stack(errors, dim=1), state._replace(weights=tap_weights(w, line.shape[1]), covariance=p)

    def _kernel(self, primary: Tensor, line: Tensor, state: RlsState) -> tuple[Tensor, RlsState]:
        channels = line.shape[1]
        settings = [self.forgetting, 1 - self.leakage, 1 / self.delta, self.windup_limit / self.delta]
        signals = primary, flat_line(line), flat_weights(state.weights), _symmetric(state.covariance)
        error, w, p = FusedRls.apply(
            *signals, torch.stack(settings).double(), channels, torch.is_grad_enabled()
        )
        return error, state._replace(weights=tap_weights(w, channels), covariance=p)


def _symmetric(p: Tensor) -> Tensor:
    return (p + p.mT) / 2


def _downdate(p: Tensor, u: Tensor, s: Tensor) -> Tensor:
    return p - u[:, :, None] * u[:, None, :] / s[:, None]


def _limit_variance(p: Tensor, ceiling: Tensor) -> Tensor:
    """Observe each weight whose variance has passed `ceiling` at its present value."""
    for j in (p.diagonal(dim1=1, dim2=2) > ceiling).any(0).nonzero()[:, 0].tolist():
        variance = p[:, j, j, None]
        p = _downdate(p, p[:, j] * (variance > ceiling), variance + ceiling)
    return p
