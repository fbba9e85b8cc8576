"""The extractors' output from the cache, so that a sweep over detectors or rates computes it once."""

import json
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fpcg_ml.metrics.alignment import condition
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.lead_in import ExtractorStream
from fpcg_ml.runtime.pipeline import Pipeline
from fpcg_ml.stages import Extractor, Notice, Signals
from fpcg_ml.tracking.cache import Arrays, cached_arrays, digest


@dataclass(frozen=True)
class _Replay(Extractor):
    """Answers each chunk with as many samples of `output`."""

    output: Signals

    @property
    def lead_in_s(self) -> float:
        return 0.0

    def start(self, empty: Signals) -> list[int]:
        return [0]

    def process(self, state: list[int], chunk: Signals, final: bool = False) -> Signals:
        state[0] += len(chunk)
        part = self.output[state[0] - len(chunk) : state[0]]
        return replace(part, notices=self.output.notices) if final else part


def replaying(pipeline: Pipeline, recording: Recording, folder: Path, key: str) -> tuple[Pipeline, float]:
    """A pipeline that gives the same for this recording, and the CPU seconds that its extractors took."""

    def compute() -> Arrays:
        signals, notices = condition(recording, pipeline.front_end)[:], []
        started_s = time.thread_time()
        for stage in pipeline.extractors:
            signals = ExtractorStream(stage, signals[:0], pipeline.is_offline).process(signals, final=True)
            notices += [vars(notice) for notice in signals.notices]
            signals = signals[:]
        arrays = {name: x for name, x in vars(signals).items() if isinstance(x, np.ndarray)}
        return arrays | {
            "about": np.array(json.dumps([time.thread_time() - started_s, notices], default=float))
        }

    arrays = cached_arrays(
        folder, digest(key, pipeline.front_end, pipeline.extractors, pipeline.is_offline), compute
    )
    cpu_s, notices = json.loads(str(arrays.pop("about")))
    output = Signals(**arrays, notices=tuple(Notice(**notice) for notice in notices))
    return replace(pipeline, extractors=(_Replay(output),)), cpu_s
