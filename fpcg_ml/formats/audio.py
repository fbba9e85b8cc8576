"""WAV, FLAC and the other containers of libsndfile. Integer samples are scaled to -1..1; floats are kept."""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np
import soundfile

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.pcm import read_frames, sample_bytes
from fpcg_ml.formats.source import (
    Block,
    Channel,
    Source,
    add_note,
    check_channel_count,
    spans,
    truncation_note,
)

# (format tag, bytes a sample): coding
_WAV_CODINGS = {
    (1, 1): "uint8",
    (1, 2): "int16",
    (1, 3): "int24",
    (1, 4): "int32",
    (3, 4): "float32",
    (3, 8): "float64",
    (6, 1): "alaw",
    (7, 1): "ulaw",
}
_AIFF_CODINGS = {
    **{(tag, size): f"int{8 * size}be" for tag in (b"none", b"twos") for size in (2, 3, 4)},
    (b"none", 1): "int8",
    (b"sowt", 2): "int16",
    (b"fl32", 4): "float32be",
    (b"fl64", 8): "float64be",
    (b"alaw", 1): "alaw",
    (b"ulaw", 1): "ulaw",
}
_COMPANDED = ("alaw", "ulaw")
_EXTENSIBLE = 0xFFFE


@dataclass(frozen=True)
class _Header:
    """What a WAV or AIFF header says. `size` is the stated length of the samples in bytes, 0 if unknown."""

    format: str
    coding: str | None
    """None if the samples are compressed in blocks."""
    channels: int
    fs: float
    frame_bytes: int
    offset: int
    size: int


def open_audio(path: Path) -> Source:
    notes = []
    header = _header_of(path)
    if header and _goes_on(path, header):
        if header.coding:
            return _open_unfinished(path, header, header.coding)
        if header.size:
            notes.append("The file was never closed, and the sound after its stated length was not read.")
    try:
        with path.open("rb") as file:
            info = soundfile.info(file)
    except soundfile.LibsndfileError as error:
        raise FpcgError(
            f"Its audio header is truncated or damaged ({error.error_string.rstrip('.')})."
        ) from None
    promised = header.size // header.frame_bytes if header and header.coding else 0
    if promised > info.frames:
        notes.append(truncation_note(info.frames, promised))
    # A FLAC stream that was never closed does not know its length.
    frames = info.frames if info.frames < 2**62 else None

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        with path.open("rb") as file, soundfile.SoundFile(file) as sound:
            for start, stop in spans(info.frames, 8 * info.channels):
                try:
                    chunk = sound.read(stop - start, dtype="float64", always_2d=True)
                except soundfile.LibsndfileError:
                    chunk = np.empty((0, info.channels))
                yield chunk.T[list(chosen)]
                if len(chunk) < stop - start:
                    if frames:
                        add_note(notes, truncation_note(start + len(chunk), frames))
                    return

    name = info.format.lower()
    return Source(
        "wav" if name in ("wavex", "rf64") else name,
        [Block(_channels(info.channels, info.samplerate, frames), read)],
        notes,
    )


def _goes_on(path: Path, header: _Header) -> bool:
    """Whether samples follow the stated end. A recorder that was killed leaves a length of some time ago."""
    end, size = header.offset + header.size, path.stat().st_size
    if size - end < 64:
        return False
    with path.open("rb") as file:
        file.seek(end)
        after = file.read(4096)
        file.seek(max(end, size - 4096))
        is_padding = bool(header.size) and not any(after) and not any(file.read())
    chunk = re.match(rb"\0?(?:[A-Za-z_][\w ]{3}|\(c\) )(....)", after, re.DOTALL)
    is_chunk = (
        chunk and int.from_bytes(chunk[1], "big" if header.format == "aiff" else "little") <= size - end
    )
    return not (is_padding or is_chunk or re.match(rb"\0?(ID3[\x02-\x04]|TAG|LIST)", after))


def _open_unfinished(path: Path, header: _Header, coding: str) -> Source:
    """libsndfile would believe the header."""
    check_channel_count(header.channels)
    pcm = "uint8" if coding in _COMPANDED else coding
    frames = (path.stat().st_size - header.offset) // header.frame_bytes

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        for chunk in read_frames(path, pcm, header.channels, frames, header.offset):
            yield _scaled(chunk[list(chosen)], coding)

    note = (
        "The file was never closed and may be truncated: its header gives "
        f"{header.size // header.frame_bytes} samples, and it holds {frames}. All of it was read."
    )
    return Source(header.format, [Block(_channels(header.channels, header.fs, frames), read)], [note])


def _scaled(stored: np.ndarray, coding: str) -> np.ndarray:
    if coding in _COMPANDED:
        codes = io.BytesIO(bytes(range(256)))
        levels, _ = soundfile.read(codes, format="RAW", subtype=coding.upper(), channels=1, samplerate=8000)
        return levels[stored.astype(int)]
    if coding.startswith("float"):
        return stored
    return stored / 2 ** (8 * sample_bytes(coding) - 1) - (coding == "uint8")


def _channels(count: int, fs: float, frames: int | None) -> tuple[Channel, ...]:
    return tuple(Channel(f"channel {number + 1}", None, float(fs), frames) for number in range(count))


def _header_of(path: Path) -> _Header | None:
    """The header of a WAV, RF64 or AIFF file as written. libsndfile hides where it differs from the file."""
    with path.open("rb") as file:
        start = file.read(12)
        if start[:4] in (b"RIFF", b"RF64", b"BW64"):
            return _wav_header(file)
        return _aiff_header(file, is_plain=start.endswith(b"AIFF")) if start.startswith(b"FORM") else None


def _chunks(file: BinaryIO, order: Literal["little", "big"]) -> Iterator[tuple[bytes, int, int, bytes]]:
    """The kind of each chunk, the offset and stated size of its body, and the body's first 26 bytes."""
    for _ in range(100):
        if len(lead := file.read(8)) < 8:
            return
        start, size = file.tell(), int.from_bytes(lead[4:], order)
        yield lead[:4], start, size, file.read(26).ljust(26, b"\0")
        file.seek(start + size + size % 2)


def _is_unknown(size: int) -> bool:
    """Programs that write to a pipe put a size near 2 or 4 GiB for "unknown"."""
    return size >= 0xFFFF0000 or 0x7FFF0000 <= size <= 0x80000000


def _wav_header(file: BinaryIO) -> _Header | None:
    layout, long_size = None, 0
    for kind, start, size, body in _chunks(file, "little"):
        if kind == b"ds64":
            long_size = int.from_bytes(body[8:16], "little")
        if kind == b"fmt ":
            tag, channels, fs, frame_bytes, subformat = struct.unpack("<2HI4xH10xH", body)
            layout = (subformat if tag == _EXTENSIBLE else tag, channels, fs, frame_bytes)
        if kind == b"data" and layout and all(layout):
            if _is_unknown(size):
                size = long_size if long_size < 1 << 62 else 0
            coding = _WAV_CODINGS.get((layout[0], frame_bytes / channels))
            return _Header("wav", coding, channels, fs, frame_bytes, start, size)
    return None


def _aiff_header(file: BinaryIO, is_plain: bool) -> _Header | None:
    channels, fs = 0, 0.0
    for kind, start, size, body in _chunks(file, "big"):
        if kind == b"COMM":
            channels, bits, exponent, mantissa, tag = struct.unpack_from(">H4x2HQ4s", body)
            fs = mantissa * 2.0 ** min(0, exponent - 16383 - 63)  # An 80-bit float.
            tag = b"none" if is_plain else tag.lower()
            # Companded samples state the bits that they expand to.
            width = 1 if tag in (b"alaw", b"ulaw") else (bits + 7) // 8
        if kind == b"SSND" and channels and 1 <= fs < 2**31:
            lead = 8 + int.from_bytes(body[:4], "big")
            size = 0 if _is_unknown(size) else max(0, size - lead)
            coding = _AIFF_CODINGS.get((tag, width))
            return _Header("aiff", coding, channels, fs, channels * width, start + lead, size)
    return None
