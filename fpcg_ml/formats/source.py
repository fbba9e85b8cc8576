"""What every reader returns: blocks of channels, whose samples are read on demand."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError

CHUNK_VALUES = 1 << 18
MAX_CHANNELS = 1024
MAX_BLOCKS = 500_000
MAX_RATE_HZ = 1e6
MAX_DURATION_S = 48 * 3600
MAX_MISSING_SAMPLES = 200_000_000
MAX_LOADED_BYTES = 2 << 30
"""The most that is held in memory at once, by `read_recording` and by formats that cannot stream."""

Reader = Callable[[Sequence[int]], Iterator[np.ndarray]]
"""Takes 0-based numbers of channels of one rate; yields float64 chunks of shape (channels, time)."""


@dataclass(frozen=True, slots=True)
class Channel:
    """`unit`, `fs` and `samples` are None where the file does not say."""

    name: str
    unit: str | None = None
    fs: float | None = None
    samples: int | None = None
    is_time: bool = False
    """A stored time axis. It is listed, but has no number and takes no role."""
    is_sparse: bool = False
    """Has fewer samples than its neighbours, so it does not line up with them."""
    per_frame: int = 1
    """Its samples in each frame of a WFDB record. The record's annotations count frames."""


@dataclass(frozen=True, slots=True)
class Block:
    """One stretch of acquisition: a LabChart block, a LabVIEW segment or a TDMS group."""

    channels: tuple[Channel, ...]
    read: Reader
    name: str = ""
    pause_s: float | None = None
    """The time since the end of the block before, where the file tells it and both are of one session."""
    rows: int | None = None
    """The length, where the channels cannot promise it before they are read."""
    abdominal: tuple[int, ...] = ()
    """0-based roles, where the file itself stores them."""
    thoracic: tuple[int, ...] = ()
    read_untimed: Reader | None = None
    """Reads the stored rows with no gaps put in, for when the user's rate shows their stamps to be wrong."""

    def at_rate(self, fs: float | None) -> "Block":
        """The block to read if the user gave `fs`. Stamps that tell another rate cannot tell gaps either."""
        stated = self.channels[0].fs if self.channels else None
        if fs and stated and self.read_untimed and not math.isclose(fs, stated, rel_tol=0.02):
            return replace(self, read=self.read_untimed)
        return self

    @property
    def duration_s(self) -> float | None:
        lengths = [
            (channel.samples or self.rows or 0) / channel.fs for channel in self.channels if channel.fs
        ]
        return max(lengths) if any(lengths) else None


@dataclass(frozen=True)
class Source:
    """An opened file. Reading may add to `notes`, as when it meets a gap."""

    format: str
    blocks: list[Block]
    notes: list[str]
    sensor: str | None = None


class BoundedFile(io.BufferedReader):
    """A file that ends at `size`. A damaged length cannot make `read` reserve more memory than that."""

    def __init__(self, path: Path, size: int) -> None:
        super().__init__(io.FileIO(path))
        self._size = size

    def read(self, size: int | None = -1, /) -> bytes:
        left = max(0, self._size - self.tell())
        return super().read(left if size is None or size < 0 else min(size, left))


def chunks_of(block: Block, chosen: Sequence[int]) -> Iterator[np.ndarray]:
    """`block.read`, with NaN for every sample that is not finite, and no warning about overflow."""
    chunks = block.read(chosen)
    while True:
        with np.errstate(all="ignore"):
            if (chunk := next(chunks, None)) is None:
                return
            chunk = np.where(np.isfinite(chunk), chunk, np.nan)
        yield chunk


def add_note(notes: list[str], note: str) -> None:
    """Add `note` once, however often the file is read."""
    if note not in notes:
        notes.append(note)


def spans(samples: int, channels: int) -> Iterator[tuple[int, int]]:
    """Cut `samples` into (start, stop) pieces of bounded memory."""
    step = max(1, CHUNK_VALUES // max(1, channels))
    for start in range(0, samples, step):
        yield start, min(samples, start + step)


def missing(samples: int, channels: int) -> Iterator[np.ndarray]:
    """Chunks of NaN that stand for a gap."""
    check_missing(samples)
    return (np.full((channels, stop - start), np.nan) for start, stop in spans(samples, channels))


def check_missing(samples: int) -> None:
    if samples > MAX_MISSING_SAMPLES:
        raise FpcgError(
            f"Its gaps span more than the limit of {MAX_MISSING_SAMPLES:,} samples. "
            "Check its times, or split the file at the gaps."
        )


def check_channel_count(count: int) -> None:
    if count > MAX_CHANNELS:
        raise FpcgError(
            f"It has {count} channels and the limit is {MAX_CHANNELS}. "
            "If its rows are channels, save it with one column per channel."
        )


def check_loadable(size_bytes: float, advice: str) -> None:
    if size_bytes > MAX_LOADED_BYTES:
        raise FpcgError(
            f"It needs {size_bytes / 2**30:.1f} GiB of memory at once and the limit is "
            f"{MAX_LOADED_BYTES >> 30} GiB. {advice}"
        )


def truncation_note(held: int, promised: int) -> str:
    return f"The file is truncated: it holds {held} of the {promised} samples that its header promises."


def left_out_note(what: str, reasons: dict[str, str]) -> str:
    """`reasons` maps the names of columns or variables to what they hold."""
    listed = ", ".join(f"{name[:40]!r} ({reason})" for name, reason in list(reasons.items())[:16])
    return f"Left out the {what}{'s' * (len(reasons) > 1)} {listed}{', ...' * (len(reasons) > 16)}."
