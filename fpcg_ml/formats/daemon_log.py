"""The daemon's append-only log of one stream's samples and events. docs/protocol.md gives the format."""

import json
import os
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.detect import blaming
from fpcg_ml.formats.pcm import decode_pcm, sample_bytes
from fpcg_ml.formats.source import (
    CHUNK_VALUES,
    MAX_DURATION_S,
    Block,
    Channel,
    Source,
    add_note,
    check_channel_count,
    spans,
)
from fpcg_ml.recording import Layout

SUFFIX = ".fpcglog"

_MAGIC = b"FPCGLOG"
_VERSION = 1
_MARK = b"\xf7\x9c\x1d"
_HEAD = struct.Struct("<3scII")
"""The mark, the kind, the payload's length and its CRC-32. The CRC-32 of these 12 bytes follows."""
_CRC = struct.Struct("<I")
_POSITION = struct.Struct("<Q")
_ABOUT, _SAMPLES, _EVENTS = b"H", b"S", b"E"
_MAX_PAYLOAD_BYTES = 16 << 20
_MAX_BLOCKS = 366


class LogWriter:
    """Each record is with the operating system when its call returns. A failed write leaves none behind."""

    def __init__(self, path: Path, layout: Layout, dtype: str, about: Mapping[str, Any]) -> None:
        header = json.dumps({**about, "dtype": dtype, "layout": asdict(layout)}).encode()
        self._opening = _MAGIC + bytes([_VERSION]) + _record(_ABOUT, header)
        self._path = path
        self._descriptor: int | None = None
        self._size = self._synced_size = 0

    def write_samples(self, first_sample: int, samples: np.ndarray) -> None:
        """`samples` is (time, channels), in the log's type."""
        self._append(_record(_SAMPLES, _POSITION.pack(first_sample) + samples.tobytes()))

    def write_events(self, events_json: str) -> None:
        self._append(_record(_EVENTS, events_json.encode()))

    def sync(self) -> None:
        """Put what was written on the disk, where it outlasts a power cut."""
        if self._descriptor is not None and self._synced_size < (size := self._size):
            os.fsync(self._descriptor)
            self._synced_size = size

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _append(self, record: bytes) -> None:
        if self._descriptor is None:
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND | getattr(os, "O_BINARY", 0)
            self._descriptor = os.open(self._path, flags, 0o640)
        data = record if self._size else self._opening + record
        try:
            written = 0
            while written < len(data):
                written += os.write(self._descriptor, data[written:])
        except OSError:
            with suppress(OSError):
                os.ftruncate(self._descriptor, self._size)
            raise
        self._size += len(data)


def _record(kind: bytes, payload: bytes) -> bytes:
    head = _HEAD.pack(_MARK, kind, len(payload), zlib.crc32(payload))
    return head + _CRC.pack(zlib.crc32(head)) + payload


def open_daemon_log(path: Path) -> Source:
    """Samples that were lost, not recorded or damaged are missing ones, so all others keep their times."""
    about = _read_about(path)
    # The file's name does not tell whose log it is.
    notes = [f"The log of the stream {str(about.get('stream', ''))[:100]!r}."]
    described, dtype = about["layout"], about["dtype"]
    names = tuple(map(str, described["names"]))
    check_channel_count(len(names))
    roles = tuple(map(int, described["abdominal"])), tuple(map(int, described["thoracic"]))
    layout = Layout(float(described["fs"]), names, *roles, described["sensor"])
    size = len(names) * sample_bytes(dtype)
    total = max((first + len(raw) // size for first, raw in _sample_records(path, size, notes)), default=0)
    # A log that is too long for one analysis is offered day by day.
    step = max(1, total if total <= MAX_DURATION_S * layout.fs else round(24 * 3600 * layout.fs))
    if total > _MAX_BLOCKS * step:
        raise FpcgError(f"It claims to last longer than {_MAX_BLOCKS} days, which is the limit.")

    def read(start: int, stop: int, chosen: Sequence[int]) -> Iterator[np.ndarray]:
        done = start
        for first, raw in _runs(_sample_records(path, size, notes), size):
            for gap_start, gap_stop in spans(min(first, stop) - done, len(chosen)):
                yield np.full((len(chosen), gap_stop - gap_start), np.nan)
            done = max(done, first)
            if done >= stop:
                return
            chunk = decode_pcm(raw[(done - first) * size : (stop - first) * size], dtype, len(names))
            done += chunk.shape[1]
            yield chunk[list(chosen)]

    blocks = [
        Block(
            tuple(Channel(name, fs=layout.fs, samples=stop - start) for name in names),
            partial(read, start, stop),
            name=str(about.get("stream", "")),
            abdominal=layout.abdominal,
            thoracic=layout.thoracic,
        )
        for start in range(0, max(1, total), step)
        for stop in [min(total, start + step)]
    ]
    return Source("fpcg_log", blocks, notes, layout.sensor)


def read_events(path: str | Path) -> Iterator[dict[str, Any]]:
    """The events that the daemon sent for a stream, in order.

    Args:
        path: A `.fpcglog` file that `fpcg serve --record` wrote.

    Example:
        >>> beats_s = [event["time_s"] for event in read_events(path) if event["type"] == "beat"]
    """
    with blaming(Path(path)):
        _read_about(Path(path))
        for kind, payload in _records(Path(path), []):
            if kind == _EVENTS:
                events = json.loads(payload)
                if not (isinstance(events, list) and all(isinstance(event, dict) for event in events)):
                    raise FpcgError(
                        "A record of events is no list of objects: `fpcg serve` did not write it."
                    )
                yield from events


def _read_about(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        opening = file.read(len(_MAGIC) + 1)
        record = _read_record(file)
    if not opening.startswith(_MAGIC):
        raise FpcgError("It is not a log of `fpcg serve`.")
    if len(opening) > len(_MAGIC) and opening[-1] > _VERSION:
        raise FpcgError(f"It is a version {opening[-1]} log, newer than this release reads. Upgrade fpcg-ml.")
    if record is None or record[0] != _ABOUT:
        raise FpcgError("The log's header is damaged or truncated, so its rate and channels are unknown.")
    return json.loads(record[1])


def _sample_records(path: Path, size: int, notes: list[str]) -> Iterator[tuple[int, bytes]]:
    """The first sample's number and the bytes of each frame, whose samples have `size` bytes."""
    for kind, payload in _records(path, notes):
        if kind == _SAMPLES:
            if len(payload) <= _POSITION.size or (len(payload) - _POSITION.size) % size:
                raise FpcgError("A record holds no whole samples: `fpcg serve` did not write it.")
            yield _POSITION.unpack_from(payload)[0], payload[_POSITION.size :]


def _runs(records: Iterator[tuple[int, bytes]], size: int) -> Iterator[tuple[int, bytes]]:
    """Join frames that follow one another, for the stages work faster on long chunks."""
    start, run = 0, bytearray()
    for first, raw in records:
        if run and (first * size != start * size + len(run) or len(run) > CHUNK_VALUES):
            yield start, bytes(run)
            run.clear()
        start = start if run else first
        run += raw
    if run:
        yield start, bytes(run)


def _records(path: Path, notes: list[str]) -> Iterator[tuple[bytes, bytes]]:
    """The kind and payload of every whole record."""
    with path.open("rb") as file:
        file.seek(len(_MAGIC) + 1)
        skipped = False
        while file.peek(1):
            start = file.tell()
            if record := _read_record(file):
                if skipped:
                    add_note(notes, "Parts of the log are damaged. Their samples count as missing.")
                skipped = False
                yield record
                continue
            skipped = True
            # Past a sound head, the length can be trusted; past a damaged one, only the next mark.
            if file.tell() <= start + _HEAD.size + _CRC.size:
                _seek_mark(file, start + 1)
    if skipped:
        add_note(notes, "The log's last record is cut off or damaged, as after a crash, and is left out.")


def _read_record(file: BinaryIO) -> tuple[bytes, bytes] | None:
    head, head_crc = file.read(_HEAD.size), file.read(_CRC.size)
    if head_crc != _CRC.pack(zlib.crc32(head)):
        return None
    mark, kind, length, crc = _HEAD.unpack(head)
    if mark != _MARK or length > _MAX_PAYLOAD_BYTES:
        return None
    payload = file.read(length)
    return (kind, payload) if len(payload) == length and zlib.crc32(payload) == crc else None


def _seek_mark(file: BinaryIO, position: int) -> None:
    """Move to the next mark from `position` on, or to the end."""
    while True:
        file.seek(position)
        window = file.read(4096)
        if (found := window.find(_MARK)) >= 0:
            file.seek(position + found)
            return
        if len(window) < 4096:
            return
        position += len(window) - len(_MARK) + 1
