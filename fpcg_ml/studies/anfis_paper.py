"""Tables 1 and 3 of Martinek et al., doi:10.5772/64068, on our simulator, with every method tuned."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from fpcg_ml.catalog import build_extractors, instantiate, load_config
from fpcg_ml.errors import DivergenceError
from fpcg_ml.metrics.alignment import clean_fetal, condition
from fpcg_ml.metrics.scoring import RecordScore, score_output, summarize
from fpcg_ml.metrics.signal import snr_db
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate.ecg import PAPER_SNR_DB, simulate_ecg
from fpcg_ml.stages import Extractor, Signals, process_whole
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
_LINEAR_FACTOR = 4
"""The linear filters get more trials for their many settings, and more women to show where they diverge."""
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
        front_end = instantiate("sensor", "ecg")
        signals = condition(recording, front_end)
        return cls(recording, signals, np.asarray(clean_fetal(recording, front_end, signals)))

    def snr_out(self, stages: Sequence[Extractor]) -> float:
        signals = self.signals
        try:
            for stage in stages:
                signals = process_whole(stage, signals)
        except DivergenceError:
            return _DIVERGED_DB
        return snr_db(self.fetal, signals.abdominal[0])

    def cpu_s(self, stages: Sequence[Extractor]) -> float:
        started_s = time.process_time()
        self.snr_out(stages)
        return time.process_time() - started_s

    def score(self, stages: Sequence[Extractor]) -> RecordScore:
        return score_output(
            self.recording, build_pipeline(self.recording.layout, list(stages)).run(self.recording)
        )


def _cases(first_seed: int, subjects: int, duration_s: float, nonlinearity: float) -> list[list[_Case]]:
    """For each of the paper's SNRs, `subjects` women of its own."""
    return [
        [
            _Case.simulated(first_seed + 4 * woman + level, duration_s, input_db, nonlinearity)
            for woman in range(subjects)
        ]
        for level, input_db in enumerate(PAPER_SNR_DB)
    ]


def _tuned(
    name: str, fixed: Mapping[str, Any], validation: Sequence[Sequence[_Case]], trials: int, seed: int
) -> tuple[list[Extractor], str]:
    """The model's stages with the best settings but for the `fixed` ones, and those settings in words."""
    before = build_extractors(name)[:-1]
    if name.startswith("anfis") and name != "anfis":  # the presets differ in nothing else, and share a space
        name, fixed = "anfis1", {"functions": load_config("model", name)["functions"]}
    method = [f"model/{name}"]

    def whole(stages: Sequence[Any]) -> list[Extractor]:
        return [*before, replace(stages[0], **fixed)]

    factor = _LINEAR_FACTOR if name in _LINEAR else 1
    cases, trials = [case for level in validation for case in level[:factor]], factor * trials
    best = tune(method, lambda stages: sum(case.snr_out(whole(stages)) for case in cases), trials, seed)
    settings = {key.partition(".")[2]: value for key, value in best.items()} | dict(fixed)
    return whole(build_stages(method, best)), describe(settings)


def run(
    models: Sequence[str] = (*PAPER_IMPROVEMENT_DB, "anfis", "template"),
    subjects: int = 2,
    duration_s: float = 180.0,
    validation_s: float = 20.0,
    trials: int = 10,
    nonlinearity: float = 1.0,
    seed: int = 0,
) -> StudyResult:
    """Tune each model on validation women at each SNR, and test it on `subjects` others at each.

    The linear filters run twice: with the paper's 32 taps, and with taps and delay searched too.
    """
    check_counts(1, subjects=subjects, trials=trials)
    first_seed = 1000 * seed
    validation = _cases(first_seed + _FIRST_VALIDATION_SEED, _LINEAR_FACTOR, validation_s, nonlinearity)
    levels = _cases(first_seed, subjects, duration_s, nonlinearity)
    methods = [(f"{name}_32_taps", name, _PAPER_FILTER) for name in models if name in _LINEAR]
    methods += [(name, name, {}) for name in models]
    metrics: dict[str, float] = {}
    summary: list[dict[str, Any]] = []
    details, chosen = [], []
    for label, name, fixed in tqdm(methods, "methods", disable=None):
        stages, settings = _tuned(name, fixed, validation, trials, seed)
        chosen.append({"method": label, "settings": settings})
        try:
            scores = [[case.score(stages) for case in level] for level in levels]
        except DivergenceError as error:
            summary.append({"method": label, "note": str(error)})
            continue
        results = [_picked(level, "snr_in", "snr_out", "snr_improvement", "rmse") for level in scores]
        in_paper = PAPER_IMPROVEMENT_DB.get(name) if fixed or name not in _LINEAR else None
        for number, result in enumerate(results):
            details.append({"method": label} | result | {"paper improvement": in_paper and in_paper[number]})
        pooled = [score for level in scores for score in level]
        overall = _picked(pooled, "snr_improvement", "f1", "t_qrs_error") | {
            # T/QRS has no error where it has no reading, so the share of records with one stands beside it.
            "t_qrs_read": 100 * float(np.mean(["t_qrs_error" in score.averaged for score in pooled])),
            "cpu_s": levels[0][0].cpu_s(stages),
        }
        gains = dict(zip(_level_names(), (result["snr_improvement"] for result in results), strict=True))
        summary.append({"method": label} | gains | overall)
        metrics |= {f"test/{label}/{key}": value for key, value in overall.items()}
    tables = {"settings": chosen, "tables_1_and_3": details, "snr_improvement": summary}
    return StudyResult(metrics, tables, {"snr_improvement": _plot(summary)})


def _level_names() -> list[str]:
    return [f"at {input_db:.0f} dB" for input_db in PAPER_SNR_DB]


def _picked(scores: Sequence[RecordScore], *names: str) -> dict[str, float]:
    metrics = summarize(scores)
    return {name: metrics[name] for name in names if name in metrics}


def _plot(summary: Sequence[Mapping[str, Any]]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.5 + 0.3 * len(summary)), layout="constrained")
    axes, labels = figure.add_subplot(), [row["method"] for row in summary]
    for level in _level_names():
        axes.plot([row.get(level, np.nan) for row in summary], labels, "o", label=level)
    axes.set(xlabel="SNR improvement (dB), simulated")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure
