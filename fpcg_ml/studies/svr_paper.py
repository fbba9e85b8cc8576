"""The experiments of Wei et al., Sensors 21, 193 (2021) on simulated sounds: denoisers and rates."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from fpcg_ml.metrics.scoring import pair_rates
from fpcg_ml.metrics.signal import snr_db
from fpcg_ml.recording import Truth
from fpcg_ml.simulate import noise, sounds
from fpcg_ml.simulate.rhythms import fetal_rhythm
from fpcg_ml.stages import RATE_HZ, Beats, Rates, Signals, process_whole
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.studies.tuning import build_stages, check_counts, describe, tune

_DENOISERS = ("emd", "line_enhancer", "wavelet", "svr", "bandpass")
_NOISES = (("white", 10), ("white", 0), ("body", 5))
_ESTIMATORS = ("direct", "count", "auto_weight", "exponential", "interval")
_FAULT_PERCENTS = (0, 5, 10, 20)
_RHYTHM_S = 300.0
_PEAK_JITTER_S = 0.005
_LOST_POINT_BPM = 10.0
_SETTLED = slice(2 * RATE_HZ, None)


class _Sound(NamedTuple):
    clean: np.ndarray
    noisy: np.ndarray


class _Peaks(NamedTuple):
    truth: Truth
    detected: Beats


def run(
    subjects: int = 10, validation_subjects: int = 4, duration_s: int = 8, trials: int = 20, seed: int = 0
) -> StudyResult:
    """Score each method on `subjects`: as shipped, and tuned on `validation_subjects` others."""
    check_counts(1, subjects=subjects, validation_subjects=validation_subjects, trials=trials)
    check_counts(4, duration_s=duration_s)
    check_counts(0, seed=seed)
    validation = [(seed, 0, index) for index in range(validation_subjects)]
    test = [(seed, 1, index) for index in range(subjects)]
    denoisers = _compare_denoisers(validation, test, duration_s, trials, seed)
    rates = _compare_estimators(validation, test, trials, seed)
    return StudyResult(
        denoisers.metrics | rates.metrics, denoisers.tables | rates.tables, denoisers.figures | rates.figures
    )


def _sound(seed: tuple[int, ...], duration_s: int, colour: str, input_db: float) -> _Sound:
    rng, samples = np.random.default_rng(seed), duration_s * RATE_HZ
    heart, rhythm = sounds.draw_fetal_heart(rng, rng.uniform(32, 41)), fetal_rhythm(rng, duration_s)
    clean = noise.unit_rms(sounds.render_heart(rng, heart, rhythm.beats_s, samples, RATE_HZ))
    added = rng.standard_normal(samples) if colour == "white" else noise.background(rng, samples, RATE_HZ)
    return _Sound(clean, clean + 10 ** (-input_db / 20) * added)


def _denoised(sound: _Sound, stages: list[Any]) -> np.ndarray:
    signals = Signals.of(sound.noisy)
    return process_whole(stages[0], signals).abdominal[0]


def _mean_snr_db(cases: list[_Sound], stages: list[Any]) -> float:
    return float(np.mean([snr_db(case.clean[_SETTLED], _denoised(case, stages)[_SETTLED]) for case in cases]))


def _compare_denoisers(
    validation: list[Any], test: list[Any], duration_s: int, trials: int, seed: int
) -> StudyResult:
    rows: dict[str, dict[str, Any]] = {name: {"output SNR (dB)": name} for name in _DENOISERS}
    metrics, tuned, waves = {}, [], {}
    example = _sound(test[0], duration_s, *_NOISES[0])
    rounds = list(itertools.product(_NOISES, _DENOISERS))
    for (colour, input_db), name in tqdm(rounds, desc="denoisers", leave=False, disable=None):
        method, condition = [f"model/{name}"], f"{colour} {input_db} dB"
        tuning, scored = (
            [_sound(s, duration_s, colour, input_db) for s in part] for part in (validation, test)
        )
        best = tune(method, partial(_mean_snr_db, tuning), trials, seed)
        tuned.append({"noise": condition, "settings": describe(best)})
        for label, settings in (("shipped", {}), ("tuned", best)):
            output_db = _mean_snr_db(scored, build_stages(method, settings))
            rows[name][f"{condition}, {label}"] = output_db
            metrics[f"test/{name}/{colour}_{input_db}db/{label}/snr_out"] = output_db
        if name not in waves:
            waves[name] = _denoised(example, build_stages(method, best))
    tables = {"denoisers": list(rows.values()), "tuned_denoisers": tuned}
    return StudyResult(metrics, tables, {"denoisers": _wave_figure(example, waves)})


def _peaks(seed: tuple[int, ...], fault_percent: float) -> _Peaks:
    """Half normal and half pathological; `fault_percent` of the beats are missed, and as many are added."""
    rng = np.random.default_rng(seed)
    true_s = fetal_rhythm(rng, _RHYTHM_S, "normal+pathological").beats_s
    kept_s = true_s[rng.random(len(true_s)) >= fault_percent / 100]
    extra_s = rng.uniform(0, _RHYTHM_S, len(true_s) - len(kept_s))
    found_s = np.sort(np.concatenate([kept_s + rng.normal(0, _PEAK_JITTER_S, len(kept_s)), extra_s]))
    return _Peaks(Truth(beats_s=true_s), Beats(_RHYTHM_S, found_s, np.ones(len(found_s))))


def _trace(peaks: _Peaks, stages: list[Any]) -> Rates:
    return stages[0].process(stages[0].start(), peaks.detected, final=True)


def _errors_bpm(cases: list[_Peaks], stages: list[Any]) -> np.ndarray:
    """The absolute error at every point, NaN where no rate was shown."""
    pairs = [pair_rates(case.truth, _trace(case, stages)) for case in cases]
    return np.abs(np.concatenate([pair.reference_bpm - pair.estimate_bpm for pair in pairs]))


def _rate_score(cases: list[_Peaks], stages: list[Any]) -> float:
    # Without a price for a lost point, the search would learn to show nothing.
    return -float(np.nan_to_num(_errors_bpm(cases, stages), nan=_LOST_POINT_BPM).mean())


def _compare_estimators(validation: list[Any], test: list[Any], trials: int, seed: int) -> StudyResult:
    tuning = [_peaks(s, _FAULT_PERCENTS[(index + 2) % 4]) for index, s in enumerate(validation)]
    scored = {percent: [_peaks(s, percent) for s in test] for percent in _FAULT_PERCENTS}
    rows = []
    metrics: dict[str, float] = {}
    for name in tqdm(_ESTIMATORS, desc="rate estimators", leave=False, disable=None):
        method = [f"rate/{name}"]
        best = tune(method, partial(_rate_score, tuning), trials, seed)
        choices: list[tuple[str, dict[str, Any]]] = [("shipped", {}), ("tuned", best)]
        for label, settings in choices if best else choices[:1]:
            row: dict[str, Any] = {"error in bpm (coverage)": f"{name}, {label}"}
            for percent, cases in scored.items():
                errors = _errors_bpm(cases, build_stages(method, settings))
                error, coverage = float(np.nanmean(errors)), 100 * float(np.isfinite(errors).mean())
                row[f"{percent} % faults"] = f"{error:.2f} ({coverage:.1f} %)"
                prefix = f"test/{name}/faults_{percent}/{label}"
                metrics |= {f"{prefix}/fhr_mae": error, f"{prefix}/coverage": coverage}
            rows.append(row | {"settings": describe(settings)})
    return StudyResult(metrics, {"rate_estimators": rows}, {"rate_estimators": _trace_figure(scored[10][0])})


def _wave_figure(sound: _Sound, waves: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(10, 9), layout="constrained")
    time_s = np.arange(3 * RATE_HZ, 4 * RATE_HZ) / RATE_HZ
    shown = slice(3 * RATE_HZ, 4 * RATE_HZ)
    panels = figure.subplots(len(waves) + 1, sharex=True, sharey=True)
    for axes, (name, wave) in zip(panels, ({"input": sound.noisy} | waves).items(), strict=True):
        axes.plot(time_s, sound.clean[shown], color="tab:orange", linewidth=2)
        axes.plot(time_s, wave[shown], linewidth=0.8)
        axes.set_title(f"{name}: {snr_db(sound.clean[_SETTLED], wave[_SETTLED]):.1f} dB", loc="left")
    panels[-1].set_xlabel("time (s)")
    figure.suptitle("Tuned denoisers (blue) and the clean simulated sound (orange)")
    return figure


def _trace_figure(peaks: _Peaks) -> Figure:
    figure = Figure(figsize=(10, 9), layout="constrained")
    panels = figure.subplots(len(_ESTIMATORS), sharex=True, sharey=True)
    for axes, name in zip(panels, _ESTIMATORS, strict=True):
        pairs = pair_rates(peaks.truth, _trace(peaks, build_stages([f"rate/{name}"])))
        axes.plot(pairs.time_s, pairs.reference_bpm, color="tab:orange", linewidth=2)
        axes.plot(pairs.time_s, pairs.estimate_bpm, linewidth=0.8)
        axes.set_ylabel("bpm")
        axes.set_title(name, loc="left")
    panels[-1].set_xlabel("time (s)")
    figure.suptitle("Shipped estimators (blue) and the true rate (orange), with 10 % missed and extra peaks")
    return figure
