"""The default rate trace: from the intervals between beats, and empty where they do not support one."""

import math
from dataclasses import dataclass, field

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.jit import jit
from fpcg_ml.stages import TRACE_HZ, Beats, RateEstimator, Rates

_NO_RATES = Rates()
_NEIGHBOURS = 2
_AGREEMENT = 0.25


@dataclass
class _RateState:
    time_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    quality: np.ndarray = field(default_factory=lambda: np.empty(0))
    next_point: int = 0


@dataclass(frozen=True)
class IntervalRate(RateEstimator):
    """60 over the mean of the interval around each point and its two neighbours.

    An interval counts only if it lies in range and within 25 % of the median of the five around it. So a
    missed or an extra beat leaves a gap in the trace, and never a halved or doubled rate.
    """

    min_bpm: float = 48.0
    max_bpm: float = 240.0

    def __post_init__(self) -> None:
        if not 0 < self.min_bpm < self.max_bpm:
            raise FpcgError("The rate estimator needs 0 < min_bpm < max_bpm.")

    @property
    def lookahead_s(self) -> float:
        return 60 / self.min_bpm

    def start(self) -> _RateState:
        return _RateState()

    def process(self, state: _RateState, beats: Beats, final: bool = False) -> Rates:
        if len(beats.time_s):
            state.time_s = np.concatenate([state.time_s, beats.time_s])
            state.quality = np.concatenate([state.quality, beats.quality])
        stop = math.ceil((beats.until_s - (0 if final else self.lookahead_s)) * TRACE_HZ - 1e-9)
        if stop <= state.next_point:
            return _NO_RATES
        points_s = np.arange(state.next_point, stop) / TRACE_HZ
        bpm, quality = _trace(points_s, state.time_s, state.quality, 60 / self.max_bpm, 60 / self.min_bpm)
        state.next_point = stop
        spent = max(0, int(state.time_s.searchsorted(points_s[-1])) - 2 * _NEIGHBOURS - 2)
        state.time_s, state.quality = state.time_s[spent:], state.quality[spent:]
        return Rates(points_s, bpm, quality)


@jit
def _trace(
    points_s: np.ndarray, beats_s: np.ndarray, beat_quality: np.ndarray, shortest_s: float, longest_s: float
) -> tuple[np.ndarray, np.ndarray]:
    bpm, quality = np.full(len(points_s), np.nan), np.zeros(len(points_s))
    for point in range(len(points_s)):
        # Only beats that are sure to be final by now may count, or the chunking would show.
        known = np.searchsorted(beats_s, points_s[point] + longest_s)
        closing = np.searchsorted(beats_s, points_s[point], side="right")
        if closing == 0 or closing >= known:
            continue
        first, last = max(1, closing - _NEIGHBOURS), min(known - 1, closing + _NEIGHBOURS)
        intervals_s = beats_s[first : last + 1] - beats_s[first - 1 : last]
        in_range = (intervals_s >= shortest_s) & (intervals_s <= longest_s)
        if not in_range.any():
            continue
        typical_s = np.sort(intervals_s[in_range])[(in_range.sum() - 1) // 2]
        agrees = in_range & (np.abs(intervals_s - typical_s) <= _AGREEMENT * typical_s)
        own = closing - first
        near = slice(max(0, own - 1), own + 2)
        if agrees[own] and agrees[near].sum() >= 2:
            bpm[point] = 60 / intervals_s[near][agrees[near]].mean()
            quality[point] = min(beat_quality[closing - 1], beat_quality[closing])
    return bpm, quality
