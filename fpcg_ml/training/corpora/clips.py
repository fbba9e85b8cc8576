"""Clips of sound for training scenes, kept as complex subbands so that mixing them is cheap."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar
from zlib import crc32

import numpy as np

from fpcg_ml.rhythm.envelopes import FRAME, subbands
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

    `present` is given for a fetus that is heard in some frames only.
    """

    s1_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    s2_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    known: np.ndarray = field(default_factory=lambda: np.ones(FRAMES, dtype=bool))
    present: np.ndarray | None = None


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
