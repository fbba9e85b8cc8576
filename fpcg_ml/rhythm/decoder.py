"""The rhythm decoder: the most likely train of beats, given evidence for a beat in each frame."""

import numpy as np

from fpcg_ml.kernels.jit import jit

HISTORY_FRAMES = 1024


class RhythmDecoder:
    """Viterbi search over states (frame of a beat t, interval r that led to it):

        V[t, r] = evidence[t, r] + max over q of (V[t - r, q] - min(stiffness * |ln(r / q)|, jump_cost))

    No rate costs more than another, so nothing pulls the result toward a usual one. There is always a
    path; whether to believe it is the caller's decision.
    """

    def __init__(self, shortest: int, longest: int, stiffness: float, jump_cost: float) -> None:
        self.intervals = np.arange(shortest, longest + 1)
        self.frames = 0
        self._jump_cost = jump_cost
        self._places = stiffness * np.log(self.intervals)
        self._leaving = np.zeros((longest + 1, len(self.intervals)))
        self._came_by = np.zeros((HISTORY_FRAMES, len(self.intervals)), dtype=np.int16)

    def push(self, evidence: np.ndarray) -> np.ndarray:
        """Take log-likelihood ratios (frames, intervals); give the frames of the best path's beats."""
        first, self.frames = self.frames, self.frames + len(evidence)
        _advance(evidence, first, self.intervals, self._places, self._jump_cost, self._leaving, self._came_by)
        return _trace_back(self.frames, self.intervals, self._leaving, self._came_by)


@jit
def _advance(
    evidence: np.ndarray,
    first: int,
    intervals: np.ndarray,
    places: np.ndarray,
    jump_cost: float,
    leaving: np.ndarray,
    came_by: np.ndarray,
) -> None:
    """`leaving[t, r]` scores a beat at t that the next follows after r; `came_by` holds its best q."""
    count = len(intervals)
    arriving = np.empty(count)
    for frame in range(first, first + len(evidence)):
        row, best, highest = frame % len(leaving), 0, -np.inf
        for r in range(count):
            source = row - intervals[r]
            arriving[r] = evidence[frame - first, r] + leaving[source + len(leaving) * (source < 0), r]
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


@jit
def _trace_back(frames: int, intervals: np.ndarray, leaving: np.ndarray, came_by: np.ndarray) -> np.ndarray:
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
    start = len(path)
    while beat >= max(0, frames - len(came_by)):
        start -= 1
        path[start] = beat
        interval = came_by[beat % len(came_by), interval]
        beat -= intervals[interval]
    return path[start:]
