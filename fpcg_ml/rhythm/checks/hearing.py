"""The recent loudness of some channels, for the checks to look back on."""

import numpy as np

from fpcg_ml.kernels.backlog import Backlog
from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.envelopes import FRAME, REACH, subbands
from fpcg_ml.stages import RATE_HZ

DELAY_S = (REACH + 2 * FRAME) / RATE_HZ
"""The frame nearest to a time is known this long after it."""
_MOST_WAITING = 2 * RATE_HZ
_CHEST_BANDS = 8


class Hearing:
    """Holds each channel's amplitude in the bands of a chest. Frames are computed only when asked for."""

    def __init__(self, channels: int) -> None:
        self._samples, self._amplitudes = Backlog(channels, REACH), Backlog(channels)
        self._first = 0

    def push(self, rows: np.ndarray, final: bool = False) -> None:
        """Take samples of shape (channels, time)."""
        if self._samples.push(np.pad(rows, ((0, 0), (0, REACH))) if final else rows).shape[1] > _MOST_WAITING:
            self._analyse()

    def frames(self, start: int, stop: int) -> np.ndarray:
        """(channels, frames), from `start` on. There are fewer where the stream ends before `stop`."""
        if stop > self._first + self._amplitudes.held.shape[1]:
            self._analyse()
        return self._amplitudes.held[:, max(0, start - self._first) : max(0, stop - self._first)].copy()

    def forget(self, before: int) -> None:
        """No frame before this one will be asked for."""
        spent = min(max(0, before - self._first), self._amplitudes.held.shape[1])
        self._amplitudes.drop(spent)
        self._first += spent

    def _analyse(self) -> None:
        samples = self._samples.held
        new = _amplitudes(subbands(samples, REACH, max(REACH, samples.shape[1] - REACH)))
        self._amplitudes.push(new)
        self._samples.drop(new.shape[1] * FRAME)


@jit
def _amplitudes(bands: np.ndarray) -> np.ndarray:
    power = np.zeros(bands.shape[:2])
    for channel in range(len(bands)):
        for frame in range(bands.shape[1]):
            for value in bands[channel, frame, :_CHEST_BANDS]:
                power[channel, frame] += value.real**2 + value.imag**2
    return np.sqrt(power)
