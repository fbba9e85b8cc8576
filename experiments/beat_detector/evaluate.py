"""Scores detectors on real recordings, each with the detector that never saw that woman."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.signal.windows import tukey

from experiments.beat_detector.real import RealSound
from fpcg_ml.metrics.beats import BeatScore, score_beats
from fpcg_ml.metrics.scoring import pair_rates
from fpcg_ml.metrics.statistics import bootstrap_interval
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.simulate.respace import at_rate
from fpcg_ml.simulate.sounds import overlap_add
from fpcg_ml.stages import RATE_HZ, Detector

ByFold = Callable[[int], Detector]
_MONO = Layout(RATE_HZ, ("abdomen",), (0,))


def _run(detector: Detector, recording: Recording, model: str = "none") -> Output:
    return build_pipeline(recording.layout, model, detector).run(recording)


def _mono(signal: np.ndarray, beats_s: np.ndarray | None = None) -> Recording:
    return Recording(signal[None], _MONO, truth=Truth(beats_s=beats_s))


def _shown(output: Output) -> float:
    return 100 * float(np.isfinite(output.rates.bpm).mean())


def _errors(truth: Truth, output: Output) -> np.ndarray:
    """(points,): absolute rate errors, NaN where no rate was shown."""
    pairs = pair_rates(truth, output.rates)
    return np.abs(pairs.reference_bpm - pairs.estimate_bpm)


def _error_and_coverage(errors: np.ndarray) -> str:
    shown = errors[np.isfinite(errors)]
    return f"{shown.mean():.1f} at {100 * len(shown) / len(errors):.0f} %" if len(shown) else "none shown"


def _with_interval(value: float, by_woman: list[float]) -> str:
    interval = bootstrap_interval(by_woman)
    return f"{value:.1f}" + (f" [{interval[0]:.1f}, {interval[1]:.1f}]" if interval else "")


def _warped(sounds: list[RealSound], bpm: float) -> Iterator[tuple[int, Recording]]:
    """Each labelled minute, gliding from 140 to `bpm` between 10 and 25 s and staying there."""
    for sound in sounds:
        if sound.kind == "fpcgdb":
            glide = [0, 10, 25, 60], [140, 140, bpm, bpm]
            yield sound.fold, _mono(*at_rate(sound.signal, RATE_HZ, sound.recording.truth.beats_s, *glide))


def scores(detector_for: ByFold, sounds: list[RealSound]) -> dict[str, Any]:
    """One column of the results table."""
    outputs = [
        (sound, _run(detector_for(sound.fold), sound.recording)) for sound in sounds if sound.kind != "clip"
    ]
    labelled = [(sound.recording.truth, output) for sound, output in outputs if sound.kind == "fpcgdb"]
    column = {}
    for tolerance_ms in (50, 30):
        each = [
            score_beats(t.beats_s, o.beats.time_s, tolerance_ms / 1000, t.labelled_s) for t, o in labelled
        ]
        column[f"fpcgdb S1 F1 at {tolerance_ms} ms, %"] = _with_interval(
            sum(each, BeatScore()).f1, [s.f1 for s in each]
        )
    column["fpcgdb coverage of the whole records, %"] = f"{np.mean([_shown(o) for _, o in labelled]):.0f}"

    ctg = [_errors(s.recording.truth, o) for s, o in outputs if s.recording.truth.ctg is not None]
    column["sufhsdb error against CTG, bpm"] = _error_and_coverage(np.concatenate(ctg))
    references = [s.recording.truth for s, _ in outputs if s.recording.truth.ctg is not None]
    constant = np.abs(np.concatenate([truth.ctg[:, 2] for truth in references]) - 140)
    column["always 140 bpm, on the same windows"] = f"{constant[np.isfinite(np.concatenate(ctg))].mean():.1f}"
    by_woman = [float(np.nanmean(errors)) for errors in ctg if np.isfinite(errors).any()]
    column["sufhsdb error, mean of the women"] = _with_interval(float(np.mean(by_woman)), by_woman)

    mothers = [_shown(output) for sound, output in outputs if sound.kind == "mother"]
    column["mother alone: rate shown, %"] = _with_interval(float(np.mean(mothers)), mothers)
    column["the worst mother, %"] = f"{max(mothers):.1f}"
    rng, samples = np.random.default_rng(1), 300 * RATE_HZ
    noises = (
        rng.standard_normal(samples),
        noise.background(rng, samples, RATE_HZ),
        noise.bursts(rng, samples, RATE_HZ, 120),
    )
    column["noise: rate shown, %"] = (
        f"{np.mean([_shown(_run(detector_for(0), _mono(x))) for x in noises]):.1f}"
    )

    for bpm in (60, 200):
        errors = [_errors(r.truth, _run(detector_for(fold), r)) for fold, r in _warped(sounds, bpm)]
        column[f"real beats warped to {bpm} bpm: error"] = _error_and_coverage(np.concatenate(errors))
    for name, settings in {
        "variable decelerations": {"rhythm": "variable"},
        "60 bpm": {"baseline_bpm": 60},
        "200 bpm": {"baseline_bpm": 200},
    }.items():
        recordings = [
            simulate_pcg(seed=900 + seed, duration_s=180, snr_db=-5, **settings) for seed in range(6)
        ]
        errors = [_errors(r.truth, _run(detector_for(0), r, "nlms")) for r in recordings]
        column[f"simulated {name} after NLMS: error"] = _error_and_coverage(np.concatenate(errors))
    return column


def _ctg_by_quality(detector_for: ByFold, sounds: list[RealSound]) -> np.ndarray:
    """(windows, 2): the error of each CTG window and that of 140 bpm, best quality first, with no gate."""
    rows = []
    for sound in sounds:
        if sound.recording.truth.ctg is not None:
            rates = _run(replace(detector_for(sound.fold), min_quality=0.0), sound.recording).rates
            for start_s, end_s, bpm in sound.recording.truth.ctg:
                inside = (rates.time_s >= start_s) & (rates.time_s < end_s)
                weights = rates.quality[inside] + 1e-9
                estimate = np.average(np.nan_to_num(rates.bpm[inside], nan=140), weights=weights)
                rows.append((weights.mean(), abs(estimate - bpm), abs(140 - bpm)))
    return np.array(sorted(rows, reverse=True))[:, 1:]


def _quality_and_error(detector_for: ByFold, sounds: list[RealSound]) -> tuple[np.ndarray, np.ndarray]:
    """Rate points of the labelled minutes, drowned more and more in the real noise of the same fold."""
    rng, qualities, errors = np.random.default_rng(2), [], []
    for sound in (sound for sound in sounds if sound.kind == "fpcgdb"):
        beats_s = sound.recording.truth.beats_s
        start_s = int(beats_s[0])
        minute = noise.unit_rms(sound.signal[start_s * RATE_HZ :][: 60 * RATE_HZ])
        for gain in np.geomspace(0.3, 4, 16):
            pieces = sound.signal[rng.integers(len(sound.signal) - 400, size=200)[:, None] + np.arange(400)]
            drowned = minute + gain * noise.unit_rms(
                overlap_add(pieces * tukey(400), np.arange(200) * 300, len(minute))
            )
            rates = _run(replace(detector_for(sound.fold), min_quality=0.0), _mono(drowned)).rates
            true_bpm = np.interp(
                rates.time_s, (beats_s[3:] + beats_s[:-3]) / 2 - start_s, 180 / (beats_s[3:] - beats_s[:-3])
            )
            shown = np.isfinite(rates.bpm)
            qualities.append(rates.quality[shown])
            errors.append(np.abs(rates.bpm - true_bpm)[shown])
    return np.concatenate(qualities), np.concatenate(errors)


def plot(detectors: dict[str, ByFold], sounds: list[RealSound], path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    coverage, calibration = figure.subplots(1, 2)
    calibration.plot([0, 100], [0, 100], ":", color="grey", label="calibrated")
    for name, detector_for in detectors.items():
        errors = _ctg_by_quality(detector_for, sounds)
        windows = np.arange(1, len(errors) + 1)
        coverage.plot(100 * windows / len(errors), np.cumsum(errors[:, 0]) / windows, label=name)
        quality, error = _quality_and_error(detector_for, sounds)
        bins = [np.minimum(quality * 10, 9).astype(int) == index for index in range(10)]
        points = [(quality[each].mean(), (error[each] <= 5).mean()) for each in bins if each.sum() > 30]
        calibration.plot(*(100 * np.array(points).T), "o-", label=name)
    coverage.plot(
        100 * windows / len(errors),
        np.cumsum(errors[:, 1]) / windows,
        ":",
        color="grey",
        label="always 140 bpm",
    )
    coverage.set(
        title="sufhsdb against CTG (real)",
        xlabel="10 s windows kept, best quality first (%)",
        ylabel="mean error (bpm)",
        ylim=(0, 14),
    )
    calibration.set(
        title="fpcgdb minutes in added real noise (mixed)",
        xlabel="quality (%)",
        ylabel="rates within 5 bpm (%)",
    )
    coverage.legend()
    calibration.legend()
    figure.savefig(path, dpi=110)
