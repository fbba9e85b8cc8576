"""The stage interface, and the chunks that pass between stages.

A stage is a frozen dataclass of settings and weights, shared by any number of streams. All that changes
lives in the state that `start` returns. Its fields are JSON values, arrays or ONNX bytes, which is what
lets a bundle store any stage. Every stage keeps four rules:

- Output sample k belongs to input time k. Look-ahead means answering later, never shifting.
- The concatenated output is the same for any chunking, empty chunks included.
- `final=True` marks the last chunk, and releases all that was held back.
- The gain of a channel changes nothing but the gain of the output.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from fpcg_ml.recording import Layout

RATE_HZ = 1000
"""The sampling rate behind every front end."""
TRACE_HZ = 4
"""The sampling rate of a heart rate trace."""
MAX_LOOKAHEAD_S = 3.0
"""A beat is final at most this long after it happened."""


@dataclass(frozen=True)
class Notice:
    """A warning about a stream.

    Args:
        code: a stable name, such as `clipping`.
        message: what happened and what to do, for people.
        time_s: when, from the start of the stream.
    """

    code: str
    message: str
    time_s: float


@dataclass(frozen=True)
class Signals:
    """Conditioned float64 signals at `RATE_HZ`, each of shape (channels, time), always finite.

    Args:
        abdominal: after the extractors, its first row is the fetal signal.
        thoracic: the mother's heart. It may have no rows.
        breathing: her breath. It may have no rows.
        valid: (time,). Where it is false the samples are filler, and nothing may adapt to them.
        notices: the stage's warnings, which the pipeline moves to `Output.notices`.

    Example:
        >>> signals = Signals.of(abdomen, chest)
        >>> first_second = signals[:1000]
    """

    abdominal: np.ndarray
    thoracic: np.ndarray
    breathing: np.ndarray
    valid: np.ndarray
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(cls, abdominal: np.ndarray, thoracic: np.ndarray | None = None) -> "Signals":
        """Wrap gapless arrays of shape (time,) or (channels, time)."""
        abdominal = np.atleast_2d(np.asarray(abdominal, dtype=np.float64))
        absent = np.empty((0, abdominal.shape[1]))
        thoracic = absent if thoracic is None else np.atleast_2d(np.asarray(thoracic, dtype=np.float64))
        return cls(abdominal, thoracic, absent, np.ones(abdominal.shape[1], dtype=bool))

    @classmethod
    def join(cls, chunks: Sequence["Signals"]) -> "Signals":
        """Concatenate in time."""
        return cls(
            np.concatenate([chunk.abdominal for chunk in chunks], axis=1),
            np.concatenate([chunk.thoracic for chunk in chunks], axis=1),
            np.concatenate([chunk.breathing for chunk in chunks], axis=1),
            np.concatenate([chunk.valid for chunk in chunks]),
            tuple(notice for chunk in chunks for notice in chunk.notices),
        )

    def __len__(self) -> int:
        return len(self.valid)

    def __getitem__(self, time: slice) -> "Signals":
        """Slice in time. Notices stay behind."""
        return Signals(
            self.abdominal[:, time], self.thoracic[:, time], self.breathing[:, time], self.valid[time]
        )

    def with_abdominal(self, abdominal: np.ndarray) -> "Signals":
        return Signals(abdominal, self.thoracic, self.breathing, self.valid, self.notices)


def _no_values() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True)
class Beats:
    """Beats that became final, in order. Signal loss is the absence of beats.

    Args:
        until_s: no later chunk holds a beat before this time.
        time_s: (beats,), from the start of the stream.
        quality: (beats,), from 0 to 1: how far to trust each.
        notices: the detector's warnings, which the pipeline moves to `Output.notices`.
    """

    until_s: float
    time_s: np.ndarray = field(default_factory=_no_values)
    quality: np.ndarray = field(default_factory=_no_values)
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class Rates:
    """Points of a heart rate trace.

    Args:
        time_s: (points,), multiples of 1 / `TRACE_HZ`.
        bpm: (points,), NaN where the signal is lost.
        quality: (points,), from 0 to 1, and 0 where it is lost.
    """

    time_s: np.ndarray = field(default_factory=_no_values)
    bpm: np.ndarray = field(default_factory=_no_values)
    quality: np.ndarray = field(default_factory=_no_values)

    @classmethod
    def join(cls, parts: Sequence["Rates"]) -> "Rates":
        """Concatenate in time."""
        return cls(
            np.concatenate([part.time_s for part in parts]),
            np.concatenate([part.bpm for part in parts]),
            np.concatenate([part.quality for part in parts]),
        )

    def __getitem__(self, points: slice) -> "Rates":
        return Rates(self.time_s[points], self.bpm[points], self.quality[points])


@dataclass(frozen=True)
class Output:
    """What a stretch of input made final. Each part has its own delay, and its own times from 0 s.

    Args:
        signals: what the extractors gave.
        beats: the fetal beats that passed the checks.
        rates: the fetal trace.
        maternal_rates: the mother's trace, with no points if there is no thoracic signal.
        notices: the warnings of all stages.
    """

    signals: Signals
    beats: Beats
    rates: Rates
    maternal_rates: Rates
    notices: tuple[Notice, ...]

    @property
    def fetal(self) -> np.ndarray:
        """(time,): the extracted signal at 1 kHz."""
        return self.signals.abdominal[0]

    @classmethod
    def join(cls, outputs: Sequence["Output"]) -> "Output":
        """Concatenate consecutive outputs."""
        beats = [output.beats for output in outputs]
        return cls(
            Signals.join([output.signals for output in outputs]),
            Beats(
                beats[-1].until_s,
                np.concatenate([part.time_s for part in beats]),
                np.concatenate([part.quality for part in beats]),
            ),
            Rates.join([output.rates for output in outputs]),
            Rates.join([output.maternal_rates for output in outputs]),
            tuple(notice for output in outputs for notice in output.notices),
        )


@dataclass(frozen=True)
class Stage:
    """What all stages share."""

    @property
    def lookahead_s(self) -> float:
        """The longest time between an input and the output that belongs to it."""
        return 0.0

    def offline(self) -> Self:
        """This stage for a whole record, where it may wait as long as it likes. Its memory must stay flat."""
        return self


class FrontEnd(Stage, ABC):
    """Raw channels of one kind of sensor, at any rate, to `Signals`."""

    @abstractmethod
    def start(self, layout: Layout) -> Any:
        """The state of a new stream. Raises FpcgError if the layout does not suit this sensor."""

    @abstractmethod
    def process(self, state: Any, raw: np.ndarray, final: bool = False) -> Signals:
        """`raw` is float64 of shape (channels, time), not finite where samples are missing."""


class Extractor(Stage, ABC):
    """Replaces the abdominal channels with a better estimate of the fetal signal."""

    _guesses_chest: ClassVar[bool] = False
    """Whether it adds a thoracic signal without making sure that this is the mother alone."""

    @property
    def _least_delay_s(self) -> float:
        """Until a stream ends, its output is always at least this far behind its input."""
        return 0.0

    @property
    def _lends_input(self) -> bool:
        """Whether a detector may also hear this stage's input."""
        return False

    @property
    def lead_in_s(self) -> float:
        """Offline, it first hears this much of the record, to warm up. Not if it has its own `offline`."""
        return 10.0 if type(self).offline is Stage.offline else 0.0

    @property
    def detector_leak(self) -> float:
        """No longer read: the pipeline's check against the mother does the leak's job for any chain."""
        return 0.0

    @abstractmethod
    def start(self, empty: Signals) -> Any:
        """The state of a new stream with the channels of `empty`. Raises FpcgError if they do not suit."""

    @abstractmethod
    def process(self, state: Any, chunk: Signals, final: bool = False) -> Signals:
        """The next output samples that are ready, which may be none. With `final`, all that are left."""


class Detector(Stage, ABC):
    """Finds beats in the abdominal channels."""

    @abstractmethod
    def start(self, empty: Signals) -> Any:
        """The state of a new stream with the channels of `empty`."""

    @abstractmethod
    def process(self, state: Any, chunk: Signals, final: bool = False) -> Beats:
        """With `final`, `until_s` is the length of the stream."""

    def ongoing_warnings(self, state: Any) -> tuple[str, ...]:
        """The codes of this detector's notices whose episode has not ended."""
        return ()

    def within(self, budget_s: float) -> Self:
        """This detector with its look-ahead cut to `budget_s`, if it can trade accuracy for delay."""
        return self

    def _start_with_guessed_chest(self, empty: Signals) -> Any:
        """As `start`, behind an extractor that `_guesses_chest`."""
        return self.start(empty)

    def _start_with_lent_input(self, empty: Signals, lent: Signals, head_start_s: float) -> Any:
        """As `start`, behind extractors that lend their input, which has the channels of `lent`."""
        return self.start(empty)

    def _overhear(self, state: Any, lent: Signals) -> None:
        """Take the extractors' input, before each `process`."""

    def _listen_ahead(self, state: Any, chunk: Signals) -> None:
        """Prepare a chunk that `process` gets later, while another thread may process earlier ones."""


class RateEstimator(Stage, ABC):
    """Turns beats into a trace with no point left out. Its look-ahead does not delay the beats."""

    @abstractmethod
    def start(self) -> Any:
        """The state of a new stream."""

    def listen(self, state: Any, chunk: Signals, final: bool = False) -> None:
        """Hear the extractors' output, before each `process`. Most estimators need only the beats."""

    @abstractmethod
    def process(self, state: Any, beats: Beats, final: bool = False) -> Rates:
        """With `final`, the trace reaches up to, and not including, `beats.until_s`."""


def process_whole(stage: Extractor | Detector, signals: Signals) -> Any:
    """What a new stream of `stage` makes of all of `signals`: `Signals` or `Beats`."""
    return stage.process(stage.start(signals[:0]), signals, final=True)
