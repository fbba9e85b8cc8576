"""Log envelopes of heart sounds in ten bands, blind to a microphone's gain and spectral tilt."""

import numpy as np

from fpcg_ml.kernels.backlog import Backlog
from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, eight_of, fma_eight, load, padded, splat, store_eight
from fpcg_ml.stages import RATE_HZ

FRAME_HZ = 100
FRAME = RATE_HZ // FRAME_HZ
# A contact sensor hears the fetus at 20-100 Hz, and an electronic stethoscope at 100-400 Hz.
BAND_CENTRES_HZ = (18, 30, 45, 65, 90, 125, 170, 230, 305, 395)
BANDS = len(BAND_CENTRES_HZ)
_WINDOW_SAMPLES = (111, 95, 75, 57, 45, 35, 27, 23, 21, 21)
REACH = max(_WINDOW_SAMPLES) // 2

BELS_PER_LOG = 1 / np.log(10)
"""The natural logarithm is several times faster than that to base 10."""

_MEAN_FRAMES = 2.0 * FRAME_HZ
_PEAK_DECAY = 10 ** (-1.0 / FRAME_HZ)
_FLOOR_UNDER_BAND_PEAK = 10**-4.5
_FLOOR_UNDER_LOUDEST_PEAK = 10**-6.5
_LOWEST_BELS, _HIGHEST_BELS = -3.0, 4.0


def _filter_bank() -> np.ndarray:
    """(bands, taps), complex: centred Hann-windowed tones."""
    lag = np.arange(-REACH, REACH + 1)
    length = np.array(_WINDOW_SAMPLES)[:, None]
    window = np.cos(np.pi * lag / (length + 1)) ** 2 * (np.abs(lag) <= length // 2)
    window /= window.sum(axis=1, keepdims=True)
    bank = window * np.exp(2j * np.pi * np.array(BAND_CENTRES_HZ)[:, None] * lag / RATE_HZ)
    return bank - window * bank.sum(axis=1, keepdims=True)  # breathing is far louder, and must not leak in


_BANK = _filter_bank()
_TAPS = np.zeros((2 * REACH + 1, padded.py_func(2 * BANDS)))
"""The bank as the kernel reads it: for each tap, the real and the imaginary part of every band."""
_TAPS.view(np.complex128)[:, :BANDS] = _BANK.T
BAND_SHARES = np.gradient(BAND_CENTRES_HZ) / RATE_HZ / np.square(np.abs(_BANK)).sum(axis=1)
"""The bands overlap. Their powers, weighted by these, sum to about half of the signal's."""


def subbands(samples: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
    """(..., frames, bands), complex: `samples` (..., time) analysed at every `FRAME`th one of start:stop."""
    rows = np.ascontiguousarray(samples if samples.ndim == 2 else samples[None], dtype=np.float64)
    bands = _analyse(rows, start, samples.shape[-1] if stop is None else stop)
    return bands if samples.ndim == 2 else bands[0]


@jit
def _analyse(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    frames, width = (stop - start + FRAME - 1) // FRAME, _TAPS.shape[1]
    result = np.empty((len(rows), frames, BANDS), dtype=np.complex128)
    line, parts = np.zeros(rows.shape[1] + 2 * REACH + 8 * FRAME), np.empty((8, width))
    for row in range(len(rows)):
        for n in range(rows.shape[1]):
            line[REACH + n] = rows[row, n]
        for frame in range(0, frames, 8):
            for column in range(0, width, LANES):
                sums, reach = eight_of(splat(0.0)), _WINDOW_SAMPLES[column // 2] // 2
                for tap in range(REACH - reach, REACH + reach + 1):
                    h = load(_TAPS, tap * width + column)
                    sums = fma_eight(h, line, start + frame * FRAME + tap, FRAME, sums)
                store_eight(parts, column, width, sums)
            for step in range(min(8, frames - frame)):
                for band in range(BANDS):
                    result[row, frame + step, band] = complex(
                        parts[step, 2 * band], parts[step, 2 * band + 1]
                    )
    return result


def new_levels() -> np.ndarray:
    """The memory of `log_envelopes`: each band's peak power, mean log power and frames averaged."""
    return np.zeros((3, BANDS))


@jit
def log_envelopes(bands: np.ndarray, valid: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(frames, bands): each band's power in bels above its mean of the last 2 s; 0 in gaps and silence."""
    result = np.zeros(bands.shape, dtype=np.float32)
    peak, mean, count = levels[0], levels[1], levels[2]
    power = np.empty(BANDS)
    for frame in range(len(bands)):
        if not valid[frame]:
            continue
        loudest = 0.0
        for band in range(BANDS):
            power[band] = bands[frame, band].real ** 2 + bands[frame, band].imag ** 2
            peak[band] = max(power[band], peak[band] * _PEAK_DECAY)
            loudest = max(loudest, peak[band])
        if loudest < 1e-200:
            continue
        for band in range(BANDS):
            floor = _FLOOR_UNDER_BAND_PEAK * peak[band] + _FLOOR_UNDER_LOUDEST_PEAK * loudest
            bels = BELS_PER_LOG * np.log(power[band] + floor)
            count[band] = min(count[band] + 1, _MEAN_FRAMES)
            mean[band] += (bels - mean[band]) / count[band]
            mean[band] = min(max(mean[band], bels - _HIGHEST_BELS), bels - _LOWEST_BELS)
            result[frame, band] = bels - mean[band]
    return result


class SubbandStream:
    """`subbands` of several channels that arrive in chunks, given out in whole hops of `hop_frames`."""

    def __init__(self, channels: int, hop_frames: int) -> None:
        self._hop = hop_frames * FRAME
        self._waiting = Backlog(channels + 1, REACH)

    def push(self, samples: np.ndarray, valid: np.ndarray, final: bool) -> tuple[np.ndarray, np.ndarray]:
        """From `samples` (channels, time), the new subbands (channels, frames, bands) and valid frames."""
        line = self._waiting.push(samples, valid[None])
        waiting = line.shape[1] - REACH
        ready = waiting if final else max(0, waiting - REACH) // self._hop * self._hop
        if not ready:
            return np.empty((len(samples), 0, BANDS), dtype=np.complex128), valid[:0]
        self._waiting.drop(ready)
        return _analyse(line[:-1].copy(), REACH, REACH + ready), line[-1, REACH : REACH + ready : FRAME] != 0
