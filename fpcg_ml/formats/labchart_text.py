"""LabChart text exports: each block is a `Key=` header and then rows, with optional time and date columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.cells import Dialect, Table, decimal_mark
from fpcg_ml.formats.clock import Clock, fill_gaps, fit_clock, simplest_rate
from fpcg_ml.formats.source import MAX_BLOCKS, Block, Channel, Source, check_channel_count
from fpcg_ml.formats.text import Span, TextFile
from fpcg_ml.formats.timestamps import clock_reader, is_clock_time, seconds_per

SIGNATURE = re.compile(
    r"^\W{0,2}Interval\s*=.*\n(?:.*\n){0,12}?\W{0,2}ChannelTitle\s*=", re.MULTILINE | re.IGNORECASE
)
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}")


def open_labchart_text(file: TextFile) -> Source:
    starts = list(islice(file.find_lines(rb"Interval *="), MAX_BLOCKS + 1))
    if len(starts) > MAX_BLOCKS:
        raise FpcgError(f"It has more than {MAX_BLOCKS} blocks, which is the limit.")
    notes: list[str] = []
    blocks: list[Block] = []
    end_s = None
    for bounds in pairwise([*starts, file.whole.end]):
        block, start_s = _block(file, Span(*bounds), notes)
        blocks.append(block if start_s is None or end_s is None else replace(block, pause_s=start_s - end_s))
        end_s = None if start_s is None else start_s + (block.duration_s or 0.0)
    return Source("labchart_text", blocks, notes)


def _block(file: TextFile, span: Span, notes: list[str]) -> tuple[Block, float | None]:
    header, delimiter, body = _header(file, span)
    titles = header.get("channeltitle", [])
    if not titles:
        raise FpcgError(
            f"The block at line {file.line_number(span.start)} is truncated: it has no ChannelTitle."
        )
    check_channel_count(len(titles))
    lines = (line for _, line in file.lines(body) if line.strip(" \t,;"))
    rows = [_without_comment(Dialect(delimiter).split(line)) for line in islice(lines, 50)]
    dialect = Dialect(delimiter, decimal_mark([cell for row in rows for cell in row]))
    fs = _rate(header["interval"], file, span)
    width = max(map(len, rows[:-1] or rows), default=len(titles))
    leading = width - len(titles)
    if not 0 <= leading <= 2:
        raise FpcgError(
            f"Line {file.line_number(body.start)} has {width} cells under {len(titles)} channel titles."
        )
    time = next((column for column in range(leading) if not _DATE.fullmatch(rows[0][column])), None)
    converters = (
        {time: clock_reader(rows[0][time])} if time is not None and is_clock_time(rows[0][time]) else {}
    )
    table = Table(file, dialect, notes, width, comments=True, converters=converters)
    count = file.count_rows(body)
    channels = tuple(
        Channel(title or f"Channel {index + 1}", _unit(header, index), fs)
        for index, title in enumerate(titles)
    )
    clock = None
    if time is not None:
        times = next(table.read(body, [time]), np.empty((1, 0)))[0]
        clock = fit_clock(times)
        if clock and len(times) > 100 and abs(clock.fs / fs - 1) > 0.02:
            if abs(np.log10(clock.fs / fs) + 3) > 0.01:
                raise FpcgError(
                    f"Its Interval means {fs:g} Hz but its time column means {clock.fs:g} Hz. "
                    "Export it again."
                )
            clock = None  # The column counts milliseconds.
    steady = clock and Clock(fs, fs, max(clock.longest_step_s, 1.5 / fs))

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        columns = [leading + index for index in chosen]
        if steady and time is not None:
            return fill_gaps(table.read(body, [time, *columns]), steady, notes)
        return table.read(body, columns)

    return Block(channels, read, rows=count), _start_s(header, rows, time, dialect)


def _header(file: TextFile, span: Span) -> tuple[dict[str, list[str]], str | None, Span]:
    header: dict[str, list[str]] = {}
    delimiter = None
    for place, line in file.lines(span):
        match = re.match(r'\W{0,2}([A-Za-z]+)\s*="? *([\t,;]?)(.*)', line)
        if not match and line.strip(" \t,;"):
            return header, delimiter or "\t", Span(place.start, span.end)
        if match:
            delimiter = delimiter or match[2] or "\t"
            cells = Dialect(delimiter).split(match[3])
            while cells and not cells[-1]:
                cells.pop()
            header[match[1].lower()] = cells
    return header, delimiter, Span(span.end, span.end)


def _without_comment(cells: list[str]) -> list[str]:
    cells = cells[: next((at for at, cell in enumerate(cells) if re.match(r"#[*\d]", cell)), len(cells))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rate(interval: list[str], file: TextFile, span: Span) -> float:
    match = re.fullmatch(
        r"((?:\d++[.,]?\d*+|[.,]\d++)(?:e[-+]?\d{1,3})?)\s*(\S*)", " ".join(interval), re.IGNORECASE
    )
    scale_s = seconds_per(match[2] or "s") if match else None
    step_s = float(match[1].replace(",", ".")) * scale_s if match and scale_s else 0.0
    if not 1e-9 < step_s < 1e9:
        raise FpcgError(
            f"Line {file.line_number(span.start)}: the Interval {' '.join(interval)[:40]!r} is not a time "
            "such as '0.001 s'."
        )
    return simplest_rate((1 - 1e-5) / step_s, (1 + 1e-5) / step_s)


def _unit(header: dict[str, list[str]], index: int) -> str | None:
    """`UnitName` where units conversion is on, else the unit of `Range`."""
    named, span = ("".join(header.get(key, [])[index : index + 1]) for key in ("unitname", "range"))
    return named if named not in ("", "*") else re.sub(r"^[-+\d.,*]*(e[-+]\d+)?\s*", "", span) or None


def _start_s(
    header: dict[str, list[str]], rows: list[list[str]], time: int | None, dialect: Dialect
) -> float | None:
    """The time of the first row, if the time column runs on from block to block."""
    runs_on = "".join(header.get("timeformat", [])).lower() in ("timeofday", "startoffile")
    if runs_on and time is not None and dialect.is_number(rows[0][time]):
        return dialect.number(rows[0][time])
    return None
