"""The beat network's input: envelopes, and how each part of the spectrum repeats itself.

Convolutions learn the shape of a sound easily, but hardly the products that reveal a rhythm of any shape.
"""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, head, load, padded, splat, store, where_above
from fpcg_ml.rhythm.envelopes import BANDS, FRAME_HZ

_GROUP_STARTS = (1, 4, 7, BANDS)
_GROUPS = len(_GROUP_STARTS) - 1
FEATURES = BANDS + 3 * _GROUPS
_SHORTEST_LAG, _LONGEST_LAG = 26, 125
_PAST_FRAMES = 2 * _LONGEST_LAG
_CORRELATION_STEP = 1 / (2.0 * FRAME_HZ)
_TREND_STEP = 1 / (0.5 * FRAME_HZ)
_LAGS = _LONGEST_LAG - _SHORTEST_LAG + 1
_PLACES = np.arange(float(padded.py_func(_LAGS)))
_PACES = np.log(np.arange(1, _LONGEST_LAG + 1) / (0.5 * FRAME_HZ))
_AVERAGES = len(_PLACES) + _PAST_FRAMES


def new_periodicity() -> np.ndarray:
    """The memory of `with_periodicity`. For each group: its products by lag, its past, and three averages."""
    return np.zeros((_GROUPS, _AVERAGES + 3))


@jit
def with_periodicity(envelopes: np.ndarray, memory: np.ndarray, features: np.ndarray) -> None:
    """Fill the first `FEATURES` columns of `features` with `envelopes` (frames, bands) and their rhythm.

    For three groups of bands, with x their loudness and L the lag of the highest autocorrelation c over
    the last 2 s, that is c itself, the echo c * (x[t - L] + x[t - 2L]), and the pace c * ln(L / 0.5 s).
    """
    for frame in range(len(envelopes)):
        for band in range(BANDS):
            features[frame, band] = envelopes[frame, band]
    x, lanes = np.zeros(_PAST_FRAMES + len(envelopes)), np.empty((2, LANES))
    for group in range(_GROUPS):
        sums, past, averages = memory[group], memory[group, len(_PLACES) :], memory[group, _AVERAGES:]
        for t in range(_PAST_FRAMES):
            x[t] = past[t]
        smooth, trend, power = averages[0], averages[1], averages[2]
        for frame in range(len(envelopes)):
            loudness = 0.0
            for band in range(_GROUP_STARTS[group], _GROUP_STARTS[group + 1]):
                loudness += min(max(envelopes[frame, band], -0.7), 1.5) / 3  # a knock must not rule
            smooth += 0.4 * (loudness - smooth)
            trend += _TREND_STEP * (smooth - trend)
            t = _PAST_FRAMES + frame
            x[t] = now = smooth - trend
            power += _CORRELATION_STEP * (now * now - power)
            highs = places = splat(0.0)
            for k in range(0, _LAGS, LANES):
                old, product = load(sums, k), splat(now) * load(x, t - _LONGEST_LAG + k)
                new = head(old + splat(_CORRELATION_STEP) * (product - old), _LAGS - k)
                store(sums, k, new)
                places = where_above(new, highs, load(_PLACES, k), places)
                highs = where_above(new, highs, new, highs)
            store(lanes, 0, highs)
            store(lanes, LANES, places)
            highest = best = 0.0
            for lane in range(LANES):
                if lanes[0, lane] > highest:
                    highest, best = lanes[0, lane], lanes[1, lane]
            lag, strength = _LONGEST_LAG - int(best), min(highest / (power + 0.005), 1.0)
            column = BANDS + 3 * group
            features[frame, column] = 3 * strength
            # One frame later, to undo the delay of the smoothing.
            features[frame, column + 1] = 2 * strength * (x[t - lag + 1] + x[t - 2 * lag + 1])
            features[frame, column + 2] = 3 * strength * _PACES[lag - 1]
        averages[0], averages[1], averages[2] = smooth, trend, power
        for t in range(_PAST_FRAMES):
            past[t] = x[len(envelopes) + t]
