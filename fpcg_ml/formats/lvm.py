"""LabVIEW Measurement files: a file header, then segments of a header, a row of names, and samples."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from itertools import islice, pairwise

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.cells import Dialect, Table, decimal_mark
from fpcg_ml.formats.clock import Clock, fill_gaps, fit_clock
from fpcg_ml.formats.source import MAX_BLOCKS, Block, Channel, Source, add_note, check_channel_count
from fpcg_ml.formats.text import Span, TextFile
from fpcg_ml.formats.timestamps import clock_seconds, is_clock_time

_Header = dict[str, list[str]]


@dataclass(frozen=True, slots=True)
class _Columns:
    """What the columns of a segment hold. Segments with like headers share one."""

    table: Table
    channels: tuple[Channel, ...]
    values: tuple[int, ...]
    times: tuple[tuple[int, Clock] | None, ...]
    """For each channel, the column that times it and its clock."""


@dataclass(frozen=True, slots=True)
class _SegmentReader:
    columns: _Columns
    span: Span

    def __call__(self, chosen: Sequence[int]) -> Iterator[np.ndarray]:
        table, channels = self.columns.table, self.columns.channels
        wanted = [self.columns.values[index] for index in chosen]
        sparse = all(channels[index].is_sparse for index in chosen)
        if (timing := self.columns.times[chosen[0]]) and not sparse:
            return fill_gaps(
                table.read(self.span, [timing[0], *wanted]), timing[1], table.notes, restarts=True
            )
        return table.read(self.span, wanted, skip_blank=sparse)


def open_lvm(file: TextFile) -> Source:
    starts = list(islice(file.find_lines(rb'LabVIEW Measurement|Channels"? ?[\t,;]'), MAX_BLOCKS + 1))
    if len(starts) > MAX_BLOCKS:
        raise FpcgError(
            f"It has more than {MAX_BLOCKS} segments, the limit. Have LabVIEW write one header only."
        )
    notes: list[str] = []
    blocks: list[Block] = []
    known: dict[tuple, _Columns] = {}
    before = None
    for start, end in pairwise([*starts, file.whole.end]):
        first = next(file.lines(Span(start, end)))[1]
        if "labview" in first.lower():
            before = None  # Another session appended to the file.
            continue
        delimiter = re.findall("[\t,;]", first)[0]
        header, body = _read_header(file, Span(start, end), delimiter)
        if body.start == body.end and ("x_value" not in header or (blocks and end == file.whole.end)):
            add_note(notes, "The file is truncated: a segment has no samples after its header.")
            continue
        body = _without_tail(file, body, delimiter)
        empty = tuple(count == "0" for count in header.get("samples", ()))
        key = (empty, *(tuple(header.get(name, ())) for name in ("x_value", "y_unit_label", "delta_x")))
        if key not in known:
            known[key] = _columns(file, body, header, delimiter, notes)
        reader = _SegmentReader(known[key], body)
        now = _start(header, reader)
        pause_s = _pause_s(blocks[-1], before, now) if before else None
        blocks.append(Block(known[key].channels, reader, pause_s=pause_s, rows=file.count_rows(body)))
        before = now
    if not blocks:
        raise FpcgError("It is truncated or empty: no segment of samples follows its header.")
    return Source("lvm", blocks, notes)


def _read_header(file: TextFile, span: Span, delimiter: str) -> tuple[_Header, Span]:
    """Each line's cells by its lower-case key, with the names under `x_value`; and what follows."""
    header: _Header = {}
    ended = special = False
    for place, line in islice(file.lines(span), 10_000):
        cells = Dialect(delimiter).split(line) or [""]
        key = cells[0].lower()
        if special or key.startswith("***start_special"):
            special = not key.startswith("***end_special")
        elif ended and key == "x_value":
            return header | {key: cells}, Span(place.end, span.end)
        elif ended and any(cells):
            return header, Span(place.start, span.end)
        elif key.startswith("***end_of_header"):
            ended = True
        elif key:
            header[key] = cells
    return header, Span(span.end, span.end)


def _without_tail(file: TextFile, body: Span, delimiter: str) -> Span:
    """The next segment's header may start before its `Channels` line, as with Notes."""
    tail = Span(max(body.start, body.end - 8192), body.end)
    keys = (
        r"\W?(Notes|Test_\w+|UUT_\S+|Description|\*\*\*Start_Special\*\*\*)\"?("
        + re.escape(delimiter)
        + "|\r?$)"
    )
    for offset, batch in file.batches(tail):
        if match := re.search(b"^" + keys.encode(), batch, re.MULTILINE):
            return Span(body.start, offset + match.start())
    return body


def _columns(file: TextFile, body: Span, header: _Header, delimiter: str, notes: list[str]) -> _Columns:
    def cell(key: str, column: int) -> str:
        return "".join(header.get(key, [])[column : column + 1])

    rows = [Dialect(delimiter).split(line) for _, line in islice(file.lines(body), 50) if line.strip()]
    numbers = [text for row in [header.get("delta_x", []), header.get("x0", []), *rows] for text in row]
    dialect = Dialect(delimiter, decimal_mark(numbers))
    if not (count := cell("channels", 1)).isdecimal() or len(count) > 6:
        raise FpcgError(f"A segment's header is damaged: Channels is {count[:20]!r}, not a number.")
    check_channel_count(int(count))
    names = header.get("x_value", [])
    multi = [name.lower() for name in names].count("x_value") > 1
    values = tuple(range(1, 1 + int(count) * (1 + multi), 1 + multi))
    table = Table(file, dialect, notes, max(values, default=0) + 1, comments=True, short_rows=True)
    steps = [_declared_clock(cell("delta_x", column), dialect) for column in values]
    fastest = max((step.fs for step in steps if step), default=0.0)
    clocks: dict[int, Clock | None] = {}
    channels, times = [], []
    for index, column in enumerate(values):
        time = column - 1 if multi else 0
        if time not in clocks:
            clocks[time] = fit_clock(next(table.read(body, [time]), np.empty((1, 0)))[0])
        declared = steps[index]
        # With one X column, its values are valid only for the channels timed like the first.
        measured = clocks[time] if multi or declared == steps[0] or not declared else None
        clock = _agree(declared, measured, notes)
        blank = bool(rows) and not any("".join(row[column : column + 1]) for row in rows)
        empty = blank and cell("samples", column) == "0"
        is_time_axis = cell("x_dimension", column).lower() in ("", "time")
        channels.append(
            Channel(
                _unescape(cell("x_value", column)) or f"channel {index + 1}",
                cell("y_unit_label", column) or None,
                clock.fs if clock and is_time_axis and not empty else None,
                0 if empty else None,
                is_sparse=bool(declared and declared.fs < 0.999 * fastest),
            )
        )
        times.append((time, clock) if clock and measured else None)
    return _Columns(table, tuple(channels), values, tuple(times))


def _unescape(text: str) -> str:
    """LabVIEW writes a separator inside a name as a backslash and two hexadecimal digits."""
    return re.sub(r"\\(09|2C)", lambda match: chr(int(match[1], 16)), text)


def _declared_clock(delta_x: str, dialect: Dialect) -> Clock | None:
    """The rates that round to `delta_x`. LabVIEW writes 1 for a waveform that had no timing."""
    step_s = dialect.number(delta_x) if dialect.is_number(delta_x) else 1.0
    if step_s == 1 or not 1e-9 < step_s < 1e9:
        return None
    # A spreadsheet drops trailing zeros, but LabVIEW wrote at least six decimals.
    half_s = 10.0 ** min(-6, int(Decimal(delta_x.replace(",", ".")).as_tuple().exponent)) / 2
    return Clock(1 / (step_s + half_s), 1 / max(step_s - half_s, step_s / 2), 1.5 * step_s + 2 * half_s)


def _agree(declared: Clock | None, measured: Clock | None, notes: list[str]) -> Clock | None:
    """The X column narrows a rounded Delta_X down, and replaces a placeholder unless it just counts rows."""
    if declared is None:
        return measured if measured and abs(measured.fs - 1) > 1e-6 else None
    if measured:
        low, high = max(declared.low_hz, measured.low_hz), min(declared.high_hz, measured.high_hz)
        if low <= high:
            return replace(declared, low_hz=low, high_hz=high)
        if abs(measured.fs / declared.fs - 1) > 0.01:
            add_note(
                notes,
                f"Delta_X means {declared.fs:g} Hz but the X column {measured.fs:g} Hz, which was used.",
            )
            return measured
    written_hz = 2 / (1 / declared.low_hz + 1 / declared.high_hz)
    if abs(declared.fs / written_hz - 1) > 1e-4:
        add_note(
            notes,
            f"Delta_X is rounded: took {declared.fs:g} Hz for {written_hz:g} Hz. Change that with --fs.",
        )
    return declared


def _start(header: _Header, reader: _SegmentReader) -> tuple[float, float]:
    """A segment's first X value and its time stamp, in seconds; 0 where it has none."""
    dialect = reader.columns.table.dialect
    first = next((line for _, line in reader.columns.table.file.lines(reader.span) if line.strip()), "")
    x0, day, time = ("".join(header.get(key, [])[1:2]) for key in ("x0", "date", "time"))
    x_s = next(
        (dialect.number(cell) for cell in (*dialect.split(first)[:1], x0) if dialect.is_number(cell)), 0.0
    )
    try:
        return x_s, 86400 * date.fromisoformat(day.replace("/", "-")).toordinal() + clock_seconds(time)
    except ValueError:
        return x_s, clock_seconds(time) if is_clock_time(time) else 0.0


def _pause_s(block: Block, start: tuple[float, float], following: tuple[float, float]) -> float:
    """X values run on from segment to segment in some files, and time stamps in others."""
    elapsed_s = following[0] - start[0] if following[0] > start[0] else following[1] - start[1]
    return elapsed_s - block.duration_s if elapsed_s and block.duration_s else 0.0
