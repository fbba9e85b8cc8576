"""Raw PCM: interleaved samples with no header. Values are kept as stored."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.source import MAX_CHANNELS, Block, Channel, Source, spans

_WIDE = {"int16": "i2", "uint16": "u2", "int24": "i3", "int32": "i4", "float32": "f4", "float64": "f8"}
PCM_TYPES = {
    "int8": "i1",
    "uint8": "u1",
    **{
        name + suffix: order + code
        for name, code in _WIDE.items()
        for suffix, order in (("", "<"), ("be", ">"))
    },
}


def sample_bytes(pcm: str) -> int:
    if pcm not in PCM_TYPES:
        raise FpcgError(f"Unknown PCM type {pcm!r}. Choose one of: {', '.join(PCM_TYPES)}.")
    return int(PCM_TYPES[pcm][-1])


def decode_pcm(raw: bytes, pcm: str, channels: int) -> np.ndarray:
    """The whole frames of `raw` as float64 of shape (channels, time)."""
    code, size = PCM_TYPES[pcm], sample_bytes(pcm)
    count = len(raw) // (size * channels) * channels
    if size == 3:
        octets = np.frombuffer(raw, np.uint8, 3 * count).reshape(-1, 3)[:, :: 1 if code[0] == "<" else -1]
        values = np.pad(octets, ((0, 0), (1, 0))).view("<i4") >> 8
    else:
        values = np.frombuffer(raw, code, count)
    with np.errstate(invalid="ignore"):
        return values.reshape(-1, channels).T.astype(np.float64)


def read_frames(path: Path, pcm: str, channels: int, frames: int, offset: int = 0) -> Iterator[np.ndarray]:
    """Yield (channels, time) chunks of the `frames` frames that start at byte `offset`."""
    with path.open("rb") as file:
        file.seek(offset)
        for start, stop in spans(frames, channels):
            yield decode_pcm(file.read((stop - start) * channels * sample_bytes(pcm)), pcm, channels)


def open_pcm(path: Path, pcm: str | None, channels: int | None) -> Source:
    notes = []
    if pcm is None:
        notes.append(
            f"No header: read as raw PCM, little-endian int16, {channels or 1} channel(s). "
            "Change that with --pcm and --channels."
        )
    kind, count = pcm or "int16", 1 if channels is None else channels
    if not 1 <= count <= MAX_CHANNELS:
        raise FpcgError(f"--channels must be between 1 and {MAX_CHANNELS}, not {count}.")
    frames, spare = divmod(path.stat().st_size, count * sample_bytes(kind))
    if spare:
        notes.append(
            f"The last {spare} byte(s) are no whole frame: it is truncated, or not {count} x {kind}."
        )

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        return (chunk[list(chosen)] for chunk in read_frames(path, kind, count, frames))

    listed = tuple(Channel(f"channel {number + 1}", samples=frames) for number in range(count))
    return Source("pcm", [Block(listed, read)], notes)
