"""WAV, FLAC and the other containers of libsndfile. Integer samples are scaled to -1..1; floats are kept."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.source import Block, Channel, Source, add_note, spans, truncation_note


def open_audio(path: Path) -> Source:
    try:
        with path.open("rb") as file:
            info = soundfile.info(file)
    except soundfile.LibsndfileError as error:
        raise FpcgError(
            f"Its audio header is truncated or damaged ({error.error_string.rstrip('.')})."
        ) from None
    notes = []
    if (promised := _promised_frames(path)) > info.frames:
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

    channels = tuple(
        Channel(f"channel {number + 1}", None, float(info.samplerate), frames)
        for number in range(info.channels)
    )
    name = info.format.lower()
    return Source("wav" if name in ("wavex", "rf64") else name, [Block(channels, read)], notes)


def _promised_frames(path: Path) -> int:
    """The length in a WAV header, which libsndfile silently cuts to what is there. 0 if there is none."""
    frame_bytes = 0
    with path.open("rb") as file:
        if file.read(12)[:4] != b"RIFF":
            return 0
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
                return size // frame_bytes if frame_bytes and not unknown else 0
            file.seek(start + size + size % 2)
    return 0
