"""Fills the gaps of a stream so that their ends do not sound like beats."""

import numpy as np

from fpcg_ml.kernels.jit import jit

_LARGEST_SAMPLE = 1e30
_LONG_GAP_S, _ABSENT_S = 0.05, 1.0


class GapFiller:
    """The state of one stream at `fs`, whose first channels are the `abdominal` ones.

    A gap holds the last value. After a long one the signal goes on from there. With `is_sound` it does so
    after a short one too, and glides back. A channel that has been missing for a second is absent: it counts
    as silent, so that the others go on. With `from_zero`, each channel's first value is taken off it.
    """

    def __init__(self, fs: float, channels: int, abdominal: int, is_sound: bool, from_zero: bool) -> None:
        self._settings = abdominal, float(fs), is_sound
        self._memory = np.tile([0.0, np.nan if from_zero else 0.0, 0.0, 0.0, 0.0], (channels, 1))

    def push(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """`rows` (channels, time) all finite, where they count, and where a channel is absent, if any is."""
        filled, valid, absent, has_absent = _fill(np.ascontiguousarray(rows), self._memory, *self._settings)
        return filled, valid, absent if has_absent else None


@jit
def _fill(
    rows: np.ndarray, memory: np.ndarray, abdominal: int, fs: float, is_sound: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """`memory` is (channels, 5): the last value, the offset, the gap's length, a step and its decay."""
    filled, absent, has_absent = np.empty(rows.shape), np.zeros(rows.shape, dtype=np.bool_), False
    valid, is_heard = np.ones(rows.shape[1], dtype=np.bool_), np.zeros(rows.shape[1], dtype=np.bool_)
    for channel in range(rows.shape[0]):
        last, offset, missing, step, decay = memory[channel]
        for n in range(rows.shape[1]):
            if abs(rows[channel, n]) < _LARGEST_SAMPLE:
                if missing > _LONG_GAP_S * fs or np.isnan(offset):  # a step would ring like a beat
                    offset, step = rows[channel, n] - last, 0.0
                elif missing and is_sound:
                    step, decay = rows[channel, n] - offset - last, np.exp(-1 / missing)
                step = step * decay if abs(step) > 1e-200 else 0.0
                last, missing = rows[channel, n] - offset - step, 0.0
                is_heard[n] |= channel < abdominal
            else:
                missing += 1
                absent[channel, n] = missing > _ABSENT_S * fs
                valid[n] &= absent[channel, n]
                has_absent |= absent[channel, n]
            filled[channel, n] = last
        for index, value in enumerate((last, offset, missing, step, decay)):
            memory[channel, index] = value
    return filled, valid & is_heard if has_absent else valid, absent, has_absent
