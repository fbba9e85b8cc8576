"""The rhythm decoder: the most likely train of beats, given evidence for a beat in each frame.

A frame depends on none that is nearer than the shortest interval. So the kernels take blocks of `LANES`
frames, each in one lane of a vector.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, aligned, load, padded, prefetch, splat, store, where_above

HISTORY_FRAMES = 1024
_KEPT_FRAMES = HISTORY_FRAMES + LANES
_MOVES = (0.52, 0.86), (1.14, 2.1), (1.0, 1.5)
"""In running intervals: an early beat, a pause, and the pause that makes up for an early beat."""
_EARLY, _PAUSE, _MAKING_UP = range(3)
_MAKING_UP_COST = 0.5
_LONGEST_PAUSE = 1.2
"""In the longest intervals."""
_HEARD = 0.5
_LANE_NUMBERS = np.arange(float(LANES))


class _Tables(NamedTuple):
    """Mostly rings over the frame t of a beat, for each running interval r."""

    arriving: np.ndarray
    """(r, LANES): V in the latest block, which the next chunk may go on with."""
    leaving: np.ndarray
    """(r, t): the score of a beat at t that the next follows at r. The last block repeats the first."""
    early: np.ndarray
    """(t, r): the score of an early beat at t."""
    peaks: np.ndarray
    """(t,): the highest score in `leaving`."""
    came_by: np.ndarray
    """(block, r, lane): the best q behind `leaving`."""
    is_heard: np.ndarray
    """(t,): whether `early` and `gaps` count there."""
    gaps: np.ndarray
    """(t, 2, r): frames back to the beat before, from the best beat and from an early one.

    Negative if the beat before was early, and this one makes up for it.
    """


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
        # A regular rhythm needs none of the tables for early beats, which are most of a stream's state.
        is_irregular, count = irregular_cost < math.inf, len(self.intervals)
        gaps = np.arange(shortest, int(_LONGEST_PAUSE * longest) + 1 if is_irregular else longest + 1)
        self._spans = np.array([_span(gaps, self.intervals, *ratios) for ratios in _MOVES])
        ring = padded.py_func(gaps[-1]) + LANES
        cells = count * (ring + LANES)
        # Unlike np.zeros, this takes its pages from the system now, and not while a live frame waits.
        zeros = partial(np.full, fill_value=0.0)
        self._tables = _Tables(
            zeros((count, LANES)),
            aligned(np.full(cells, -np.inf), cells).reshape(count, -1),
            zeros((ring * is_irregular, count)),
            zeros(ring),
            zeros((_KEPT_FRAMES // LANES, count, LANES), dtype=np.min_scalar_type(count)),
            np.zeros(_KEPT_FRAMES, dtype=bool),
            zeros((_KEPT_FRAMES * is_irregular, 2, count), dtype=np.int16),
        )

    def push(self, evidence: np.ndarray) -> np.ndarray:
        """Take log-likelihood ratios (frames, intervals or 1); give the frames of the best path's beats."""
        first, self.frames = self.frames, self.frames + len(evidence)
        costs = self._places, self._jump_cost, self._spans, self.irregular_cost
        return _advance(evidence, first, self.intervals, *costs, *self._tables)

    def __getstate__(self) -> dict[str, Any]:
        """Without the rows that do not count, which would be a quarter of a stream's snapshot."""
        tables = self._tables
        early, gaps = self._heard_rows()
        kept = tables._replace(early=tables.early[early], gaps=tables.gaps[gaps])
        return vars(self) | {"_tables": kept, "_shapes": (tables.early.shape, tables.gaps.shape)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kept, (early_shape, gaps_shape) = state["_tables"], state.pop("_shapes")
        tables = kept._replace(early=np.zeros(early_shape), gaps=np.zeros(gaps_shape, kept.gaps.dtype))
        vars(self).update(state, _tables=tables)
        early, gaps = self._heard_rows()
        tables.early[early], tables.gaps[gaps] = kept.early, kept.gaps

    def _heard_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Of `early` and of `gaps`."""
        is_heard, ring = self._tables.is_heard, len(self._tables.peaks)
        recent = np.arange(self.frames - ring, self.frames)
        return recent[is_heard[recent % _KEPT_FRAMES]] % ring, np.flatnonzero(is_heard)


def _span(gaps: np.ndarray, intervals: np.ndarray, low: float, high: float) -> np.ndarray:
    """(2, intervals): the start and the stop of the `gaps` that are `low` to `high` times each interval."""
    return gaps[0] + np.array(
        [(gaps / low).searchsorted(intervals), (gaps / high).searchsorted(intervals, "right")]
    )


@jit
def _advance(
    evidence: np.ndarray,
    first: int,
    intervals: np.ndarray,
    places: np.ndarray,
    jump_cost: float,
    spans: np.ndarray,
    irregular_cost: float,
    arriving: np.ndarray,
    leaving: np.ndarray,
    early: np.ndarray,
    peaks: np.ndarray,
    came_by: np.ndarray,
    is_heard: np.ndarray,
    gaps: np.ndarray,
) -> np.ndarray:
    count, ring, start, end = len(intervals), len(peaks), first, first + len(evidence)
    heard = np.zeros((evidence.shape[1], LANES))
    scores, choices = np.empty((count, LANES)), np.empty(count * LANES)
    while start < end:
        block = start - start % LANES
        stop, column, any_heard = min(block + LANES, start + intervals[0], end), block % ring, False
        for frame in range(start, stop):
            is_loud = False
            for r in range(len(heard)):
                heard[r, np.uint64(frame - block)] = value = evidence[np.uint64(frame - first), r]
                is_loud |= value > _HEARD
            is_heard[frame % _KEPT_FRAMES] = is_loud and len(early) > 0
            any_heard |= is_heard[frame % _KEPT_FRAMES]
        done, lanes = splat(start - block), load(_LANE_NUMBERS, 0)
        for r in range(count):
            before = _before(leaving, r, column, intervals[r])
            before = where_above(splat(intervals[r] - block), lanes, splat(0.0), before)  # a first beat
            new = before + load(heard, min(r, len(heard) - 1) * LANES)
            store(arriving, r * LANES, where_above(done, lanes, load(arriving, r * LANES), new))
        if any_heard:
            rings = arriving, leaving, early, is_heard, gaps
            _arrive_irregularly(start, stop, intervals, spans, irregular_cost, heard, *rings)
        store(peaks, column, _leave(arriving, places, jump_cost, scores, choices))
        for r in range(count):
            for at in (column, column if column else ring):
                store(leaving, r * leaving.shape[1] + at, load(scores, r * LANES))
        chosen = came_by[block % _KEPT_FRAMES // LANES].reshape(-1)
        for n in range(len(chosen)):
            chosen[n] = np.int32(choices[n])
        start = stop
    return _trace_back(end, intervals, leaving, peaks, came_by, is_heard, gaps)


@jit(inline="always")
def _before(table: np.ndarray, r: int, column: int, frames: int) -> Any:
    """The vector that lies `frames` before `column` in row `r` of a ring."""
    at = column - frames
    return load(table, r * table.shape[1] + at + (table.shape[1] - LANES) * (at < 0))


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
    start: int,
    stop: int,
    intervals: np.ndarray,
    spans: np.ndarray,
    cost: float,
    heard: np.ndarray,
    arriving: np.ndarray,
    leaving: np.ndarray,
    early: np.ndarray,
    is_heard: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """Raise `arriving` by the irregular moves, and fill `early` and `gaps`, in the frames that are heard."""
    block, ring = start - start % LANES, len(early)
    best = np.empty((len(_MOVES), 2, len(intervals), LANES))
    _best_early_and_pause(block, spans, cost, leaving, best)
    _best_making_up(start, stop, spans[_MAKING_UP], early, is_heard, best[_MAKING_UP, 0], best[_MAKING_UP, 1])
    for frame in range(start, stop):
        row, lane = frame % _KEPT_FRAMES, np.uint64(frame - block)
        own = early[frame % ring]
        for r in range(len(intervals) if is_heard[row] else 0):
            evidence = heard[np.uint64(min(r, len(heard) - 1)), lane]
            top, frames_back = arriving[r, lane], float(intervals[r])
            for move in (_PAUSE, _MAKING_UP, _EARLY):
                score = best[move, 0, r, lane] + evidence
                frames_back = best[move, 1, r, lane] if score > top else frames_back
                top = max(top, score)
            arriving[r, lane], own[r] = top, best[_EARLY, 0, r, lane] + evidence
            gaps[row, 0, r], gaps[row, 1, r] = frames_back, best[_EARLY, 1, r, lane]


@jit
def _best_early_and_pause(
    block: int, spans: np.ndarray, cost: float, leaving: np.ndarray, best: np.ndarray
) -> None:
    """Fill `best` (move, 2, r, LANES) with the score and the gap of both moves that follow any beat."""
    column = block % (leaving.shape[1] - LANES)
    for r in range(len(leaving)):
        for at in range((r + 2) * leaving.shape[1], (r + 3) * leaving.shape[1], LANES):
            prefetch(leaving, at)
        for move in (_PAUSE, _EARLY):
            score, gap, back = splat(-np.inf), splat(0.0), splat(spans[move, 1, r])
            for frames in range(spans[move, 1, r] - 1, spans[move, 0, r] - 1, -1):
                offer, back = _before(leaving, r, column, frames), back - splat(1.0)
                gap = where_above(score, offer, gap, back)
                score = where_above(offer, score, offer, score)
            store(best[move, 0], r * LANES, score - splat(cost))
            store(best[move, 1], r * LANES, gap)


@jit
def _best_making_up(
    start: int,
    stop: int,
    spans: np.ndarray,
    early: np.ndarray,
    is_heard: np.ndarray,
    scores: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """Fill `scores` and `gaps` (r, LANES) for the move that follows an early beat, which few frames have."""
    scores[:] = -np.inf
    for source in range(stop - 1 - spans[0, 0], max(0, start + 1 - spans[1, -1]) - 1, -1):
        if not is_heard[source % _KEPT_FRAMES]:
            continue
        back = splat(start - start % LANES - source) + load(_LANE_NUMBERS, 0)
        for r, earlier in enumerate(early[source % len(early)]):
            nearest, furthest = spans[0, r], spans[1, r] - 1
            if nearest < stop - source and start - source <= furthest:
                score, offer = load(scores, r * LANES), splat(earlier - _MAKING_UP_COST)
                offer = where_above(back, splat(furthest), score, offer)
                offer = where_above(splat(nearest), back, score, offer)
                store(gaps, r * LANES, where_above(offer, score, splat(0.0) - back, load(gaps, r * LANES)))
                store(scores, r * LANES, where_above(offer, score, offer, score))


@jit
def _trace_back(
    frames: int,
    intervals: np.ndarray,
    leaving: np.ndarray,
    peaks: np.ndarray,
    came_by: np.ndarray,
    is_heard: np.ndarray,
    gaps: np.ndarray,
) -> np.ndarray:
    best, beat, interval = -np.inf, -1, 0
    for frame in range(frames - 1, max(0, frames - intervals[-1]) - 1, -1):
        column = frame % len(peaks)
        # Most frames hold nothing as good, and with many streams they are not in the cache.
        if peaks[column] < best:
            continue
        for r in range(len(intervals) - 1, max(0, frames - frame - intervals[0]) - 1, -1):
            if leaving[r, column] >= best and leaving[r, column] > -np.inf:
                best, beat, interval = leaving[r, column], frame, r
    path = np.empty(HISTORY_FRAMES, dtype=np.int64)
    start, back = len(path), 0
    while beat >= max(0, frames - HISTORY_FRAMES):
        start -= 1
        path[start] = beat
        row = beat % _KEPT_FRAMES
        if back < 0:
            back = gaps[row, 1, interval]
        else:
            interval = came_by[row // LANES, interval, row % LANES]
            back = gaps[row, 0, interval] if is_heard[row] else intervals[interval]
        beat -= abs(back)
    return path[start:]
