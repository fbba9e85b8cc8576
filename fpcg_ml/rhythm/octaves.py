"""Tells a heart's rate from twice and half of it.

An adult's two sounds at 95 bpm are as evenly spaced as her beats at 190, and alike in summed log envelopes.
They still differ in pitch and loudness, so the amplitudes of single bands repeat only with the true cycle.
"""

import numpy as np

from fpcg_ml.kernels.correlate import correlate
from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.envelopes import BELS_PER_LOG, FRAME_HZ

_BANDS = 7
_LOUDEST_BELS = 2.5
_STEP = 1 / (3.0 * FRAME_HZ)
_AS_GOOD = 0.88


class OctaveErrors:
    """Follows the autocorrelation a of the bands' amplitudes over 3 s. The doubt about an interval r is

    max(0, a[r / 2] - 0.88 a[r]) + max(0, 0.88 a[2 r] - a[r])
    """

    def __init__(self, intervals: np.ndarray) -> None:
        self._intervals = intervals
        self._past = np.zeros((_BANDS, intervals[-1] + 1))
        self._products = np.zeros(intervals[-1] + 2)
        self._means = np.ones(_BANDS)

    def push(self, envelopes: np.ndarray) -> np.ndarray:
        """(intervals,): the doubt after these `envelopes` (frames, bands)."""
        _correlate(envelopes, self._past, self._means, self._products)
        return _doubts(self._products, self._intervals)


@jit
def _correlate(envelopes: np.ndarray, past: np.ndarray, means: np.ndarray, products: np.ndarray) -> None:
    """`past` (bands, frames) has the newest frame first, and `products` begins at a lag of 0."""
    frames, decay = len(envelopes), (1 - _STEP) ** len(envelopes)
    line = np.empty(frames + past.shape[1])
    for lag in range(len(products)):
        products[lag] *= decay
    for band in range(_BANDS):
        for lag in range(past.shape[1]):
            line[frames + lag] = past[band, lag]
        for frame in range(frames):
            amplitude = np.exp(min(envelopes[frame, band], _LOUDEST_BELS) * (0.5 / BELS_PER_LOG))
            means[band] += 3 * _STEP * (amplitude - means[band])
            line[frames - 1 - frame] = amplitude - means[band]
        products += correlate(line, line[:frames], len(products))
        for lag in range(past.shape[1]):
            past[band, lag] = line[lag]


@jit
def _doubts(products: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    doubts = np.zeros(len(intervals))
    for index, r in enumerate(intervals):
        own = max(products[r - 1], products[r], products[r + 1], 0.0)
        doubts[index] = max(0.0, products[r // 2] - _AS_GOOD * own)
        if 2 * r < len(products):
            doubts[index] += max(0.0, _AS_GOOD * products[2 * r] - own)
        doubts[index] /= products[0] + 1e-9
    return doubts
