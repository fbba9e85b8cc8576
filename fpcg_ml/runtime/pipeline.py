"""The one way from raw samples to beats and rates, shared by evaluation, `analyze` and the daemon."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpcg_ml.catalog import Config, build_extractors, build_stage, load_config
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.rhythm.coincidence import CoincidenceWatch
from fpcg_ml.rhythm.rate import IntervalRate
from fpcg_ml.stages import (
    MAX_LOOKAHEAD_S,
    Beats,
    Detector,
    Extractor,
    FrontEnd,
    Notice,
    RateEstimator,
    Rates,
    Signals,
)

_MATERNAL_RATE = IntervalRate(min_bpm=35.0, max_bpm=180.0)
_CHUNK_S = 60.0


@dataclass(frozen=True)
class Output:
    """What a stretch of input made final. Each part has its own delay, and its own times from 0 s."""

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
            _join_rates([output.rates for output in outputs]),
            _join_rates([output.maternal_rates for output in outputs]),
            tuple(notice for output in outputs for notice in output.notices),
        )


def _join_rates(parts: Sequence[Rates]) -> Rates:
    return Rates(
        np.concatenate([part.time_s for part in parts]),
        np.concatenate([part.bpm for part in parts]),
        np.concatenate([part.quality for part in parts]),
    )


@dataclass(frozen=True)
class Pipeline:
    """Stages in order. `maternal` finds the mother's beats where there is a thoracic signal."""

    sensor: str
    front_end: FrontEnd
    extractors: tuple[Extractor, ...]
    detector: Detector
    rate: RateEstimator
    maternal: Detector | None = None

    def __post_init__(self) -> None:
        if self.lookahead_s > MAX_LOOKAHEAD_S + 1e-9:
            raise FpcgError(
                f"These stages look {self.lookahead_s:.2f} s ahead, and a beat must be final within "
                f"{MAX_LOOKAHEAD_S:g} s. Chain fewer stages or shorten their windows."
            )

    @property
    def lookahead_s(self) -> float:
        """The longest wait for a beat."""
        return sum(stage.lookahead_s for stage in (self.front_end, *self.extractors, self.detector))

    def start(self, layout: Layout) -> "PipelineStream":
        return PipelineStream(self, layout)

    def stream(self, layout: Layout, chunks: Iterable[np.ndarray]) -> Iterator[Output]:
        """One output for each raw chunk of shape (channels, time), and one more at the end."""
        stream = self.start(layout)
        for chunk in chunks:
            yield stream.push(chunk)
        yield stream.finish()

    def run(self, recording: Recording) -> Output:
        """A whole recording. The stages get its signals and layout, never its truth."""
        signals, step = recording.signals, max(1, round(_CHUNK_S * recording.layout.fs))
        chunks = (signals[:, start : start + step] for start in range(0, signals.shape[1], step))
        return Output.join(list(self.stream(recording.layout, chunks)))


class PipelineStream:
    """The state of one stream through a pipeline."""

    def __init__(self, pipeline: Pipeline, layout: Layout) -> None:
        self.pipeline = pipeline
        self.layout = layout
        self._front_end = pipeline.front_end.start(layout)
        # An empty chunk tells each stage which channels the one before it gives.
        empty = pipeline.front_end.process(self._front_end, np.empty((len(layout.names), 0)))
        self._extractors = []
        self._leak = pipeline.extractors[-1].detector_leak if pipeline.extractors else 0.0
        for extractor in pipeline.extractors:
            self._unanswered = empty.abdominal
            self._extractors.append(extractor.start(empty))
            empty = extractor.process(self._extractors[-1], empty)
        self._detector = pipeline.detector.start(empty)
        self._rate = pipeline.rate.start()
        self._maternal_detector = pipeline.maternal if len(empty.thoracic) else None
        if self._maternal_detector:
            self._maternal = self._maternal_detector.start(_maternal_view(empty))
            self._maternal_rate = _MATERNAL_RATE.start()
            self._coincidence = CoincidenceWatch()

    def push(self, raw: np.ndarray) -> Output:
        """Take a raw chunk of shape (channels, time), with NaN for missing samples."""
        raw = np.asarray(raw, dtype=np.float64)
        if raw.ndim != 2 or len(raw) != len(self.layout.names):
            raise FpcgError(f"A chunk must have shape ({len(self.layout.names)}, time), not {raw.shape}.")
        return self._process(raw, final=False)

    def finish(self) -> Output:
        """End the stream, and release what the stages held back."""
        return self._process(np.empty((len(self.layout.names), 0)), final=True)

    def _process(self, raw: np.ndarray, final: bool) -> Output:
        pipeline = self.pipeline
        notices: list[Notice] = []
        signals = _take_notices(pipeline.front_end.process(self._front_end, raw, final), notices)
        for extractor, state in zip(pipeline.extractors, self._extractors, strict=True):
            before, signals = signals, _take_notices(extractor.process(state, signals, final), notices)
        heard = self._with_leak(before, signals) if self._leak else signals
        beats = pipeline.detector.process(self._detector, heard, final)
        rates = pipeline.rate.process(self._rate, beats, final)
        maternal_rates = _NO_RATES
        if self._maternal_detector:
            maternal_beats = self._maternal_detector.process(self._maternal, _maternal_view(signals), final)
            maternal_rates = _MATERNAL_RATE.process(self._maternal_rate, maternal_beats, final)
            notices += self._coincidence.push(rates, maternal_rates)
        return Output(signals, beats, rates, maternal_rates, tuple(notices))

    def _with_leak(self, before: Signals, after: Signals) -> Signals:
        """The last extractor's output, which answers late, with a share of what it removed."""
        waiting = np.concatenate([self._unanswered, before.abdominal], axis=1)
        answered, self._unanswered = waiting[:, : len(after)], waiting[:, len(after) :]
        return after.with_abdominal(after.abdominal + self._leak * (answered - after.abdominal))


_NO_RATES = Rates()


def _take_notices(signals: Signals, notices: list[Notice]) -> Signals:
    if not signals.notices:
        return signals
    notices.extend(signals.notices)
    return replace(signals, notices=())


def _maternal_view(signals: Signals) -> Signals:
    return Signals(signals.thoracic, signals.thoracic[:0], signals.breathing, signals.valid)


def default_model(layout: Layout) -> str:
    """The name of the best shipped model for these channels."""
    models = load_config("sensor", layout.sensor)["about"]["model"]
    if layout.thoracic:
        return models["with_reference"]
    return models["several_channels" if len(layout.abdominal) > 1 else "one_channel"]


def reference_builders(layout: Layout, model: Config | Extractor) -> tuple[Extractor, ...]:
    """The stages that make a reference from the abdominal channels, if the model needs one."""
    builder = load_config("sensor", layout.sensor)["about"].get("reference")
    if not builder or layout.thoracic or isinstance(model, Extractor):
        return ()
    first = load_config("model", model.split("+")[0] if isinstance(model, str) else model)
    return build_extractors(builder) if first.get("about", {}).get("needs") == "thoracic" else ()


def build_pipeline(
    layout: Layout,
    model: Config | Extractor | Sequence[Extractor] | None = None,
    detector: Config | Detector | None = None,
    rate: Config | RateEstimator | None = None,
    front_end: Config | FrontEnd | None = None,
) -> Pipeline:
    """A pipeline from names, configs or stages. What is left out is the default for `layout`."""
    defaults = load_config("sensor", layout.sensor)["about"]
    front = build_stage("sensor", front_end or layout.sensor, FrontEnd)
    if isinstance(model, list | tuple):
        extractors = tuple(model)
    else:
        chosen: Config | Extractor = model or default_model(layout)  # type: ignore[assignment]
        extractors = (*reference_builders(layout, chosen), *build_extractors(chosen))
    budget_s = MAX_LOOKAHEAD_S - sum(stage.lookahead_s for stage in (front, *extractors))
    return Pipeline(
        layout.sensor,
        front,
        extractors,
        build_stage("detector", detector or defaults["detector"], Detector).within(budget_s),
        build_stage("rate", rate or "interval", RateEstimator),
        build_stage("detector", defaults["maternal"], Detector).within(budget_s),
    )
