"""WAV, FLAC and the other containers of libsndfile. Integer samples are scaled to -1..1; floats are kept."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.pcm import read_frames, sample_bytes
from fpcg_ml.formats.source import Block, Channel, Source, add_note, spans, truncation_note

# subtype: (PCM type, stored value of zero, full scale)
_PLAIN = {
    "PCM_U8": ("uint8", 2**7, 2**7),
    "PCM_16": ("int16", 0, 2**15),
    "PCM_24": ("int24", 0, 2**23),
    "PCM_32": ("int32", 0, 2**31),
    "FLOAT": ("float32", 0, 1),
}


def open_audio(path: Path) -> Source:
    try:
        with path.open("rb") as file:
            info = soundfile.info(file)
    except soundfile.LibsndfileError as error:
        raise FpcgError(
            f"Its audio header is truncated or damaged ({error.error_string.rstrip('.')})."
        ) from None
    notes = []
    offset, promised = _data_chunk(path)
    if offset and not info.frames and path.stat().st_size > offset + 500 and info.subtype in _PLAIN:
        return _open_unfinished(path, info, offset)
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
    return Source("wav" if name in ("wavex", "rf64") else name, [Block(_channels(info, frames), read)], notes)


def _open_unfinished(path: Path, info: Any, offset: int) -> Source:
    """A recorder that was killed leaves a length of zero before its samples, and libsndfile believes it."""
    pcm, zero, full_scale = _PLAIN[info.subtype]
    frames = (path.stat().st_size - offset) // (info.channels * sample_bytes(pcm))

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        for chunk in read_frames(path, pcm, info.channels, frames, offset):
            yield (chunk[list(chosen)] - zero) / full_scale

    note = "The file was never closed and may be truncated: its header gives no length. All of it was read."
    return Source("wav", [Block(_channels(info, frames), read)], [note])


def _channels(info: Any, frames: int | None) -> tuple[Channel, ...]:
    return tuple(
        Channel(f"channel {n + 1}", None, float(info.samplerate), frames) for n in range(info.channels)
    )


def _data_chunk(path: Path) -> tuple[int, int]:
    """A WAV's first sample byte and promised length, which libsndfile cuts to what is there; else 0."""
    frame_bytes = 0
    with path.open("rb") as file:
        if file.read(12)[:4] != b"RIFF":
            return 0, 0
        for _ in range(100):
            if len(header := file.read(8)) < 8:
                break
            kind, size = struct.unpack("<4sI", header)
            start = file.tell()
            if kind == b"fmt ":
                frame_bytes = int.from_bytes(file.read(14)[12:], "little")
            if kind == b"data":
                # Programs that write to a pipe put a size near 2 or 4 GiB for "unknown".
                unknown = size >= 0xFFFF0000 or 0x7FFF0000 <= size <= 0x80000000
                return start, size // frame_bytes if frame_bytes and not unknown else 0
            file.seek(start + size + size % 2)
    return 0, 0
