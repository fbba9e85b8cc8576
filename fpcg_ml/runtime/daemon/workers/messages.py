"""What the daemon and its workers tell each other. It travels as pickles, on pipes that only they hold."""

import pickle
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fpcg_ml.recording import Layout
from fpcg_ml.runtime.live.events import Event

HEAD = struct.Struct("<Q?")
"""A record's length, and whether it is a pickle. Any other is a piece of the next pickle's snapshots."""

Snapshot = list[Any]
"""Pieces of bytes. Each copy of a whole one would take fresh memory, at a fault for each page."""

Request = tuple[int, str, tuple[Any, ...]]
"""A stream's number, a method of `Worker` and its arguments. A number has one request under way at most."""

Kind = tuple[str, Layout]
"""Streams of one kind run the same pipeline on the same amount of data."""


@dataclass(frozen=True)
class Model:
    """A `ModelSource` as it was loaded, which a later change of its file cannot touch."""

    label: str
    layout: Layout | None
    pickled: bytes = field(repr=False)

    def kind(self, layout: Layout) -> Kind:
        return self.label, replace(layout, names=("",) * len(layout.names), units=())


class Failure(NamedTuple):
    message: str
    traceback: str
    """Empty for an FpcgError, whose message says it all."""


class Answers(NamedTuple):
    """Results by number. A worker sends one `Answers` with `ends_batch` for each batch of requests."""

    results: list[tuple[int, Any]]
    ends_batch: bool = False
    cpu_s: float = 0.0
    wall_s: float = 0.0


class Traits(NamedTuple):
    """What the daemon must know of a stream's pipeline."""

    lookahead_s: float
    mother_checked: bool


@dataclass
class Step:
    """Events, and the next stretch of the fetal signal, (1, time), which ends at `fetal_until_s`."""

    events: list[Event]
    fetal: np.ndarray
    fetal_until_s: float
    beats_until_s: float
    ongoing_warnings: tuple[str, ...]
    mother_checked: bool
    snapshot: Snapshot | None = None
    cpu_s: float = 0.0


def pack(message: Any) -> bytes:
    """One record, which holds all of `message`."""
    return _record(pickle.dumps(message, pickle.HIGHEST_PROTOCOL), True)


def records(message: Any) -> Iterator[bytes]:
    """As `pack`, but the pieces of new snapshots go first, each in a record of its own."""
    pieces: list[bytes] = []

    def is_inside(buffer: pickle.PickleBuffer) -> bool:
        if type(owner := memoryview(buffer).obj) is bytes:
            pieces.append(owner)
        return type(owner) is not bytes

    pickled = pickle.dumps(message, pickle.HIGHEST_PROTOCOL, buffer_callback=is_inside)
    for piece in pieces:
        yield _record(piece, False)
    yield _record(pickled, True)


def _record(data: bytes, is_pickle: bool) -> bytes:
    return HEAD.pack(len(data), is_pickle) + data
