"""Samples that wait in a stream for the ones that follow them."""

from typing import Any

import numpy as np

_SPARE_VALUES = 2048


class Backlog:
    """Float64 columns that join at the end and leave at the start. It begins with `zeros` of them.

    It reuses its memory. With hundreds of streams, a new array for each chunk is slow, since the one that it
    replaces has long left the CPU's caches.
    """

    def __init__(self, rows: int, zeros: int = 0) -> None:
        self._spare = 1 + _SPARE_VALUES // rows
        self._memory = np.zeros((rows, zeros + self._spare))
        self._start, self._stop = 0, zeros

    @property
    def held(self) -> np.ndarray:
        """(rows, time): a view, which is good until the next push."""
        return self._memory[:, self._start : self._stop]

    def push(self, *parts: np.ndarray) -> np.ndarray:
        """Add `parts`, each (rows, time), one below the other. Gives what is then `held`."""
        count = parts[0].shape[1]
        if self._stop + count > self._memory.shape[1]:
            needed = self._stop - self._start + count
            fits = needed + self._spare // 2 <= self._memory.shape[1]
            self._move_to(self._memory if fits else np.empty((len(self._memory), needed + self._spare)))
        np.concatenate(parts, out=self._memory[:, self._stop : self._stop + count])
        self._stop += count
        return self.held

    def drop(self, count: int) -> None:
        self._start += count
        kept = self._stop - self._start
        if self._memory.shape[1] > 2 * (kept + 2 * self._spare):  # as after one long chunk
            self._move_to(np.empty((len(self._memory), kept + self._spare)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Backlog, (len(self._memory),), self.held.copy()

    def __setstate__(self, held: np.ndarray) -> None:
        self.push(held)

    def _move_to(self, memory: np.ndarray) -> None:
        kept = self.held
        self._memory, self._start, self._stop = memory, 0, kept.shape[1]
        memory[:, : self._stop] = kept
