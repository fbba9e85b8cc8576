"""What every front end ends with: fill the gaps, resample to 1 kHz, band-pass."""

from functools import lru_cache

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.biquad import filter_sections
from fpcg_ml.kernels.jit import jit
from fpcg_ml.sensors.resample import Resampler
from fpcg_ml.stages import RATE_HZ, Signals

MIN_RATE_HZ = 100.0
MAX_RATE_HZ = 400_000.0
_LARGEST_SAMPLE = 1e30
_LONG_GAP_S = 0.05


@lru_cache(maxsize=64)
def butterworth(low_hz: float, high_hz: float, order: int = 2) -> np.ndarray:
    """Second-order sections of a band-pass of even `order` at `RATE_HZ`; a low-pass if `low_hz` is 0.

    The bilinear transform is done here, since importing scipy.signal would be a third of the start-up time.
    """
    if not 0 <= low_hz < high_hz < RATE_HZ / 2:
        raise FpcgError(f"A band must rise and lie below {RATE_HZ // 2} Hz; {low_hz}-{high_hz} Hz does not.")
    if order < 2 or order % 2:
        raise FpcgError(f"A Butterworth filter's order must be 2, 4, 6 and so on, not {order}.")
    low, high = np.tan(np.pi * np.array([low_hz, high_hz]) / RATE_HZ)
    prototype = np.exp(1j * np.pi * (0.5 + (np.arange(order // 2) + 0.5) / order))
    if low_hz:
        half = prototype * (high - low) / 2
        root = np.sqrt(half**2 - low * high)
        poles, numerator = np.r_[half + root, half - root], (high - low) * np.array([1.0, 0.0, -1.0])
    else:
        poles, numerator = prototype * high, high**2 * np.array([1.0, 2.0, 1.0])
    size, real = np.abs(poles) ** 2, poles.real
    denominators = np.c_[1 - 2 * real + size, 2 * (size - 1), 1 + 2 * real + size]
    return np.c_[np.tile(numerator, (len(poles), 1)), denominators] / denominators[:, :1]


class Conditioner:
    """The state of one stream whose first `abdominal` rows are followed by `thoracic` ones."""

    def __init__(self, fs: float, abdominal: int, thoracic: int, band_hz: tuple[float, float]) -> None:
        if not MIN_RATE_HZ <= fs <= MAX_RATE_HZ:
            raise FpcgError(
                f"The sampling rate is {fs:g} Hz, and heart signals need {MIN_RATE_HZ:g} to "
                f"{MAX_RATE_HZ:,.0f} Hz. If the file states a wrong rate, give the true one with --fs."
            )
        channels = abdominal + thoracic
        self._abdominal = abdominal
        self._long_gap = _LONG_GAP_S * fs
        self._gaps = np.tile([0.0, 0.0, np.inf], (channels, 1))
        self._resampler = Resampler(fs, RATE_HZ, channels)
        self._sections = butterworth(*band_hz)
        self._memory = np.zeros((channels, len(self._sections), 2))

    def resample(self, rows: np.ndarray, final: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """`rows` (channels, time) at 1 kHz, starting from 0 and without gaps, and where all were present."""
        filled, valid = _fill_gaps(np.ascontiguousarray(rows), self._gaps, self._long_gap)
        return self._resampler.push(filled, valid, final)

    def filter(self, samples: np.ndarray, valid: np.ndarray) -> Signals:
        """Band-pass what `resample` gave."""
        passed = filter_sections(self._sections, samples, self._memory)
        return Signals(passed[: self._abdominal], passed[self._abdominal :], passed[:0], valid)

    def push(self, rows: np.ndarray, final: bool = False) -> Signals:
        return self.filter(*self.resample(rows, final))


@jit
def _fill_gaps(rows: np.ndarray, memory: np.ndarray, long_gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Hold the last value through a gap. `memory` is (channels, 3): last value, offset, gap length."""
    filled = np.empty(rows.shape)
    valid = np.ones(rows.shape[1], dtype=np.bool_)
    for channel in range(rows.shape[0]):
        last, offset, missing = memory[channel, 0], memory[channel, 1], memory[channel, 2]
        for n in range(rows.shape[1]):
            if abs(rows[channel, n]) < _LARGEST_SAMPLE:
                if missing > long_gap:  # resume without a step, which would ring like a beat
                    offset = rows[channel, n] - last
                last, missing = rows[channel, n] - offset, 0.0
            else:
                valid[n] = False
                missing += 1
            filled[channel, n] = last
        memory[channel, 0], memory[channel, 1], memory[channel, 2] = last, offset, missing
    return filled, valid
