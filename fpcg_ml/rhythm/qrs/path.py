"""The most likely train of beats among the peaks of a signal.

Unlike `RhythmDecoder`, which streams over every frame, this searches peaks only and keeps no state: a window
is cheap enough to decode several times a hop, once for each guess at the shape of the complex.
"""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.qrs.band import FRAME_HZ, median

SHORTEST, LONGEST = round(0.26 * FRAME_HZ), round(1.25 * FRAME_HZ)
_PEAK_REACH = 5
_STEADY_CHANGE = 0.025
_LARGEST_CHANGE = 0.16
_JUMP_COST = 7.0
_SUDDEN_SLOWING = 1.4


def _change_costs() -> np.ndarray:
    """[interval, next interval]: the negative log of a heavy-tailed density of their ratio."""
    logs = np.log(np.maximum(np.arange(LONGEST + 1), 1))
    change = np.abs(logs[:, None] - logs)
    return np.where(change <= _LARGEST_CHANGE, 1.5 * np.log1p((change / _STEADY_CHANGE) ** 2), _JUMP_COST)


_CHANGE_COSTS = _change_costs()


def best_path(peaked: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frames of the peaks of `peaked` with the most `evidence` less the cost of changes, and those costs."""
    path = _decode(peaked, evidence, _CHANGE_COSTS)
    intervals, costs = path[1:] - path[:-1], np.zeros(len(path))
    costs[2:] = _CHANGE_COSTS[intervals[:-1], intervals[1:]]
    return path, costs


def after_sudden_slowing(path: np.ndarray) -> np.ndarray:
    """(beats,): whether each lies in a run of long intervals that began at a stroke.

    In noise that is a path through every other beat, or through another heart. A deceleration comes on
    gradually; a true sudden one is believed once it holds half of the path's beats.
    """
    intervals = np.diff(path)
    long = intervals > _SUDDEN_SLOWING * median(intervals.astype(np.float64))
    suspect = np.zeros(len(path), dtype=bool)
    for k in np.flatnonzero(long[1:]) + 1:
        suspect[k] = suspect[k - 1] or intervals[k] > _SUDDEN_SLOWING * intervals[k - 1]
    # suspect[k] is about the interval after beat k. One such interval alone is just a missed beat.
    return np.roll(suspect, 1) & np.append(suspect[:-1], True)


@jit
def _candidates(peaked: np.ndarray) -> np.ndarray:
    """Local maxima, and fillers wherever there is none, so that a path can cross a flat stretch."""
    peaks, count, last = np.empty(len(peaked), dtype=np.int64), 0, 0
    for n in range(1, len(peaked) - 1):
        is_peak = peaked[n - 1] < peaked[n] >= peaked[n + 1]
        if is_peak:
            for other in range(max(0, n - _PEAK_REACH), min(len(peaked), n + _PEAK_REACH + 1)):
                is_peak &= peaked[other] <= peaked[n]
        if is_peak or n - last > 4 * _PEAK_REACH:
            peaks[count], count, last = n, count + 1, n
    return peaks[:count]


@jit
def _decode(peaked: np.ndarray, evidence: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Viterbi search. A state is a beat and the interval that led to it; a peak's states lie side by side."""
    peaks = _candidates(peaked)
    room = len(peaks) * (LONGEST - SHORTEST + 2) // 2
    scores = np.empty(room)
    earlier, intervals, came_by = np.empty((3, room), dtype=np.int32)
    firsts, best_states = np.zeros(len(peaks) + 1, dtype=np.int64), np.full(len(peaks), -1)
    best, last_peak, last_state, states = -np.inf, -1, -1, 0
    for i in range(len(peaks)):
        top = -np.inf
        for j in range(i - 1, -1, -1):
            interval = peaks[i] - peaks[j]
            if interval < SHORTEST:
                continue
            if interval > LONGEST:
                break
            score, source = evidence[peaks[j]] - _edge_cost(peaks[j], interval), -1
            if best_states[j] >= 0 and scores[best_states[j]] - _JUMP_COST > score:
                score, source = scores[best_states[j]] - _JUMP_COST, best_states[j]
            for state in range(firsts[j], firsts[j + 1]):
                steady = scores[state] - costs[interval, intervals[state]]
                if steady > score:
                    score, source = steady, state
            score += evidence[peaks[i]]
            if score > top - _JUMP_COST:  # a state further behind loses even to a jump from the best
                scores[states], earlier[states], intervals[states], came_by[states] = (
                    score,
                    j,
                    interval,
                    source,
                )
                if score > top:
                    top, best_states[i] = score, states
                ending = score - _edge_cost(len(peaked) - peaks[i], interval)
                if ending > best:
                    best, last_peak, last_state = ending, i, states
                states += 1
        firsts[i + 1] = states
    path, start = np.empty(len(peaks), dtype=np.int64), len(peaks)
    while last_peak >= 0:
        start -= 1
        path[start] = peaks[last_peak]
        last_peak, last_state = (earlier[last_state], came_by[last_state]) if last_state >= 0 else (-1, -1)
    return path[start:]


@jit
def _edge_cost(spare: int, interval: int) -> float:
    """A path starts, and ends, with no more than about an interval to spare."""
    if spare > LONGEST:
        return np.inf
    return _JUMP_COST if spare > 1.1 * interval + _PEAK_REACH else 0.0
