"""What every front end ends with: fill the gaps, resample to 1 kHz, band-pass."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.biquad import filter_sections
from fpcg_ml.recording import Layout
from fpcg_ml.sensors.gaps import GapFiller
from fpcg_ml.sensors.notices import NoticeLog
from fpcg_ml.sensors.resample import Resampler
from fpcg_ml.stages import RATE_HZ, Signals

MIN_RATE_HZ = 100.0
MAX_RATE_HZ = 400_000.0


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
    """The state of one stream whose first `abdominal` rows are followed by `thoracic` ones.

    A warning gives the name, from `names`, of a channel that the `GapFiller` leaves out.
    """

    def __init__(
        self,
        fs: float,
        abdominal: int,
        thoracic: int,
        band_hz: tuple[float, float],
        names: Sequence[str] = (),
        is_sound: bool = False,
    ) -> None:
        if not MIN_RATE_HZ <= fs <= MAX_RATE_HZ:
            raise FpcgError(
                f"The sampling rate is {fs:g} Hz, and heart signals need {MIN_RATE_HZ:g} to "
                f"{MAX_RATE_HZ:,.0f} Hz. If the file states a wrong rate, give the true one with --fs."
            )
        channels = abdominal + thoracic
        self._fs, self._abdominal = fs, abdominal
        self._names = names or [f"Channel {row + 1}" for row in range(channels)]
        self._received, self._notices = 0, NoticeLog()
        self._gaps = GapFiller(fs, channels, abdominal, is_sound, from_zero=True)
        self._resampler = Resampler(fs, RATE_HZ, channels)
        self._sections = butterworth(*band_hz)
        self._memory = np.zeros((channels, len(self._sections), 2))

    @classmethod
    def of(cls, layout: Layout, band_hz: tuple[float, float], is_sound: bool, per_sensor: int = 1) -> Self:
        """For the sensors of a layout, each of which has so many of its channels."""
        names = [layout.names[row] for row in layout.abdominal + layout.thoracic][::per_sensor]
        abdominal = len(layout.abdominal) // per_sensor
        return cls(layout.fs, abdominal, len(names) - abdominal, band_hz, names, is_sound)

    def resample(self, rows: np.ndarray, final: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """`rows` (channels, time) at 1 kHz, starting from 0 and without gaps, and where they count."""
        filled, valid, absent = self._gaps.push(rows)
        if absent is not None:
            self._warn(absent & valid)
        self._received += len(valid)
        return self._resampler.push(filled, valid, final)

    def _warn(self, is_left_out: np.ndarray) -> None:
        every = math.ceil(self._fs / 4)
        for n in range(-self._received % every, is_left_out.shape[1], every):
            for row in np.flatnonzero(is_left_out[:, n]).tolist():
                text = (
                    f"{self._names[row]} gives no samples, and the others go on without it. Check its link."
                )
                self._notices.add("missing_channel", text, (self._received + n) / self._fs)

    def filter(self, samples: np.ndarray, valid: np.ndarray) -> Signals:
        """Band-pass what `resample` gave."""
        passed = filter_sections(self._sections, samples, self._memory)
        count = self._abdominal
        return Signals(passed[:count], passed[count:], passed[:0], valid, self._notices.take())

    def push(self, rows: np.ndarray, final: bool = False) -> Signals:
        return self.filter(*self.resample(rows, final))
