"""Delimited text: one row per sample, with or without titles, names, units and a time column."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise, zip_longest
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.cells import (
    COMMENT_MARKS,
    Dialect,
    Table,
    decimal_mark,
    dialect_of,
    is_lead_off,
    is_missing,
    is_readout,
    to_ascii_signs,
)
from fpcg_ml.formats.source import Block, Channel, Source, check_channel_count, left_out_note
from fpcg_ml.formats.spreadsheet import as_lines, sheets_of, without_side_cells
from fpcg_ml.formats.text import Span, TextFile
from fpcg_ml.formats.text_headers import (
    Header,
    hinted_rate,
    is_value_below,
    known_header,
    rates_in,
    stated_rate,
)
from fpcg_ml.formats.text_rewrites import as_plain_table
from fpcg_ml.formats.text_time import Column, counter_modulus, counts_rows, find_time, settle_rate, stale_rows
from fpcg_ml.formats.timestamps import is_clock_time, seconds_per, words_of
from fpcg_ml.formats.timing import behaves_like_time, fill_by_counter, unwrapped

_HEAD_LINES = 400
_REMARKS = ("", "comment", "comments", "note", "notes", "event", "events", "marker")
_UNIT = re.compile(
    r"[(\[]?([mu\u00b5\u03bcnk]?(V|s|Pa|g)|sec|seconds|Volts?|rad|a\.?u\.?|adu|counts|NU|hh:mm\S*)[)\]]?",
    re.I,
)


def open_delimited(file: TextFile, notes: list[str] | None = None) -> Source:
    notes = [] if notes is None else notes
    file, header = as_plain_table(file, notes)
    header = header or known_header([line for _, line in islice(file.lines(file.whole), _HEAD_LINES)])
    head = _with_values_joined(list(islice(_filled_lines(file, header.lines), _HEAD_LINES)))
    lines = [line for _, line in head]
    dialect = _sniff(lines)
    rows = [dialect.split(line)[: header.width] for line in lines]
    if header.width:
        notes.append(f"Left out the columns after the first {header.width}: they differ from row to row.")
    first, width = _find_samples(rows, dialect)
    check_channel_count(width)
    if restart := _restart(rows, first, width, dialect):
        notes.append(
            f"Left out the {restart - 1 - first} row(s) above the header: left over from an earlier run."
        )
        first = restart
    titles = first
    while titles and 0 < len(cut := rows[titles - 1]) < width and all(map(dialect.is_number, cut)):
        titles -= 1
    columns = _columns(rows[:titles], rows[first:], width, dialect, header)
    stale = stale_rows(columns, dialect)
    if stale or titles < first:
        first += stale
        notes.append(
            f"Left out the first {first - titles} row(s): cut off, or left over from an earlier run."
        )
        columns = [replace(column, cells=column.cells[stale:]) for column in columns]
    repeated = frozenset(line.strip() for line in lines[:titles])
    is_first_numeric = all(dialect.is_number(cell) or is_missing(cell) for cell in columns[0].cells)
    table = Table(
        file, dialect, notes, width, bool(header.width), repeated=repeated, is_first_numeric=is_first_numeric
    )
    stated_hz = header.fs or stated_rate(lines[:titles], rows[:titles], notes)
    span = _without_footer(table, Span(head[first][0], file.whole.end))
    block = _block(table, span, columns, stated_hz, header)
    if not block.channels[0].fs and (hinted_hz := hinted_rate(lines[:titles], notes)):
        block = replace(block, channels=tuple(replace(channel, fs=hinted_hz) for channel in block.channels))
    return Source(header.format, [block], notes)


def open_xlsx(path: Path) -> Source:
    """Each sheet that holds samples is a block."""
    blocks, faults, notes = [], {}, list[str]()
    for name, rows in sheets_of(path):
        try:
            file = TextFile(path, as_lines(without_side_cells(rows, notes)))
            blocks.append(replace(open_delimited(file, notes).blocks[0], name=name))
        except FpcgError as error:
            faults[name] = str(error).rstrip(".")
    if faults and not blocks:
        raise FpcgError(" ".join(f"Sheet {name!r}: {fault}." for name, fault in list(faults.items())[:3]))
    notes += [left_out_note("sheet", faults)] * bool(faults)
    return Source("xlsx", blocks, notes)


def _filled_lines(file: TextFile, skipped: int) -> Iterator[tuple[int, str]]:
    """Each line that tells of the layout, and its offset, or that of the lead-off rows just before it."""
    start = None
    for span, line in islice(file.lines(file.whole), skipped, None):
        if line.strip() and not is_readout(line):
            start = span.start if start is None else start
            if not is_lead_off(line):
                yield start, line
                start = None


def _with_values_joined(head: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """A title's value on a line of its own would be taken for a sample."""
    joined = head[:1]
    for (offset, line), (_, following) in pairwise([*head[1:], (0, "")]):
        if is_value_below(joined[-1][1], line, following):
            joined[-1] = (joined[-1][0], f"{joined[-1][1].rstrip(':= ')}: {line.strip('#% ')}")
        else:
            joined.append((offset, line))
    return joined


def _restart(rows: list[list[str]], first: int, width: int, dialect: Dialect) -> int | None:
    """The row below a header that follows a few samples: opening a serial port resets the board."""
    if any(len(row) == width for row in rows[:first]) or width < 2:
        return None
    for at in range(first + 1, len(rows) // 4):
        if (
            len(rows[at]) == width
            and set(_kinds(rows[at], dialect)) == {"text"}
            and _holds_samples(rows[at + 1], dialect)
        ):
            before, after = rows[at - 1][0], rows[at + 1][0]
            if (
                dialect.is_number(before)
                and dialect.is_number(after)
                and dialect.number(after) < dialect.number(before)
            ):
                return at + 1
    return None


def _without_footer(table: Table, span: Span) -> Span:
    """Without the words below the last sample, such as `Done.` or a spreadsheet's `mean,0.02`."""
    footer = None
    for place, line in reversed(list(table.file.lines(Span(max(span.start, span.end - 2048), span.end)))[1:]):
        row = table.dialect.split(line)
        cells = [cell for cell in row if not is_missing(cell)]
        if is_lead_off(line) or _holds_samples(row, table.dialect):
            if footer:
                table.notes.append(f"Left out the text below the samples, from {footer[1][:40]!r} on.")
            return Span(span.start, footer[0]) if footer else span
        if cells and not re.match(r"[-=*\s]*[^\W\d]{2}", cells[0]):
            break
        footer = (place.start, line.strip()) if cells else footer
    return span


def _columns(
    above: list[list[str]], rows: list[list[str]], width: int, dialect: Dialect, header: Header
) -> list[Column]:
    body = [row + [""] * (width - len(row)) for row in rows if _holds_samples(row, dialect)]
    names, units = _names_and_units([list(header.names)] if header.names else above, width, dialect)
    if len(header.names) == width:
        names = names or list(header.names)
    elif header.names and header.format != "biosppy":
        raise FpcgError(f"Its header names {len(header.names)} columns, but its rows have {width}.")
    units = [stated or unit for unit, stated in zip_longest(units, header.units[:width])]
    return [
        Column(at, names[at] if names else "", units[at], [row[at] for row in body]) for at in range(width)
    ]


def _block(table: Table, span: Span, columns: list[Column], stated_hz: float | None, header: Header) -> Block:
    dialect, notes = table.dialect, table.notes
    left_out = dict(header.left_out)
    is_headed = any(column.name for column in columns)
    columns_left = [column for column in columns if column.number not in left_out]
    numeric = [column for column in columns_left if _is_numeric(column.cells, dialect)]
    counters = [column for column in numeric if len(numeric) > 1 and counts_rows(column, dialect, is_headed)]
    numeric = [column for column in numeric if column not in counters]
    axis = find_time(table, span, columns_left, numeric, stated_hz)
    timing = axis.timing if axis else None
    signals = []
    for column in columns_left:
        if axis and column.number == axis.column:
            continue
        if column in counters:
            left_out[column.number] = "row numbers"
        elif column.is_stamped or (column.is_called_time and _is_second_time(column, dialect)):
            left_out[column.number] = "times"
        elif column not in numeric:
            left_out[column.number] = "text"
        elif not any(column.cells) and is_headed and " ".join(words_of(column.name)) in _REMARKS:
            left_out[column.number] = "empty"
        else:
            signals.append(column)
    if not signals:
        raise FpcgError("It has no column of samples beside its time or row numbers.")
    names = [column.name or f"column {column.number}" for column in columns]
    if left_out:
        notes.append(left_out_note("column", {names[at]: left_out[at] for at in sorted(left_out)}))
    fs = settle_rate(timing, stated_hz, notes)
    # LabVIEW leaves a cell empty where a channel has no sample; other writers, where one was lost.
    may_be_sparse = table.file.path.suffix.lower() == ".lvm" and not timing
    channels = tuple(
        Channel(
            names[c.number],
            c.unit,
            fs,
            is_sparse=may_be_sparse and 2 * sum(map(bool, c.cells)) < len(c.cells),
        )
        for c in signals
    )
    counter = next((c for c in counters if np.mean(np.diff(c.values(dialect)) == 1) > 0.5), None)

    def read_untimed(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        wanted = [signals[index].number for index in chosen]
        return table.read(span, wanted, skip_blank=all(channels[index].is_sparse for index in chosen))

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        wanted = [signals[index].number for index in chosen]
        if axis and timing and (timing.clock or timing.outages or not (counter and stated_hz)):
            return timing.fill(
                unwrapped(axis.table.read(span, [axis.column, *wanted], skip_blank=True)), notes
            )
        if counter:
            chunks = table.read(span, [counter.number, *wanted], skip_blank=True)
            return fill_by_counter(chunks, counter_modulus(counter, dialect), notes)
        return read_untimed(chosen)

    return Block(channels, read, read_untimed=read_untimed if timing else None)


def _is_second_time(column: Column, dialect: Dialect) -> bool:
    values = column.values(dialect)
    if any(word in ("time", "timestamp") for word in words_of(column.name)):
        return not (np.diff(values) < 0).any() or behaves_like_time(values)
    return behaves_like_time(values) and bool(np.mean(np.diff(values) > 0) > 0.5)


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
    wholes = [int(row[0]) for row in rows]
    if len(rows) > 20 and all(before < after for before, after in pairwise(wholes)):
        return False
    titled = not re.match(r"\s*[-+\d]", lines[0])
    if titled and "," in lines[0]:
        return False
    # Among many fractions of two digits or more, some start with a zero.
    is_narrow = len(set(wholes)) < 10 and len(lines[0].split()) < 3
    is_unproven = len(rows) < 30 or is_narrow or all(len(row[1]) == 1 for row in rows)
    return (titled and is_unproven) or any(row[0] == "-0" or re.match(r"0\d", row[1]) for row in rows)


def _holds_samples(row: list[str], dialect: Dialect) -> bool:
    """A row of samples may have some text, such as a marker, but a title such as `Rate,1000` is not one."""
    if row and row[0].startswith(COMMENT_MARKS) and not is_missing(row[0]):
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
    if row[0].startswith(COMMENT_MARKS) or len(values) != len(row) - 1 or rates_in(" ".join(row)):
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
    if len(rows) == 2 and rows[0] and any(map(_is_no_name, names[-1:] + names[:1])):
        names, units = rows[0], [cell.strip("()[]-") or None for cell in names]
    for column, name in enumerate(names):
        stated = units[column] is None and re.fullmatch(r"(.+)[(\[]([^()\[\]]+)[)\]]", name)
        if stated and (_UNIT.fullmatch(stated[2]) or seconds_per(stated[2])):
            names[column], units[column] = stated[1].rstrip(), stated[2]
    return names, units


def _is_no_name(cell: str) -> bool:
    """Whether it must be a unit, as `mV` and `10^-3 s` must. `hr` may name a column."""
    return bool(_UNIT.fullmatch(cell) or (seconds_per(cell) and "1" in cell))


def _header_cells(row: list[str], width: int, dialect: Dialect) -> list[str] | None:
    """The row as `width` names, or None if it is a title."""
    cells = [to_ascii_signs(cell).strip("'\"").strip() for cell in row]
    if cells[0].startswith(("#", "%")):
        cells[0] = cells[0].lstrip("#% ")
        cells = cells[1:] if not cells[0] and len(cells) > width else cells
    if dialect.delimiter is None and len(cells) > width:
        cells = re.findall(r"\S+(?: [(\[]\S+[)\]])?", " ".join(cells))
    while len(cells) > width and (not cells[-1] or rates_in(cells[-1])):
        cells.pop()
    if len(cells) == width - 1 and width > 2:
        cells.insert(0, "")  # R leaves the row names without a title.
    is_sentence = width == 1 and (":=" in cells[0] or (len(cells[0].split()) > 3 and cells[0].endswith(".")))
    if (
        is_sentence
        or len(cells) != width
        or (width > 2 and sum(map(bool, cells)) < 2)
        or rates_in(" ".join(cells))
    ):
        return None
    return cells


def _is_numeric(cells: list[str], dialect: Dialect) -> bool:
    """A signal with many mistyped cells is still one, so that reading it names the first of them."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return not filled or 4 * sum(map(dialect.is_number, filled)) > len(filled)
