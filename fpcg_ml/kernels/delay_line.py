"""The memory layout that the filter kernels share.

A *line* holds the reference time-major, `line[time * channels + channel]`, after `taps` samples of
history. The regressor of sample t is then the one slice `line[(t + 1) * channels:][:taps * channels]`,
oldest sample first, and the kernels keep their weights in that order.
"""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES


@jit
def advance_line(history: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The line of `reference` (channels, time). Moves `history` (taps * channels,) to its end."""
    channels, samples = reference.shape
    held, fresh = len(history), channels * samples
    # The spare values let a kernel load whole vectors past the last regressor.
    line = np.empty(held + fresh + LANES)
    line[held + fresh :] = 0.0
    for index in range(held):
        line[index] = history[index]
    for channel in range(channels):
        for t in range(samples):
            line[held + t * channels + channel] = reference[channel, t]
    for index in range(held):
        history[index] = line[fresh + index]
    return line


def to_line_order(per_tap: float | np.ndarray | tuple, channels: int, taps: int) -> np.ndarray:
    """Values that broadcast to (channels, taps), newest tap first, as (taps * channels,) in line order."""
    ordered = np.empty((taps, channels))
    ordered[::-1].T[...] = per_tap
    return ordered.ravel()
