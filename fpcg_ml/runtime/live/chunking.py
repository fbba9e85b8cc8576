"""Cuts a stream of chunks to one length."""

from collections.abc import Iterable, Iterator

import numpy as np


def rechunk(chunks: Iterable[np.ndarray], samples: int) -> Iterator[np.ndarray]:
    """Chunks of shape (channels, `samples`); only the last may be shorter."""
    held: list[np.ndarray] = []
    count = 0
    for chunk in chunks:
        held.append(chunk)
        count += chunk.shape[1]
        if count >= samples:
            joined = np.concatenate(held, axis=1)
            whole, count = count - count % samples, count % samples
            for start in range(0, whole, samples):
                yield np.ascontiguousarray(joined[:, start : start + samples])
            held = [joined[:, whole:]]
    if count:
        yield np.concatenate(held, axis=1)
