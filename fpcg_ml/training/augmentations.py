"""Random changes to a training window, with its labels kept in step. conf/augment names them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
from scipy import fft
from scipy.signal import resample

from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.training.examples import Example

Rng = np.random.Generator
_TILT_CENTRE_HZ = 60.0
_TILT_LOWEST_HZ = 10.0


@dataclass(frozen=True)
class _Sometimes(ABC):
    """Changes a share `p` of the windows."""

    p: float = 0.5

    def __post_init__(self) -> None:
        for field in fields(self):
            if type(value := getattr(self, field.name)) not in (int, float):
                raise FpcgError(f"{field.name} of {type(self).__name__} must be a number, not {value!r}.")
        if not 0 <= self.p <= 1:
            raise FpcgError(f"p of {type(self).__name__} must be from 0 to 1, not {self.p}.")

    def __call__(self, example: Example, rng: Rng) -> Example:
        return self.change(example, rng) if rng.random() < self.p else example

    @abstractmethod
    def change(self, example: Example, rng: Rng) -> Example: ...


def _scaled(example: Example, gains: np.ndarray) -> Example:
    """`gains` is (channels, 1 or time). The clean signal is a part of the first channel, and follows it."""
    fetal = None if example.fetal is None else example.fetal * gains[0]
    return replace(example, signals=example.signals * gains, fetal=fetal)


@dataclass(frozen=True)
class Gain(_Sometimes):
    """Each channel's gain wanders within `max_db`. A constant gain would be undone by the unit RMS."""

    max_db: float = 6.0

    def change(self, example: Example, rng: Rng) -> Example:
        channels, samples = example.signals.shape
        knots = 10 ** (rng.uniform(-self.max_db, self.max_db, (channels, 2 + samples // (2 * RATE_HZ))) / 20)
        at = np.linspace(0, knots.shape[1] - 1, samples)
        return _scaled(example, np.array([np.interp(at, np.arange(len(row)), row) for row in knots]))


@dataclass(frozen=True)
class Noise(_Sometimes):
    """White noise on each channel, from `low_snr_db` to `high_snr_db` below it. The target stays clean."""

    low_snr_db: float = 5.0
    high_snr_db: float = 30.0

    def change(self, example: Example, rng: Rng) -> Example:
        signals = example.signals
        rms = np.sqrt(np.square(signals).sum(axis=1, keepdims=True) / max(1, example.valid.sum()))
        level = rms * 10 ** (-rng.uniform(self.low_snr_db, self.high_snr_db, rms.shape) / 20)
        return replace(example, signals=signals + level * rng.standard_normal(signals.shape) * example.valid)


@dataclass(frozen=True)
class Speed(_Sometimes):
    """Plays the window `low` to `high` times as fast, which moves the beats, the rate and the pitch."""

    low: float = 0.8
    high: float = 1.25

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.25 <= self.low <= self.high <= 4:
            raise FpcgError("Speed needs 0.25 <= low <= high <= 4.")

    def change(self, example: Example, rng: Rng) -> Example:
        before = len(example.valid)
        drawn = np.exp(rng.uniform(np.log(self.low), np.log(self.high)))
        after = fft.next_fast_len(max(1, round(before / drawn)))
        speed = before / after
        nearest = np.minimum(np.round(np.arange(after) * speed).astype(int), before - 1)
        valid, resampled = example.valid[nearest], partial(resample, num=after, axis=-1)
        return Example(
            resampled(example.signals) * valid,
            example.abdominal,
            valid,
            None if example.fetal is None else resampled(example.fetal) * valid,
            None if example.beats_s is None else example.beats_s / speed,
            None if example.labelled is None else example.labelled[nearest],
            example.ctg_bpm * speed,
            {name: array[..., nearest] for name, array in example.extras.items()},
        )


@dataclass(frozen=True)
class Tilt(_Sometimes):
    """Another microphone: each channel's spectrum is tilted by up to `max_db_per_octave`, with no delay."""

    max_db_per_octave: float = 4.0

    def change(self, example: Example, rng: Rng) -> Example:
        channels, samples = example.signals.shape
        size = fft.next_fast_len(samples, real=True)
        octaves = np.log2(np.maximum(fft.rfftfreq(size, 1 / RATE_HZ), _TILT_LOWEST_HZ) / _TILT_CENTRE_HZ)
        response = 10 ** (rng.uniform(-1, 1, (channels, 1)) * self.max_db_per_octave * octaves / 20)

        def tilted(signals: np.ndarray, gains: np.ndarray) -> np.ndarray:
            return fft.irfft(fft.rfft(signals, size) * gains, size)[..., :samples] * example.valid

        fetal = None if example.fetal is None else tilted(example.fetal, response[0])
        return replace(example, signals=tilted(example.signals, response), fetal=fetal)


@dataclass(frozen=True)
class Polarity(_Sometimes):
    """Gives each channel a random sign."""

    p: float = 1.0

    def change(self, example: Example, rng: Rng) -> Example:
        return _scaled(example, rng.choice([-1.0, 1.0], (len(example.signals), 1)))


@dataclass(frozen=True)
class ChannelDropout(_Sometimes):
    """Silences each channel with the chance `share`, as a loose sensor would.

    One abdominal channel always stays. Where the clean signal is known, that is the first, which holds it.
    """

    p: float = 1.0
    share: float = 0.2

    def change(self, example: Example, rng: Rng) -> Example:
        kept = rng.random(len(example.signals)) >= self.share
        if example.fetal is not None:
            kept[0] = True
        elif not kept[: example.abdominal].any():
            kept[rng.integers(example.abdominal)] = True
        return _scaled(example, kept[:, None])
