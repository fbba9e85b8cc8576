"""States of a trace that the guideline names once they have lasted long enough."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fpcg_ml.recording import RhythmEvent
from fpcg_ml.rhythm.ctg.events import Excursion
from fpcg_ml.rhythm.ctg.series import MINUTE, bridged, filled, means, runs
from fpcg_ml.rhythm.ctg.variability import INCREASED_BPM, REDUCED_BPM, bandwidths, fit_sines
from fpcg_ml.stages import TRACE_HZ

_BRIDGED_MINUTES = 2
_FLAT_IN_DECELERATION = 3 * MINUTE


def find_patterns(
    bpm: np.ndarray, baseline: np.ndarray, bandwidth_bpm: np.ndarray, excursions: Sequence[Excursion]
) -> tuple[RhythmEvent, ...]:
    """Neither a deceleration, nor a minute or two that are lost or unlike the others, ends a pattern."""
    if not len(bpm):
        return ()

    def by_minute(trace: np.ndarray) -> np.ndarray:
        return bridged(means(np.where(np.isnan(bpm), np.nan, trace), MINUTE), _BRIDGED_MINUTES)

    levels_bpm, bands_bpm = by_minute(baseline), by_minute(filled(bandwidth_bpm))
    definitions = (
        ("tachycardia", levels_bpm > 160, 10),
        ("bradycardia", levels_bpm < 110, 10),
        ("reduced_variability", _mostly(bands_bpm < REDUCED_BPM), 50),
        ("increased_variability", _mostly(bands_bpm > INCREASED_BPM), 30),
        ("sinusoidal", _is_sinusoidal(bpm, excursions), 30),
    )
    patterns = [
        RhythmEvent(kind, 60.0 * start, min(60.0 * stop, len(bpm) / TRACE_HZ))
        for kind, holds, minutes in definitions
        for start, stop in runs(holds).tolist()
        if stop - start > minutes
    ]
    flat = [pattern for pattern in patterns if pattern.kind == "reduced_variability"]
    for start_s, end_s in _flat_troughs_s(bpm, excursions):
        if not any(pattern.start_s <= start_s and end_s <= pattern.end_s for pattern in flat):
            patterns.append(RhythmEvent("reduced_variability", start_s, end_s))
    return tuple(patterns)


def _mostly(holds: np.ndarray) -> np.ndarray:
    """(minutes,): true where `holds` is for most of the five minutes around."""
    padded = np.pad(holds, _BRIDGED_MINUTES, "reflect")
    return sliding_window_view(padded, 2 * _BRIDGED_MINUTES + 1).sum(axis=1) > _BRIDGED_MINUTES


def _is_sinusoidal(bpm: np.ndarray, excursions: Sequence[Excursion]) -> np.ndarray:
    """(minutes,): a sine of 3 to 5 cycles a minute and 5 to 15 bpm, with no acceleration."""
    per_min, height_bpm, share = (bridged(row, _BRIDGED_MINUTES) for row in fit_sines(bpm))
    # The limits are widened by what a fit to one minute can be wrong by.
    holds = _mostly((share > 0.75) & (np.abs(per_min - 4) < 1.15) & (np.abs(height_bpm - 10) < 5.5))
    holds[[one.span.start // MINUTE for one in excursions if one.amplitude_bpm > 0]] = False
    return holds


def _flat_troughs_s(bpm: np.ndarray, excursions: Sequence[Excursion]) -> Iterator[tuple[float, float]]:
    """Where variability is reduced for over 3 minutes inside a deceleration."""
    for dip in excursions:
        if dip.kind == "prolonged_deceleration":
            inside = bpm[dip.span]
            minutes = sliding_window_view(np.arange(len(inside)), MINUTE)
            for first, stop in runs(bandwidths(inside, minutes) < REDUCED_BPM).tolist():
                start, end = dip.span.start + first, dip.span.start + stop - 1 + MINUTE
                if end - start > _FLAT_IN_DECELERATION:
                    yield start / TRACE_HZ, end / TRACE_HZ
