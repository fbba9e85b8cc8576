"""One stream's way through a pipeline, which can change while the stream runs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon.ring import Ring
from fpcg_ml.runtime.events import Event, EventWriter
from fpcg_ml.runtime.pipeline import Output, Pipeline
from fpcg_ml.stages import RATE_HZ, TRACE_HZ

_HISTORY_S = 15.0
_MAX_HISTORY_VALUES = 1 << 20
_PIECE_S = 2.0
_MAX_PIECE_VALUES = 1 << 17
_BATCH_S = 0.4
_TURNS = 4


@dataclass(frozen=True)
class Step:
    """Events, and the next stretch of the fetal signal, (1, time), which ends at `fetal_until_s`."""

    events: list[Event]
    fetal: np.ndarray
    fetal_until_s: float
    beats_until_s: float


class Monitor:
    """Holds no socket and no lock, so any one thread at a time may drive it.

    A detector does its work in one short frame of four, the same one for all streams that began together. So
    frames are gathered for up to 0.4 s, in a turn that the stream's `number` sets. They wait only in
    look-ahead that the stages before the detector have declared and not used, so no beat is overdue.
    """

    def __init__(self, pipeline: Pipeline, layout: Layout, number: int = 0) -> None:
        channels = len(layout.names)
        self.layout = layout
        self._stream = pipeline.start(layout)
        self._spare_s = _upstream_lookahead_s(pipeline)
        self._events = EventWriter()
        self._history = Ring(
            channels, min(math.ceil(_HISTORY_S * layout.fs), _MAX_HISTORY_VALUES // channels)
        )
        self._piece = min(math.ceil(_PIECE_S * layout.fs), _MAX_PIECE_VALUES // channels)
        self._fetal_samples = self._received = 0
        self._held: list[np.ndarray] = []
        self._batch = math.ceil(_BATCH_S * layout.fs)
        self._phase = number % _TURNS * self._batch // _TURNS

    @property
    def lookahead_s(self) -> float:
        return self._stream.pipeline.lookahead_s

    def pieces(self, missing: int, samples: np.ndarray) -> Iterator[np.ndarray]:
        """A gap and then `samples` (time, channels), in raw chunks too short to hold up other streams."""
        for start in range(0, missing, self._piece):
            yield np.full((samples.shape[1], min(self._piece, missing - start)), np.nan)
        for start in range(0, len(samples), self._piece):
            with np.errstate(invalid="ignore"):  # a signalling NaN is a missing sample like any other
                raw = samples[start : start + self._piece].T.astype(np.float64, order="C")
            yield raw

    def hold(self, raw: np.ndarray) -> bool:
        """Take a raw chunk, and say whether to `advance` now."""
        is_turn = (self._received + self._phase) % self._batch + raw.shape[1] >= self._batch
        self._held.append(raw)
        self._received += raw.shape[1]
        return is_turn or self._received / self.layout.fs - self._fetal_until_s > self._spare_s

    def advance(self) -> Step:
        return self._step(self._push_held())

    def finish(self) -> Step:
        return self._step(Output.join([self._push_held(), self._stream.finish()]))

    def switch(self, pipeline: Pipeline) -> Step:
        """Go on with another pipeline. It first hears the last seconds again, so the trace has no hole.

        If that raises, the old pipeline is still in place.
        """
        history, fs = self._history, self.layout.fs
        # Starting on a point of the trace keeps the new points on the old grid.
        offset_s = math.ceil(max(0, history.count - history.capacity) / fs * TRACE_HZ) / TRACE_HZ
        stream = pipeline.start(self.layout)
        output = stream.push(history.since(round(offset_s * fs)))
        self._stream, self._spare_s, self._fetal_samples = stream, _upstream_lookahead_s(pipeline), 0
        self._events.hand_over(offset_s)
        return self._step(output)

    @property
    def _fetal_until_s(self) -> float:
        return self._events.offset_s + self._fetal_samples / RATE_HZ

    def _push_held(self) -> Output:
        raw = np.concatenate(self._held or [np.empty((len(self.layout.names), 0))], axis=1)
        self._held = []
        self._history.append(raw)
        return self._stream.push(raw)

    def _step(self, output: Output) -> Step:
        events = self._events.events(output)
        self._fetal_samples += len(output.signals)
        return Step(events, output.signals.abdominal[:1], self._fetal_until_s, self._events.beats_until_s)


def _upstream_lookahead_s(pipeline: Pipeline) -> float:
    return pipeline.lookahead_s - pipeline.detector.lookahead_s


def warm_up(pipeline: Pipeline, layout: Layout) -> None:
    """Compile or load every kernel now, so that no live frame waits for it."""
    monitor = Monitor(pipeline, layout)
    frame = np.random.default_rng(0).standard_normal((math.ceil(layout.fs / 4), len(layout.names)))
    for _ in range(20):
        for raw in monitor.pieces(0, frame):
            if monitor.hold(raw):
                monitor.advance()
    monitor.finish()
