"""The recent loudness of some channels, for the checks to look back on."""

import numpy as np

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
        self._waiting = [np.zeros((channels, REACH))]
        self._waiting_samples = REACH
        self._amplitude = np.empty((channels, 0))
        self._first = self._needed = 0

    def push(self, rows: np.ndarray, final: bool = False) -> None:
        """Take samples of shape (channels, time)."""
        self._waiting += [rows, np.zeros((len(rows), REACH))] if final else [rows]
        self._waiting_samples += rows.shape[1] + REACH * final
        if self._waiting_samples > _MOST_WAITING or len(self._waiting) > _MOST_WAITING // FRAME:
            self._analyse()

    def frames(self, start: int, stop: int) -> np.ndarray:
        """(channels, frames), from `start` on. There are fewer where the stream ends before `stop`."""
        if stop > self._first + self._amplitude.shape[1]:
            self._analyse()
        return self._amplitude[:, max(0, start - self._first) : max(0, stop - self._first)].copy()

    def forget(self, before: int) -> None:
        """No frame before this one will be asked for."""
        self._needed = before

    def _analyse(self) -> None:
        samples = np.concatenate(self._waiting, axis=1)
        new = _amplitudes(subbands(samples, REACH, max(REACH, samples.shape[1] - REACH)))
        spent = min(max(0, self._needed - self._first), self._amplitude.shape[1])
        self._amplitude = np.concatenate([self._amplitude[:, spent:], new], axis=1)
        self._first += spent
        self._waiting = [samples[:, new.shape[1] * FRAME :]]
        self._waiting_samples = self._waiting[0].shape[1]


@jit
def _amplitudes(bands: np.ndarray) -> np.ndarray:
    power = np.zeros(bands.shape[:2])
    for channel in range(len(bands)):
        for frame in range(bands.shape[1]):
            for value in bands[channel, frame, :_CHEST_BANDS]:
                power[channel, frame] += value.real**2 + value.imag**2
    return np.sqrt(power)
