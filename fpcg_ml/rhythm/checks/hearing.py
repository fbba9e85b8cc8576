"""The recent loudness of some channels, for the checks to look back on."""

import numpy as np

from fpcg_ml.rhythm.envelopes import BANDS, FRAME, REACH, subbands
from fpcg_ml.stages import RATE_HZ

DELAY_S = (REACH + 2 * FRAME) / RATE_HZ
"""The frame nearest to a time is known this long after it."""
_MOST_WAITING = 2 * RATE_HZ


class Hearing:
    """Holds the power of each channel in the envelopes' bands. Frames are computed only when asked for."""

    def __init__(self, channels: int) -> None:
        self._waiting = [np.zeros((channels, REACH))]
        self._waiting_samples = REACH
        self._power = np.empty((0, channels, BANDS))
        self._first = self._needed = 0

    def push(self, rows: np.ndarray, final: bool = False) -> None:
        """Take samples of shape (channels, time)."""
        self._waiting += [rows, np.zeros((len(rows), REACH))] if final else [rows]
        self._waiting_samples += rows.shape[1] + REACH * final
        if self._waiting_samples > _MOST_WAITING or len(self._waiting) > _MOST_WAITING // FRAME:
            self._analyse()

    def frames(self, start: int, stop: int) -> np.ndarray:
        """(frames, channels, bands), from `start` on. There are fewer where the stream ends before `stop`."""
        if stop > self._first + len(self._power):
            self._analyse()
        return self._power[max(0, start - self._first) : max(0, stop - self._first)]

    def forget(self, before: int) -> None:
        """No frame before this one will be asked for."""
        self._needed = before

    def _analyse(self) -> None:
        samples = np.concatenate(self._waiting, axis=1)
        bands = [subbands(row, REACH, max(REACH, len(row) - REACH)) for row in samples]
        new = np.ascontiguousarray(np.square(np.abs(bands)).swapaxes(0, 1))
        spent = min(max(0, self._needed - self._first), len(self._power))
        self._power, self._first = np.concatenate([self._power[spent:], new]), self._first + spent
        self._waiting = [samples[:, len(new) * FRAME :]]
        self._waiting_samples = self._waiting[0].shape[1]
