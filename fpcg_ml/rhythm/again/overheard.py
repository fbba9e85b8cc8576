"""Sound that the learned detector keeps, in case it has to hear it again."""

from collections import deque

import numpy as np

from fpcg_ml.rhythm.envelopes import FRAME, FRAME_HZ, REACH, subbands
from fpcg_ml.stages import Signals


class Overheard:
    """The latest abdominal channels and first chest channel of a stream with the channels of `empty`.

    That is the detector's own input, or else it `is_lent` by the extractors, and then always at least
    `head_start_s` ahead. Most streams are never heard again, so subbands are computed only when asked for.
    """

    def __init__(self, empty: Signals, is_lent: bool = False, head_start_s: float = 0.0) -> None:
        self.sensors, self.has_chest = len(empty.abdominal), len(empty.thoracic) > 0
        self.is_lent, self.head_start_frames = is_lent, int(head_start_s * FRAME_HZ) // 2 * 2
        self._chunks: deque[tuple[int, np.ndarray]] = deque()
        """Each one's first sample, and its rows with `valid` below them."""
        self._samples = 0

    @property
    def frames(self) -> int:
        return -(-self._samples // FRAME)

    def push(self, chunk: Signals) -> None:
        if len(chunk):
            rows = np.concatenate([chunk.abdominal, chunk.thoracic[:1], chunk.valid[None]])
            self._chunks.append((self._samples, rows))
            self._samples += len(chunk)

    def bands(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The subbands (channels, frames, bands) of these frames, and which are valid: none after the end."""
        low, high = start * FRAME - REACH, stop * FRAME + REACH
        line = np.zeros((self.sensors + self.has_chest + 1, high - low))
        for first, rows in self._chunks:
            if first < high and first + rows.shape[1] > low:
                part, at = rows[:, max(0, low - first) : high - first], max(0, first - low)
                line[:, at : at + part.shape[1]] = part
        return subbands(line[:-1], REACH, high - low - REACH), line[-1, REACH:-REACH:FRAME] != 0

    def forget(self, before: int) -> None:
        """No frame before this one will be asked for."""
        while len(self._chunks) > 1 and self._chunks[1][0] <= before * FRAME - REACH:
            self._chunks.popleft()
