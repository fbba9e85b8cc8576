"""A pipeline's output against a recording's truth. A metric whose truth is absent is left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fpcg_ml.catalog import build_stage
from fpcg_ml.metrics.agreement import bland_altman, spearman
from fpcg_ml.metrics.alignment import condition, conditioned_truth, gain_in
from fpcg_ml.metrics.beats import BeatScore, in_labelled_time, score_beats
from fpcg_ml.metrics.signal import SILENT_DB, rmse, sdr_db, snr_db
from fpcg_ml.recording import Recording, Truth
from fpcg_ml.rhythm.breathing import BreathingMeter
from fpcg_ml.rhythm.t_qrs import median_t_qrs
from fpcg_ml.stages import RATE_HZ, FrontEnd, Output, Rates

WAVEFORM_METRICS = frozenset({"snr_in", "snr_out", "snr_improvement", "rmse", "sdr"})
_LONGEST_INTERVAL_S = 1.5
_SHORTEST_FOR_SDR_S = 6.0
_MUTED_SHARE = 0.01
_TYPICAL_BPM = 140.0


@dataclass(frozen=True)
class RatePairs:
    """Rates of shape (points,) wherever there is a reference. `estimate_bpm` is NaN where none was shown."""

    time_s: np.ndarray
    reference_bpm: np.ndarray
    estimate_bpm: np.ndarray


@dataclass(frozen=True)
class RecordScore:
    """The scores of one recording, in a form that `summarize` can pool."""

    name: str
    subject: str
    rates: RatePairs
    beats: BeatScore | None = None
    averaged: dict[str, float] = field(default_factory=dict)
    """The metrics that are averaged over records, such as `snr_out`."""
    has_fetus: bool = True
    """If not, any rate that was shown is a false one."""

    @property
    def metrics(self) -> dict[str, float]:
        return summarize([self])


def score_output(
    recording: Recording, output: Output, front_end: FrontEnd | None = None, tolerance_s: float = 0.05
) -> RecordScore:
    """Score `pipeline.run(recording)`. `front_end` is that pipeline's, by default the sensor's own."""
    truth = recording.truth
    front_end = front_end or build_stage("sensor", recording.layout.sensor, FrontEnd)
    beats = None
    if truth.beats_s is not None:
        found_s = output.beats.time_s
        if truth.unlabelled_s is not None:
            found_s = found_s[
                in_labelled_time(truth.beats_s, found_s, truth.is_labelled(found_s), tolerance_s)
            ]
        beats = score_beats(truth.beats_s, found_s, tolerance_s, truth.labelled_s)
    averaged = waveform_metrics(recording, output.fetal, front_end)
    if truth.t_qrs is not None and (t_qrs := median_t_qrs(output)) is not None:
        averaged["t_qrs_error"] = abs(t_qrs - truth.t_qrs)
    if truth.breathing_per_min is not None:
        meter = BreathingMeter()
        meter.push(output.signals)
        if meter.per_min is not None:
            averaged["breathing_error"] = abs(meter.per_min - truth.breathing_per_min)
    subject = recording.subject or recording.name
    return RecordScore(
        recording.name, subject, pair_rates(truth, output.rates), beats, averaged, not truth.has_no_fetus
    )


def summarize(scores: Sequence[RecordScore]) -> dict[str, float]:
    """Metrics of several records: beats and rate points are pooled, the rest is averaged over records."""
    metrics = {}
    for name in dict.fromkeys(name for score in scores for name in score.averaged):
        metrics[name] = float(np.mean([score.averaged[name] for score in scores if name in score.averaged]))
    beats = sum((score.beats for score in scores if score.beats), BeatScore())
    if beats.matched + beats.missed:
        metrics |= {"sensitivity": beats.sensitivity, "ppv": beats.ppv, "f1": beats.f1}
    without = np.concatenate([[], *(score.rates.estimate_bpm for score in scores if not score.has_fetus)])
    if len(without):
        metrics["false_rate"] = 100 * float(np.isfinite(without).mean())
    scores = [score for score in scores if score.has_fetus]
    return metrics | _rate_metrics(scores) if scores else metrics


def pair_rates(truth: Truth, rates: Rates) -> RatePairs:
    """The trace beside the true rate: 60 / the true interval around each point, or else the CTG windows.

    A CTG window is answered by the mean of its points if at least half of them show a rate. With neither
    kind of truth, every point is kept and its reference is NaN.
    """
    if truth.beats_s is not None and len(truth.beats_s) > 1:
        beats_s = np.unique(truth.beats_s)
        intervals_s = np.concatenate([[np.inf], np.diff(beats_s), [np.inf]])
        if truth.unlabelled_s is not None:  # an interval with such a stretch in it may hide a beat
            intervals_s[np.searchsorted(beats_s, np.mean(truth.unlabelled_s, axis=1))] = np.inf
        around_s = intervals_s[np.searchsorted(beats_s, rates.time_s)]
        known = (around_s <= _LONGEST_INTERVAL_S) & truth.is_labelled(rates.time_s)
        return RatePairs(rates.time_s[known], 60 / around_s[known], rates.bpm[known])
    if truth.ctg is None:
        return RatePairs(rates.time_s, np.full(len(rates.time_s), np.nan), rates.bpm)
    rows = []
    for start_s, end_s, reference_bpm in truth.ctg:
        bpm = rates.bpm[slice(*np.searchsorted(rates.time_s, [start_s, end_s]))]
        if len(bpm) and reference_bpm > 0:
            shown = bpm[np.isfinite(bpm)]
            estimate_bpm = shown.mean() if 2 * len(shown) >= len(bpm) else np.nan
            rows.append(((start_s + end_s) / 2, reference_bpm, estimate_bpm))
    return RatePairs(*np.reshape(rows, (-1, 3)).T)


def waveform_metrics(recording: Recording, extracted: np.ndarray, front_end: FrontEnd) -> dict[str, float]:
    """`WAVEFORM_METRICS` of `extracted` (time,). SDR alone if the first sensor does not hear the fetus."""
    if recording.truth.fetal is None:
        return {}
    mixture = condition(recording, front_end)
    fetal, valid = conditioned_truth(recording, front_end, len(mixture)), mixture.valid
    if fetal is None or not fetal[valid].any():
        return {}
    metrics = {}
    if gain := gain_in(mixture, fetal):
        heard = gain * fetal[valid]
        snr_in, snr_out = snr_db(heard, mixture.abdominal[0][valid]), snr_db(heard, extracted[valid])
        # By the formulas, silence would beat every method that leaves more noise than signal.
        is_muted = np.square(extracted[valid]).sum() < _MUTED_SHARE * np.square(heard).sum()
        snr_out = SILENT_DB if is_muted else snr_out
        metrics = {"snr_in": snr_in, "snr_out": snr_out, "snr_improvement": snr_out - snr_in}
        if not is_muted:
            metrics["rmse"] = rmse(heard, extracted[valid])
    if len(fetal) >= _SHORTEST_FOR_SDR_S * RATE_HZ:
        metrics["sdr"] = sdr_db(fetal * valid, extracted * valid)
    return metrics


def _rate_metrics(scores: Sequence[RecordScore]) -> dict[str, float]:
    # Coverage must describe the same points as the error, so records with no reference step aside.
    scores = [score for score in scores if np.isfinite(score.rates.reference_bpm).any()] or scores
    reference = np.concatenate([score.rates.reference_bpm for score in scores])
    estimate = np.concatenate([score.rates.estimate_bpm for score in scores])
    if not len(estimate):
        return {}
    metrics = {"coverage": 100 * float(np.isfinite(estimate).mean())}
    paired = np.isfinite(reference - estimate)
    if paired.any():
        metrics["fhr_mae"] = float(np.abs(reference - estimate)[paired].mean())
        metrics["fhr_mae_always_140"] = float(np.abs(reference[paired] - _TYPICAL_BPM).mean())
    if paired.sum() > 1:
        women = np.unique([score.subject for score in scores], return_inverse=True)[1]
        limits = bland_altman(reference, estimate, np.repeat(women, [len(s.rates.time_s) for s in scores]))
        metrics |= {f"ba_{name}": getattr(limits, name) for name in ("bias", "loa_low", "loa_high", "within")}
    if (correlation := spearman(reference, estimate)) is not None:
        metrics["spearman"] = correlation
    return metrics
