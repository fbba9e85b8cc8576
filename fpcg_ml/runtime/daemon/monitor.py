"""One stream's way through a pipeline, which can change while the stream runs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon.ring import Ring
from fpcg_ml.runtime.daemon.trailing import Trailing
from fpcg_ml.runtime.events import Event, EventWriter
from fpcg_ml.runtime.pipeline import Output, Pipeline, PipelineStream
from fpcg_ml.stages import RATE_HZ, TRACE_HZ

_HISTORY_S = 15.0
_MAX_HISTORY_VALUES = 1 << 20
_PIECE_S = 2.0
_MAX_PIECE_VALUES = 1 << 17


@dataclass(frozen=True)
class Step:
    """Events, and the next stretch of the fetal signal, (1, time), which ends at `fetal_until_s`."""

    events: list[Event]
    fetal: np.ndarray
    fetal_until_s: float
    beats_until_s: float


class Monitor:
    """Holds no socket and no lock, so any one thread at a time may drive it."""

    def __init__(self, pipeline: Pipeline, layout: Layout) -> None:
        channels = len(layout.names)
        self.layout = layout
        self.lookahead_s = pipeline.lookahead_s
        self._stream = _start(pipeline, layout)
        self._events = EventWriter()
        self._history = Ring(
            channels, min(math.ceil(_HISTORY_S * layout.fs), _MAX_HISTORY_VALUES // channels)
        )
        self._piece = min(math.ceil(_PIECE_S * layout.fs), _MAX_PIECE_VALUES // channels)
        self._fetal_samples = 0

    def pieces(self, missing: int, samples: np.ndarray) -> Iterator[np.ndarray]:
        """A gap and then `samples` (time, channels), in raw chunks too short to hold up other streams."""
        for start in range(0, missing, self._piece):
            yield np.full((samples.shape[1], min(self._piece, missing - start)), np.nan)
        for start in range(0, len(samples), self._piece):
            with np.errstate(invalid="ignore"):  # a signalling NaN is a missing sample like any other
                raw = samples[start : start + self._piece].T.astype(np.float64, order="C")
            yield raw

    def push(self, raw: np.ndarray) -> Step:
        self._history.append(raw)
        return self._step(self._stream.push(raw))

    def finish(self) -> Step:
        return self._step(self._stream.finish())

    def switch(self, pipeline: Pipeline) -> Step:
        """Go on with another pipeline. It first hears the last seconds again, so the trace has no hole.

        If that raises, the old pipeline is still in place.
        """
        history, fs = self._history, self.layout.fs
        # Starting on a point of the trace keeps the new points on the old grid.
        offset_s = math.ceil(max(0, history.count - history.capacity) / fs * TRACE_HZ) / TRACE_HZ
        stream = _start(pipeline, self.layout)
        output = stream.push(history.since(round(offset_s * fs)))
        self._stream, self.lookahead_s, self._fetal_samples = stream, pipeline.lookahead_s, 0
        self._events.hand_over(offset_s)
        return self._step(output)

    def _step(self, output: Output) -> Step:
        events = self._events.events(output)
        self._fetal_samples += len(output.signals)
        until_s = self._events.offset_s + self._fetal_samples / RATE_HZ
        return Step(events, output.signals.abdominal[:1], until_s, self._events.beats_until_s)


def _start(pipeline: Pipeline, layout: Layout) -> PipelineStream:
    return replace(pipeline, maternal=pipeline.maternal and Trailing(pipeline.maternal)).start(layout)


def warm_up(pipeline: Pipeline, layout: Layout) -> None:
    """Compile or load every kernel now, so that no live frame waits for it."""
    monitor = Monitor(pipeline, layout)
    frame = np.random.default_rng(0).standard_normal((math.ceil(layout.fs / 4), len(layout.names)))
    for _ in range(20):
        for raw in monitor.pieces(0, frame):
            monitor.push(raw)
    monitor.finish()
