"""Tests that keep the mother's heart from being reported as the fetus's. Times are in frames of 4 ms."""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.qrs.band import median

_BEFORE, _AFTER = 60, 130
"""From her P wave to the end of her T wave."""
_SAME_DELAY = 5
_ON_HER_QRS = 18
_SHAPE_REACH = 12
_SHARPER_IF_SLOWER, _SHARPER_IF_FASTER = 1.25, 0.6
"""The least sharpness of the fetal complex over the mother's. It is 1.3 to 2.5 in most real records."""


@jit
def locked_share(beats: np.ndarray, maternal: np.ndarray) -> float:
    """The largest share of `beats` within 20 ms of one delay, from P to T, after a maternal beat."""
    width = 2 * _SAME_DELAY
    counts, most = np.zeros(_BEFORE + _AFTER + width), 0.0
    for beat in beats:
        for other in maternal:
            if -_BEFORE <= beat - other < _AFTER:
                for slot in range(beat - other + _BEFORE, beat - other + _BEFORE + width):
                    counts[slot] += 1
                    most = max(most, counts[slot])
    return most / max(1, len(beats))


def in_step(beats: np.ndarray, maternal: np.ndarray) -> np.ndarray:
    """(beats,): whether each is one of three in a row that fall on her QRS, or at one delay from it.

    A rate takes three beats, so what is left of her complexes cannot give one, however briefly.
    """
    if len(beats) < 3 or not len(maternal):
        return np.zeros(len(beats), dtype=bool)
    delays = beats - maternal[np.maximum(np.searchsorted(maternal, beats + _BEFORE) - 1, 0)]
    on_qrs = np.abs(delays) <= _ON_HER_QRS
    pairs = (np.abs(np.diff(delays)) <= _SAME_DELAY) | (on_qrs[:-1] & on_qrs[1:])
    return np.convolve(pairs[:-1] & pairs[1:], np.ones(3)) > 0


def are_swapped(
    frames: np.ndarray, beats: np.ndarray, maternal_frames: np.ndarray, maternal: np.ndarray
) -> bool:
    """Whether the heart taken for the fetus has too wide a QRS, as when a loud fetus is taken for the mother.

    Some mothers have a narrow QRS too, so the faster of the two hearts gets more benefit of the doubt.
    """
    if min(len(beats), len(maternal)) < 2:
        return False
    limit = _SHARPER_IF_SLOWER if _period(beats) > _period(maternal) else _SHARPER_IF_FASTER
    return sharpness(frames, beats) < limit * sharpness(maternal_frames, maternal)


def _period(beats: np.ndarray) -> float:
    return median(np.diff(beats).astype(np.float64))


@jit(fastmath=True)
def sharpness(frames: np.ndarray, beats: np.ndarray) -> float:
    """The RMS slope of the mean complex over its RMS. Each lead counts by its complex, not by its gain."""
    slopes = heights = 0.0
    for lead in frames:
        shape, total = np.zeros(2 * _SHAPE_REACH + 1), 0.0
        for beat in beats:
            if _SHAPE_REACH <= beat < len(lead) - _SHAPE_REACH:
                for n in range(len(shape)):
                    shape[n] += lead[beat - _SHAPE_REACH + n]
                    total += lead[beat - _SHAPE_REACH + n] ** 2
        if total > 0:
            for n in range(1, len(shape)):
                slopes += (shape[n] - shape[n - 1]) ** 2 / total
                heights += shape[n] ** 2 / total
    return np.sqrt(slopes / heights) if heights > 0 else 0.0
