"""The latest samples of a signal, in fixed memory."""

import numpy as np


class Ring:
    """Keeps the last `capacity` columns of all that was appended. `count` is the number appended."""

    def __init__(self, rows: int, capacity: int, dtype: type = np.float64) -> None:
        # Unlike np.empty, this takes its pages from the system now, and not while live frames wait.
        self._data: np.ndarray = np.full((rows, capacity), 0, dtype)
        self.capacity = capacity
        self.count = 0

    def append(self, columns: np.ndarray) -> None:
        length = columns.shape[1]
        start = self.count % self.capacity
        if start + length <= self.capacity:
            self._data[:, start : start + length] = columns
        else:
            kept = min(length, self.capacity)
            places = np.arange(self.count + length - kept, self.count + length) % self.capacity
            self._data[:, places] = columns[:, length - kept :]
        self.count += length

    def append_one(self, *column: float) -> None:
        self._data[:, self.count % self.capacity] = column
        self.count += 1

    def since(self, first: int) -> np.ndarray:
        """A copy of the columns from number `first` on, or of as many as are still kept."""
        first = max(first, self.count - self.capacity, 0)
        return self._data.take(np.arange(first, self.count) % self.capacity, axis=1)
