"""The level at which a rate trace rests."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fpcg_ml.rhythm.ctg.series import MINUTE, filled, means, running_mean

NEAR_BPM = 10
"""Levels further apart than this are different baselines."""
_BLOCK = MINUTE // 4
_LEVELS_BPM = np.arange(30.0, 261.0)
_EPOCH = MINUTE // 24
_FLAT_EPOCHS = 13
_FLAT_BPM = 5.0
_LONGEST_DIP_EPOCHS = 85


def baseline_of(bpm: np.ndarray) -> np.ndarray:
    """The 10-minute mean of the points near the level at which the trace rests.

    That level is the most common one over 20 minutes, so a fall of under 10 minutes stays a deceleration,
    and a longer one becomes the new baseline. A higher level already wins on 10 minutes.
    """
    # Averaged over 30 s, wide swings do not pull the baseline to one of their sides.
    bpm = np.maximum(running_mean(bpm, _BLOCK), _level_across_dips(bpm))
    blocks = -(-len(bpm) // _BLOCK)
    known = np.flatnonzero(np.isfinite(bpm))
    levels = np.clip(np.round(bpm[known] - _LEVELS_BPM[0]), 0, len(_LEVELS_BPM) - 1).astype(np.intp)
    counts = np.zeros((blocks + 1, len(_LEVELS_BPM)), dtype=np.int32)
    np.add.at(counts, (known // _BLOCK + 1, levels), 1)
    counts.cumsum(axis=0, out=counts)

    def histogram(block: int, minutes: int, at_least_minutes: int) -> np.ndarray:
        reach, least = (span * MINUTE // _BLOCK for span in (minutes // 2, at_least_minutes))
        first, last = min(block - reach, blocks - least), max(block + reach + 1, least)
        return counts[min(last, blocks)] - counts[max(first, 0)]

    needed = np.clip(len(bpm) / 5, MINUTE / 2, 2 * MINUTE)
    near = np.ones(2 * NEAR_BPM + 1)
    baseline = np.full(blocks, np.nan)
    for block in range(blocks):
        wide, narrow = histogram(block, 20, 15), histogram(block, 10, 10)
        level_bpm = max(_LEVELS_BPM[np.convolve(votes, near, "same").argmax()] for votes in (wide, narrow))
        baseline[block] = _mean_near(level_bpm, narrow, needed)
        if np.isnan(baseline[block]):
            baseline[block] = _mean_near(level_bpm, wide, needed)
    return _with_steps_placed(np.repeat(baseline, _BLOCK)[: len(bpm)], bpm)


def levelled(bpm: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """`bpm` with the jumps of its baseline taken out, and gaps where it has no baseline."""
    changes = np.diff(filled(baseline), prepend=np.nan)
    jumps = np.cumsum(np.where(np.abs(changes) > NEAR_BPM, changes, 0))
    return np.where(np.isfinite(baseline), bpm - jumps, np.nan)


def _level_across_dips(bpm: np.ndarray) -> np.ndarray:
    """(points,): the level of the flat half minutes on both sides, within 3 minutes; -inf without them.

    Repeated decelerations can fill most of the time, and the rests between them must not read as rises.
    """
    if not len(bpm):
        return bpm

    def around(values: np.ndarray, width: int) -> np.ndarray:
        return sliding_window_view(np.pad(values, width // 2, "reflect"), width)

    stretches = around(means(bpm, _EPOCH), _FLAT_EPOCHS)
    levels = np.where(np.ptp(stretches, axis=1) < _FLAT_BPM, stretches.mean(axis=1), -np.inf)
    highest = around(levels, _LONGEST_DIP_EPOCHS).max(axis=1)
    return np.repeat(around(highest, _LONGEST_DIP_EPOCHS).min(axis=1), _EPOCH)[: len(bpm)]


def _mean_near(level_bpm: float, histogram: np.ndarray, needed: float) -> float:
    """The mean of the points near a level; NaN with fewer than `needed`."""
    if histogram[np.abs(_LEVELS_BPM - level_bpm) <= NEAR_BPM].sum() < needed:
        return np.nan
    # Closing in leaves out the flanks of accelerations and decelerations.
    for reach_bpm in (NEAR_BPM, NEAR_BPM / 2, NEAR_BPM / 2):
        weights = histogram * (np.abs(_LEVELS_BPM - level_bpm) <= reach_bpm)
        if weights.any():
            level_bpm = weights @ _LEVELS_BPM / weights.sum()
    return level_bpm


def _with_steps_placed(baseline: np.ndarray, bpm: np.ndarray) -> np.ndarray:
    """A vote over 20 minutes turns early or late; move each turn to where the trace itself changes level."""
    for step in (np.flatnonzero(np.abs(np.diff(baseline)) > NEAR_BPM) + 1).tolist():
        old_bpm, new_bpm = baseline[step - 1], baseline[step]
        start = max(0, step - 5 * MINUTE)
        around = bpm[start : step + 5 * MINUTE]
        votes = (np.abs(around - old_bpm) <= NEAR_BPM) * 1 - (np.abs(around - new_bpm) <= NEAR_BPM)
        change = start + 1 + np.cumsum(votes).argmax()
        baseline[step:change], baseline[change:step] = old_bpm, new_bpm
    return baseline
