"""Which columns of a text table are time or row numbers, and what rate they give."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.cells import Dialect, Table
from fpcg_ml.formats.text import Span
from fpcg_ml.formats.timestamps import (
    clock_reader,
    is_clock_time,
    is_time_word,
    seconds_per,
    stated_scale_s,
    time_scale,
    unit_doubt,
    words_of,
)
from fpcg_ml.formats.timing import Timing, behaves_like_time, fit_timing, unwrapped

_COUNTERS = re.compile(r"index|idx|samples?|sample (number|no|index)|no?|row|unnamed 0|n seq|seq|count(er)?")
_AGREEMENT = 0.02
_SLOWEST_HZ = 20
_BIOPAC_HZ = (100, 125, 200, 250, 500, 625, 1000, 1250, 2000, 2500, 5000, 10_000, 20_000)


@dataclass(frozen=True)
class Column:
    """A column of a table. `cells` are those of its first rows, and `name` is empty if it has none."""

    number: int
    name: str
    unit: str | None
    cells: list[str]

    def values(self, dialect: Dialect) -> np.ndarray:
        values = np.array(
            [dialect.number(cell) if dialect.is_number(cell) else np.nan for cell in self.cells]
        )
        return np.where(np.isfinite(values), values, np.nan)

    @property
    def is_stamped(self) -> bool:
        return is_clock_time(next(filter(None, self.cells), ""))

    @property
    def is_called_time(self) -> bool:
        return bool(time_scale(self.name, self.unit) or (not self.name and seconds_per(self.unit)))


@dataclass(frozen=True)
class TimeAxis:
    """The time column, a table that can read it, and its timing if it gives a rate."""

    column: int
    table: Table
    timing: Timing | None


def counts_rows(column: Column, dialect: Dialect, is_headed: bool) -> bool:
    """Whether a column numbers the rows, perhaps starting again at some limit. pandas gives it no name."""
    words = " ".join(words_of(column.name))
    is_named = bool(_COUNTERS.fullmatch(words))
    if column.is_called_time or not (is_named or column.number == 0):
        return False
    values = column.values(dialect)
    steps = np.diff(values := values[np.isfinite(values)])
    if not len(steps) or (values != values.round()).any():
        return False
    if is_named or (is_headed and not words):
        return bool(np.mean(steps >= 0) > 0.9 and (steps.max() > 0 or not words))
    return bool(np.mean(steps == 1) > 0.9 and len(steps) >= 16)


def counter_modulus(column: Column, dialect: Dialect) -> int | None:
    """Where a counter starts again within its first rows, how many values it has."""
    values = column.values(dialect)
    return int(np.nanmax(values) - np.nanmin(values)) + 1 if (np.diff(values) < 0).any() else None


def stale_rows(columns: list[Column], dialect: Dialect) -> int:
    """How many first rows are not of this run. A serial port is opened in mid-line, and resets the board."""
    for column in columns:
        if (column.is_called_time or column.number == 0) and len(column.cells) > 50:
            steps = np.diff(column.values(dialect))
            early = max(20, len(steps) // 4)
            typical = np.median(steps[early:])
            if typical > 0 and (steps[early:] >= 0).all():
                is_cut = steps[0] > 20 * typical and len(column.cells[0]) < len(column.cells[1])
                resets = np.flatnonzero(steps[:early] < -20 * typical)
                return int(resets[-1]) + 1 if len(resets) else int(is_cut)
    return 0


def find_time(
    table: Table, span: Span, columns: list[Column], numeric: list[Column], stated_hz: float | None
) -> TimeAxis | None:
    """The best column that is called time and behaves like it, or else an evenly rising first column."""
    named = [column for column in numeric if column.is_called_time]
    stamped = [column for column in columns if column.is_stamped]
    unnamed = [
        column for column in numeric[:1] if column.number == 0 and column not in named and len(numeric) > 1
    ]
    dated = [c for c in numeric[1:] if not c.name and len(numeric) > 1 and _is_epoch(c.values(table.dialect))]
    named += dated
    found = None
    on_arrival: tuple[float, TimeAxis] | None = None
    for column in (*named, *stamped, *unnamed):
        if (found or on_arrival) and column in unnamed:
            break
        converters = (
            {column.number: clock_reader(next(filter(None, column.cells)))} if column in stamped else {}
        )
        reader = replace(table, converters=converters)

        def stamps(reader: Table = reader, column: Column = column) -> Iterator[np.ndarray]:
            wanted = [column.number, *(other.number for other in numeric[-1:])]
            return (chunk[0] for chunk in unwrapped(reader.read(span, wanted, skip_blank=True)))

        head = next(stamps(), np.empty(0))
        steps = np.diff(head[np.isfinite(head)])
        if len(steps) > 1 and np.mean(steps < 0) > 0.9 and column not in unnamed:
            raise FpcgError("Time runs backward. Sort the rows by rising time.")
        if not behaves_like_time(head) or (
            column in unnamed and (len(steps) < 2 or np.mean(steps < 0) > 0.01)
        ):
            continue
        scale_s = 1.0 if column in stamped else stated_scale_s(column.name, column.unit)
        scale_s = scale_s or _implied_scale_s(head, stated_hz)
        timing = fit_timing(head, stamps, scale_s or 1.0)
        is_plain_time = any(map(is_time_word, words_of(column.name)))
        if column in unnamed and not (timing and (len(steps) > 200 or _is_even(steps))):
            continue
        if column in named and not (
            (timing and timing.fs > _SLOWEST_HZ) or is_plain_time or np.mean(steps > 0) > 0.5
        ):
            continue  # T may be the thorax, and hr a heart rate.
        doubt = _other_reading(timing.fs, column in unnamed) if timing and not scale_s else None
        doubt = doubt or unit_doubt(column.name, column.unit, head)
        if timing and not doubt:
            if column in unnamed:
                unit = "" if scale_s else " in seconds"
                table.notes.append(f"Took the first column as time{unit}: {timing.fs:g} Hz.")
            elif not scale_s and timing.fs < _SLOWEST_HZ:
                table.notes.append(
                    f"Took {column.name!r} as seconds. If it is milliseconds, give --fs {1000 * timing.fs:g}."
                )
            # A log may hold the computer's stamps and the board's. Only the board's show lost samples.
            if timing.clock and (not on_arrival or abs(timing.fs / on_arrival[0] - 1) < 0.5):
                return TimeAxis(column.number, reader, timing)
            on_arrival = on_arrival or (timing.fs, TimeAxis(column.number, reader, timing))
            continue
        if found is None:
            found = TimeAxis(column.number, table, None)
            cause = (
                f"its unit is not {'clear' if scale_s else 'stated'}. {doubt}"
                if doubt
                else "it is uneven, or runs backward"
            )
            no_rate = f"The time column {column.name or f'column {column.number}'!r} gives no rate: {cause}."
    if on_arrival:
        return on_arrival[1]
    if found:
        table.notes.append(no_rate)
    return found


def _other_reading(fs: float, is_unnamed: bool) -> str | None:
    """What else times with no unit may mean, if they give `fs` as seconds and another unit is as likely."""
    if fs <= 1 + 1e-9:  # Steps of 1 or more are row numbers or milliseconds as often as they are seconds.
        return f"In milliseconds, it would give {1000 * fs:.4g} Hz"
    # Biopac can export its time in minutes or hours with no header.
    for unit, scale_s in (("minutes", 60), ("hours", 3600)) if is_unnamed else ():
        if any(math.isclose(fs / scale_s, usual_hz, rel_tol=1e-3) for usual_hz in _BIOPAC_HZ):
            return f"In {unit}, it would give {fs / scale_s:.0f} Hz, and in seconds {fs:.0f} Hz"
    return None


def settle_rate(timing: Timing | None, stated_hz: float | None, notes: list[str]) -> float | None:
    """A sampler's own stamps outrank a title, and a title outranks stamps that were made on arrival."""
    if timing is None:
        return stated_hz
    agree = stated_hz is not None and math.isclose(stated_hz, timing.fs, rel_tol=_AGREEMENT)
    if timing.clock is None:
        taken = f"The title's {stated_hz:g} Hz was taken" if stated_hz else "That was taken as the rate"
        notes.append(f"Rows were stamped as they arrived, at a mean of {timing.fs:g} a second. {taken}.")
        return stated_hz or timing.fs
    if stated_hz and not agree:
        notes.append(
            f"The title says {stated_hz:g} Hz, but the time column {timing.fs:g} Hz, which was taken."
        )
    return stated_hz if agree else timing.fs


def _implied_scale_s(times: np.ndarray, stated_hz: float | None) -> float | None:
    """The unit of times that name none, if they count from 1970 or fit the title's rate in one unit only."""
    times = times[np.isfinite(times)]
    if len(times) < 2:
        return None
    if 36_000 < times[0] < 73_000 and np.ptp(times) / len(times) < 5e-7:
        return 86400.0  # Excel counts days from 1900.
    for scale_s in (1.0, 1e-3, 1e-6, 1e-9, 60.0, 3600.0):
        step_s = (times[-1] - times[0]) / (len(times) - 1) * scale_s
        if 1.2e9 < times[0] * scale_s < 2.5e9 and (scale_s < 1 or (scale_s == 1 and step_s < 1)):
            return scale_s
        if stated_hz and 0.8 < step_s * stated_hz < 1.25:
            return scale_s
    return None


def _is_epoch(values: np.ndarray) -> bool:
    """Whether they rise, and are seconds or milliseconds since 1970, as BrainFlow writes with no header."""
    is_recent = any(((values > 1.2e9 * scale) & (values < 2.5e9 * scale)).all() for scale in (1, 1000))
    return is_recent and behaves_like_time(values)


def _is_even(steps: np.ndarray) -> bool:
    return bool(np.mean(np.abs(steps - np.median(steps)) <= 0.51 * np.median(steps)) > 0.95)
