"""One stream's way through a pipeline, which can change while the stream runs."""

import numpy as np

from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon.workers.messages import Step, Traits
from fpcg_ml.runtime.daemon.workers.snapshot import take_snapshot
from fpcg_ml.runtime.live.events import EventWriter
from fpcg_ml.runtime.pipeline import Output, Pipeline
from fpcg_ml.stages import RATE_HZ


class Monitor:
    """Holds no socket and no lock, so any one thread at a time may drive it. `raw` is (channels, time)."""

    def __init__(self, pipeline: Pipeline, layout: Layout) -> None:
        self._stream = pipeline.start(layout)
        self._events = EventWriter()
        self._fetal_samples = 0

    @property
    def traits(self) -> Traits:
        return Traits(self._stream.pipeline.lookahead_s, self._stream.mother_checked)

    def advance(self, raw: np.ndarray, with_snapshot: bool = False) -> Step:
        return self._step(self._stream.push(raw), with_snapshot)

    def finish(self, raw: np.ndarray) -> Step:
        return self._step(Output.join([self._stream.push(raw), self._stream.finish()]), False)

    def switch(self, pipeline: Pipeline, history: np.ndarray, offset_s: float) -> Step:
        """Go on with another pipeline. It first hears the samples since `offset_s`, so the trace has no hole.

        If that raises, the old pipeline is still in place.
        """
        stream = pipeline.start(self._stream.layout)
        output = stream.push(history)
        self._stream, self._fetal_samples = stream, 0
        self._events.hand_over(offset_s)
        return self._step(output, True)

    def _step(self, output: Output, with_snapshot: bool) -> Step:
        events = self._events.events(output)
        self._fetal_samples += len(output.signals)
        return Step(
            events,
            output.signals.abdominal[:1],
            self._events.offset_s + self._fetal_samples / RATE_HZ,
            self._events.beats_until_s,
            self._stream.ongoing_warnings,
            self._stream.mother_checked,
            take_snapshot(self, self._stream.pipeline) if with_snapshot else None,
        )
