"""Scoring the pipeline that ships on whole recordings, and the files that keep the scores."""

import json
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.metrics.beats import BeatScore
from fpcg_ml.metrics.scoring import RatePairs, RecordScore, score_output, waveform_metrics
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.pipeline import Output, Pipeline

_WARM_UP_S = 4.0


@dataclass(frozen=True)
class Evaluated:
    recording: Recording
    output: Output
    score: RecordScore
    cpu_s: float


def evaluate(pipeline: Pipeline, recordings: Sequence[Recording], tolerance_s: float) -> Iterator[Evaluated]:
    """Each recording in turn. Loading and compiling kernels is kept out of `cpu_s`."""
    for recording in recordings:
        try:
            if recording is recordings[0]:
                start = recording.signals[:, : round(_WARM_UP_S * recording.layout.fs)]
                pipeline.start(recording.layout).push(start)
            started_s = time.process_time()
            output = pipeline.run(recording)
            cpu_s = time.process_time() - started_s
        except FpcgError as error:
            raise type(error)(f"{recording.name}: {error}") from error
        yield Evaluated(
            recording, output, score_output(recording, output, pipeline.front_end, tolerance_s), cpu_s
        )


def score_waveform(pipeline: Pipeline, recording: Recording) -> RecordScore:
    """The waveform metrics alone, which spares the beat detectors: most of a classical pipeline's time."""
    extracted = condition(recording, pipeline.front_end, pipeline.extractors).abdominal[0]
    metrics = waveform_metrics(recording, extracted, pipeline.front_end)
    return RecordScore(recording.name, recording.subject, RatePairs(*np.empty((3, 0))), averaged=metrics)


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
