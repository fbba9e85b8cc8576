"""Text that is no plain table, copied as one: signals along lines, serial logs, cells with units and more."""

import re
from collections.abc import Iterator
from itertools import islice, zip_longest

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.cells import is_lead_off
from fpcg_ml.formats.serial_log import logged_names, logged_rows
from fpcg_ml.formats.source import MAX_CHANNELS, check_loadable
from fpcg_ml.formats.text import TextFile
from fpcg_ml.formats.text_headers import Header
from fpcg_ml.formats.timestamps import seconds_per

_MOST_SIGNAL_LINES = 64
_NUMBER = r"[-+]?(?:\d++(?:[.,]\d*+)?|\.\d++)(?:[eE][-+]?\d+)?"
_WITH_UNIT = re.compile(rf"({_NUMBER}) ?([kmnu\u00b5\u03bc]?(?:V|Pa|s|secs?)|seconds|g|min)")
_BETWEEN_NUMBERS = r"(?<=\S) +(?=[-+.\d])"
_COMMAS_TWICE = re.compile(r"-?\d+(,\d+)?(, -?\d+(,\d+)?)+(, \d\d:\d\d:\d\d\.\d+(, \d+)?)?")
_PREFIXES = {"k": 1e3, "m": 1e-3, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "n": 1e-9}


def cells_of_line(line: str) -> list[str]:
    """The cells of one long line. A comma parts them unless something else does."""
    line = re.sub(r"^[^=]{1,40}= *[\[{]|[\]}];$", "", line.strip())  # An array in source code.
    line = line.strip("[]").strip().rstrip("\t;,")
    mark = next((mark for mark in ("\t", ";", "|", ", ") if mark in line), None)
    cells = line.split(mark or ("," if line.count(",") > line.count(" ") + 1 or " " not in line else None))
    return [cell.strip(' "') for cell in cells]


def as_plain_table(file: TextFile, notes: list[str]) -> tuple[TextFile, Header | None]:
    """The file if it is a table already. Else a copy that is one, and what was taken out of its cells."""
    if _runs_along_lines(file):
        notes.append("Its samples run along its lines, so each line was read as a channel.")
        return TextFile(file.path, _transposed(file)), None
    lines = (line for _, line in file.lines(file.whole))
    head = list(islice((line for line in lines if line.strip() and not is_lead_off(line)), 400))
    later = head[len(head) // 2 :]
    if names := logged_names(head):
        return TextFile(file.path, logged_rows(file, names, notes)), Header("serial_log", names=names)
    if head and re.match(r'"?Record Length"?,[^,]*,[^,]*,[-+\d .eE]+,[-+\d .eE]+,?$', head[0]):
        notes.append("Left out the first three columns, which hold the oscilloscope's settings.")
        rows = (",".join(line.split(",")[3:5]) for _, line in file.lines(file.whole))
        return TextFile(file.path, rows), Header("tektronix", names=("time", "signal"), units=("s", None))
    if 10 * sum(map(_has_commas_twice, later)) > 9 * len(later) > 9:
        rows = (re.sub(r"(?<=\d),(?=\d)", ".", line) for _, line in file.lines(file.whole))
        return TextFile(file.path, rows), None
    mark = next((mark for mark in "\t;," if later and all(mark in line for line in later)), _BETWEEN_NUMBERS)
    cells = [[_WITH_UNIT.fullmatch(cell.strip(' "')) for cell in re.split(mark, line)] for line in later]
    if 2 * sum(map(any, cells)) > len(later) > 1:
        units = [next((cell[2] for cell in column if cell), None) for column in zip_longest(*cells)]
        return TextFile(file.path, _without_units(file, mark, units)), Header(units=units)
    return file, None


def _has_commas_twice(line: str) -> bool:
    """In much of Europe, OpenBCI writes `0, 0,35, 1,22`: only a comma before a space parts the cells."""
    return bool(_COMMAS_TWICE.fullmatch(line.strip()) and re.search(r"\d,\d", line))


def _runs_along_lines(file: TextFile) -> bool:
    start = file.start(1 << 16)
    lines = [line for line in start.splitlines() if len(re.findall(r"\d[,;|\s\"]+[-+.\d]", line[:400])) > 8]
    if not lines or len(start.splitlines()) > 2 * _MOST_SIGNAL_LINES:
        return False
    cells = sum(bool(re.fullmatch(_NUMBER, cell)) for cell in cells_of_line(max(lines, key=len)))
    return cells > MAX_CHANNELS or (file.whole.end < 1 << 16 and cells >= max(64, 16 * len(lines)))


def _transposed(file: TextFile) -> Iterator[str]:
    check_loadable(12 * file.whole.end, "Save it with one row per sample, which streams.")
    lines = [line for line in file.start(file.whole.end).splitlines() if line.strip('\t ,;"[]')]
    rows = [cells_of_line(line) for line in lines]
    longest = max(map(len, rows))
    signals = [row for row in rows if 20 * len(row) > longest]
    if len(signals) > _MOST_SIGNAL_LINES:
        raise FpcgError(
            f"It has {longest} columns and the limit is {MAX_CHANNELS}. Save one column per channel."
        )
    if longest - min(map(len, signals)) > 1:
        raise FpcgError("Its long lines differ in length, so they are no channels. Save one row per sample.")
    yield from (line for line, row in zip(lines, rows, strict=True) if 20 * len(row) <= longest)
    for cells in zip_longest(*signals):
        yield "\t".join(cell or "NaN" for cell in cells)


def _without_units(file: TextFile, mark: str, units: list[str | None]) -> Iterator[str]:
    """Each column in its first unit: a meter writes 980 mV and then 1.02 V."""
    for number, (_, line) in enumerate(file.lines(file.whole), 1):
        cells = re.split(mark, line)
        for column, (cell, unit) in enumerate(zip(cells, units, strict=False)):
            if unit and (match := _WITH_UNIT.fullmatch(cell.strip(' "'))):
                (size, base), (wanted, wanted_base) = _size_of(match[2]), _size_of(unit)
                if base != wanted_base:
                    raise FpcgError(f"Line {number}: {cell!r} stands in a column of {unit}. Mend that line.")
                cells[column] = f"{float(match[1].replace(',', '.')) * size / wanted:.11e}"
        yield (" " if mark == _BETWEEN_NUMBERS else mark).join(cells)


def _size_of(unit: str) -> tuple[float, str]:
    if seconds := seconds_per(unit):
        return seconds, "s"
    return (_PREFIXES[unit[0]], unit[1:]) if unit[0] in _PREFIXES else (1.0, unit)
