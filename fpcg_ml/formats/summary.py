"""What a file holds: the figures behind `fpcg inspect`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fpcg_ml.formats.source import Block, chunks_of


def summarize_block(
    block: Block, progress: Callable[[int], object] = lambda samples: None
) -> list[dict[str, Any]]:
    """For each channel: name, unit, fs, samples, missing, first and mean, with None for what is not there."""
    count = len(block.channels)
    samples, present = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=np.int64)
    first, mean = np.full(count, np.nan), np.zeros(count)
    together: dict[tuple, list[int]] = {}
    for index, channel in enumerate(block.channels):
        if channel.samples != 0:
            together.setdefault((channel.fs, channel.samples, channel.is_sparse and index + 1), []).append(
                index
            )
    for rows in together.values():
        for chunk in chunks_of(block, rows):
            if not chunk.size:
                continue
            finite = np.isfinite(chunk)
            values = np.where(finite, chunk, 0.0)
            leading = np.where(
                finite.any(axis=1), values[np.arange(len(rows)), finite.argmax(axis=1)], np.nan
            )
            first[rows] = np.where(present[rows] > 0, first[rows], leading)
            total = np.maximum(1, present[rows] + finite.sum(axis=1))
            mean[rows] = mean[rows] * (present[rows] / total) + (values / total[:, None]).sum(axis=1)
            present[rows] += finite.sum(axis=1)
            samples[rows] += chunk.shape[1]
            progress(chunk.size)
    return [
        {
            "name": channel.name,
            "unit": channel.unit,
            "fs": channel.fs,
            "samples": int(samples[index]),
            "missing": int(samples[index] - present[index]),
            "first": float(first[index]) if present[index] else None,
            "mean": float(mean[index]) if present[index] and np.isfinite(mean[index]) else None,
        }
        for index, channel in enumerate(block.channels)
    ]
