"""LMS and NLMS as streaming stages. Their trainable forms are in `fpcg_ml.models`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpcg_ml.extractors.canceller import TrainableCanceller, as_numbers, is_between
from fpcg_ml.kernels.delay_line import to_line_order
from fpcg_ml.kernels.lms import lms_forward


class _Filter(NamedTuple):
    weights: np.ndarray
    pending: np.ndarray
    channels: int
    mu: np.ndarray


@dataclass(frozen=True)
class LmsCanceller(TrainableCanceller):
    """Least mean squares (Widrow and Hoff 1960): w <- (1 - leakage) w + mu e x.

    `mu` is one step size, or one for each tap, newest first.
    """

    mu: float | np.ndarray = 1e-3

    method = "LMS"
    advice = "Lower mu: it must stay below 2 / (taps x the power of the reference), at the reference's peaks."

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_steps(np.inf, "positive")

    def _require_steps(self, limit: float, rule: str) -> None:
        mu = as_numbers(self.mu)
        fits = mu.shape in ((), (self.taps,)) and ((mu > 0) & (mu < limit)).all()
        self._require(bool(fits), "mu", f"{rule}, as one number or one for each of the {self.taps} taps")

    def _new_filter(self, channels: int) -> _Filter:
        mu = to_line_order(self.mu, channels, self.taps)
        return _Filter(self._first_weights(channels), np.array([0.0, 1.0 - self.leakage]), channels, mu)

    def _filter(
        self, state: _Filter, primary: np.ndarray, line: np.ndarray, adapt: np.ndarray, error: np.ndarray
    ) -> None:
        lms_forward(primary, line, adapt, *state, 1.0 - self.leakage, 0.0, False, error)


@dataclass(frozen=True)
class NlmsCanceller(LmsCanceller):
    """Normalised LMS (Nagumo and Noda 1967): w <- (1 - leakage) w + mu e x / (delta + x.x)."""

    mu: float | np.ndarray = 0.1
    delta: float = 1e-3

    method = "NLMS"
    advice = "Lower mu or raise delta."

    def __post_init__(self) -> None:
        TrainableCanceller.__post_init__(self)
        self._require_steps(2.0, "between 0 and 2")
        self._require(is_between(self.delta, 0, np.inf), "delta", "positive")

    def _filter(
        self, state: _Filter, primary: np.ndarray, line: np.ndarray, adapt: np.ndarray, error: np.ndarray
    ) -> None:
        lms_forward(primary, line, adapt, *state, 1.0 - self.leakage, float(self.delta), True, error)
