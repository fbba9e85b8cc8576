"""The rhythm decoder: the most likely train of beats, given evidence for a beat in each frame."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, load, splat, store, where_above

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
    peaks: np.ndarray
    """The highest score in that row of `leaving`."""
    early: np.ndarray
    """The score of an early beat at t."""
    has_early: np.ndarray
    """Whether that row of `early` counts."""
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
        # Unlike np.zeros, this takes its pages from the system now, and not while a live frame waits.
        zeros = partial(np.full, fill_value=0.0)
        scores = zeros((int(_LONGEST_PAUSE * longest) + 1, len(self.intervals)))
        # A regular rhythm needs none of the tables for early beats, which are most of a stream's state.
        is_irregular, count = irregular_cost < math.inf, len(self.intervals)
        self._tables = _Tables(
            scores,
            zeros(len(scores)),
            zeros((len(scores) * is_irregular, count)),
            np.zeros(len(scores), dtype=bool),
            zeros((HISTORY_FRAMES, count), dtype=np.min_scalar_type(count)),
            *zeros((2, HISTORY_FRAMES * is_irregular, count), dtype=np.int16),
        )

    def push(self, evidence: np.ndarray) -> np.ndarray:
        """Take log-likelihood ratios (frames, intervals or 1); give the frames of the best path's beats."""
        first, self.frames = self.frames, self.frames + len(evidence)
        return _advance(
            evidence, first, self.intervals, self._places, self._jump_cost, self.irregular_cost, *self._tables
        )


@jit
def _advance(
    evidence: np.ndarray,
    first: int,
    intervals: np.ndarray,
    places: np.ndarray,
    jump_cost: float,
    irregular_cost: float,
    leaving: np.ndarray,
    peaks: np.ndarray,
    early: np.ndarray,
    has_early: np.ndarray,
    came_by: np.ndarray,
    gap: np.ndarray,
    early_gap: np.ndarray,
) -> np.ndarray:
    count, ring, end = len(intervals), len(leaving), first + len(evidence)
    arriving, heard, by_lane = np.empty(count), np.empty(count), np.zeros((3, count, LANES))
    # A frame depends on none that is nearer than the shortest interval, so several share a vector.
    for start in range(first, end, min(LANES, intervals[0])):
        lanes = min(LANES, intervals[0], end - start)
        for lane in range(lanes):
            frame, is_heard = start + lane, False
            row = frame % ring
            for r in range(count):
                source = row - intervals[r]
                arriving[r] = leaving[np.uint64(source + ring * (source < 0)), r]
                heard[r] = evidence[np.uint64(frame - first), np.uint64(min(r, evidence.shape[1] - 1))]
                is_heard |= heard[r] > _HEARD
            if len(early):
                gaps = gap[frame % len(gap)]
                for r in range(count):
                    gaps[r] = intervals[r]
                has_early[row] = is_heard
                if is_heard:
                    rings = leaving, early, has_early, early_gap
                    _arrive_irregularly(frame, intervals, irregular_cost, heard, arriving, gaps, *rings)
            for r in range(count):
                by_lane[0, r, lane] = arriving[r] + heard[r]
        store(by_lane[0], 0, _leave(by_lane[0], places, jump_cost, by_lane[1], by_lane[2]))
        for lane in range(lanes):
            peaks[(start + lane) % ring] = by_lane[0, 0, lane]
            scores, choices = leaving[(start + lane) % ring], came_by[(start + lane) % len(came_by)]
            for r in range(count):
                scores[r], choices[r] = by_lane[1, r, lane], by_lane[2, r, lane]
    return _trace_back(end, intervals, leaving, peaks, came_by, gap, early_gap)


@jit
def _leave(
    arriving: np.ndarray, places: np.ndarray, jump_cost: float, scores: np.ndarray, choices: np.ndarray
) -> Any:
    """Fill `scores` and `choices` with the best of `arriving` for each next interval. All (intervals, LANES).

    The cost is a distance between `places`, so a running maximum each way finds every best predecessor.
    Returns the vector of the highest scores.
    """
    peak, best = splat(-np.inf), splat(0.0)
    for r in range(len(places)):
        score = load(arriving, r * LANES)
        peak, best = where_above(score, peak, score, peak), where_above(score, peak, splat(r), best)
    for r in range(len(places)):
        store(scores, r * LANES, peak - splat(jump_cost))
        store(choices, r * LANES, best)
    peak = peak - splat(jump_cost)
    for way in (1, -1):
        highest, q = splat(-np.inf), splat(0.0)
        for step in range(len(places)):
            r = step if way > 0 else len(places) - 1 - step
            place, at = splat(way * places[np.uint64(r)]), r * LANES
            own = load(arriving, at) + place
            highest, q = where_above(highest, own, highest, own), where_above(highest, own, q, splat(r))
            score, old = highest - place, load(scores, at)
            store(choices, at, where_above(score, old, q, load(choices, at)))
            store(scores, at, where_above(score, old, score, old))
            peak = where_above(score, peak, score, peak)
    return peak


@jit
def _arrive_irregularly(
    frame: int,
    intervals: np.ndarray,
    cost: float,
    heard: np.ndarray,
    arriving: np.ndarray,
    gaps: np.ndarray,
    leaving: np.ndarray,
    early: np.ndarray,
    has_early: np.ndarray,
    early_gap: np.ndarray,
) -> None:
    """Raise `arriving` by the moves of an early beat and of a pause, and fill this frame's row of `early`."""
    own, early_gaps = early[frame % len(early)], early_gap[frame % len(early_gap)]
    own[:] = -np.inf
    for back in range(intervals[0], min(len(leaving), frame + 1)):
        source = (frame - back) % len(leaving)
        _offer(own, early_gaps, leaving[source], cost, back, _EARLY, intervals)
        _offer(arriving, gaps, leaving[source], cost, back, _PAUSE, intervals)
        if has_early[source]:
            _offer(
                arriving, gaps, early[source], _MAKING_UP_COST, -back, (1.0, _LONGEST_MAKING_UP), intervals
            )
    for r in range(len(intervals)):
        if own[r] > arriving[r]:
            arriving[r], gaps[r] = own[r], early_gaps[r]
        own[r] += heard[r]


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
    peaks: np.ndarray,
    came_by: np.ndarray,
    gap: np.ndarray,
    early_gap: np.ndarray,
) -> np.ndarray:
    best, beat, interval = -np.inf, -1, 0
    for frame in range(frames - 1, max(0, frames - intervals[-1]) - 1, -1):
        # Most rows hold nothing as good, and with many streams they are not in the cache.
        if peaks[frame % len(peaks)] < best:
            continue
        scores = leaving[frame % len(leaving)]
        for r in range(len(scores) - 1, max(0, frames - frame - intervals[0]) - 1, -1):
            if scores[r] >= best and scores[r] > -np.inf:
                best, beat, interval = scores[r], frame, r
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
            back = gap[row, interval] if len(gap) else intervals[interval]
        beat -= abs(back)
    return path[start:]
