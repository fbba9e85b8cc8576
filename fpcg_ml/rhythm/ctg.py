"""A fetal rate trace described in the terms of the FIGO 2015 guideline. It describes; it does not diagnose.

Definitions: Ayres-de-Campos et al., Int J Gynaecol Obstet 131, 13 (2015). The guideline is written for the
eye, so docs/analyze.md says how each term is measured here. Short-term variability, which it leaves out, is
Dawes and Redman's: the mean change of the pulse interval between epochs of 3.75 s.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpcg_ml.recording import RhythmEvent
from fpcg_ml.stages import TRACE_HZ

_MINUTE = 60 * TRACE_HZ
_EPOCH = _MINUTE // 16
_BLOCK = _MINUTE // 4
_LEVELS_BPM = np.arange(30.0, 261.0)
_NEAR_BPM = 10
_EVENT_BPM = 15.0
_EVENT_S = 15.0
_ONSET_BPM = 3.0
_ABRUPT_S = 30.0
_PROLONGED_S = 180.0
_BASELINE_CHANGE_S = 600.0


@dataclass(frozen=True)
class CtgReading:
    """What a trace shows. A figure is None where too little of the trace supports it.

    `events` are of the kinds `acceleration`, `variable_deceleration`, `gradual_deceleration` (early or late:
    telling which takes the contractions) and `prolonged_deceleration`. `patterns` are `tachycardia`,
    `bradycardia`, `reduced_variability`, `increased_variability` and `sinusoidal`, where they last as long as
    the guideline asks.
    """

    baseline_trace_bpm: np.ndarray
    baseline_bpm: float | None
    short_term_variability_ms: float | None
    long_term_variability_bpm: float | None
    signal_loss_percent: float
    events: tuple[RhythmEvent, ...]
    patterns: tuple[RhythmEvent, ...]


def read_ctg(bpm: np.ndarray) -> CtgReading:
    """Read `bpm` (points,): a trace at 4 Hz from 0 s, NaN where the signal is lost."""
    bpm = np.asarray(bpm, dtype=np.float64)
    # Averaged over 30 s, wide swings do not pull the baseline to one of their sides.
    baseline = _baseline(_running_mean(bpm, _BLOCK))
    events = _events(bpm, baseline)
    resting = np.where(np.isfinite(baseline), bpm, np.nan)
    undecelerated = resting.copy()
    for event in events:
        span = slice(round(event.start_s * TRACE_HZ), round(event.end_s * TRACE_HZ))
        resting[span] = np.nan
        if event.amplitude_bpm < 0:
            undecelerated[span] = np.nan
    bandwidths_bpm = _bandwidths(resting)
    interval_changes_ms = np.abs(np.diff(60_000 / _means(undecelerated, _EPOCH)))
    return CtgReading(
        baseline,
        _summary(baseline, np.median),
        _summary(interval_changes_ms, np.mean, at_least=8),
        _summary(bandwidths_bpm, np.mean),
        100 * float(np.mean(np.isnan(bpm))) if len(bpm) else 100.0,
        events,
        _patterns(bpm, baseline, bandwidths_bpm),
    )


def runs(mask: np.ndarray) -> np.ndarray:
    """(runs, 2): the start and stop of each stretch where `mask` (points,) is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _summary(values: np.ndarray, statistic: Callable[[np.ndarray], float], at_least: int = 1) -> float | None:
    known = values[np.isfinite(values)]
    return float(statistic(known)) if len(known) >= at_least else None


def _rows(values: np.ndarray, width: int) -> np.ndarray:
    """`values` cut into rows; NaN fills the last."""
    return np.pad(values, (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)


def _means(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of each `width` values, or NaN where over half are missing."""
    rows = _rows(values, width)
    counts = np.isfinite(rows).sum(axis=1)
    return np.where(2 * counts >= width, np.nansum(rows, axis=1) / np.maximum(counts, 1), np.nan)


def _baseline(bpm: np.ndarray) -> np.ndarray:
    """The 10-minute mean of the points near the level at which the trace rests.

    That level is the most common one over 20 minutes, so a fall of under 10 minutes stays a deceleration,
    and a longer one becomes the new baseline. A higher level already wins on 10 minutes.
    """
    blocks = -(-len(bpm) // _BLOCK)
    known = np.flatnonzero(np.isfinite(bpm))
    levels = np.clip(np.round(bpm[known] - _LEVELS_BPM[0]), 0, len(_LEVELS_BPM) - 1).astype(np.intp)
    counts = np.zeros((blocks + 1, len(_LEVELS_BPM)), dtype=np.int32)
    np.add.at(counts, (known // _BLOCK + 1, levels), 1)
    counts.cumsum(axis=0, out=counts)

    def histogram(block: int, minutes: int, at_least_minutes: int) -> np.ndarray:
        reach, least = (span * _MINUTE // _BLOCK for span in (minutes // 2, at_least_minutes))
        first, last = min(block - reach, blocks - least), max(block + reach + 1, least)
        return counts[min(last, blocks)] - counts[max(first, 0)]

    needed = np.clip(len(bpm) / 5, _MINUTE / 2, 2 * _MINUTE)
    near = np.ones(2 * _NEAR_BPM + 1)
    baseline = np.full(blocks, np.nan)
    for block in range(blocks):
        wide, narrow = histogram(block, 20, 15), histogram(block, 10, 10)
        level_bpm = max(_LEVELS_BPM[np.convolve(votes, near, "same").argmax()] for votes in (wide, narrow))
        baseline[block] = _mean_near(level_bpm, narrow, needed)
        if np.isnan(baseline[block]):
            baseline[block] = _mean_near(level_bpm, wide, needed)
    return _with_steps_placed(np.repeat(baseline, _BLOCK)[: len(bpm)], bpm)


def _mean_near(level_bpm: float, histogram: np.ndarray, needed: float) -> float:
    """The mean of the points near a level; NaN with fewer than `needed`."""
    if histogram[np.abs(_LEVELS_BPM - level_bpm) <= _NEAR_BPM].sum() < needed:
        return np.nan
    # Closing in leaves out the flanks of accelerations and decelerations.
    for reach_bpm in (_NEAR_BPM, _NEAR_BPM / 2, _NEAR_BPM / 2):
        weights = histogram * (np.abs(_LEVELS_BPM - level_bpm) <= reach_bpm)
        if weights.any():
            level_bpm = weights @ _LEVELS_BPM / weights.sum()
    return level_bpm


def _running_mean(values: np.ndarray, reach: int) -> np.ndarray:
    """The mean of the known values within `reach` points of each known one."""
    if not len(values):
        return values
    is_known = np.isfinite(values)
    sums, counts = (
        np.convolve(np.pad(terms, reach), np.ones(2 * reach + 1), "valid")
        for terms in (np.nan_to_num(values), is_known)
    )
    return np.where(is_known, sums / np.maximum(counts, 1), np.nan)


def _with_steps_placed(baseline: np.ndarray, bpm: np.ndarray) -> np.ndarray:
    """A vote over 20 minutes turns early or late; move each turn to where the trace itself changes level."""
    for step in (np.flatnonzero(np.abs(np.diff(baseline)) > _NEAR_BPM) + 1).tolist():
        old_bpm, new_bpm = baseline[step - 1], baseline[step]
        start = max(0, step - 5 * _MINUTE)
        around = bpm[start : step + 5 * _MINUTE]
        votes = (np.abs(around - old_bpm) <= _NEAR_BPM) * 1 - (np.abs(around - new_bpm) <= _NEAR_BPM)
        change = start + 1 + np.cumsum(votes).argmax()
        baseline[step:change], baseline[change:step] = old_bpm, new_bpm
    return baseline


def _bridged(values: np.ndarray, longest: int) -> np.ndarray:
    """`values` with straight lines across its inner gaps of up to `longest` points."""
    bridged = values.copy()
    for start, stop in runs(np.isnan(values)):
        if start > 0 and stop < len(values) and stop - start <= longest:
            bridged[start:stop] = np.linspace(values[start - 1], values[stop], stop - start + 2)[1:-1]
    return bridged


def _events(bpm: np.ndarray, baseline: np.ndarray) -> tuple[RhythmEvent, ...]:
    # Smoothing over 2 s keeps one stray interval from making or splitting an event.
    deviation = _running_mean(_bridged(bpm, round(_EVENT_S * TRACE_HZ)), TRACE_HZ) - baseline
    events = []
    for sign in (1, -1):
        for start, stop in runs(sign * deviation > _ONSET_BPM):
            excursion = sign * deviation[start:stop]
            if stop - start <= _EVENT_S * TRACE_HZ or excursion.max() <= _EVENT_BPM:
                continue
            around = baseline[max(0, start - _BLOCK) : stop + _BLOCK]
            is_baseline_change = np.nanmax(around) - np.nanmin(around) > _NEAR_BPM
            is_mostly_lost = np.isnan(bpm[start:stop]).mean() > 0.5
            kind = _event_kind(sign, excursion)
            if kind and not is_baseline_change and not is_mostly_lost:
                amplitude_bpm = sign * float(excursion.max())
                events.append(
                    RhythmEvent(kind, float(start / TRACE_HZ), float(stop / TRACE_HZ), amplitude_bpm)
                )
    return tuple(sorted(events, key=lambda event: event.start_s))


def _event_kind(sign: int, excursion: np.ndarray) -> str | None:
    length_s = len(excursion) / TRACE_HZ
    near_peak_s = np.flatnonzero(excursion >= 0.75 * excursion.max()) / TRACE_HZ
    if sign > 0:
        return "acceleration" if near_peak_s[0] < _ABRUPT_S and length_s < _BASELINE_CHANGE_S else None
    if length_s > _PROLONGED_S:
        return "prolonged_deceleration"
    # The middle of the trough is a steadier nadir than its lowest point.
    return "variable_deceleration" if np.median(near_peak_s) < _ABRUPT_S else "gradual_deceleration"


def _bandwidths(resting_bpm: np.ndarray) -> np.ndarray:
    """(minutes,): the range of the epoch means, in which a detector's jitter has averaged out."""
    epochs = _rows(_means(resting_bpm, _EPOCH), _MINUTE // _EPOCH)
    ranges = np.fmax.reduce(epochs, axis=1) - np.fmin.reduce(epochs, axis=1)
    return np.where(np.isfinite(epochs).mean(axis=1) >= 0.5, ranges, np.nan)


def _sinusoidal_shares(bpm: np.ndarray) -> np.ndarray:
    """(minutes,): the share of each minute's variance that one sine of 3 to 5 cycles explains."""
    minutes = _rows(_bridged(bpm, _EPOCH), _MINUTE)
    minutes = minutes - minutes.mean(axis=1, keepdims=True)
    waves = np.exp(2j * np.pi * np.outer(np.arange(_MINUTE) / _MINUTE, np.linspace(3, 5, 11)))
    explained = 2 * np.square(np.abs(minutes @ waves)).max(axis=1) / _MINUTE
    return explained / np.maximum(np.square(minutes).sum(axis=1), 1e-9)


def _patterns(bpm: np.ndarray, baseline: np.ndarray, bandwidths_bpm: np.ndarray) -> tuple[RhythmEvent, ...]:
    """A minute or two that cannot be read does not end a pattern."""
    levels_bpm = _bridged(_means(np.where(np.isnan(bpm), np.nan, baseline), _MINUTE), 2)
    bandwidths_bpm = _bridged(bandwidths_bpm, 2)
    is_sine = (_bridged(_sinusoidal_shares(bpm), 2) > 0.75) & (bandwidths_bpm >= 5)
    definitions = (
        ("tachycardia", levels_bpm > 160, 10),
        ("bradycardia", levels_bpm < 110, 10),
        ("reduced_variability", bandwidths_bpm < 5, 50),
        ("increased_variability", bandwidths_bpm > 25, 30),
        ("sinusoidal", is_sine, 30),
    )
    return tuple(
        RhythmEvent(kind, 60.0 * start, min(60.0 * stop, len(bpm) / TRACE_HZ))
        for kind, holds, minutes in definitions
        for start, stop in runs(holds).tolist()
        if stop - start > minutes
    )
