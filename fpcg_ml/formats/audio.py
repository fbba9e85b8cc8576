"""WAV, FLAC and the other containers of libsndfile. Integer samples are scaled to -1..1; floats are kept."""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.pcm import read_frames
from fpcg_ml.formats.source import (
    Block,
    Channel,
    Source,
    add_note,
    check_channel_count,
    spans,
    truncation_note,
)

# (format tag, bytes a sample): (PCM type, stored value of zero, full scale)
_PLAIN = {
    (1, 1): ("uint8", 2**7, 2**7),
    (1, 2): ("int16", 0, 2**15),
    (1, 3): ("int24", 0, 2**23),
    (1, 4): ("int32", 0, 2**31),
    (3, 4): ("float32", 0, 1),
    (3, 8): ("float64", 0, 1),
}
_EXTENSIBLE = 0xFFFE


@dataclass(frozen=True)
class _Wav:
    """What a WAV header says. `size` is the stated length of the samples in bytes, and 0 if unknown."""

    tag: int
    channels: int
    fs: int
    frame_bytes: int
    offset: int
    size: int


def open_audio(path: Path) -> Source:
    notes = []
    wav = _wav_header(path)
    is_unfinished = wav is not None and _goes_on(path, wav)
    if wav and is_unfinished and (wav.tag, wav.frame_bytes / wav.channels) in _PLAIN:
        return _open_unfinished(path, wav)
    if wav and is_unfinished and wav.size:
        notes.append("The file was never closed, and the sound after its stated length was not read.")
    try:
        with path.open("rb") as file:
            info = soundfile.info(file)
    except soundfile.LibsndfileError as error:
        raise FpcgError(
            f"Its audio header is truncated or damaged ({error.error_string.rstrip('.')})."
        ) from None
    promised = wav.size // wav.frame_bytes if wav else 0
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


def _goes_on(path: Path, wav: _Wav) -> bool:
    """Whether samples follow the stated end. A recorder that was killed leaves a length of some time ago."""
    end, size = wav.offset + wav.size, path.stat().st_size
    if size - end < 64:
        return False
    with path.open("rb") as file:
        file.seek(end)
        after = file.read(4096)
        file.seek(max(end, size - 4096))
        is_padding = bool(wav.size) and not any(after) and not any(file.read())
    chunk = re.match(rb"\0?[A-Za-z_][\w ]{3}(....)", after, re.DOTALL)
    is_chunk = chunk and int.from_bytes(chunk[1], "little") <= size - end
    return not (is_padding or is_chunk or re.match(rb"\0?(ID3[\x02-\x04]|TAG|LIST)", after))


def _open_unfinished(path: Path, wav: _Wav) -> Source:
    """libsndfile would believe the header."""
    check_channel_count(wav.channels)
    pcm, zero, full_scale = _PLAIN[wav.tag, wav.frame_bytes // wav.channels]
    frames = (path.stat().st_size - wav.offset) // wav.frame_bytes

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        for chunk in read_frames(path, pcm, wav.channels, frames, wav.offset):
            yield (chunk[list(chosen)] - zero) / full_scale

    note = (
        f"The file was never closed and may be truncated: its header gives {wav.size // wav.frame_bytes} "
        f"samples, and it holds {frames}. All of it was read."
    )
    return Source("wav", [Block(_channels(wav.channels, wav.fs, frames), read)], [note])


def _channels(count: int, fs: float, frames: int | None) -> tuple[Channel, ...]:
    return tuple(Channel(f"channel {number + 1}", None, float(fs), frames) for number in range(count))


def _wav_header(path: Path) -> _Wav | None:
    """The header of a WAV or RF64 file as written. libsndfile hides where it differs from the file."""
    layout, long_size = None, 0
    with path.open("rb") as file:
        if file.read(12)[:4] not in (b"RIFF", b"RF64", b"BW64"):
            return None
        for _ in range(100):
            if len(header := file.read(8)) < 8:
                break
            kind, size = struct.unpack("<4sI", header)
            start, body = file.tell(), file.read(26).ljust(26, b"\0")
            if kind == b"ds64":
                long_size = int.from_bytes(body[8:16], "little")
            if kind == b"fmt ":
                tag, channels, fs, frame_bytes, subformat = struct.unpack("<2HI4xH10xH", body)
                layout = (subformat if tag == _EXTENSIBLE else tag, channels, fs, frame_bytes)
            if kind == b"data" and layout and all(layout):
                # Programs that write to a pipe put a size near 2 or 4 GiB for "unknown".
                is_unknown = size >= 0xFFFF0000 or 0x7FFF0000 <= size <= 0x80000000
                return _Wav(*layout, start, (long_size if long_size < 1 << 62 else 0) if is_unknown else size)
            file.seek(start + size + size % 2)
    return None
