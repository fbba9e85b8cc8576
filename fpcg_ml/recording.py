"""A recording: raw channels, what each one is, and the truth where it is known."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError

SENSORS = ("acoustic", "interferometer", "piezo", "ecg")


@dataclass(frozen=True)
class Layout:
    """What the rows of a raw chunk are. `abdominal` and `thoracic` hold 0-based row numbers."""

    fs: float
    names: tuple[str, ...]
    abdominal: tuple[int, ...]
    thoracic: tuple[int, ...] = ()
    sensor: str = "acoustic"
    units: tuple[str | None, ...] = ()

    def __post_init__(self) -> None:
        used = self.abdominal + self.thoracic
        if self.sensor not in SENSORS:
            raise FpcgError(f"Unknown sensor {self.sensor!r}. Choose one of: {', '.join(SENSORS)}.")
        if not (np.isfinite(self.fs) and self.fs > 0):
            raise FpcgError(f"The sampling rate must be a positive number of Hz, not {self.fs}.")
        if not self.abdominal:
            raise FpcgError("No abdominal channel. Name one with --abdominal.")
        if not all(0 <= row < len(self.names) for row in used):
            raise FpcgError(f"A channel number is out of range: there are {len(self.names)} channels.")
        if len(set(used)) < len(used):
            raise FpcgError("A channel is used twice. Give each channel one role, abdominal or thoracic.")


@dataclass(frozen=True)
class RhythmEvent:
    """An episode in the rate trace, such as an acceleration or a contraction."""

    kind: str
    start_s: float
    end_s: float
    amplitude_bpm: float = 0.0


@dataclass(frozen=True)
class Truth:
    """What is known about a recording. Only losses and metrics read it, never a stage."""

    fetal: np.ndarray | None = None
    """(time,): the clean fetal signal at the first abdominal sensor, at the recording's rate."""
    beats_s: np.ndarray | None = None
    """(beats,): centres of S1, or R peaks."""
    labelled_s: tuple[float, float] | None = None
    """The span that `beats_s` covers, where that is not the whole recording."""
    ctg: np.ndarray | None = None
    """(windows, 3): start_s, end_s and fhr_bpm of a reference monitor."""
    maternal_beats_s: np.ndarray | None = None
    breathing_per_min: float | None = None
    t_qrs: float | None = None
    events: tuple[RhythmEvent, ...] = ()


@dataclass(frozen=True)
class Recording:
    """Raw `signals` of shape (channels, time), with NaN for missing samples."""

    signals: np.ndarray
    layout: Layout
    name: str = "recording"
    subject: str = ""
    """The woman, as `set/id`. Splits keep a subject on one side."""
    truth: Truth = field(default_factory=Truth)
    meta: dict[str, Any] = field(default_factory=dict)
    """JSON values, such as `origin` (simulated, mixed or real), `week`, `snr_db` and `credit`."""

    def __post_init__(self) -> None:
        if self.signals.ndim != 2 or len(self.signals) != len(self.layout.names):
            raise FpcgError(
                f"Signals need shape ({len(self.layout.names)} channels, time), not {self.signals.shape}."
            )

    @property
    def duration_s(self) -> float:
        return self.signals.shape[1] / self.layout.fs
