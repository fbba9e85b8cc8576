"""Scoring the pipeline that ships on whole recordings, and the files that keep the scores."""

import json
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from fpcg_ml.catalog import build_stage
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.metrics.beats import BeatScore
from fpcg_ml.metrics.scoring import RatePairs, RecordScore, score_output, waveform_metrics
from fpcg_ml.recording import Recording
from fpcg_ml.runs.replay import replaying
from fpcg_ml.runtime.pipeline import Output, Pipeline
from fpcg_ml.stages import FrontEnd
from fpcg_ml.tracking.cache import digest
from fpcg_ml.tracking.processes import in_threads, say
from fpcg_ml.tracking.user_code import code_of, users_errors
from fpcg_ml.training.data import DataSource
from fpcg_ml.training.recording_file import release_pages

_WARM_UP_S = 4.0


@dataclass(frozen=True)
class Evaluated:
    recording: Recording
    output: Output
    score: RecordScore
    cpu_s: float


Metric = Callable[[Recording, Output], float | None]
"""A user's metric of one recording. None says that it does not apply."""


@dataclass(frozen=True)
class Scorer:
    """Scores a pipeline, or else the files in `predictions`, on all usable cores.

    With `shared`, the extractors' output goes through that data module's cache.
    """

    pipeline: Pipeline | None
    tolerance_s: float = 0.05
    metrics: Mapping[str, Metric] = field(default_factory=dict)
    predictions: str | None = None
    shared: DataSource | None = None

    def front_end(self, recording: Recording) -> FrontEnd:
        return (
            self.pipeline.front_end
            if self.pipeline
            else build_stage("sensor", recording.layout.sensor, FrontEnd)
        )

    def evaluate(self, recordings: Sequence[Recording]) -> Iterator[Evaluated]:
        """Each recording in turn. Loading and compiling kernels is kept out of `cpu_s`."""
        if self.pipeline and recordings:
            first = recordings[0]
            with _about(first):
                warm = self.pipeline.start(first.layout)
                warm.push(first.signals[:, : round(_WARM_UP_S * first.layout.fs)])
                warm.finish()
        unscored: Counter[str] = Counter()
        for result in in_threads(self._evaluate, recordings):
            # On this thread, since a user's metric may keep state.
            own = dict(self._own_metrics(result))
            unscored.update(name for name, value in own.items() if not np.isfinite(value))
            result.score.averaged.update({name: value for name, value in own.items() if np.isfinite(value)})
            yield result
            release_pages(result.recording)
        for name, count in unscored.items():
            say(
                f"Warning: the metric {name} is NaN or infinite on {count} of {len(recordings)} recordings, "
                "which its mean leaves out. Return a number for a failure, so that it counts."
            )

    def _evaluate(self, recording: Recording) -> Evaluated:
        pipeline, front_end, cpu_s = self.pipeline, self.front_end(recording), 0.0
        if pipeline is None:
            from fpcg_ml.runs.predictions import read_prediction, score_prediction

            output = read_prediction(str(self.predictions), recording)
            return Evaluated(
                recording, output, score_prediction(recording, output, front_end, self.tolerance_s), 0
            )
        with _about(recording):
            if self.shared and self.shared.cache_dir:
                key = digest(
                    self.shared.fingerprint_of([recording]), [code_of(s) for s in pipeline.extractors]
                )
                pipeline, cpu_s = replaying(pipeline, recording, self.shared.cache_dir, key)
            started_s = time.thread_time()
            output = pipeline.run(recording)
            cpu_s += time.thread_time() - started_s
        return Evaluated(
            recording, output, score_output(recording, output, front_end, self.tolerance_s), cpu_s
        )

    def _own_metrics(self, result: Evaluated) -> Iterator[tuple[str, float]]:
        for name, metric in self.metrics.items():
            with users_errors(f"The metric {name} fails on {result.recording.name}"):
                value = metric(result.recording, result.output)
            if value is not None and (np.ndim(value) or isinstance(value, str | Mapping)):
                raise FpcgError(
                    f"The metric {name} must return one number or None, not a {type(value).__name__}."
                )
            if value is not None:
                yield name, float(value)

    def waveforms(self, recordings: Sequence[Recording]) -> Iterator[RecordScore]:
        """The waveform metrics alone. That spares the detectors, most of a classical pipeline's time."""
        pipeline = self.pipeline
        assert pipeline is not None

        def score(recording: Recording) -> RecordScore:
            extracted = condition(recording, pipeline.front_end, pipeline.extractors).abdominal[0]
            metrics = waveform_metrics(recording, extracted, pipeline.front_end)
            return RecordScore(
                recording.name, recording.subject, RatePairs(*np.empty((3, 0))), averaged=metrics
            )

        return in_threads(score, recordings)


@contextmanager
def _about(recording: Recording) -> Iterator[None]:
    try:
        yield
    except FpcgError as error:
        raise type(error)(f"{recording.name}: {error}") from error


def scores_to_json(scores: Sequence[RecordScore]) -> str:
    """All that `fpcg compare` needs to pool these records with others."""

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray):
            return [None if np.isnan(number) else number for number in value.round(4).tolist()]
        return value.item() if isinstance(value, np.generic) else vars(value)

    return json.dumps(scores, default=plain, separators=(",", ":"))


def scores_from_json(text: str) -> list[RecordScore]:
    return [
        replace(
            RecordScore(**row),
            rates=RatePairs(**{name: np.array(values, dtype=float) for name, values in row["rates"].items()}),
            beats=row["beats"] and BeatScore(**row["beats"]),
        )
        for row in json.loads(text)
    ]
