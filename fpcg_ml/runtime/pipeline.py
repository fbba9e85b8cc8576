"""The one way from raw samples to beats and rates, shared by evaluation, `analyze` and the daemon."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from fpcg_ml.catalog import Config, build_extractors, build_stage, load_config
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.rhythm.checks.stage import BeatCheck
from fpcg_ml.rhythm.coincidence import CoincidenceWatch
from fpcg_ml.rhythm.rate import IntervalRate
from fpcg_ml.runtime.lead_in import ExtractorStream
from fpcg_ml.stages import (
    MAX_LOOKAHEAD_S,
    TRACE_HZ,
    Beats,
    Detector,
    Extractor,
    FrontEnd,
    Notice,
    Output,
    RateEstimator,
    Rates,
    Signals,
)

__all__ = ["Output", "Pipeline", "PipelineStream", "build_pipeline", "default_model", "reference_builders"]

_MATERNAL_RATE = IntervalRate(min_bpm=35.0, max_bpm=210.0)
# R peaks are timed more sharply than sounds, and a fetal QRS detector has seen her complexes already.
_ECG_CHECK = BeatCheck(in_step_s=0.012, spared_steps=2.0)
_CHUNK_S = 60.0
_CHUNKS_AHEAD = 2
_LONGEST_UNHEARD_S = 10.0
_ChunkT = TypeVar("_ChunkT", Signals, Beats)


@dataclass(frozen=True)
class Pipeline:
    """Stages in order. `build_pipeline` makes one from names.

    Args:
        sensor: the kind of input, one of `SENSORS`.
        front_end: raw channels to signals at 1 kHz.
        extractors: each improves the fetal signal of the one before.
        detector: finds the fetal beats.
        rate: turns them into the 4 Hz trace.
        maternal: finds the mother's beats where there is a thoracic signal.
        is_offline: set by `offline()`. Otherwise every beat must be final within 3 s.
        check: withholds beats that are the mother's, and warns of an irregular rhythm. None turns it off.
    """

    sensor: str
    front_end: FrontEnd
    extractors: tuple[Extractor, ...]
    detector: Detector
    rate: RateEstimator
    maternal: Detector | None = None
    is_offline: bool = False
    check: BeatCheck | None = field(default_factory=BeatCheck)

    def __post_init__(self) -> None:
        if not self.is_offline and self.lookahead_s > MAX_LOOKAHEAD_S + 1e-9:
            raise FpcgError(
                f"These stages look {self.lookahead_s:.2f} s ahead, and a beat must be final within "
                f"{MAX_LOOKAHEAD_S:g} s. Chain fewer stages or shorten their windows."
            )

    @property
    def lookahead_s(self) -> float:
        """The longest wait for a beat."""
        check = self._fitted_check
        return self._upstream_s + max(self.detector.lookahead_s, check.lookahead_s if check else 0.0)

    @property
    def _upstream_s(self) -> float:
        return sum(stage.lookahead_s for stage in (self.front_end, *self.extractors))

    @property
    def _fitted_check(self) -> BeatCheck | None:
        if self.is_offline or not self.check:
            return self.check
        return self.check.beside(self.detector.lookahead_s, MAX_LOOKAHEAD_S - self._upstream_s)

    def offline(self) -> "Pipeline":
        """The same stages for whole records, free of the limit on their look-ahead."""
        return self if self.is_offline else self._with_offline_stages()

    def _with_offline_stages(self) -> "Pipeline":
        return replace(
            self,
            front_end=self.front_end.offline(),
            extractors=tuple(stage.offline() for stage in self.extractors),
            detector=self.detector.offline(),
            rate=self.rate.offline(),
            maternal=self.maternal and self.maternal.offline(),
            is_offline=True,
            check=self.check and self.check.offline(),
        )

    def start(self, layout: Layout) -> "PipelineStream":
        """A new stream with these channels. Raises FpcgError if a stage cannot work with them."""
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


class _Extracted(NamedTuple):
    unfiltered: Signals
    signals: Signals
    notices: list[Notice]


class PipelineStream:
    """The state of one stream through a pipeline. `Pipeline.start` makes one.

    Args:
        pipeline: the stages.
        layout: the channels of the raw chunks.

    Example:
        >>> stream = pipeline.start(layout)
        >>> output = Output.join([*map(stream.push, chunks), stream.finish()])
    """

    def __init__(self, pipeline: Pipeline, layout: Layout) -> None:
        self.pipeline = pipeline
        self.layout = layout
        self._front_end = pipeline.front_end.start(layout)
        # An empty chunk tells each stage which channels the one before it gives.
        unfiltered = empty = pipeline.front_end.process(self._front_end, np.empty((len(layout.names), 0)))
        self._extractors = []
        for extractor in pipeline.extractors:
            self._extractors.append(ExtractorStream(extractor, empty, pipeline.is_offline))
            empty = self._extractors[-1].process(empty)
        self._is_lent = bool(pipeline.extractors) and all(each._lends_input for each in pipeline.extractors)
        if self._is_lent:
            head_start_s = sum(extractor._least_delay_s for extractor in pipeline.extractors)
            self._detector = pipeline.detector._start_with_lent_input(empty, unfiltered, head_start_s)
        elif not layout.thoracic and any(extractor._guesses_chest for extractor in pipeline.extractors):
            self._detector = pipeline.detector._start_with_guessed_chest(empty)
        else:
            self._detector = pipeline.detector.start(empty)
        self._check = pipeline._fitted_check
        self._checked = self._check.start(empty) if self._check else None
        self._mother = self._checked.mother if self._checked else None
        self._rate = pipeline.rate.start()
        self._maternal_detector = pipeline.maternal if len(empty.thoracic) else None
        if self._maternal_detector:
            self._maternal = self._maternal_detector.start(_maternal_view(empty))
            self._maternal_rate = _MATERNAL_RATE.start()
        self._coincidence = CoincidenceWatch()
        self._points_without_mother = 0

    @property
    def mother_checked(self) -> bool:
        """Whether the beats are checked against the mother's heart, which takes a channel that hears it.

        It turns false after 10 s without her rate, as when the chest sensor has come off.
        """
        return self._mother is not None and self._points_without_mother < _LONGEST_UNHEARD_S * TRACE_HZ

    @property
    def ongoing_warnings(self) -> tuple[str, ...]:
        """The codes of the warnings about the beats whose episode has not ended."""
        holds = {
            "irregular_rhythm": self._checked and self._checked.rhythm.is_irregular,
            "rates_coincide": self._coincidence.is_coinciding,
        }
        return (
            *(code for code, is_on in holds.items() if is_on),
            *self.pipeline.detector.ongoing_warnings(self._detector),
        )

    def push(self, raw: np.ndarray) -> Output:
        """Take a raw chunk of shape (channels, time), with NaN for missing samples."""
        return self._detect(*self._extract(raw))

    def finish(self) -> Output:
        """End the stream, and release what the stages held back."""
        return self._detect(*self._extract(np.empty((len(self.layout.names), 0)), final=True), final=True)

    def _push_on_two_threads(self, chunks: Iterable[np.ndarray]) -> Iterator[Output]:
        """As `map(self.push, chunks)`, but the first stages work ahead while the others have a chunk."""

        def ahead(raw: np.ndarray) -> _Extracted:
            extracted = self._extract(raw)
            self.pipeline.detector._listen_ahead(self._detector, extracted.signals)
            return extracted

        with ThreadPoolExecutor(1, "extractors") as helper:
            waiting: deque[Future[_Extracted]] = deque()
            for raw in chunks:
                # A reader may fill the same array again.
                waiting.append(helper.submit(ahead, np.array(raw)))
                if len(waiting) > _CHUNKS_AHEAD:
                    yield self._detect(*waiting.popleft().result())
            while waiting:
                yield self._detect(*waiting.popleft().result())

    def _extract(self, raw: np.ndarray, final: bool = False) -> _Extracted:
        raw = np.asarray(raw, dtype=np.float64)
        if raw.ndim != 2 or len(raw) != len(self.layout.names):
            raise FpcgError(f"A chunk must have shape ({len(self.layout.names)}, time), not {raw.shape}.")
        notices: list[Notice] = []
        unfiltered = _take_notices(self.pipeline.front_end.process(self._front_end, raw, final), notices)
        signals = unfiltered
        for extractor in self._extractors:
            signals = _take_notices(extractor.process(signals, final), notices)
        return _Extracted(unfiltered, signals, notices)

    def _detect(
        self, unfiltered: Signals, signals: Signals, notices: list[Notice], final: bool = False
    ) -> Output:
        pipeline = self.pipeline
        if self._is_lent:
            pipeline.detector._overhear(self._detector, unfiltered)
        beats = _take_notices(pipeline.detector.process(self._detector, signals, final), notices)
        if self._check and self._checked:
            beats = _take_notices(self._check.process(self._checked, signals, beats, final), notices)
        pipeline.rate.listen(self._rate, signals, final)
        rates = pipeline.rate.process(self._rate, beats, final)
        rates, withheld = self._mother.blank(rates, final) if self._mother else (rates, None)
        maternal_rates = _NO_RATES
        if self._maternal_detector:
            maternal_beats = self._maternal_detector.process(self._maternal, _maternal_view(signals), final)
            maternal_rates = _MATERNAL_RATE.process(self._maternal_rate, maternal_beats, final)
            notices += self._coincidence.push(rates, maternal_rates, withheld)
            for bpm in maternal_rates.bpm.tolist():
                self._points_without_mother = self._points_without_mother + 1 if math.isnan(bpm) else 0
        return Output(signals, beats, rates, maternal_rates, tuple(notices))


_NO_RATES = Rates()


def _take_notices(chunk: _ChunkT, notices: list[Notice]) -> _ChunkT:
    if not chunk.notices:
        return chunk
    notices.extend(chunk.notices)
    return replace(chunk, notices=())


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
    leading = [first, *(load_config("model", entry) for entry in (first.get("before") or ())[:1])]
    is_needed = any(each.get("about", {}).get("needs") == "thoracic" for each in leading)
    return build_extractors(builder) if is_needed else ()


def build_pipeline(
    layout: Layout,
    model: Config | Extractor | Sequence[Extractor] | None = None,
    detector: Config | Detector | None = None,
    rate: Config | RateEstimator | None = None,
    front_end: Config | FrontEnd | None = None,
    offline: bool = False,
) -> Pipeline:
    """A pipeline from names, configs or stages. What is left out is the default for `layout`.

    Args:
        layout: the channels that it will hear.
        model: the extractors: a name such as `nlms`, a chain such as `rls+svr`, a config or stages.
        detector: finds the fetal beats. Its look-ahead is cut to what the other stages leave of 3 s.
        rate: turns beats into the trace.
        front_end: conditions the raw channels.
        offline: gives `Pipeline.offline()`, also of stages that look too far ahead to stream.

    Example:
        >>> output = build_pipeline(recording.layout, "nlms", "tracker").run(recording)
    """
    defaults = load_config("sensor", layout.sensor)["about"]
    front = build_stage("sensor", front_end or layout.sensor, FrontEnd)
    if isinstance(model, list | tuple):
        extractors = tuple(model)
    else:
        chosen: Config | Extractor = model or default_model(layout)  # type: ignore[assignment]
        extractors = (*reference_builders(layout, chosen), *build_extractors(chosen))
    budget_s = MAX_LOOKAHEAD_S - sum(stage.lookahead_s for stage in (front, *extractors))
    pipeline = Pipeline(
        layout.sensor,
        front,
        extractors,
        build_stage("detector", detector or defaults["detector"], Detector).within(budget_s),
        build_stage("rate", rate or "interval", RateEstimator),
        build_stage("detector", defaults["maternal"], Detector).within(budget_s),
        is_offline=offline,
        check=_ECG_CHECK if layout.sensor == "ecg" else BeatCheck(),
    )
    return pipeline._with_offline_stages() if offline else pipeline
