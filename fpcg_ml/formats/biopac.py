"""Biopac AcqKnowledge files (.acq) through bioread. Uncompressed ones stream."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from bioread.reader import Reader

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.source import (
    Block,
    BoundedFile,
    Channel,
    Source,
    check_channel_count,
    check_loadable,
    spans,
)

_MOST_SAMPLES_IN_A_CYCLE = 1 << 20


class _EndingFile(BoundedFile):
    """bioread reads as many markers as a damaged file claims, past its end too, unless a read fails."""

    def __init__(self, path: Path, size: int) -> None:
        super().__init__(path, size)
        self._reads_left = 1000 + size // 8

    def read(self, size: int | None = -1, /) -> bytes:
        self._reads_left -= 1
        if self._reads_left < 0 or (not (content := super().read(size)) and size):
            raise EOFError("it ends too soon")
        return content


def open_acq(path: Path) -> Source:
    logging.getLogger("bioread").setLevel(
        logging.CRITICAL
    )  # It logs faults of the journal, which is not read.
    size = path.stat().st_size
    with _EndingFile(path, size) as file:
        stored = Reader.read_headers(file).datafile
    if stored is None:
        raise FpcgError("Its Biopac header is truncated or damaged.")
    check_channel_count(len(stored.channels))
    dividers = [channel.frequency_divider for channel in stored.channels]
    if min(dividers) < 1 or math.lcm(*dividers) * len(dividers) > _MOST_SAMPLES_IN_A_CYCLE:
        raise FpcgError("It is damaged: the rates of its channels do not fit together.")
    data_bytes = sum(abs(channel.data_length) for channel in stored.channels)
    if stored.is_compressed:
        check_loadable(data_bytes, "In AcqKnowledge, save it without compression, which streams.")
    elif data_bytes > size:
        raise FpcgError("It is truncated: it is shorter than the samples that its header promises.")

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        wanted = [stored.channels[index] for index in chosen]
        with _EndingFile(path, size) as file:
            if stored.is_compressed:
                loaded = Reader.read(file, list(chosen)).datafile.channels
                for start, stop in spans(max(channel.point_count for channel in wanted), len(chosen)):
                    yield _scaled([loaded[index].raw_data[start:stop] for index in chosen], wanted)
            else:
                for buffers in Reader.read_headers(file).stream(list(chosen)):
                    yield _scaled([buffers[index].buffer for index in chosen], wanted)

    channels = tuple(
        Channel(
            channel.name or f"channel {number}",
            channel.units or None,
            channel.samples_per_second,
            channel.point_count,
        )
        for number, channel in enumerate(stored.channels, 1)
    )
    return Source("biopac", [Block(channels, read)], [])


def _scaled(rows: list[np.ndarray], channels: list[Any]) -> np.ndarray:
    """(channels, time) in their units. A recording may stop between two channels of its last sample."""
    chunk = np.full((len(rows), max(map(len, rows))), np.nan)
    for number, (row, channel) in enumerate(zip(rows, channels, strict=True)):
        chunk[number, : len(row)] = row.astype(np.float64) * channel.raw_scale_factor + channel.raw_offset
    return chunk
