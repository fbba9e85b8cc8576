"""Accelerations and decelerations."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fpcg_ml.recording import RhythmEvent
from fpcg_ml.rhythm.ctg.baseline import NEAR_BPM, levelled
from fpcg_ml.rhythm.ctg.series import MINUTE, bridged, running_mean, runs
from fpcg_ml.rhythm.ctg.variability import REDUCED_BPM, bandwidth_trace
from fpcg_ml.stages import TRACE_HZ

_EVENT_BPM = 15.0
_SHALLOW_BPM = 10.0
_EVENT_S = 15.0
_ABRUPT_S = 30.0
_STEP_S = 5.0
_PROLONGED_S = 180.0
_BASELINE_CHANGE_S = 600.0
_AWAY_BPM = 2.0
_AT_BASELINE_BPM = 0.3
_LONGEST_TAIL = 20 * TRACE_HZ
_SURROUNDINGS = 10 * MINUTE


@dataclass(frozen=True)
class Excursion:
    """A departure from the baseline. `span` is its points, and `reach` takes in its faint tails too."""

    span: slice
    reach: slice
    amplitude_bpm: float
    onset_s: float
    return_s: float

    @property
    def length_s(self) -> float:
        return (self.span.stop - self.span.start) / TRACE_HZ

    @property
    def is_shallow(self) -> bool:
        return abs(self.amplitude_bpm) <= _EVENT_BPM

    @property
    def kind(self) -> str | None:
        """The kind of event that it is, if any."""
        if self.amplitude_bpm > 0:
            return "acceleration" if self.onset_s < _ABRUPT_S and self.length_s < _BASELINE_CHANGE_S else None
        if self.length_s > _PROLONGED_S:
            return "prolonged_deceleration"
        # In a U of over a minute, the nadir is over 30 s from one end, however steep the sides are.
        slowest_s = max(self.onset_s, self.return_s)
        if slowest_s > _ABRUPT_S or self.length_s > 2 * _ABRUPT_S:
            return "gradual_deceleration"
        if self.is_shallow:  # the guideline counts these as late, which a short step is not
            return "gradual_deceleration" if slowest_s > _STEP_S else None
        return "variable_deceleration"


def find_excursions(bpm: np.ndarray, baseline: np.ndarray) -> list[Excursion]:
    """All that is not variability, in order.

    Dips of 10 to 15 bpm are among them where the trace around them is flat and has no acceleration.
    """
    swing = bridged(bpm, round(_EVENT_S * TRACE_HZ)) - baseline
    found = [
        excursion
        for sign in (1, -1)
        for excursion in _departures(swing, sign)
        if _is_readable(excursion.span, bpm, baseline) and (sign < 0 or excursion.kind)
    ]
    bandwidth_bpm = bandwidth_trace(without(levelled(bpm, baseline), found))
    has_risen = np.isnan(without(np.zeros(len(bpm)), (one for one in found if one.amplitude_bpm > 0)))

    def is_on_a_flat_trace(dip: Excursion) -> bool:
        around = slice(max(0, dip.span.start - _SURROUNDINGS), dip.span.stop + _SURROUNDINGS)
        flat, lively = (
            np.sum(bandwidth_bpm[around] < REDUCED_BPM),
            np.sum(bandwidth_bpm[around] >= REDUCED_BPM),
        )
        return bool(flat > lively and not has_risen[around].any())

    kept = (one for one in found if not one.is_shallow or is_on_a_flat_trace(one))
    return sorted(kept, key=lambda one: one.span.start)


def events_of(excursions: Iterable[Excursion]) -> tuple[RhythmEvent, ...]:
    return tuple(
        RhythmEvent(one.kind, one.span.start / TRACE_HZ, one.span.stop / TRACE_HZ, one.amplitude_bpm)
        for one in excursions
        if one.kind
    )


def without(trace: np.ndarray, excursions: Iterable[Excursion]) -> np.ndarray:
    """`trace` with gaps in place of `excursions`."""
    rest = trace.copy()
    for excursion in excursions:
        rest[excursion.reach] = np.nan
    return rest


def _departures(swing_bpm: np.ndarray, sign: int) -> Iterator[Excursion]:
    """The rises (`sign` 1) or falls (-1) that are high and long enough to be events on some trace."""
    # Smoothing over 2 s keeps one stray interval from making or splitting an event.
    raw, height = sign * swing_bpm, sign * running_mean(swing_bpm, TRACE_HZ)
    for first, last in runs(height > _AWAY_BPM).tolist():
        peak_bpm = float(height[first:last].max())
        if not (peak_bpm > _EVENT_BPM if sign > 0 else round(peak_bpm) >= _SHALLOW_BPM):
            continue
        # Ordinary variability beside a deep event is no part of it, so its ends are found from its flanks.
        flanks = first + np.flatnonzero(height[first:last] > peak_bpm / 8)
        start = flanks[0] - _descent(height[flanks[0] :: -1])
        stop = flanks[-1] + _descent(height[flanks[-1] :]) + 1
        start, end = (start + np.flatnonzero(raw[start:stop] > _AT_BASELINE_BPM)[[0, -1]]).tolist()
        span = slice(start, end + 1)
        if end + 1 - start > _EVENT_S * TRACE_HZ:
            reach = slice(start - _tail(height[start::-1]), end + 1 + _tail(height[end:]))
            yield Excursion(
                span, reach, sign * peak_bpm, _climb_s(height[span]), _climb_s(height[span][::-1])
            )


def _leading(mask: np.ndarray) -> int:
    """How many points at the start of `mask` are true."""
    return int(np.append(mask, False).argmin())


def _tail(height: np.ndarray) -> int:
    """How many points after the first stay off the baseline."""
    return _leading(height[1 : 1 + _LONGEST_TAIL] > _AT_BASELINE_BPM)


def _descent(height: np.ndarray) -> int:
    """How many points after the first go on falling towards the baseline."""
    return _leading(np.diff(height[: 1 + _tail(height)]) < 0)


def _climb_s(height: np.ndarray) -> float:
    """The time from the first point to the top. A ripple on the top does not add to it."""
    near_top = _leading(height < 0.75 * height.max())
    return max(near_top / 0.75, near_top + _leading(np.diff(height[near_top:]) > 1e-6)) / TRACE_HZ


def _is_readable(span: slice, bpm: np.ndarray, baseline: np.ndarray) -> bool:
    """Not where the baseline itself changes, or where the signal is mostly lost."""
    around = baseline[max(0, span.start - MINUTE // 4) : span.stop + MINUTE // 4]
    return bool(np.nanmax(around) - np.nanmin(around) <= NEAR_BPM and np.isnan(bpm[span]).mean() <= 0.5)
