"""The plots of a tracked run: a record's signals and spectra, rates against their reference, Bland-Altman."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.signal import welch

from fpcg_ml.metrics.matching import SortedBeats
from fpcg_ml.metrics.scoring import RatePairs, RecordScore
from fpcg_ml.recording import Recording
from fpcg_ml.stages import RATE_HZ

_ESTIMATE, _TRUTH, _INPUT = "#0072b2", "#e69f00", "#777777"
_BEAT_MARKS = {
    "found": ("true beat, found", "o", "#009e73"),
    "missed": ("missed beat", "v", "#d55e00"),
    "false": ("false beat", "x", "#b0188a"),
    "unscored": ("beat where there are no labels", ".", _INPUT),
}
_EXCERPT_S = 6
_MAX_POINTS = 5000


@dataclass(frozen=True)
class CloseLook:
    """One record: an abdominal channel `before` and `after` the model. Signals are (time,) at 1 kHz."""

    recording: Recording
    score: RecordScore
    beats: SortedBeats
    before: np.ndarray
    after: np.ndarray
    clean: np.ndarray | None
    chest: np.ndarray | None

    @cached_property
    def start_s(self) -> float:
        """The start of the excerpt: around the most wrong beats, or else the most wrong rates."""
        rates, duration_s = self.score.rates, self.recording.duration_s
        errors_bpm = np.nan_to_num(np.abs(rates.reference_bpm - rates.estimate_bpm))
        choices = (
            np.sort(np.r_[self.beats.missed, self.beats.false]),
            rates.time_s[(errors_bpm > 0) & (errors_bpm >= errors_bpm.max(initial=0) / 2)],
            np.array([duration_s / 2]),
        )
        times_s = next(times_s for times_s in choices if len(times_s))
        ends = np.searchsorted(times_s, times_s + _EXCERPT_S - 1)
        first = np.argmax(ends - np.arange(len(ends)))
        middle_s = (times_s[first] + times_s[ends[first] - 1]) / 2
        return max(0.0, min(middle_s - _EXCERPT_S / 2, duration_s - _EXCERPT_S))


def _figure(width: float, height: float, bottom: float = 0.55) -> Figure:
    """Margins are fixed, in inches: a layout engine would draw everything twice."""
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(0.8 / width, bottom / height, 1 - 0.15 / width, 1 - 0.35 / height, hspace=0.35)
    return figure


def record_figure(look: CloseLook) -> Figure:
    """The whole record's rate with each wrong beat, and below it the signals where it went most wrong."""
    signals = {"chest": look.chest, "before": look.before, "after": look.after if look.after.any() else None}
    shown = {name: signal for name, signal in signals.items() if signal is not None}
    height = 3.1 + 1.15 * len(shown)
    figure = _figure(10, height, bottom=0.85)
    whole = figure.subplots(gridspec_kw={"bottom": 1 - 1.85 / height})
    lower = {"top": 1 - 2.25 / height, "hspace": 0.1}
    panels = figure.subplots(len(shown), sharex=True, squeeze=False, gridspec_kw=lower)[:, 0]

    _draw_rates(whole, look.score.name, look.score.rates)
    whole.set_xlim(0, look.recording.duration_s)
    whole.axvspan(look.start_s, look.start_s + _EXCERPT_S, color="black", alpha=0.07, linewidth=0)
    excerpt = slice(round(look.start_s * RATE_HZ), round((look.start_s + _EXCERPT_S) * RATE_HZ))
    for axes, (name, signal) in zip(panels, shown.items(), strict=True):
        time_s = np.arange(len(signal))[excerpt] / RATE_HZ
        if name == "after" and look.clean is not None:
            clean = look.clean[excerpt]
            axes.plot(time_s[: len(clean)], clean[: len(time_s)], color=_TRUTH, linewidth=1.6)
        axes.plot(time_s, signal[excerpt], color=_ESTIMATE if name == "after" else _INPUT, linewidth=0.7)
        axes.set(ylabel=name, yticks=[])
    last = panels[-1]
    last.set(xlabel="time (s)", xlim=(look.start_s, look.start_s + _EXCERPT_S))
    last.margins(y=0.22)
    for kind, (label, marker, color) in _BEAT_MARKS.items():
        if len(beats_s := getattr(look.beats, kind)):
            marks = (beats_s, np.full(len(beats_s), 0.92), marker)
            last.plot(*marks, color=color, label=label, transform=last.get_xaxis_transform())
            if kind in ("missed", "false"):
                ticks = (beats_s, np.full(len(beats_s), 0.05 if kind == "missed" else 0.13), marker)
                whole.plot(*ticks, color=color, markersize=3, transform=whole.get_xaxis_transform())
    figure.legend(loc="lower center", ncols=6, frameon=False, fontsize="small")
    return figure


def spectra_figure(look: CloseLook) -> Figure:
    figure = _figure(8, 4)
    axes = figure.subplots()
    curves = (("abdominal", look.before, _INPUT), ("true signal", look.clean, _TRUTH))
    for label, signal, color in (*curves, ("extracted", look.after, _ESTIMATE)):
        if signal is not None and signal.any():
            frequency_hz, power = welch(signal, RATE_HZ, nperseg=min(len(signal), RATE_HZ))
            axes.plot(frequency_hz, 10 * np.log10(power + 1e-9 * power.max()), color=color, label=label)
    axes.set(xlim=(0, 200), xlabel="frequency (Hz)", ylabel="power density (dB/Hz)")
    axes.set_title(look.score.name, parse_math=False)
    if axes.lines:
        axes.legend(frameon=False)
    return figure


def _draw_rates(axes: Axes, name: str, rates: RatePairs) -> None:
    # No line may cross a stretch that has no reference.
    steps_s = np.diff(rates.time_s)
    breaks = 1 + np.flatnonzero(steps_s > 1.5 * np.median(steps_s)) if len(steps_s) else np.empty(0, int)
    time_s, reference_bpm, estimate_bpm = (
        np.insert(values, breaks, np.nan)
        for values in (rates.time_s, rates.reference_bpm, rates.estimate_bpm)
    )
    if np.isfinite(reference_bpm).any():
        axes.plot(time_s, reference_bpm, ".-", color=_TRUTH, ms=2, linewidth=2, label="reference")
    axes.plot(time_s, estimate_bpm, ".-", color=_ESTIMATE, ms=2, linewidth=0.8, label="estimate")
    axes.set(ylim=(30, 240), ylabel="fHR (bpm)")
    axes.set_title(name, loc="left", y=1, fontsize="medium", parse_math=False)
    axes.grid(alpha=0.3)


def traces_figure(scores: Sequence[RecordScore]) -> Figure:
    figure = _figure(10, 1 + 2 * len(scores))
    panels = figure.subplots(len(scores), squeeze=False)[:, 0]
    for axes, score in zip(panels, scores, strict=True):
        _draw_rates(axes, score.name, score.rates)
    panels[0].legend(ncols=2, frameon=False, loc="upper right")
    panels[-1].set_xlabel("time (s)")
    return figure


def bland_altman_figure(scores: Sequence[RecordScore], metrics: dict[str, float]) -> Figure:
    reference = np.concatenate([score.rates.reference_bpm for score in scores])
    estimate = np.concatenate([score.rates.estimate_bpm for score in scores])
    shown = slice(None, None, 1 + len(reference) // _MAX_POINTS)
    figure = _figure(8, 4.5, bottom=0.9)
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
    figure.legend(loc="lower center", ncols=3, frameon=False)
    return figure
