"""Beats from a table of labels: points or spans, of one kind or several, or a flag for each moment."""

import re
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.cells import is_missing
from fpcg_ml.formats.label_columns import TimeColumn, states_unit, time_columns, times_in
from fpcg_ml.formats.label_kinds import MATERNAL_WORDS, Kind, codes_of, kinds_of, names_beats
from fpcg_ml.formats.shared_table import RECORD_COLUMNS
from fpcg_ml.formats.sheet import Sheet
from fpcg_ml.formats.timestamps import seconds_per

_SHORTEST_SOUND_S = 0.02
_LONGEST_SOUND_S = 0.25
_LONGEST_UNNAMED_SPAN_S = 0.15
"""Two bare columns that lie further apart may be S1 and S2."""


@dataclass(frozen=True)
class Labels:
    """What a label file says, in seconds. Beats are (beats,), and stretches (stretches, 2)."""

    beats_s: np.ndarray
    maternal_beats_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    unlabelled_s: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))


@dataclass(frozen=True)
class _Times:
    """The times of the rows as stored, and the columns that they came from."""

    starts: np.ndarray
    ends: np.ndarray | None
    unit: str | None
    columns: tuple[int, ...]


def labels_of(sheet: Sheet, fs: float | None, duration_s: float | None, notes: list[str]) -> Labels:
    """`fs` and `duration_s` are the recording's, where known. They tell what sample numbers stand for."""
    if not sheet.rows:
        return Labels(np.empty(0))
    titles = [] if sheet.names else list(takewhile(_is_title, sheet.rows[:-1]))
    titles = titles or sheet.rows[: int(_has_default_names(sheet))]
    if titles:
        notes.append(f"Took {' '.join(titles[0][1]).strip()[:40]!r} above the labels for a title.")
        sheet = replace(sheet, rows=sheet.rows[len(titles) :])
    per_sample = _per_sample_times(sheet, fs, duration_s)
    if per_sample or not sheet.names:
        return _read(sheet, per_sample or _unnamed_times(sheet, notes), fs, duration_s, notes)
    fetal, maternal = (_named_times(sheet, marks) for marks in ("beat", "maternal"))
    if fetal is None and maternal is None and any(map(names_beats, sheet.names)):
        fetal = _sample_times(sheet, fs, duration_s)
    if fetal is None and maternal is None:
        raise FpcgError(
            f"No column holds times. Head one time_s, time_ms or sample. It has: {_listed(sheet)}."
        )
    labels = _read(sheet, fetal, fs, duration_s, notes) if fetal else Labels(np.empty(0))
    if fetal and not maternal and (flags := _mothers_flags(sheet, fetal, fs)):
        sheet, maternal = flags, fetal
    if maternal:
        labels = replace(labels, maternal_beats_s=_read(sheet, maternal, fs, duration_s, notes).beats_s)
    return labels


def _is_title(row: tuple[int, list[str]]) -> bool:
    """A single word may instead be the name of a column that we do not know."""
    first, *others = row[1]
    return (
        not any(others)
        and bool(re.match(r"[^\W\d]", first))
        and (" " in first or bool(others))
        and not re.search(r" \d+\.\d+$", first)
    )


def _has_default_names(sheet: Sheet) -> bool:
    """pandas calls a column that has no name 0, and R calls it x. Both put row numbers before it."""
    first, below = sheet.rows[0][1], replace(sheet, rows=sheet.rows[1:])
    if sheet.names or len(below.rows) < 3:
        return False
    if first == ["0"]:
        return all(sheet.dialect.decimal in cell for cell in _cells(below, 0))
    return first in (["", "0"], ["", "x"]) and _counts_rows(below, 0)


def _mothers_flags(sheet: Sheet, times: _Times, fs: float | None) -> Sheet | None:
    """The sheet with the mother's column as its beats, if it flags both hearts at each moment."""
    for column, name in enumerate(sheet.names):
        if MATERNAL_WORDS & set(name.split("_")) and _is_grid(times.starts, times.unit, fs):
            flags = codes_of(_cells(sheet, column))
            if flags is not None and flags.any():
                return replace(sheet, names=["beat" * (at == column) for at in range(len(sheet.names))])
    return None


def _cells(sheet: Sheet, column: int) -> list[str]:
    return [cells[column] for _, cells in sheet.rows]


def _is_time(sheet: Sheet, cell: str) -> bool:
    return sheet.dialect.is_number(cell) or states_unit(cell)


def _time_share(sheet: Sheet, column: int) -> float:
    """The share of a column's filled cells that could be times."""
    filled = [cell for cell in _cells(sheet, column) if not is_missing(cell)]
    return sum(_is_time(sheet, cell) for cell in filled) / max(1, len(filled))


def _listed(sheet: Sheet) -> str:
    return ", ".join(sheet.names[:12])


def _counts_rows(sheet: Sheet, column: int) -> bool:
    cells = _cells(sheet, column)
    return (
        all(map(str.isdecimal, cells)) and len(cells) > 1 and np.median(np.diff(times_in(sheet, column))) <= 1
    )


def _per_sample_times(sheet: Sheet, fs: float | None, duration_s: float | None) -> _Times | None:
    """One column with a flag or a state for each sample of the recording."""
    count = len(sheet.rows)
    if len(sheet.rows[0][1]) > 1 or count < 20 or codes_of(_cells(sheet, 0)) is None:
        return None
    if (times := _sample_times(sheet, fs, duration_s)) is None:
        raise FpcgError(f"Its {count} flags or states are not one for each sample. Add a column time_s.")
    return times


def _sample_times(sheet: Sheet, fs: float | None, duration_s: float | None) -> _Times | None:
    if not (fs and duration_s and abs(len(sheet.rows) - fs * duration_s) <= 2):
        return None
    return _Times(np.arange(len(sheet.rows)) / fs, None, "seconds", ())


def _named_times(sheet: Sheet, marks: str) -> _Times | None:
    def holds_times(column: TimeColumn) -> bool:
        """A column called `beat` may as well count the beats, flag them or name their kind."""
        cells = _cells(sheet, column.number)
        if column.unit == "seconds" or sheet.names[column.number].startswith("sample"):
            return True
        is_coded = len(cells) > 2 and codes_of(cells) is not None
        return (
            _time_share(sheet, column.number) > 0.5
            and not is_coded
            and not _counts_rows(sheet, column.number)
        )

    found = [column for column in time_columns(sheet.names) if column.marks == marks and holds_times(column)]
    found.sort(key=lambda column: ("seconds", "samples", None).index(column.unit))
    point, start, end, length = (
        next((column for column in found if column.edge == edge), None)
        for edge in ("point", "start", "end", "duration")
    )
    # A plain time beside an end is the start. Sonic Visualiser heads its regions TIME and DURATION.
    if point and not start and (last := end or (length if sheet.names[point.number] == "time" else None)):
        is_plain = all(word == "time" or seconds_per(word) for word in sheet.names[point.number].split("_"))
        lengths = times_in(sheet, last.number) - (times_in(sheet, point.number) if end else 0)
        if is_plain and np.mean((lengths >= 0) & (lengths <= _LONGEST_SOUND_S)) > 0.5:
            return _times(sheet, point, last)
    if start and (not point or (point.is_loose and end) or (not point.unit and (end or start.unit))):
        return _times(sheet, start, end or length)
    return _times(sheet, point) if point else None


def _times(sheet: Sheet, first: TimeColumn, last: TimeColumn | None = None) -> _Times:
    """Points, or spans if `last` has their ends or durations."""
    unit = "seconds" if any(map(states_unit, _cells(sheet, first.number)[:5])) else first.unit
    starts = times_in(sheet, first.number)
    if last is None:
        return _Times(starts, None, unit, (first.number,))
    if {first.unit, last.unit} == {"seconds", "samples"}:
        raise FpcgError("Its spans mix seconds and samples. Give their start and end in one unit.")
    ends = times_in(sheet, last.number) + (starts if last.edge == "duration" else 0)
    return _Times(starts, ends, unit, (first.number, last.number))


def _unnamed_times(sheet: Sheet, notes: list[str]) -> _Times:
    first_row = sheet.rows[0][1]
    numeric = [column for column in range(len(first_row)) if _time_share(sheet, column) >= 0.5]
    if not numeric or not (_is_time(sheet, first_row[numeric[0]]) or is_missing(first_row[numeric[0]])):
        raise FpcgError(
            f"No column is called time_s, time_ms or sample. It starts with {' '.join(first_row)[:60]!r}."
        )
    if len(numeric) > 1 and _counts_rows(sheet, numeric[0]) and codes_of(_cells(sheet, numeric[1])) is None:
        numeric.pop(0)
    first, starts = TimeColumn(numeric[0]), times_in(sheet, numeric[0])
    steps = np.diff(np.unique(starts[np.isfinite(starts)]))
    beside = {}
    for column in numeric[1:3]:
        if _time_share(sheet, column) == 1:  # An empty cell must not change what the other rows mean.
            pairs = np.array([starts, times_in(sheet, column)])
            if (is_filled := np.isfinite(pairs).all(axis=0)).mean() > 0.5:
                beside[column] = pairs[:, is_filled]
    later = [column for column, (onsets, values) in beside.items() if _are_ends(values - onsets, steps)]
    if later and later[0] == numeric[1]:
        if len(later) > 1 and len(steps) > 4:
            raise FpcgError(
                "It has several columns of times and no header. Head the one with the beats time_s."
            )
        return _times(sheet, first, TimeColumn(later[0], "end"))
    durations = [column for column, (_, values) in beside.items() if _are_durations(values)]
    if len(durations) == 1 and np.nanmax(starts % 1) > 0:
        # Amplitudes would vary. Sonic Visualiser's regions are known by their order: time, value, duration.
        if durations[0] == numeric[1] and len(np.unique(beside[durations[0]][1])) > 2:
            raise FpcgError(
                f"Column {durations[0] + 1} could hold durations, which move the beats, or amplitudes. "
                "Add a header, such as onset and duration, or time_s and amplitude."
            )
        notes.append(
            f"Took column {durations[0] + 1} of the labels as durations, and the middle of each span as the "
            "beat. If it holds something else, add a header that calls the beats time_s."
        )
        return _times(sheet, first, TimeColumn(durations[0], "duration"))
    if any(codes_of(_cells(sheet, column)) is None for column in numeric[1:]):
        notes.append(
            f"Took column {first.number + 1} of the labels as the beats, and not the numbers beside it. "
            "If they are durations, head the columns onset and duration."
        )
    return _times(sheet, first)


def _are_ends(lengths: np.ndarray, steps: np.ndarray) -> bool:
    """Whether times that lie `lengths` after the starts come before, or about with, the next start."""
    is_near = len(steps) < 2 or np.median(lengths) <= 1.5 * np.quantile(steps, 0.75)
    return bool(is_near and np.mean(lengths >= 0) > 0.9)


def _are_durations(values: np.ndarray) -> bool:
    """Whether they are as long as heart sounds, in seconds. An amplitude may be negative, a length not."""
    fit = (values >= _SHORTEST_SOUND_S) & (values <= _LONGEST_UNNAMED_SPAN_S)
    return bool(fit.mean() > 0.9 and values.min() >= 0)


def _read(
    sheet: Sheet, times: _Times, fs: float | None, duration_s: float | None, notes: list[str]
) -> Labels:
    rows = np.argsort(times.starts, kind="stable")[: np.isfinite(times.starts).sum()]
    if not len(rows):
        return Labels(np.empty(0))
    if len(rows) < len(sheet.rows) and len(time_columns(sheet.names)) < 2:
        line = sheet.rows[int(np.isfinite(times.starts).argmin())][0]
        notes.append(
            f"Left out {len(sheet.rows) - len(rows)} label(s) with no time, the first in line {line}."
        )
    starts = times.starts[rows]
    ends = starts if times.ends is None else np.where(np.isnan(times.ends[rows]), starts, times.ends[rows])
    if times.ends is not None and (open_rows := rows[np.isnan(times.ends[rows])]).size:
        line = sheet.rows[open_rows.min()][0]
        notes.append(f"Took {len(open_rows)} label(s) with no end as points, the first in line {line}.")
    if (backward := rows[ends < starts]).size:
        raise FpcgError(f"Line {sheet.rows[backward[0]][0]}: the label ends before it starts.")
    on_grid = _is_grid(starts, times.unit, fs)
    told = []
    others = set(range(len(sheet.rows[0][1]))) - set(times.columns)
    if on_grid and sheet.names:  # Beside the beats' own flags, others mark such things as contractions.
        others = {column for column in others if names_beats(sheet.names[column])} or others
    for column in others:
        name, cells = sheet.names[column] if sheet.names else "", _cells(sheet, column)
        if name not in RECORD_COLUMNS and (name or not sheet.names):
            kinds = kinds_of(name, [cells[row] for row in rows], starts, on_grid, notes)
            told += [] if kinds is None else [kinds]
    kinds = np.max(told, axis=0) if told else np.full(len(rows), Kind.BEAT)
    if remarks := [sheet.rows[row][0] for row in rows[kinds == Kind.REMARK]]:
        notes.append(f"Left out {len(remarks)} label(s) that mark no beat, the first in line {min(remarks)}.")
    if not np.isin(kinds, (Kind.BEAT, Kind.MATERNAL)).any():
        raise FpcgError(f"None of its {len(rows)} labels is a beat. Mark the beats S1, or R in an ECG.")
    if on_grid and told:
        firsts = np.flatnonzero(np.diff(kinds, prepend=-1))
        starts, ends, kinds = starts[firsts], ends[np.append(firsts[1:], len(kinds)) - 1], kinds[firsts]
    elif times.ends is None and (kinds == Kind.BETWEEN).any():
        ends = np.append(starts[1:], starts[-1])  # Each state lasts until the next one begins.
    is_beat = kinds == (Kind.BEAT if (kinds == Kind.BEAT).any() else Kind.MATERNAL)
    per_second = _per_second(times, starts[is_beat], fs, duration_s, notes)
    spans_s = np.column_stack([starts, ends]) / per_second
    _check_spans(spans_s[is_beat], is_bare=not sheet.names and len(sheet.rows[0][1]) == 2)
    beats_s = spans_s[kinds == Kind.BEAT].mean(axis=1)
    holds_no_beat = np.ptp(np.searchsorted(np.sort(beats_s), spans_s), axis=1) == 0
    unlabelled = (kinds == Kind.UNLABELLED) | ((kinds == Kind.NOISE) & holds_no_beat)
    return Labels(
        beats_s, spans_s[kinds == Kind.MATERNAL].mean(axis=1), spans_s[unlabelled & (ends > starts)]
    )


def _is_grid(starts: np.ndarray, unit: str | None, fs: float | None) -> bool:
    """Whether the rows follow one another evenly, and faster than any heart."""
    steps = np.diff(starts)
    if len(steps) < 8:
        return False
    step = np.median(steps)
    is_short = (
        step == 1 if unit is None and step >= 1 else step / ((fs or 1000) if unit == "samples" else 1) < 0.15
    )
    return bool(is_short and np.mean(np.abs(steps - step) <= 0.1 * step) > 0.9)


def _per_second(
    times: _Times, beats: np.ndarray, fs: float | None, duration_s: float | None, notes: list[str]
) -> float:
    """Stored units in a second. Whole numbers with no unit are taken for what alone fits the recording."""
    if times.unit == "samples":
        if fs is None:
            raise FpcgError("It counts samples, and their rate is not known here. Give the times as time_s.")
        return fs
    stored = times.starts[np.isfinite(times.starts)]
    if times.unit or len(beats) < 3 or (stored != stored.round()).any():
        return 1.0
    step = np.median(np.diff(beats))
    paces_s = {"milliseconds": (1000.0, 0.25, 1.2)} | ({"samples": (fs, 0.2, 2.0)} if fs else {})
    fitting = {
        count: name
        for name, (count, shortest_s, longest_s) in paces_s.items()
        if shortest_s <= step / count <= longest_s and beats[-1] / count <= (duration_s or np.inf) + 0.5
    }
    if len(fitting) != 1 or (duration_s is None and "samples" not in fitting.values()):
        raise FpcgError(
            "Its whole numbers could be samples or milliseconds. Head them 'sample' or 'time_ms'."
        )
    ((count, name),) = fitting.items()
    if fs != 1000:
        notes.append(f"Took the labels' whole numbers as {name}: nothing else fits the recording.")
    return count


def _check_spans(spans_s: np.ndarray, is_bare: bool) -> None:
    length_s = np.median(spans_s[:, 1] - spans_s[:, 0])
    if length_s > (_LONGEST_UNNAMED_SPAN_S if is_bare else _LONGEST_SOUND_S):
        raise FpcgError(
            f"Its spans last {length_s:.2g} s, too long for one heart sound, so their middle is no beat. "
            "Give the beats in a column headed time_s."
        )
