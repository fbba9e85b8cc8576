"""The sampling rate that a column of rounded, perhaps interrupted, time stamps stands for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.source import add_note, check_missing, missing

MAX_GAP_S = 3600
_BINARY_AND_AUDIO_RATES = (*(2.0**power for power in range(7, 18)), 11025.0, 22050.0, 44100.0)


@dataclass(frozen=True, slots=True)
class Clock:
    """The rate lies between `low_hz` and `high_hz`. A step of more than `longest_step_s` is a gap."""

    low_hz: float
    high_hz: float
    longest_step_s: float

    @property
    def fs(self) -> float:
        return simplest_rate(self.low_hz, self.high_hz)

    @property
    def is_exact(self) -> bool:
        """Whether its time stamps are fine enough to show a single lost sample."""
        return self.longest_step_s * self.low_hz < 2


def simplest_rate(low_hz: float, high_hz: float) -> float:
    """The rate in a range that someone would have set: 3000 Hz where a step of 0.000333 s was written."""
    middle = (low_hz + high_hz) / 2
    for digits in range(1, 13):
        known = _BINARY_AND_AUDIO_RATES if digits == 2 else ()
        for rate in (
            *known,
            float(f"{middle:.{digits}g}"),
            1 / float(f"{1 / middle:.{max(1, digits - 2)}g}"),
        ):
            if low_hz * (1 - 1e-12) <= rate <= high_hz * (1 + 1e-12):
                return rate
    return middle


def rounding_of(times: np.ndarray) -> float:
    """The last decimal place that `times` use, or the precision of their type."""
    largest = float(np.abs(times).max())
    floor = 2 * float(np.spacing(largest))
    for decimals in range(10):
        if np.abs(times - times.round(decimals)).max() <= floor:
            return max(10.0**-decimals, floor)
    return float(np.spacing(np.float32(largest))) if (times == times.astype(np.float32)).all() else floor


def fit_clock(times: np.ndarray, scale_s: float = 1.0) -> Clock | None:
    """The clock behind `times` (rows,), in units of `scale_s`, or None if they are not evenly spaced."""
    rows = np.flatnonzero(np.abs(times) < 1e19)
    if len(rows) < 2:
        return None
    rounding = rounding_of(times[rows])
    strides, steps = np.diff(rows), np.diff(times[rows])
    each = steps / strides
    forward = each[each > 0]
    if not len(forward) or np.mean(each < 0) > 0.01:
        return None
    typical = float(np.median(forward))
    if np.mean(np.abs(each - typical) < 0.01 * typical) > 0.9 and not (each == 0).any():
        # Exact steps of one last decimal place look like rounding; only a step of two places tells.
        doubled = np.abs(each - 2 * typical) < 0.01 * typical
        is_rounding = rounding > 0.9 * typical and _evenly_spread(doubled)
        longest = (2.5 if is_rounding else 1.5) * typical + (rounding if rounding < 0.9 * typical else 0)
    else:
        spread = float(np.quantile(each, 0.9) - np.quantile(each, 0.1))
        longest = 1.5 * typical + max(2 * spread, rounding)
    kept = (each >= 0) & (each <= longest)
    span, count = float(steps[kept].sum()), int(strides[kept].sum())
    if kept.mean() < 0.8 or span <= 0:
        return None
    step = span / count
    wander = np.cumsum(steps[kept] - step * strides[kept])
    jitter = float(np.ptp(np.append(wander, 0.0)))
    if jitter > max(1.5 * rounding, 1.5 * step, 0.02):
        return None
    error = min(
        0.5, (jitter * math.sqrt(1 + np.sum(~kept)) + 4 * np.spacing(np.abs(times[rows]).max())) / span
    )
    fs = 1 / (step * scale_s)
    if not 1e-9 < fs < 1e12:
        return None
    return Clock(fs * (1 - error), fs * (1 + error), (longest + jitter * (jitter > rounding * 1.5)) * scale_s)


def _evenly_spread(marks: np.ndarray) -> bool:
    between = np.diff(np.flatnonzero(marks))
    return len(between) >= 3 and np.ptp(between) <= 1


def fill_gaps(
    chunks: Iterator[np.ndarray], clock: Clock, notes: list[str], scale_s: float = 1.0, restarts: bool = False
) -> Iterator[np.ndarray]:
    """Take chunks whose first row is time; yield the other rows, with NaN where time skips samples.

    With `restarts`, time may run backward, as where LabVIEW counts from zero at each write.
    """
    fs, last_s, last_row, skipped = clock.fs, math.nan, -1, 0
    for chunk in chunks:
        rows = np.flatnonzero(np.abs(chunk[0]) < 1e19)
        times = np.concatenate([[last_s], chunk[0, rows] * scale_s])
        steps = np.diff(times)
        excess = steps - (np.diff(rows, prepend=last_row) - 1) / fs
        longest_s = clock.longest_step_s + _coarse_rounding(steps)
        start = 0
        breaks = np.flatnonzero((excess > longest_s) | ((steps < -1.5 / fs) & (not restarts)))
        for at in breaks:
            _check_step(times[at], times[at + 1])
        check_missing(skipped := skipped + round(excess[breaks].sum() * fs))
        for at in breaks:
            yield chunk[1:, start : rows[at]]
            start = rows[at]
            if not any(note.startswith("Time skips") for note in notes):
                notes.append(
                    f"Time skips ahead, first after {times[at]:g} s. Skipped samples count as missing."
                )
            yield from missing(round(excess[at] * fs) - 1, len(chunk) - 1)
        yield chunk[1:, start:]
        if clock.is_exact and (steps == 0).any() and longest_s == clock.longest_step_s:
            add_note(notes, "Some rows repeat the time of the row before. Each was kept as a sample.")
        last_s = times[-1]
        last_row = (rows[-1] if len(rows) else last_row) - chunk.shape[1]


def _coarse_rounding(steps: np.ndarray) -> float:
    """Writers with six or seven significant digits round time ever more coarsely, until it repeats."""
    if (steps == 0).sum() < 10 or not (steps > 0).any():
        return 0.0
    return float(np.quantile(steps[np.argmax(steps == 0) :].clip(min=0), 0.99, method="higher"))


def _check_step(before_s: float, after_s: float) -> None:
    if after_s < before_s:
        raise FpcgError(
            f"Time runs backward, from {before_s:g} s to {after_s:g} s. "
            "Save each run in a file of its own, with its rows in order."
        )
    if after_s - before_s > MAX_GAP_S:
        raise FpcgError(
            f"Time jumps from {before_s:g} s to {after_s:g} s, and the limit for a gap is {MAX_GAP_S} s. "
            "Mend that row, or split the file there."
        )
