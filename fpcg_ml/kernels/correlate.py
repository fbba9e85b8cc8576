"""The correlation of a short line with a pattern, inside kernels."""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, eight_of, fma_eight, load, splat, store_eight

_BLOCK = 8 * LANES


@jit
def correlate(line: np.ndarray, pattern: np.ndarray, count: int) -> np.ndarray:
    """(count,): y[n] = sum over k of pattern[k] line[n + k]. Both are finite. Past its end, `line` is 0.

    The pattern slides, and not the line, so that eight vectors of outputs share each unaligned load.
    """
    size, last = count + -count % _BLOCK, len(pattern) + LANES - 2
    padded, backwards = np.zeros(size + len(pattern)), np.zeros(last + LANES)
    for n in range(min(len(line), len(padded))):
        padded[n] = line[n]
    for k in range(len(pattern)):
        backwards[np.uint64(last - k)] = pattern[k]
    result = np.empty(size)
    for start in range(0, size, _BLOCK):
        sums = eight_of(splat(0.0))
        for k in range(last + 1):
            sums = fma_eight(load(backwards, last - k), padded, start + k, LANES, sums)
        store_eight(result, start, LANES, sums)
    return result[:count]
