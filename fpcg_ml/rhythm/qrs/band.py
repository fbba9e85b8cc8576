"""The recent past of some leads, band-passed without phase shift, at a quarter of the rate."""

from functools import lru_cache

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.stages import RATE_HZ

FRAME = 4
FRAME_HZ = RATE_HZ // FRAME
REACH = 100
"""Samples that a frame sees on either side."""


@lru_cache(maxsize=16)
def _band_pass(low_hz: float, high_hz: float) -> np.ndarray:
    time_s, taper = np.arange(-REACH, REACH + 1) / RATE_HZ, np.hanning(2 * REACH + 1)
    high, low = (taper * np.sinc(2 * edge_hz * time_s) for edge_hz in (high_hz, low_hz))
    return high / high.sum() - low / low.sum()


def band_passed(rows: np.ndarray, band_hz: tuple[float, float]) -> np.ndarray:
    """The frames (leads, time) of whole `rows` (leads, samples)."""
    return _filter(np.ascontiguousarray(rows, dtype=np.float64), _band_pass(*band_hz), 0)


class QrsBand:
    """`frames` (leads, at most `span_s`) begins at frame number `first` of the stream."""

    def __init__(self, leads: int, band_hz: tuple[float, float], span_s: float) -> None:
        self.frames = np.empty((leads, 0))
        self.first = 0
        self._kernel = _band_pass(*band_hz)
        self._span = round(span_s * FRAME_HZ)

    def extend(self, rows: np.ndarray, start: int) -> None:
        """Take a window (leads, time) that begins at sample `start`, and overlaps the last by 2 * `REACH`."""
        # The newest frames lacked their future, so they are made again.
        settled = max(0, self.frames.shape[1] - REACH // FRAME - 1)
        centre = (self.first + settled) * FRAME - start
        skipped = max(0, centre - REACH)
        new = _filter(np.ascontiguousarray(rows[:, skipped:]), self._kernel, centre - skipped)
        spent = max(0, settled + new.shape[1] - self._span)
        self.frames = np.concatenate([self.frames[:, spent:settled], new], axis=1)
        self.first += spent


@jit(fastmath=True)
def _filter(rows: np.ndarray, kernel: np.ndarray, first_centre: int) -> np.ndarray:
    samples = rows.shape[1]
    frames = np.empty((len(rows), (samples - first_centre + FRAME - 1) // FRAME))
    padded = np.empty(samples + 2 * REACH)
    for lead in range(len(rows)):
        for n in range(len(padded)):
            padded[n] = rows[lead, min(max(n - REACH, 0), samples - 1)]
        for frame in range(frames.shape[1]):
            stretch, total = padded[first_centre + frame * FRAME :], 0.0
            for tap in range(len(kernel)):
                total += kernel[tap] * stretch[tap]
            frames[lead, frame] = total
    return frames


@jit
def moving_mean(values: np.ndarray, reach: int) -> np.ndarray:
    """The mean of the `values` within `reach` of each one."""
    sums, means = np.zeros(len(values) + 1), np.empty(len(values))
    for n in range(len(values)):
        sums[n + 1] = sums[n] + values[n]
    inner, later, share = means[reach:], sums[2 * reach + 1 :], 1 / (2 * reach + 1)
    for n in range(len(later)):
        inner[n] = (later[n] - sums[n]) * share
    for edge in range(min(reach, len(values))):
        for n in (edge, len(values) - 1 - edge):
            start, stop = max(0, n - reach), min(len(values), n + reach + 1)
            means[n] = (sums[stop] - sums[start]) / (stop - start)
    return means


@jit
def median(values: np.ndarray) -> float:
    """The upper median of a few values. It compiles in a fraction of the time of `np.median`."""
    ordered = np.empty(len(values))
    for count in range(len(values)):
        place = count
        while place and ordered[place - 1] > values[count]:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = values[count]
    return ordered[len(values) // 2] if len(values) else 0.0


@jit
def typical(values: np.ndarray, valid: np.ndarray) -> float:
    """The median of those that are valid among about 64 evenly spaced values."""
    chosen, count = np.empty(128), 0
    for n in range(0, len(values), max(1, len(values) // 64)):
        if valid[n]:
            chosen[count], count = values[n], count + 1
    return median(chosen[:count])


@jit
def vertex(before: float, middle: float, after: float) -> float:
    """Where a parabola through three points peaks, within half a step of the middle one."""
    bend = before - 2 * middle + after
    return max(-0.5, min(0.5, (before - after) / (2 * bend))) if bend < 0 else 0.0


@jit
def refined(peaks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The `peaks` of `values`, none at either end, placed between frames."""
    return np.array([peak + vertex(values[peak - 1], values[peak], values[peak + 1]) for peak in peaks])
