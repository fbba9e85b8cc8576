"""The plots of a tracked run: signals, spectra, the rate against its reference, and Bland-Altman."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import welch

from fpcg_ml.metrics.alignment import clean_fetal, condition
from fpcg_ml.metrics.scoring import RecordScore, summarize
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.pipeline import Output
from fpcg_ml.stages import RATE_HZ, FrontEnd, Signals

_ESTIMATE, _TRUTH, _INPUT = "#0072b2", "#e69f00", "#777777"
_EXCERPT_S = 4
_MAX_TRACES = 4
_MAX_POINTS = 5000


def run_figures(
    recording: Recording, output: Output, front_end: FrontEnd, scores: Sequence[RecordScore]
) -> dict[str, Figure]:
    """Figures by file stem. Waveforms are of `recording`, and rates are of all `scores`."""
    mixture = condition(recording, front_end)
    fetal = clean_fetal(recording, front_end, mixture)
    figures = {
        "signals": _signals(recording, output, mixture, fetal),
        "spectra": _spectra(recording.name, output, mixture, fetal),
        "fhr": _traces(scores[:_MAX_TRACES]),
    }
    if "ba_bias" in (metrics := summarize(scores)):
        figures["bland_altman"] = _bland_altman(scores, metrics)
    return figures


def _signals(recording: Recording, output: Output, mixture: Signals, fetal: np.ndarray | None) -> Figure:
    middle_s = np.mean(recording.truth.labelled_s or (0, len(mixture) / RATE_HZ))
    start = max(0, round((middle_s - _EXCERPT_S / 2) * RATE_HZ))
    shown = slice(start, start + _EXCERPT_S * RATE_HZ)
    time_s = np.arange(len(mixture))[shown] / RATE_HZ
    inputs = {"thoracic": mixture.thoracic, "abdominal": mixture.abdominal}
    inputs = {name: rows for name, rows in inputs.items() if len(rows)}
    figure = Figure(figsize=(10, 2.6 + 1.6 * len(inputs)), layout="constrained")
    *upper, lower = figure.subplots(len(inputs) + 1, sharex=True)
    for axes, (name, rows) in zip(upper, inputs.items(), strict=True):
        axes.plot(time_s, rows[0, shown], color=_INPUT, linewidth=0.7)
        axes.set_ylabel(name)
    if fetal is not None:
        lower.plot(time_s, fetal[shown], color=_TRUTH, linewidth=1.6, label="true signal")
    lower.plot(time_s, output.fetal[shown], color=_ESTIMATE, linewidth=0.7, label="extracted")
    marks = [("detected beats", output.beats.time_s, 0.95, "v", _ESTIMATE)]
    if recording.truth.beats_s is not None:
        marks.append(("true beats", recording.truth.beats_s, 0.05, "^", _TRUTH))
    for label, beats_s, height, marker, color in marks:
        beats_s = beats_s[(beats_s >= start / RATE_HZ) & (beats_s <= shown.stop / RATE_HZ)]
        heights = np.full(len(beats_s), height)
        lower.plot(beats_s, heights, marker, color=color, label=label, transform=lower.get_xaxis_transform())
    lower.set(xlabel="time (s)", ylabel="fetal")
    lower.margins(x=0, y=0.15)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(recording.name, parse_math=False)
    return figure


def _spectra(name: str, output: Output, mixture: Signals, fetal: np.ndarray | None) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    curves = (("abdominal", mixture.abdominal[0], _INPUT), ("true signal", fetal, _TRUTH))
    for label, signal, color in (*curves, ("extracted", output.fetal, _ESTIMATE)):
        if signal is not None and signal.any():
            frequency_hz, power = welch(signal, RATE_HZ, nperseg=min(len(signal), RATE_HZ))
            axes.plot(frequency_hz, 10 * np.log10(power + 1e-9 * power.max()), color=color, label=label)
    axes.set(xlim=(0, 200), xlabel="frequency (Hz)", ylabel="power density (dB/Hz)")
    axes.set_title(name, parse_math=False)
    if axes.lines:
        axes.legend(frameon=False)
    return figure


def _traces(scores: Sequence[RecordScore]) -> Figure:
    figure = Figure(figsize=(10, 1 + 2 * len(scores)), layout="constrained")
    panels = figure.subplots(len(scores), squeeze=False)[:, 0]
    for axes, score in zip(panels, scores, strict=True):
        rates = score.rates
        if np.isfinite(rates.reference_bpm).any():
            axes.plot(rates.time_s, rates.reference_bpm, color=_TRUTH, linewidth=2, label="reference")
        axes.plot(rates.time_s, rates.estimate_bpm, ".-", color=_ESTIMATE, ms=2, lw=0.8, label="estimate")
        axes.set(ylim=(50, 220), ylabel="fHR (bpm)")
        axes.set_title(score.name, loc="left", fontsize="medium", parse_math=False)
        axes.grid(alpha=0.3)
    panels[0].legend(ncols=2, frameon=False, loc="upper right")
    panels[-1].set_xlabel("time (s)")
    return figure


def _bland_altman(scores: Sequence[RecordScore], metrics: dict[str, float]) -> Figure:
    reference = np.concatenate([score.rates.reference_bpm for score in scores])
    estimate = np.concatenate([score.rates.estimate_bpm for score in scores])
    shown = slice(None, None, 1 + len(reference) // _MAX_POINTS)
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(
        ((reference + estimate) / 2)[shown], (reference - estimate)[shown], ".", color=_ESTIMATE, alpha=0.3
    )
    for key, label, style in (
        ("loa_high", "+1.96 SD", "--"),
        ("bias", "bias", "-"),
        ("loa_low", "-1.96 SD", "--"),
    ):
        level = metrics[f"ba_{key}"]
        axes.axhline(level, color="black", linestyle=style, linewidth=1, label=f"{label}: {level:.2f} bpm")
    axes.set(xlabel="mean of reference and estimate (bpm)", ylabel="reference - estimate (bpm)")
    axes.set_title(f"{metrics['ba_within']:.1f} % within the limits, at {metrics['coverage']:.1f} % coverage")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
