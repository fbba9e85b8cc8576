"""The four-channel piezo paper's experiments, on simulated sounds: the lag sweep, and the subjects' rates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from tqdm import tqdm

from fpcg_ml.baselines.bss import MultiLagSeparator
from fpcg_ml.catalog import instantiate
from fpcg_ml.metrics.agreement import bland_altman, spearman
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.metrics.beats import BeatScore, score_beats
from fpcg_ml.metrics.scoring import RecordScore, score_output, summarize
from fpcg_ml.metrics.signal import sdr_db
from fpcg_ml.recording import Recording, Truth
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.simulate import noise, simulate_pcg, sounds
from fpcg_ml.simulate.rhythms import fetal_rhythm, maternal_rhythm
from fpcg_ml.stages import RATE_HZ, Detector, Signals, process_whole
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.studies.tuning import build_stages, check_counts, describe, tune

_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 50, 60, 80, 100)
_MIXING_S = 10
_WORST_CONDITION = 30
_PAPER_CHAIN = ("model/bss", "model/wtst", "detector/piezo_peaks")
# The paper gives no settings for WTST-NST; three standard deviations is the usual untuned choice.
_UNTUNED = {"wtst.wavelet": "db4", "wtst.levels": 6, "wtst.factor": 3.0}
_METHODS = {
    "none": ("model/none",),
    "pca": ("model/pca",),
    "bss": ("model/bss",),
    "sobi": ("model/sobi",),
    "fastica": ("model/fastica",),
    "bursts": ("model/bursts",),
    "bss_wtst": _PAPER_CHAIN[:2],
    "bss_peaks": _PAPER_CHAIN[::2],
    "paper_tuned": _PAPER_CHAIN,
}
_PLOTTED = {"paper": "the paper's chain", "paper_tuned": "the paper's chain, tuned", "bursts": "bursts"}


def run(
    mixings: int = 50,
    subjects: int = 20,
    validation_subjects: int = 6,
    duration_s: float = 60.0,
    trials: int = 20,
    seed: int = 0,
) -> StudyResult:
    """Sweep the lags over `mixings`; tune each method on validation women, and score it on `subjects`."""
    check_counts(3, subjects=subjects)
    check_counts(1, mixings=mixings, validation_subjects=validation_subjects, trials=trials)
    check_counts(0, seed=seed)
    errors = np.array([_mixing_errors(np.random.default_rng([seed, index])) for index in range(mixings)])
    first = seed * (subjects + validation_subjects)
    validation = [
        _conditioned(_subject(first + index, duration_s / 2)) for index in range(validation_subjects)
    ]
    test = [_subject(first + validation_subjects + index, duration_s) for index in range(subjects)]

    chosen: dict[str, tuple[Sequence[str], dict[str, Any]]] = {"paper": (_PAPER_CHAIN, _UNTUNED)}
    for name, method in tqdm(_METHODS.items(), desc="tuning", leave=False, disable=None):
        chosen[name] = (method, tune(method, partial(_validation_score, validation), trials, seed))
    rows, mean_rates = [], {}
    metrics: dict[str, float] = {}
    for name, (method, settings) in tqdm(chosen.items(), desc="testing", leave=False, disable=None):
        stages = build_stages(method, settings)
        scores = [score_output(recording, _output(recording, stages)) for recording in test]
        mean_rates[name] = np.array([_mean_rates(score) for score in scores]).T
        pooled = summarize(scores)
        figures: dict[str, float] = {
            key: pooled[key] for key in ("sdr", "f1", "fhr_mae", "coverage") if key in pooled
        }
        figures |= _agreement(*mean_rates[name])
        metrics |= {f"test/{name}/{key}": value for key, value in figures.items()}
        rows.append({"method": name} | figures)
    medians = np.median(errors, axis=0)
    metrics["test/best_lags"] = float(_LAGS[medians.argmin()])
    tables: dict[str, list[dict[str, Any]]] = {
        "lag_sweep": [
            {"lags": lags, "median error": median, "90th percentile": high}
            for lags, median, high in zip(_LAGS, medians, np.percentile(errors, 90, axis=0), strict=True)
        ],
        "methods": rows,
        "tuned_settings": [{"method": name, "settings": describe(s)} for name, (_, s) in chosen.items() if s],
    }
    plots = {"lag_sweep": _sweep_figure(errors), "mean_rates": _agreement_figure(mean_rates)}
    return StudyResult(metrics, tables, plots)


def _mixing_errors(rng: np.random.Generator) -> list[float]:
    """For each of `_LAGS`, the 2-norm of the error of the mixing matrix, with columns of unit length."""
    samples = _MIXING_S * RATE_HZ
    hearts = (
        (sounds.draw_maternal_heart(rng), maternal_rhythm(rng, _MIXING_S)),
        (sounds.draw_fetal_heart(rng), fetal_rhythm(rng, _MIXING_S)),
    )
    sources = [sounds.render_heart(rng, heart, rhythm.beats_s, samples, RATE_HZ) for heart, rhythm in hearts]
    sources.append(noise.breathing(rng, samples, RATE_HZ, rng.uniform(12, 22)))
    mixing = np.abs(rng.standard_normal((3, 3)))
    while np.linalg.cond(mixing) > _WORST_CONDITION:
        mixing = np.abs(rng.standard_normal((3, 3)))
    mixed = mixing @ np.array([noise.unit_rms(source - source.mean()) for source in sources])
    true = mixing / np.linalg.norm(mixing, axis=0)
    errors = []
    for lags in _LAGS:
        found = np.linalg.inv(MultiLagSeparator(lags=lags).unmixing(mixed))
        found /= np.linalg.norm(found, axis=0)
        found = found[:, linear_sum_assignment(np.abs(true.T @ found), maximize=True)[1]]
        errors.append(float(np.linalg.norm(found * np.sign((found * true).sum(axis=0)) - true, 2)))
    return errors


def _subject(seed: int, duration_s: float) -> Recording:
    """A woman past week 34, as in the paper. One in four has a loose sensor."""
    return simulate_pcg(
        seed, duration_s, -6.0, week=35 + seed % 6, sensor="piezo", loose_sensor=seed % 4 == 3
    )


def _output(recording: Recording, stages: list[Any]) -> Output:
    detector = stages[-1] if isinstance(stages[-1], Detector) else None
    pipeline = build_pipeline(recording.layout, [s for s in stages if s is not detector], detector)
    return replace(pipeline, maternal=None).run(recording)


def _conditioned(recording: Recording) -> tuple[Truth, Signals]:
    """No trial changes the front end, so it runs once."""
    return recording.truth, condition(recording, instantiate("sensor", "piezo"))


def _validation_score(cases: list[tuple[Truth, Signals]], stages: list[Any]) -> float:
    """F1 for a chain that ends in its own detector, and SDR for the others."""
    pairs: list[Any] = cases
    for stage in stages:
        pairs = [(truth, process_whole(stage, given)) for truth, given in pairs]
    if isinstance(stages[-1], Detector):
        return sum((score_beats(truth.beats_s, beats.time_s) for truth, beats in pairs), BeatScore()).f1
    return float(np.mean([sdr_db(truth.fetal, signals.abdominal[0]) for truth, signals in pairs]))


def _mean_rates(score: RecordScore) -> tuple[float, float]:
    """The true mean over the whole record, as a CTG would give it, and the mean of what was shown."""
    shown = score.rates.estimate_bpm[np.isfinite(score.rates.estimate_bpm)]
    return float(score.rates.reference_bpm.mean()), float(shown.mean()) if len(shown) else np.nan


def _agreement(true_bpm: np.ndarray, shown_bpm: np.ndarray) -> dict[str, float]:
    figures: dict[str, float] = {"subjects_with_rate": int(np.isfinite(shown_bpm).sum())}
    if (rho := spearman(true_bpm, shown_bpm)) is None:
        return figures
    limits = bland_altman(true_bpm, shown_bpm)
    return figures | {
        "ba_bias": limits.bias,
        "ba_loa_low": limits.loa_low,
        "ba_loa_high": limits.loa_high,
        "spearman": rho,
    }


def _sweep_figure(errors: np.ndarray) -> Figure:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.axvspan(6, 60, color="0.92", label="the paper's good range")
    axes.fill_between(
        _LAGS, *np.percentile(errors, (10, 90), axis=0), alpha=0.25, label="10th-90th percentile"
    )
    axes.plot(_LAGS, np.median(errors, axis=0), "o-", label="median")
    axes.set(xscale="log", yscale="log", xlabel="lags summed, k (ms)", ylabel="error of the mixing matrix")
    axes.set_title(f"{len(errors)} random mixings of simulated sources")
    axes.legend(frameon=False)
    return figure


def _agreement_figure(mean_rates: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(12, 7), layout="constrained")
    for (upper, lower), (name, title) in zip(figure.subplots(2, 3).T, _PLOTTED.items(), strict=True):
        true_bpm, shown_bpm = mean_rates[name]
        figures = _agreement(true_bpm, shown_bpm)
        upper.plot((true_bpm + shown_bpm) / 2, true_bpm - shown_bpm, "o")
        upper.set(title=title, xlabel="mean of the two (bpm)", ylabel="true - estimated mean rate (bpm)")
        lower.plot(true_bpm, shown_bpm, "o")
        lower.axline((140, 140), slope=1, color="black", linewidth=1)
        lower.set(xlabel="true mean rate (bpm)", ylabel="estimated mean rate (bpm)")
        if "spearman" in figures:
            lower.set_title(f"Spearman {figures['spearman']:.3f}")
            for key, style in (("ba_bias", "-"), ("ba_loa_low", "--"), ("ba_loa_high", "--")):
                upper.axhline(figures[key], color="black", linestyle=style, linewidth=1)
    return figure
