"""Recordings in one file that is mapped into memory, so that a set may be larger than the memory."""

import json
import mmap
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fpcg_ml.recording import Layout, Recording, RhythmEvent, Truth
from fpcg_ml.tracking.cache import plain, recording_digest

_ALIGNMENT = 64
_TRAILER_BYTES = 8


def write_recordings(path: Path, recordings: Iterable[Recording]) -> None:
    """The arrays of one recording after another, then a JSON index, then where that index starts."""
    index = []
    with path.open("wb") as file:
        for recording in recordings:
            truth = vars(recording.truth) | {"events": [vars(event) for event in recording.truth.events]}
            places = {}
            for name, array in ({"signals": recording.signals} | truth).items():
                if isinstance(array, np.ndarray):
                    file.write(bytes(-file.tell() % _ALIGNMENT))
                    places[name] = [array.shape, array.dtype.str, file.tell()]
                    np.ascontiguousarray(array).tofile(file)
            fields = {"name": recording.name, "subject": recording.subject, "meta": recording.meta}
            rest = {name: value for name, value in truth.items() if name not in places}
            index.append([places, vars(recording.layout), rest, fields, recording_digest(recording)])
        start = file.tell()
        file.write(json.dumps(index, default=plain).encode() + start.to_bytes(_TRAILER_BYTES))


def map_recordings(path: Path) -> tuple[list[Recording], dict[str, str]]:
    """The recordings, whose arrays are read-only, and the hash of each by name. ValueError if damaged."""
    with path.open("rb") as file:
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    index = json.loads(content[int.from_bytes(content[-_TRAILER_BYTES:]) : -_TRAILER_BYTES])
    recordings, digests = [], {}
    for places, layout, truth, fields, digests[fields["name"]] in index:
        arrays = {name: np.ndarray(shape, dtype, content, at) for name, (shape, dtype, at) in places.items()}
        signals, events = arrays.pop("signals"), tuple(RhythmEvent(**event) for event in truth["events"])
        small = {name: array if name == "fetal" else array.copy() for name, array in arrays.items()}
        truth = replace(Truth(**_with_tuples(truth | small)), events=events)
        recordings.append(Recording(signals, Layout(**_with_tuples(layout)), truth=truth, **fields))
    return recordings, digests


def release_pages(recording: Recording) -> None:
    """Give back the memory that reading a mapped recording took."""
    if isinstance(content := recording.signals.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        with memoryview(content) as view:
            if view.readonly:  # a user's own writable map would lose its changes
                content.madvise(mmap.MADV_DONTNEED)


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}
