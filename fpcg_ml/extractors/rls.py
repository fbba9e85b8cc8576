"""RLS as a streaming stage. Its trainable form is `fpcg_ml.models.RLS`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.canceller import TrainableCanceller, is_between
from fpcg_ml.kernels.rls import rls_forward

MIN_FORGETTING = 0.5
MAX_WEIGHTS = 1024
"""Time and memory go with the square of taps x channels."""


class _Filter(NamedTuple):
    weights: np.ndarray
    covariance: np.ndarray
    factor: np.ndarray
    channels: int


@dataclass(frozen=True)
class RlsCanceller(TrainableCanceller):
    """Recursive least squares from P = I / delta, with the guard of `fpcg_ml.kernels.rls`.

    The guard holds each weight's variance below `windup_limit` times its first value.
    """

    forgetting: float = 0.999
    delta: float = 1e-3
    windup_limit: float = 1e4

    method = "RLS"
    advice = "Raise forgetting or delta, or lower windup_limit."

    def __post_init__(self) -> None:
        super().__post_init__()
        stable = self.forgetting == 1 or is_between(self.forgetting, MIN_FORGETTING, 1)
        self._require(stable, "forgetting", f"above {MIN_FORGETTING} and at most 1")
        self._require(is_between(self.delta, 0, np.inf), "delta", "positive")
        self._require(is_between(self.windup_limit, 0, np.inf), "windup_limit", "positive")

    def _new_filter(self, channels: int) -> _Filter:
        require_tractable(self.taps, channels)
        covariance = np.eye(self.taps * channels) / self.delta
        return _Filter(self._first_weights(channels), covariance, np.ones(1), channels)

    def _filter(
        self, state: _Filter, primary: np.ndarray, line: np.ndarray, adapt: np.ndarray, error: np.ndarray
    ) -> None:
        settings = float(self.forgetting), 1.0 - self.leakage, 1 / self.delta, self.windup_limit / self.delta
        rls_forward(primary, line, adapt, *state, *settings, error)


def require_tractable(taps: int, channels: int) -> None:
    if taps * channels > MAX_WEIGHTS:
        raise FpcgError(
            f"RLS takes at most {MAX_WEIGHTS} weights, not {taps} taps x {channels} channels. "
            "Use fewer taps or thoracic channels, or NLMS."
        )
