"""A recording: raw channels, what each one is, and the truth where it is known."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError

SENSORS = ("acoustic", "interferometer", "piezo", "ecg")


@dataclass(frozen=True)
class Layout:
    """What the rows of a raw chunk are.

    Args:
        fs: The sampling rate in Hz.
        names: A name for each row.
        abdominal: The rows that hear the fetus, counted from 0.
        thoracic: The rows that hear the mother's heart alone. Rows with neither role are ignored.
        sensor: `acoustic`, `interferometer`, `piezo` or `ecg`.
        units: The unit of each row, where the file states it.

    Example:
        >>> Layout(1000.0, ("chest", "abdomen"), abdominal=(1,), thoracic=(0,)).sensor
        'acoustic'
    """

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
    """What is known about a recording. Only losses and metrics read it, never a stage.

    Args:
        fetal: (time,), the clean fetal signal at the first abdominal sensor, at the recording's rate.
        beats_s: (beats,), the centres of S1, or the R peaks. Empty, and not None, if there is no fetus.
        labelled_s: The span that `beats_s` covers, where that is not the whole recording.
        ctg: (windows, 3), the start_s, end_s and fhr_bpm of a reference monitor.
        maternal_beats_s: (beats,), the mother's.
        breathing_per_min: The mother's breathing rate.
        t_qrs: The fetal ECG's ratio of T wave to QRS amplitude.
        events: The episodes of a simulated rate trace.
        unlabelled_s: (stretches, 2), the starts and ends, in order, of time that has no beat labels.

    Example:
        >>> truth = Truth(beats_s=np.array([0.3, 0.7, 5.1]), unlabelled_s=np.array([[0.9, 4.9]]))
        >>> truth.is_labelled(np.array([0.5, 2.0])).tolist()
        [True, False]
    """

    fetal: np.ndarray | None = None
    beats_s: np.ndarray | None = None
    labelled_s: tuple[float, float] | None = None
    ctg: np.ndarray | None = None
    maternal_beats_s: np.ndarray | None = None
    breathing_per_min: float | None = None
    t_qrs: float | None = None
    events: tuple[RhythmEvent, ...] = ()
    unlabelled_s: np.ndarray | None = None

    @property
    def has_no_fetus(self) -> bool:
        """Whether the labels cover the whole recording, and hold no beat."""
        is_whole = self.labelled_s is None and (self.unlabelled_s is None or not len(self.unlabelled_s))
        return self.beats_s is not None and not len(self.beats_s) and is_whole

    def is_labelled(self, time_s: np.ndarray) -> np.ndarray:
        """Whether `beats_s` covers each of these times."""
        first_s, last_s = self.labelled_s or (-np.inf, np.inf)
        inside = (time_s >= first_s) & (time_s <= last_s) & (self.beats_s is not None)
        if self.unlabelled_s is None:
            return inside
        return inside & (np.searchsorted(np.ravel(self.unlabelled_s), time_s, "right") % 2 == 0)


@dataclass(frozen=True)
class Recording:
    """Raw channels, with what is known about them.

    Args:
        signals: (channels, time), with NaN for missing samples.
        layout: The rate of the channels, and the role of each.
        name: Unique within a data set.
        subject: The woman, as `set/id`. Splits keep a subject on one side.
        truth: The labels, if any.
        meta: JSON values, such as `origin` (simulated, mixed or real), `week`, `snr_db` and `credit`.

    Example:
        >>> Recording(np.zeros((1, 5000)), Layout(500.0, ("abdomen",), (0,))).duration_s
        10.0
    """

    signals: np.ndarray
    layout: Layout
    name: str = "recording"
    subject: str = ""
    truth: Truth = field(default_factory=Truth)
    meta: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.signals.ndim != 2 or len(self.signals) != len(self.layout.names):
            raise FpcgError(
                f"Signals need shape ({len(self.layout.names)} channels, time), not {self.signals.shape}."
            )

    @property
    def duration_s(self) -> float:
        return self.signals.shape[1] / self.layout.fs
