"""The beat network's input: envelopes, and how each part of the spectrum repeats itself.

Convolutions learn the shape of a sound easily, but hardly the products that reveal a rhythm of any shape.
"""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.envelopes import BANDS, FRAME_HZ

_GROUP_STARTS = (1, 4, 7, BANDS)
_GROUPS = len(_GROUP_STARTS) - 1
FEATURES = BANDS + 3 * _GROUPS
_SHORTEST_LAG, _LONGEST_LAG = 26, 125
_PAST_FRAMES = 2 * _LONGEST_LAG
_CORRELATION_STEP = 1 / (2.0 * FRAME_HZ)
_TREND_STEP = 1 / (0.5 * FRAME_HZ)


class Periodicity:
    """For three groups of bands, with x their loudness and L the lag of the highest autocorrelation c over
    the last 2 s: c itself, the echo c * (x[t - L] + x[t - 2L]), and the pace c * ln(L / 0.5 s).
    """

    def __init__(self) -> None:
        self._past = np.zeros((_GROUPS, _PAST_FRAMES))
        self._products = np.zeros((_GROUPS, _LONGEST_LAG - _SHORTEST_LAG + 1))
        self._averages = np.zeros((_GROUPS, 3))

    def push(self, envelopes: np.ndarray) -> np.ndarray:
        """(frames, FEATURES) from `envelopes` (frames, bands)."""
        return _append_periodicity(envelopes, self._past, self._products, self._averages)


@jit
def _append_periodicity(
    envelopes: np.ndarray, past: np.ndarray, products: np.ndarray, averages: np.ndarray
) -> np.ndarray:
    features = np.empty((len(envelopes), FEATURES), dtype=np.float32)
    for frame in range(len(envelopes)):
        for band in range(BANDS):
            features[frame, band] = envelopes[frame, band]
    x = np.empty(_PAST_FRAMES + len(envelopes))
    for group in range(_GROUPS):
        for t in range(_PAST_FRAMES):
            x[t] = past[group, t]
        smooth, trend, power = averages[group, 0], averages[group, 1], averages[group, 2]
        sums = products[group]
        for frame in range(len(envelopes)):
            loudness = 0.0
            for band in range(_GROUP_STARTS[group], _GROUP_STARTS[group + 1]):
                loudness += min(max(envelopes[frame, band], -0.7), 1.5) / 3  # a knock must not rule
            smooth += 0.4 * (loudness - smooth)
            trend += _TREND_STEP * (smooth - trend)
            t = _PAST_FRAMES + frame
            x[t] = now = smooth - trend
            power += _CORRELATION_STEP * (now * now - power)
            earlier = x[t - _LONGEST_LAG :]
            for k in range(len(sums)):
                sums[k] += _CORRELATION_STEP * (now * earlier[k] - sums[k])
            best, highest = 0, sums[0]
            for k in range(len(sums)):
                if sums[k] > highest:
                    best, highest = k, sums[k]
            lag, strength = _LONGEST_LAG - best, min(max(highest / (power + 0.005), 0.0), 1.0)
            column = BANDS + 3 * group
            features[frame, column] = 3 * strength
            # One frame later, to undo the delay of the smoothing.
            features[frame, column + 1] = 2 * strength * (x[t - lag + 1] + x[t - 2 * lag + 1])
            features[frame, column + 2] = 3 * strength * np.log(lag / (0.5 * FRAME_HZ))
        averages[group, 0], averages[group, 1], averages[group, 2] = smooth, trend, power
        for t in range(_PAST_FRAMES):
            past[group, t] = x[len(envelopes) + t]
    return features
