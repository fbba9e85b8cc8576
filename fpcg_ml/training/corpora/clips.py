"""Clips of sound for training scenes, kept as complex subbands so that mixing them is cheap."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar
from zlib import crc32

import numpy as np

from fpcg_ml.rhythm.envelopes import BANDS, FRAME, FRAME_HZ, subbands
from fpcg_ml.simulate import noise
from fpcg_ml.stages import RATE_HZ

CLIP_S = 14.0
SAMPLES = round(CLIP_S * RATE_HZ)
FRAMES = SAMPLES // FRAME
TIME_S = np.arange(SAMPLES) / RATE_HZ

Rng = np.random.Generator
Item = TypeVar("Item")


@dataclass(frozen=True)
class Labels:
    """The times of a fetus's sounds, which are complete in the frames that are `known`.

    `present` is given for a fetus that is heard in some frames only. `twin_s` holds a twin's S1 and S2.
    """

    s1_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    s2_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    known: np.ndarray = field(default_factory=lambda: np.ones(FRAMES, dtype=bool))
    present: np.ndarray | None = None
    twin_s: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class Track:
    """`SAMPLES` of sound."""

    samples: np.ndarray
    labels: Labels = field(default_factory=Labels)


@dataclass(frozen=True)
class Clip:
    """A track as `bands` (FRAMES, bands)."""

    bands: np.ndarray
    labels: Labels

    @classmethod
    def of(cls, track: Track) -> "Clip":
        return cls(as_bands(noise.unit_rms(track.samples)), track.labels)


def as_bands(samples: np.ndarray) -> np.ndarray:
    """(..., frames, bands) from `samples` (..., time), in single precision."""
    return subbands(samples).astype(np.complex64)


class Pool(Generic[Item]):
    """`size` items, each made from its own seed when it is first drawn, and then kept."""

    def __init__(self, name: str, size: int, make: Callable[[Rng], Item], seed: int) -> None:
        self._size, self._make, self._seed = size, make, (seed, crc32(name.encode()))
        self._items: dict[int, Item] = {}

    def draw(self, rng: Rng) -> Item:
        index = int(rng.integers(self._size))
        if index not in self._items:
            self._items[index] = self._make(np.random.default_rng((*self._seed, index)))
        return self._items[index]


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def gain(rng: Rng, low_db: float, high_db: float) -> float:
    return 10 ** (rng.uniform(low_db, high_db) / 20)


def draw_stretch(rng: Rng, frames: int) -> slice:
    start = int(rng.integers(FRAMES - frames + 1))
    return slice(start, start + frames)


def draw_span(rng: Rng, frames: int, longest_s: float) -> np.ndarray:
    """(frames,): true in one random span."""
    time_s = np.arange(frames) / FRAME_HZ
    start_s = rng.uniform(-0.5 * longest_s, time_s[-1])
    return (start_s <= time_s) & (start_s + rng.uniform(0.1, 1) * longest_s > time_s)


def draw_spectrum(rng: Rng, spread_db: float) -> np.ndarray:
    """(bands,): smooth random gains."""
    knots_db = rng.normal(0, spread_db, 4)
    return (10 ** (np.interp(np.linspace(0, 3, BANDS), range(4), knots_db) / 20)).astype(np.float32)


def rms_by_band(bands: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(np.abs(bands[::3])).mean(axis=0)) + np.float32(1e-9)


def loudness(bands: np.ndarray) -> float:
    """The RMS of the bands up to 200 Hz together."""
    return float(np.linalg.norm(rms_by_band(bands)[:7]))
