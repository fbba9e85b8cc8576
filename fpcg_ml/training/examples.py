"""A window of signal with its labels: what augmentations change, and what a task makes a batch of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fpcg_ml.metrics.beats import nearest_distance_s
from fpcg_ml.stages import RATE_HZ

_LONGEST_INTERVAL_S = 1.5


@dataclass(frozen=True)
class Example:
    """One training window at 1 kHz, in the sensor's own units.

    Args:
        signals: (channels, time), the abdominal channels first and then the thoracic ones. Gaps are zero.
        abdominal: How many of the channels are abdominal.
        valid: (time,), false in gaps and beyond the ends of the recording.
        fetal: (time,), the clean fetal part of the first channel, if it is known.
        beats_s: (beats,), from the window's start. Some may lie just outside it. Empty with no fetus.
        labelled: (time,), where `beats_s` is complete. None if that is everywhere.
        ctg_bpm: The rate that a reference monitor gave for this window, or NaN.
        extras: Further arrays for a task of your own, each with time as its last axis.

    Example:
        An augmentation is a callable that returns a changed copy:

        >>> def invert(example, rng):
        ...     fetal = None if example.fetal is None else -example.fetal
        ...     return dataclasses.replace(example, signals=-example.signals, fetal=fetal)
    """

    signals: np.ndarray
    abdominal: int
    valid: np.ndarray
    fetal: np.ndarray | None = None
    beats_s: np.ndarray | None = None
    labelled: np.ndarray | None = None
    ctg_bpm: float = float("nan")
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def known(self) -> np.ndarray:
        """(time,): where it is known whether there is a beat."""
        if self.beats_s is None:
            return np.zeros_like(self.valid)
        return self.valid if self.labelled is None else self.valid & self.labelled

    @property
    def distance_s(self) -> np.ndarray:
        """(time,): how far the nearest beat is, up to 1 s."""
        beats_s = np.empty(0) if self.beats_s is None else self.beats_s
        return nearest_distance_s(beats_s, np.arange(len(self.valid)) / RATE_HZ).clip(max=1.0)

    @property
    def bpm(self) -> float:
        """The mean rate of the labelled beats if they span half of the window, else the CTG's, else NaN."""
        known = self.known
        samples = np.round(RATE_HZ * np.asarray(() if self.beats_s is None else self.beats_s)).astype(int)
        samples = samples[(samples >= 0) & (samples < len(known))]
        intervals = np.diff(samples)
        is_unbroken = np.diff(np.cumsum(~known)[samples]) == 0
        intervals = intervals[is_unbroken & (intervals <= _LONGEST_INTERVAL_S * RATE_HZ)]
        return float(60 * RATE_HZ / intervals.mean()) if 2 * intervals.sum() >= len(known) else self.ctg_bpm

    def cut(self, start: int, samples: int) -> "Example":
        """The part from sample `start`. Beyond this example's ends it is a gap."""

        def part(array: np.ndarray) -> np.ndarray:
            return padded(array[..., max(0, start) : max(0, start + samples)], -start, samples)

        return replace(
            self,
            signals=part(self.signals),
            valid=part(self.valid),
            fetal=None if self.fetal is None else part(self.fetal),
            beats_s=None if self.beats_s is None else self.beats_s - start / RATE_HZ,
            labelled=None if self.labelled is None else part(self.labelled),
            extras={name: part(array) for name, array in self.extras.items()},
        )


def padded(array: np.ndarray, before: int, samples: int) -> np.ndarray:
    """(..., samples): `array` after that many zeros, if any, and then zeros again."""
    result, before = np.zeros((*array.shape[:-1], samples), array.dtype), max(0, before)
    result[..., before : before + array.shape[-1]] = array
    return result


Augmentation = Callable[[Example, np.random.Generator], Example]


@dataclass(frozen=True)
class Draws:
    """Fresh examples to train on, in place of the windows of the training recordings.

    `draw(rng, samples)` makes one of that length from `rng` alone, and `count` of them are an epoch. It goes
    to loader workers, so it must be picklable: a module's function, a method, or a `partial` of one.
    """

    count: int
    draw: Callable[[np.random.Generator, int], Example]
    extras_only: bool = False
    """Whether the examples hold no samples but only `extras`, for a task that `reads_extras_only`."""
