"""The rate estimators of Wei et al., Sensors 21, 193 (2021), on a window centred on each point."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import TRACE_HZ, Beats, RateEstimator, Rates

_FASTEST_BPM = 240.0


@dataclass
class _WindowState:
    time_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    quality: np.ndarray = field(default_factory=lambda: np.empty(0))
    next_point: int = 0
    average_bpm: float = 0.0
    weight: float = 0.0
    averaged_at_s: float = 0.0


@dataclass(frozen=True)
class _WindowRate(RateEstimator):
    """More than `max_gap_s` without a beat is signal loss: the trace is empty there, and no window reaches
    across it. A rate above 240 bpm is loss too.
    """

    window_s: float = 4.0
    max_gap_s: float = 1.3

    def __post_init__(self) -> None:
        if not (1 <= self.window_s <= 60 and 0.3 <= self.max_gap_s <= 10):
            raise FpcgError("A rate estimator needs window_s in 1-60 and max_gap_s in 0.3-10.")

    @property
    def lookahead_s(self) -> float:
        return self.window_s / 2 + self.max_gap_s

    @abstractmethod
    def _bpm(self, state: _WindowState, time_s: float, run_s: np.ndarray, inside: np.ndarray) -> float:
        """The rate at `time_s`, from the unbroken run of beats around it and its mask of the window."""

    def start(self) -> _WindowState:
        return _WindowState()

    def process(self, state: _WindowState, beats: Beats, final: bool = False) -> Rates:
        state.time_s = np.concatenate([state.time_s, beats.time_s])
        state.quality = np.concatenate([state.quality, beats.quality])
        stop = math.ceil((beats.until_s - (0 if final else self.lookahead_s)) * TRACE_HZ - 1e-9)
        points_s = np.arange(state.next_point, stop) / TRACE_HZ
        bpm, quality = np.reshape([self._point(state, time_s) for time_s in points_s], (-1, 2)).T
        state.next_point += len(points_s)
        spent = state.time_s.searchsorted(state.next_point / TRACE_HZ - self.lookahead_s)
        state.time_s, state.quality = state.time_s[spent:], state.quality[spent:]
        return Rates(points_s, bpm, quality)

    def _point(self, state: _WindowState, time_s: float) -> tuple[float, float]:
        near = slice(*state.time_s.searchsorted((time_s - self.lookahead_s, time_s + self.lookahead_s)))
        beats_s = state.time_s[near]
        runs = np.cumsum(np.diff(beats_s, prepend=-np.inf) > self.max_gap_s)
        after = beats_s.searchsorted(time_s, side="right")
        if not 0 < after < len(beats_s) or runs[after - 1] != runs[after]:
            return np.nan, 0.0
        in_run = runs == runs[after]
        run_s = beats_s[in_run]
        inside = (run_s >= time_s - self.window_s / 2) & (run_s < time_s + self.window_s / 2)
        bpm = self._bpm(state, time_s, run_s, inside) if inside.sum() >= 3 else np.nan
        return (bpm, state.quality[near][in_run][inside].mean()) if bpm <= _FASTEST_BPM else (np.nan, 0.0)


@dataclass(frozen=True)
class DirectRate(_WindowRate):
    """60 over the mean of all intervals in the window. A missed or an extra beat pulls it."""

    def _bpm(self, state: _WindowState, time_s: float, run_s: np.ndarray, inside: np.ndarray) -> float:
        return 60 / np.diff(run_s[inside]).mean()


@dataclass(frozen=True)
class CountRate(_WindowRate):
    """Beats in the window, per minute, in steps of 60 / `window_s`. Empty unless beats fill the window."""

    def _bpm(self, state: _WindowState, time_s: float, run_s: np.ndarray, inside: np.ndarray) -> float:
        return np.nan if inside[0] or inside[-1] else 60 * inside.sum() / self.window_s


@dataclass(frozen=True)
class AutoWeightRate(_WindowRate):
    """60 over the mean of the largest group of intervals that lie within `agreement` of one of them.

    That is the intent of the paper's Algorithm 1, whose steps 7 and 8, as printed, take every interval.
    The trace is empty where the group spans less than a third of the window's beats.
    """

    agreement: float = 0.12

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.agreement < 1:
            raise FpcgError(f"A rate estimator's agreement must lie between 0 and 1, not {self.agreement}.")

    def _bpm(self, state: _WindowState, time_s: float, run_s: np.ndarray, inside: np.ndarray) -> float:
        intervals_s = np.diff(run_s[inside])
        distance = np.abs(intervals_s / intervals_s[:, None] - 1)
        # Each member counts for about 1, and of two equal groups the tighter wins.
        support = np.where(distance <= self.agreement, 1 - distance / len(intervals_s), 0)
        group_s = intervals_s[support[support.sum(axis=1).argmax()] > 0]
        return 60 / group_s.mean() if len(group_s) >= 2 and 3 * group_s.sum() >= intervals_s.sum() else np.nan


@dataclass(frozen=True)
class ExponentialRate(AutoWeightRate):
    """v <- beta v + (1 - beta) f each second, of the automatic weight rate f, reported as v / (1 - beta^t).

    The paper's Eq. 6 feeds the corrected value back, which overshoots. After a window of loss the average
    starts anew. It lags by 1 / (1 - beta) seconds, and so flattens a deceleration.
    """

    beta: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.beta < 1:
            raise FpcgError(f"The exponential average needs 0 <= beta < 1, not {self.beta}.")

    def _bpm(self, state: _WindowState, time_s: float, run_s: np.ndarray, inside: np.ndarray) -> float:
        bpm = super()._bpm(state, time_s, run_s, inside)
        if not bpm <= _FASTEST_BPM:
            return np.nan
        if time_s - state.averaged_at_s > self.window_s:
            state.average_bpm = state.weight = 0.0
        kept = self.beta ** (1 / TRACE_HZ)
        state.average_bpm = kept * state.average_bpm + (1 - kept) * bpm
        state.weight = kept * state.weight + (1 - kept)
        state.averaged_at_s = time_s
        return state.average_bpm / state.weight
