"""The whole reading of a trace: its baseline, variability, events and patterns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpcg_ml.recording import RhythmEvent
from fpcg_ml.rhythm.ctg.baseline import baseline_of, levelled
from fpcg_ml.rhythm.ctg.events import events_of, find_excursions, without
from fpcg_ml.rhythm.ctg.patterns import find_patterns
from fpcg_ml.rhythm.ctg.variability import bandwidth_trace, interval_changes_ms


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
    baseline = baseline_of(bpm)
    excursions = find_excursions(bpm, baseline)
    bandwidth_bpm = bandwidth_trace(without(levelled(bpm, baseline), excursions))
    dips = (one for one in excursions if one.amplitude_bpm < 0)
    undecelerated = without(np.where(np.isfinite(baseline), bpm, np.nan), dips)
    return CtgReading(
        baseline,
        _summary(baseline, np.median),
        _summary(interval_changes_ms(undecelerated), np.mean, at_least=8),
        _summary(bandwidth_bpm, np.mean),
        100 * float(np.mean(np.isnan(bpm))) if len(bpm) else 100.0,
        events_of(excursions),
        find_patterns(bpm, baseline, bandwidth_bpm, excursions),
    )


def _summary(values: np.ndarray, statistic: Callable[[np.ndarray], float], at_least: int = 1) -> float | None:
    known = values[np.isfinite(values)]
    return float(statistic(known)) if len(known) >= at_least else None
