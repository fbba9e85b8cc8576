"""Whether a sound detector's quality ranks its errors, and whether it is a probability."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from scipy.signal.windows import tukey

from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.rhythm.sound_detector import SoundDetector
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import noise
from fpcg_ml.simulate.remix import Donor
from fpcg_ml.simulate.sounds import overlap_add
from fpcg_ml.stages import RATE_HZ, Rates


def one_microphone(signal: np.ndarray, beats_s: np.ndarray | None = None, subject: str = "") -> Recording:
    layout = Layout(RATE_HZ, ("abdomen",), (0,))
    return Recording(signal[None], layout, subject=subject, truth=Truth(beats_s=beats_s))


def _rates(detector: SoundDetector, recording: Recording) -> Rates:
    """With no gate, so that every quality shows."""
    return build_pipeline(recording.layout, "none", replace(detector, min_quality=0.0)).run(recording).rates


def _ctg_by_quality(detector: SoundDetector, recordings: Sequence[Recording]) -> np.ndarray:
    """(windows, 2): the error of each CTG window and that of 140 bpm, best quality first, with no gate."""
    rows = []
    for recording in recordings:
        if recording.truth.ctg is not None:
            rates = _rates(detector, recording)
            for start_s, end_s, bpm in recording.truth.ctg:
                inside = (rates.time_s >= start_s) & (rates.time_s < end_s)
                weights = rates.quality[inside] + 1e-9
                estimate = np.average(np.nan_to_num(rates.bpm[inside], nan=140), weights=weights)
                rows.append((weights.mean(), abs(estimate - bpm), abs(140 - bpm)))
    return np.array(sorted(rows, reverse=True))[:, 1:]


def _quality_and_error(detector: SoundDetector, fetuses: Sequence[Donor]) -> tuple[np.ndarray, np.ndarray]:
    """Rate points of the labelled minutes, drowned more and more in shuffled sound of the same woman."""
    rng, qualities, errors = np.random.default_rng(2), [], []
    for fetus in fetuses:
        beats_s = np.asarray(fetus.beats_s)
        start_s = int(beats_s[0])
        minute = noise.unit_rms(fetus.sound[start_s * RATE_HZ :][: 60 * RATE_HZ])
        for gain in np.geomspace(0.3, 4, 16):
            pieces = fetus.sound[rng.integers(len(fetus.sound) - 400, size=200)[:, None] + np.arange(400)]
            drowned = minute + gain * noise.unit_rms(
                overlap_add(pieces * tukey(400), np.arange(200) * 300, len(minute))
            )
            rates = _rates(detector, one_microphone(drowned))
            true_bpm = np.interp(
                rates.time_s, (beats_s[3:] + beats_s[:-3]) / 2 - start_s, 180 / (beats_s[3:] - beats_s[:-3])
            )
            shown = np.isfinite(rates.bpm)
            qualities.append(rates.quality[shown])
            errors.append(np.abs(rates.bpm - true_bpm)[shown])
    return np.concatenate(qualities), np.concatenate(errors)


def quality_figure(
    detectors: Mapping[str, SoundDetector], recordings: Sequence[Recording], fetuses: Sequence[Donor]
) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    coverage, calibration = figure.subplots(1, 2)
    calibration.plot([0, 100], [0, 100], ":", color="grey", label="calibrated")
    for name, detector in detectors.items():
        errors = _ctg_by_quality(detector, recordings)
        windows = np.arange(1, len(errors) + 1)
        coverage.plot(100 * windows / len(errors), np.cumsum(errors[:, 0]) / windows, label=name)
        quality, error = _quality_and_error(detector, fetuses)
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
    return figure
