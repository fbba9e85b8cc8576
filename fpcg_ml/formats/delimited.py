"""Delimited text: one row per sample, with or without titles, names, units and a time column."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.cells import Dialect, Table, decimal_mark, dialect_of, is_missing, to_ascii_signs
from fpcg_ml.formats.clock import Clock, fill_gaps, fit_clock
from fpcg_ml.formats.source import Block, Channel, Source, check_channel_count
from fpcg_ml.formats.text import Span, TextFile
from fpcg_ml.formats.timestamps import clock_reader, is_clock_time, seconds_per, time_scale, words_of

_HEAD_LINES = 400
_COUNTERS = re.compile(r"index|idx|samples?|sample (number|no|index)|no?|row|unnamed 0")
_UNIT = re.compile(
    r"[(\[]?([mu\u00b5\u03bcnk]?(V|s|Pa|g)|sec|seconds|Volts?|rad|a\.?u\.?|adu|counts|NU|hh:mm\S*)[)\]]?",
    re.I,
)
_STATED_RATE = re.compile(
    r"\b(?:fs|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?))(?:_hz)?\W{0,3}?(?:[(\[]Hz[)\]])?[\s:=,;\"]+"
    r"(\d+(?:\.\d+)?)\s*(kHz|Hz)?[\s,;\"]*$",
    re.IGNORECASE,
)


def open_delimited(file: TextFile) -> Source:
    head = list(islice(((span, line) for span, line in file.lines(file.whole) if line.strip()), _HEAD_LINES))
    lines = [line for _, line in head]
    dialect = _sniff(lines)
    rows = [dialect.split(line) for line in lines]
    first, width = _find_samples(rows, dialect)
    check_channel_count(width)
    body = [row + [""] * (width - len(row)) for row in rows[first:] if _holds_samples(row, dialect)]
    names, units = _names_and_units(rows[:first], width, dialect)
    notes: list[str] = []
    table = Table(file, dialect, notes, width, repeated=frozenset(line.strip() for line in lines[:first]))
    span = Span(head[first][0].start, file.whole.end)

    columns = [column for column in range(width) if _is_numeric([row[column] for row in body], dialect)]
    table, time, scale_s, clock = _find_time(table, span, names, units, body, columns)
    columns = [
        column
        for column in columns
        if column != time
        and not (names and _is_bookkeeping(names[column], units[column], column, body, dialect))
    ]
    if not columns:
        raise FpcgError("It has no column of samples beside its time or row numbers.")
    fs = clock.fs if clock else _stated_rate(lines[:first])
    channels: list[Channel] = []
    for column in columns:
        filled = sum(bool(row[column]) for row in body)
        # LabVIEW leaves a cell empty where a channel has no sample; other writers, where one was lost.
        sparse = file.path.suffix.lower() == ".lvm" and not clock and 2 * filled < len(body)
        name = names[column] if names and names[column] else f"column {column}"
        channels.append(Channel(name, units[column], fs, is_sparse=sparse))

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        wanted = [columns[index] for index in chosen]
        if clock and time is not None:
            return fill_gaps(table.read(span, [time, *wanted], skip_blank=True), clock, notes, scale_s)
        return table.read(span, wanted, skip_blank=all(channels[index].is_sparse for index in chosen))

    return Source("delimited", [Block(tuple(channels), read)], notes)


def _sniff(lines: list[str]) -> Dialect:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\r "))):
        candidates: list[str | None] = [declared[1]]
    else:
        candidates = ["\t", ";", "|", None, ","]
    filled = [line for line in lines if line.strip('\t ,;"')]
    sample = filled[len(filled) // 2 :][:100]
    for delimiter in candidates:
        rows = [Dialect(delimiter).split(line) for line in sample]
        several = [row for row in rows if len(row) > 1]
        cells = [cell for row in several for cell in row]
        if delimiter is None and any(cell.endswith(",") or cell.startswith(",") for cell in cells):
            continue
        dialect = Dialect(delimiter, decimal_mark(cells))
        if 2 * sum(_holds_samples(row, dialect) for row in several) <= len(rows):
            continue
        if delimiter is None and any(cell.count(",") > 1 or ("," in cell and ":" in cell) for cell in cells):
            continue
        if delimiter == "," and _is_one_column_with_decimal_commas(lines, several):
            break
        return _with_decimal_mark(delimiter, lines)
    return _with_decimal_mark(";", lines)


def _with_decimal_mark(delimiter: str | None, lines: list[str]) -> Dialect:
    return dialect_of([Dialect(delimiter).split(line)[:32] for line in lines], delimiter)


def _is_one_column_with_decimal_commas(lines: list[str], rows: list[list[str]]) -> bool:
    """Whether rows such as -0,0123 are single numbers and not pairs of integers."""
    if any('"' in line or ", " in line for line in lines[-5:]):
        return False
    if not all(len(row) == 2 and re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", ",".join(row)) for row in rows):
        return False
    titled = not re.match(r"\s*[-+\d]", lines[0])
    if titled and "," in lines[0]:
        return False
    return titled or any(row[0] == "-0" or re.match(r"0\d", row[1]) for row in rows)


def _holds_samples(row: list[str], dialect: Dialect) -> bool:
    """A row of samples may have some text, such as a marker, but a title such as `Rate,1000` is not one."""
    if row and row[0].startswith(("#", "%", "//")) and not is_missing(row[0]):
        return False
    values = [dialect.is_number(cell) or is_clock_time(cell) for cell in row if not is_missing(cell)]
    if not values:
        return any(cell.lower() == "nan" for cell in row)
    return 2 * sum(values) > len(values) or (values[0] and sum(values) >= min(2, len(values) - 1))


def _find_samples(rows: list[list[str]], dialect: Dialect) -> tuple[int, int]:
    """The index of the first row of samples, and the number of cells in such a row."""
    holds = [_holds_samples(row, dialect) for row in rows]
    if not any(holds):
        raise FpcgError("It holds no rows of numbers. A text recording has one row per sample.")
    width = Counter(len(row) for row, held in zip(rows, holds, strict=True) if held).most_common(1)[0][0]
    pattern = Counter(_kinds(row, dialect) for row, held in zip(rows, holds, strict=True) if held)
    text = {at for at, kind in enumerate(pattern.most_common(1)[0][0]) if kind == "text"}

    def fits(row: list[str]) -> bool:
        kinds = _kinds(row, dialect)
        return len(row) >= width and all(
            kind != "text" or at in text or (at > 0 and "value" in kinds[:at] and at == len(kinds) - 1)
            for at, kind in enumerate(kinds[:width])
        )

    first = next((at for at, row in enumerate(rows) if holds[at] and fits(row)), holds.index(True))
    has_header = any(len(row) == width and all(row) for row in rows[:first])
    while first and len(above := rows[first - 1]) == width and _is_spoilt_sample(above, dialect, has_header):
        first -= 1
    # pandas names unnamed columns 0, 1, 2, ...
    numbered = [cell for cell in rows[first] if cell] == [str(n) for n in range(width - (not rows[first][0]))]
    if (
        numbered
        and any(rows[first])
        and first + 1 < len(rows)
        and all(dialect.decimal in cell for cell in rows[first + 1][-1:])
    ):
        first += width > 1 or not rows[first][0]
    names = rows[first - 1] if first else []
    while width > 1 and not any(len(row) >= width and row[width - 1] for row in [names, *rows[first:]]):
        width -= 1
    return first, width


def _is_spoilt_sample(row: list[str], dialect: Dialect, has_header: bool) -> bool:
    """Whether the row above the first good one is a lost or mistyped sample, and so no part of the header."""
    if all(map(is_missing, row)):
        is_rule_or_units = re.fullmatch("-+", "".join(row)) and row != ["-"]
        return not is_rule_or_units and (any(row) or has_header)
    values = [cell for cell in row if dialect.is_number(cell) or is_clock_time(cell)]
    if (
        row[0].startswith(("#", "%", "//"))
        or len(values) != len(row) - 1
        or _STATED_RATE.search(" ".join(row))
    ):
        return False
    mistyped = next(cell for cell in row if cell not in values)
    return bool(values) and (row[0] != mistyped or bool(re.search(r"\d[.,]\d", mistyped)))


def _kinds(row: list[str], dialect: Dialect) -> tuple[str, ...]:
    return tuple(
        "value" if is_missing(cell) or dialect.is_number(cell) or is_clock_time(cell) else "text"
        for cell in row
    )


def _names_and_units(
    above: list[list[str]], width: int, dialect: Dialect
) -> tuple[list[str] | None, list[str | None]]:
    last = [_header_cells(row, width, dialect) for row in above if not all(map(is_missing, row))][-2:]
    rows = [row for row in last if row is not None] if last and last[-1] is not None else []
    units: list[str | None] = [None] * width
    if not rows:
        return None, units
    names = rows[-1]
    if len(rows) == 2 and rows[0] and any(_UNIT.fullmatch(cell) for cell in names[-1:] + names[:1]):
        names, units = rows[0], [cell.strip("()[]-") or None for cell in names]
    for column, name in enumerate(names):
        stated = units[column] is None and re.fullmatch(r"(.+)[(\[]([^()\[\]]+)[)\]]", name)
        if stated and (_UNIT.fullmatch(stated[2]) or seconds_per(stated[2])):
            names[column], units[column] = stated[1].rstrip(), stated[2]
    return names, units


def _header_cells(row: list[str], width: int, dialect: Dialect) -> list[str] | None:
    """The row as `width` names, or None if it is a title."""
    cells = [to_ascii_signs(cell).strip("'\"").strip() for cell in row]
    if cells[0].startswith(("#", "%")):
        cells[0] = cells[0].lstrip("#% ")
        cells = cells[1:] if not cells[0] and len(cells) > width else cells
    if dialect.delimiter is None and len(cells) > width:
        cells = re.findall(r"\S+(?: [(\[]\S+[)\]])?", " ".join(cells))
    while len(cells) > width and not cells[-1]:
        cells.pop()
    if len(cells) == width - 1 and width > 2:
        cells.insert(0, "")  # R leaves the row names without a title.
    if (
        len(cells) != width
        or (width > 2 and sum(map(bool, cells)) < 2)
        or _STATED_RATE.search(" ".join(cells))
    ):
        return None
    return cells


def _is_numeric(cells: list[str], dialect: Dialect) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return not filled or 2 * sum(map(dialect.is_number, filled)) > len(filled)


def _is_bookkeeping(
    name: str, unit: str | None, column: int, body: list[list[str]], dialect: Dialect
) -> bool:
    """Row numbers, a second time column, or an empty column for comments."""
    words = " ".join(words_of(name))
    if not any(row[column] for row in body):
        return words in ("", "comment", "comments", "note", "notes", "event", "events", "marker")
    if time_scale(name, unit) and words not in ("t", "s"):
        return True
    whole = all(re.fullmatch(r"\d+", row[column]) for row in body)
    ordered = whole and all(float(a[column]) <= float(b[column]) for a, b in pairwise(body))
    return ordered and (bool(_COUNTERS.fullmatch(words)) or (column == 0 and not words))


def _find_time(
    table: Table,
    span: Span,
    names: list[str] | None,
    units: list[str | None],
    body: list[list[str]],
    numeric: list[int],
) -> tuple[Table, int | None, float, Clock | None]:
    """The table that can read the time column, that column, its unit in seconds, and its clock."""
    named = [column for column in numeric if names and time_scale(names[column], units[column])]
    stamped = [column for column in range(table.width) if is_clock_time(body[0][column])]
    unnamed = [0] if 0 in numeric and len(numeric) > 1 and not named else []
    found: tuple[Table, int | None, float, Clock | None] = (table, None, 1.0, None)
    for column in (*named, *stamped, *unnamed):
        reader = (
            replace(table, converters={column: clock_reader(body[0][column])}) if column in stamped else table
        )
        times = next(
            reader.read(span, [column, numeric[-1]] if numeric else [column], skip_blank=True),
            np.empty((1, 0)),
        )[0]
        scale_s = (time_scale(names[column], units[column]) if names and column in named else None) or 1.0
        clock = fit_clock(times, scale_s)
        times = times[np.isfinite(times)]
        rising = len(times) > 2 and np.mean(np.diff(times) >= 0) > 0.9 and times[-1] > times[0]
        if column in unnamed and not (clock and rising and _is_even(times)):
            continue
        if names and column in named and words_of(names[column]) in (["t"], ["s"]) and not rising:
            continue  # T may be the thorax.
        if len(times) > 2 and np.mean(np.diff(times) < 0) > 0.9:
            raise FpcgError("Time runs backward. Sort the rows by rising time.")
        if clock and column not in stamped and scale_s == 1.0 and clock.fs <= 1 + 1e-9:
            # Steps of 1 or more are row numbers or milliseconds as often as they are seconds.
            stated = names and (units[column] or any(map(seconds_per, words_of(names[column]))))
            clock = clock if stated else None
        if clock:
            if column in unnamed:
                table.notes.append(f"Took the first column as time in seconds: {clock.fs:g} Hz.")
            return reader, column, scale_s, clock
        if found[1] is None:
            found = (table, column, 1.0, None)
    if found[1] is not None:
        table.notes.append("The time column gives no rate: it is uneven, or its unit is not stated.")
    return found


def _is_even(times: np.ndarray) -> bool:
    steps = np.diff(times)
    return bool(
        np.mean(np.abs(steps - np.median(steps)) <= 0.51 * np.median(steps)) > 0.95 or len(steps) > 200
    )


def _stated_rate(titles: list[str]) -> float | None:
    for title in titles:
        if match := _STATED_RATE.search(title):
            return float(match[1]) * (1000 if (match[2] or "").lower() == "khz" else 1) or None
    return None
