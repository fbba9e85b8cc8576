"""The messages of protocol 1, and their limits."""

import json
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.live.layout import live_layout

PROTOCOL = 1
STREAM_PATH = "/v1/stream"
DTYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4", "float64": "<f8"}
MAX_FRAME_BYTES = 1 << 20
MAX_GAP_S = 300.0
HEADER = struct.Struct("<QQ")
"""The frame's number, and the number of its first sample."""

_MAX_TEXT_CHARACTERS = 1 << 16
_MAX_NAME_CHARACTERS = 100
_MAX_CHANNELS = 64
_MAX_VALUES_PER_S = 2_000_000


class ProtocolError(FpcgError):
    """Ends one connection. `code` is a stable name such as `bad_frame`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class Hello:
    stream: str
    layout: Layout
    dtype: str
    notes: tuple[str, ...] = ()
    resume_key: str | None = None
    events_seen: int = 0


@dataclass(slots=True)
class Frame:
    """`samples` is (time, channels), in the stream's own type."""

    number: int
    first_sample: int
    samples: np.ndarray


def parse_message(text: str) -> dict[str, Any]:
    try:
        message = json.loads(text) if len(text) <= _MAX_TEXT_CHARACTERS else None
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise ProtocolError("bad_message", "A text message must be one JSON object of at most 64 kB.")
    return message


def parse_hello(message: dict[str, Any], trained: Layout | None) -> Hello:
    """`trained` is the bundle's layout, which stands in for a sensor or roles that the hello leaves out."""
    try:
        return _hello(message, trained)
    except FpcgError as error:
        raise ProtocolError("bad_hello", str(error)) from error


def _hello(message: dict[str, Any], trained: Layout | None) -> Hello:
    def value(key: str, kinds: tuple[type, ...], wanted: str, default: Any = None) -> Any:
        found = default if message.get(key) is None else message[key]
        if type(found) not in kinds:
            raise FpcgError(f'The hello\'s "{key}" must be {wanted}.')
        return found

    def roles(key: str) -> list[str | int] | None:
        chosen = value(key, (list, type(None)), "a list of channel names or 1-based numbers")
        if not all(type(item) in (str, int) for item in chosen or ()):
            raise FpcgError(f'The hello\'s "{key}" must be a list of channel names or 1-based numbers.')
        return chosen

    if message.get("type") != "hello":
        raise FpcgError('The first message must have "type": "hello".')
    if value("protocol", (int,), "a whole number", PROTOCOL) != PROTOCOL:
        raise FpcgError(f"This daemon speaks protocol {PROTOCOL} only.")
    channels = value("channels", (list, int), "a list of names, or their number")
    count = channels if isinstance(channels, int) else len(channels)
    if not 1 <= count <= _MAX_CHANNELS:
        raise FpcgError(f"A stream has 1 to {_MAX_CHANNELS} channels.")
    names = channels if isinstance(channels, int) else [_name(name) for name in channels]
    fs = value("fs", (int, float), "the sampling rate in Hz")
    if not 0 < fs * count <= _MAX_VALUES_PER_S:
        raise FpcgError(
            f"The rate must be positive, and at most {_MAX_VALUES_PER_S:,} values a second in all."
        )
    dtype = value("dtype", (str,), "text", "float32")
    if dtype not in DTYPES:
        raise FpcgError(f'The hello\'s "dtype" must be one of: {", ".join(DTYPES)}.')
    sensor = value("sensor", (str,), "text", trained.sensor if trained else "acoustic")
    layout, notes = live_layout(names, fs, sensor, roles("abdominal"), roles("thoracic"), trained)
    return Hello(
        _name(value("stream", (str,), "the stream's name")),
        layout,
        dtype,
        tuple(notes),
        value("resume_key", (str, type(None)), "the key that the daemon gave"),
        max(0, value("events_seen", (int,), "a whole number", 0)),
    )


def _name(name: Any) -> str:
    if not (
        isinstance(name, str) and name.strip() and len(name) <= _MAX_NAME_CHARACTERS and name.isprintable()
    ):
        raise FpcgError(
            f"The name of a stream or channel must be 1 to {_MAX_NAME_CHARACTERS} printable characters."
        )
    return name


def parse_frame(data: bytes, channels: int, dtype: np.dtype) -> Frame:
    sample_bytes = channels * dtype.itemsize
    if len(data) <= HEADER.size or (len(data) - HEADER.size) % sample_bytes:
        raise ProtocolError(
            "bad_frame",
            f"A frame is a header of {HEADER.size} bytes and one or more samples of {sample_bytes} bytes "
            f"({channels} channels of {dtype.name}); this one has {len(data)} bytes.",
        )
    number, first_sample = HEADER.unpack_from(data)
    return Frame(number, first_sample, np.frombuffer(data, dtype, offset=HEADER.size).reshape(-1, channels))


def pack_frame(number: int, first_sample: int, chunk: np.ndarray, dtype: str) -> bytes:
    """`chunk` is (channels, time)."""
    return HEADER.pack(number, first_sample) + chunk.T.astype(DTYPES[dtype]).tobytes()
