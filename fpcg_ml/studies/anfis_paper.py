"""Tables 1 and 3 of Martinek et al., doi:10.5772/64068, on our simulator, with every method tuned."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from fpcg_ml.catalog import build_extractors, build_stage, load_config
from fpcg_ml.errors import DivergenceError
from fpcg_ml.metrics.alignment import clean_fetal, condition
from fpcg_ml.metrics.scoring import score_output, summarize
from fpcg_ml.metrics.signal import rmse, snr_db
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate.ecg import PAPER_SNR_DB, simulate_ecg
from fpcg_ml.stages import Extractor, FrontEnd, Signals
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.studies.tuning import build_stages, check_counts, describe, tune

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPER_IMPROVEMENT_DB = {
    "lms": (4.81, 0.89, 6.52, 1.08),
    "nlms": (6.64, 4.94, 7.34, 3.78),
    "rls": (10.48, 7.41, 10.04, 7.53),
    "ftf": (9.80, 7.50, 9.47, 7.07),
    "anfis1": (8.42, 16.89, 13.94, 10.71),
    "anfis2": (12.91, 25.03, 19.19, 17.19),
    "anfis3": (14.97, 29.26, 25.29, 22.22),
    "anfis4": (15.70, 29.37, 25.30, 22.25),
    "anfis5": (15.70, 29.42, 25.30, 22.32),
}
"""At each of `PAPER_SNR_DB`, on the paper's own generator."""
_LINEAR = ("lms", "nlms", "rls", "ftf")
_PAPER_FILTER = {"taps": 32, "delay": 0}
_LINEAR_TRIALS_FACTOR = 4
"""The linear filters have more settings to search, and are cheap."""
_DIVERGED_DB = -100.0
_FIRST_VALIDATION_SEED = 500


@dataclass(frozen=True)
class _Case:
    """One abdominal lead and its chest lead, after the front end."""

    recording: Recording
    signals: Signals
    fetal: np.ndarray

    @classmethod
    def simulated(cls, seed: int, duration_s: float, input_db: float, nonlinearity: float) -> "_Case":
        recording = simulate_ecg(seed, duration_s, input_db, nonlinearity=nonlinearity)
        recording = replace(recording, layout=replace(recording.layout, abdominal=(2,), thoracic=(0,)))
        front_end = build_stage("sensor", "ecg", FrontEnd)
        signals = condition(recording, front_end)
        return cls(recording, signals, np.asarray(clean_fetal(recording, front_end, signals)))

    def measure(self, stages: Sequence[Extractor]) -> dict[str, float]:
        signals, started_s = self.signals, time.process_time()
        for stage in stages:
            signals = stage.process(stage.start(signals[:0]), signals, final=True)
        cpu_s = time.process_time() - started_s
        before, after = (snr_db(self.fetal, each.abdominal[0]) for each in (self.signals, signals))
        error = rmse(self.fetal, signals.abdominal[0])
        return {
            "snr_in": before,
            "snr_out": after,
            "snr_improvement": after - before,
            "rmse": error,
            "cpu_s": cpu_s,
        }


def _cases(first_seed: int, subjects: int, duration_s: float, nonlinearity: float) -> list[list[_Case]]:
    """For each of the paper's SNRs, `subjects` women of its own."""
    return [
        [
            _Case.simulated(first_seed + 4 * woman + level, duration_s, input_db, nonlinearity)
            for woman in range(subjects)
        ]
        for level, input_db in enumerate(PAPER_SNR_DB)
    ]


def _means(cases: Sequence[_Case], stages: Sequence[Extractor]) -> dict[str, float]:
    try:
        results = [case.measure(stages) for case in cases]
    except DivergenceError:
        return {"snr_improvement": _DIVERGED_DB}
    return {key: float(np.mean([result[key] for result in results])) for key in results[0]}


def _tuned(
    name: str, fixed: Mapping[str, Any], validation: Sequence[_Case], trials: int, seed: int
) -> tuple[list[Extractor], str]:
    """The model's stages with the best settings but for the `fixed` ones, and those settings in words."""
    before = build_extractors(name)[:-1]
    if name.startswith("anfis") and name != "anfis":  # the presets differ in nothing else, and share a space
        name, fixed = "anfis1", {"functions": load_config("model", name)["functions"]}
    method = [f"model/{name}"]

    def whole(stages: Sequence[Any]) -> list[Extractor]:
        return [*before, replace(stages[0], **fixed)]

    trials *= _LINEAR_TRIALS_FACTOR if name in _LINEAR else 1
    best = tune(method, lambda stages: _means(validation, whole(stages))["snr_improvement"], trials, seed)
    settings = {key.partition(".")[2]: value for key, value in best.items()} | dict(fixed)
    return whole(build_stages(method, best)), describe(settings)


def run(
    models: Sequence[str] = (*PAPER_IMPROVEMENT_DB, "anfis", "template"),
    subjects: int = 2,
    duration_s: float = 180.0,
    validation_s: float = 30.0,
    trials: int = 12,
    nonlinearity: float = 1.0,
    seed: int = 0,
) -> StudyResult:
    """Tune each model on four validation women, one at each SNR, and test it on `subjects` others at each.

    The linear filters run twice: with the paper's 32 taps, and with taps and delay searched too.
    """
    check_counts(1, subjects=subjects, trials=trials)
    first_seed = 1000 * seed
    validation = [
        level[0] for level in _cases(first_seed + _FIRST_VALIDATION_SEED, 1, validation_s, nonlinearity)
    ]
    levels = _cases(first_seed, subjects, duration_s, nonlinearity)
    methods = [(f"{name}_32_taps", name, _PAPER_FILTER) for name in models if name in _LINEAR]
    methods += [(name, name, {}) for name in models]
    metrics, details, summary, chosen = {}, [], [], []
    for label, name, fixed in tqdm(methods, "methods", disable=None):
        stages, settings = _tuned(name, fixed, validation, trials, seed)
        results = [_means(level, stages) for level in levels]
        in_paper = PAPER_IMPROVEMENT_DB.get(name) if fixed or name not in _LINEAR else None
        for number, result in enumerate(results):
            details.append({"method": label} | result | {"paper improvement": in_paper and in_paper[number]})
        gains = [result["snr_improvement"] for result in results]
        overall = {"snr_improvement": float(np.mean(gains))}
        if min(gains) > _DIVERGED_DB:
            overall["cpu_s"] = float(np.mean([result["cpu_s"] for result in results]))
            overall |= {} if fixed else _beat_metrics([case for level in levels for case in level], stages)
        summary.append({"method": label} | dict(zip(_level_names(), gains, strict=True)) | overall)
        metrics |= {f"test/{label}/{key}": value for key, value in overall.items()}
        chosen.append({"method": label, "settings": settings})
    tables = {"settings": chosen, "tables_1_and_3": details, "snr_improvement": summary}
    return StudyResult(metrics, tables, {"snr_improvement": _plot(summary)})


def _level_names() -> list[str]:
    return [f"at {input_db:.0f} dB" for input_db in PAPER_SNR_DB]


def _beat_metrics(cases: Sequence[_Case], stages: Sequence[Extractor]) -> dict[str, float]:
    """T/QRS has no error where it has no reading, so the share of records with one stands beside it."""
    recordings = [case.recording for case in cases]
    scores = [score_output(each, build_pipeline(each.layout, list(stages)).run(each)) for each in recordings]
    pooled = summarize(scores)
    read = 100 * float(np.mean(["t_qrs_error" in score.averaged for score in scores]))
    return {key: pooled[key] for key in ("f1", "t_qrs_error") if key in pooled} | {"t_qrs_read": read}


def _plot(summary: Sequence[Mapping[str, Any]]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.5 + 0.3 * len(summary)), layout="constrained")
    axes, labels = figure.add_subplot(), [row["method"] for row in summary]
    for level in _level_names():
        axes.plot([row[level] for row in summary], labels, "o", label=level)
    axes.set(xlabel="SNR improvement (dB), simulated", xlim=(0, None))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure
