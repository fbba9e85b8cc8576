"""The rhythm decoder: the most likely train of beats, given evidence for a beat in each frame."""

import math
from typing import NamedTuple

import numpy as np

from fpcg_ml.kernels.jit import jit

HISTORY_FRAMES = 1024
_EARLY, _PAUSE = (0.52, 0.86), (1.14, 2.1)
"""In running intervals."""
_LONGEST_MAKING_UP, _MAKING_UP_COST = 1.5, 0.5
_LONGEST_PAUSE = 1.2
"""In the longest intervals."""
_HEARD = 0.5


class _Tables(NamedTuple):
    """Rings over (frame t of a beat, running interval r)."""

    leaving: np.ndarray
    """The score of a beat at t that the next follows at r."""
    early: np.ndarray
    """The score of an early beat at t."""
    came_by: np.ndarray
    """The best q behind `leaving`."""
    gap: np.ndarray
    """Frames back to the beat before; negative if that one was early, and this one makes up for it."""
    early_gap: np.ndarray


class RhythmDecoder:
    """Viterbi search over states (frame of a beat t, interval r that led to it):

        V[t, r] = evidence[t, r] + max over q of (V[t - r, q] - min(stiffness * |ln(r / q)|, jump_cost))

    No rate costs more than another, so nothing pulls the result toward a usual one. There is always a
    path; whether to believe it is the caller's decision.

    For `irregular_cost`, a beat that is heard may come after 0.52-0.86 r or 1.14-2.1 r instead, and r stays
    the running interval. The pause of up to 1.5 r that makes up for an early beat costs only 0.5 more.
    """

    def __init__(
        self,
        shortest: int,
        longest: int,
        stiffness: float,
        jump_cost: float,
        irregular_cost: float = math.inf,
    ) -> None:
        self.intervals = np.arange(shortest, longest + 1)
        self.frames = 0
        self.irregular_cost = float(irregular_cost)
        self._jump_cost = float(jump_cost)
        self._places = stiffness * np.log(self.intervals)
        scores = np.zeros((int(_LONGEST_PAUSE * longest) + 1, len(self.intervals)))
        choices = np.zeros((3, HISTORY_FRAMES, len(self.intervals)), dtype=np.int16)
        self._tables = _Tables(scores, np.full_like(scores, -np.inf), *choices)

    def push(self, evidence: np.ndarray) -> np.ndarray:
        """Take log-likelihood ratios (frames, intervals); give the frames of the best path's beats."""
        first, self.frames = self.frames, self.frames + len(evidence)
        _advance(
            evidence, first, self.intervals, self._places, self._jump_cost, self.irregular_cost, *self._tables
        )
        leaving, _, came_by, gap, early_gap = self._tables
        return _trace_back(self.frames, self.intervals, leaving, came_by, gap, early_gap)


@jit
def _advance(
    evidence: np.ndarray,
    first: int,
    intervals: np.ndarray,
    places: np.ndarray,
    jump_cost: float,
    irregular_cost: float,
    leaving: np.ndarray,
    early: np.ndarray,
    came_by: np.ndarray,
    gap: np.ndarray,
    early_gap: np.ndarray,
) -> None:
    count = len(intervals)
    arriving = np.empty(count)
    for frame in range(first, first + len(evidence)):
        row, heard, gaps = frame % len(leaving), evidence[frame - first], gap[frame % len(gap)]
        is_heard = False
        for r in range(count):
            source = row - intervals[r]
            arriving[r], gaps[r] = leaving[source + len(leaving) * (source < 0), r], intervals[r]
            early[row, r] = -np.inf
            is_heard |= heard[r] > _HEARD
        if is_heard and irregular_cost < np.inf:
            early_gaps = early_gap[frame % len(gap)]
            for back in range(intervals[0], min(len(leaving), frame + 1)):
                source = (frame - back) % len(leaving)
                _offer(early[row], early_gaps, leaving[source], irregular_cost, back, _EARLY, intervals)
                _offer(arriving, gaps, leaving[source], irregular_cost, back, _PAUSE, intervals)
                _offer(
                    arriving,
                    gaps,
                    early[source],
                    _MAKING_UP_COST,
                    -back,
                    (1.0, _LONGEST_MAKING_UP),
                    intervals,
                )
            for r in range(count):
                if early[row, r] > arriving[r]:
                    arriving[r], gaps[r] = early[row, r], early_gaps[r]
                early[row, r] += heard[r]
        best, highest = 0, -np.inf
        for r in range(count):
            arriving[r] += heard[r]
            if arriving[r] > highest:
                best, highest = r, arriving[r]
        scores, choices = leaving[row], came_by[frame % len(came_by)]
        # The cost is a distance between `places`, so a running maximum each way finds every best predecessor.
        jump, highest, q = highest - jump_cost, -np.inf, 0
        for r in range(count):
            if arriving[r] + places[r] >= highest:
                highest, q = arriving[r] + places[r], r
            score = highest - places[r]
            scores[r], choices[r] = max(score, jump), q if score > jump else best
        highest = -np.inf
        for back in range(count):
            at = np.uint64(count - 1 - back)  # unsigned, which spares the test for a negative index
            if arriving[at] - places[at] >= highest:
                highest, q = arriving[at] - places[at], count - 1 - back
            score = highest + places[at]
            choices[at] = q if score > scores[at] else choices[at]
            scores[at] = max(score, scores[at])


@jit(inline="always")
def _offer(
    scores: np.ndarray,
    gaps: np.ndarray,
    sources: np.ndarray,
    cost: float,
    gap: int,
    ratios: tuple[float, float],
    intervals: np.ndarray,
) -> None:
    """Raise `scores` to `sources` less `cost`, for the intervals that `gap` is `ratios` times as long as."""
    start = max(0, math.ceil(abs(gap) / ratios[1]) - intervals[0])
    stop = min(len(intervals), int(abs(gap) / ratios[0]) - intervals[0] + 1)
    for index in range(start, stop):
        r = np.uint64(index)
        score = sources[r] - cost
        gaps[r] = gap if score > scores[r] else gaps[r]
        scores[r] = max(score, scores[r])


@jit
def _trace_back(
    frames: int,
    intervals: np.ndarray,
    leaving: np.ndarray,
    came_by: np.ndarray,
    gap: np.ndarray,
    early_gap: np.ndarray,
) -> np.ndarray:
    best, beat, interval = -np.inf, -1, 0
    for frame in range(max(0, frames - intervals[-1]), frames):
        shortest = max(0, frames - frame - intervals[0])
        scores = leaving[frame % len(leaving), shortest:]
        # Most frames hold nothing better, and this test of it vectorises.
        better = False
        for r in range(len(scores)):
            better |= scores[r] > best
        for r in range(len(scores) if better else 0):
            if scores[r] > best:
                best, beat, interval = scores[r], frame, shortest + r
    path = np.empty(len(came_by), dtype=np.int64)
    start, back = len(path), 0
    while beat >= max(0, frames - len(came_by)):
        start -= 1
        path[start] = beat
        row = beat % len(came_by)
        if back < 0:
            back = early_gap[row, interval]
        else:
            interval = came_by[row, interval]
            back = gap[row, interval]
        beat -= abs(back)
    return path[start:]
