"""Text that is no plain table, copied as one: signals along lines, serial logs, and cells with units."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, zip_longest

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.source import MAX_CHANNELS, add_note, check_loadable
from fpcg_ml.formats.text import TextFile
from fpcg_ml.formats.text_headers import Header
from fpcg_ml.formats.timestamps import seconds_per

_MOST_SIGNAL_LINES = 64
_NUMBER = r"[-+]?(?:\d++(?:[.,]\d*+)?|\.\d++)(?:[eE][-+]?\d+)?"
_STAMP = re.compile(r"\s*(?:(\d\d:\d\d:\d\d\.\d+) ?->|\[([-\d :]{8,19}\.\d+)\])\s*")
_LABELLED = re.compile(
    r">?([^\W\d][\w .()\[\]/]{0,40}?) ?[:=]\s*([-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d+)?|nan|inf|ovf|!)"
    r"(?: ?([mu\u00b5]?[Vs])\b(?! ?[:=]))?(?:[\s,;|]+|$)",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(rf"({_NUMBER}) ?([kmnu\u00b5\u03bc]?(?:V|Pa|s|sec)|g|min)")
_PREFIXES = {"k": 1e3, "m": 1e-3, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "n": 1e-9}


def cells_of_line(line: str) -> list[str]:
    """The cells of one long line. A comma parts them unless something else does."""
    line = line.strip().strip("[]").strip().rstrip("\t;,")
    mark = next((mark for mark in ("\t", ";", "|", ", ") if mark in line), None)
    cells = line.split(mark or ("," if line.count(",") > line.count(" ") + 1 or " " not in line else None))
    return [cell.strip(' "') for cell in cells]


def as_plain_table(file: TextFile, notes: list[str]) -> tuple[TextFile, Header | None]:
    """The file if it is a table already. Else a copy that is one, and what was taken out of its cells."""
    if _runs_along_lines(file):
        notes.append("Its samples run along its lines, so each line was read as a channel.")
        return TextFile(file.path, _transposed(file)), None
    head = list(islice((line for _, line in file.lines(file.whole) if line.strip(" !")), 400))
    later = head[len(head) // 2 :]
    fields = [found for line in later if (found := _fields(line))]
    if 2 * len(fields) > len(later) > 1:
        counts = Counter(name for found in fields for name in found)
        in_order = dict.fromkeys(name for line in head[1:] for name in _fields(line))
        names = [name for name in in_order if 4 * counts[name] >= max(counts.values())]
        return TextFile(file.path, _without_labels(file, names, notes)), Header("serial_log", names=names)
    mark = next((mark for mark in "\t;," if later and all(mark in line for line in later)), "\t")
    rows = [[_WITH_UNIT.fullmatch(cell.strip(' "')) for cell in line.split(mark)] for line in later]
    if 2 * sum(map(any, rows)) > len(later) > 1:
        units = [next((cell[2] for cell in column if cell), None) for column in zip_longest(*rows)]
        return TextFile(file.path, _without_units(file, mark, units)), Header(units=units)
    return file, None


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


def _fields(line: str) -> dict[str, str]:
    """The values of a line such as `10:00:00.120 -> pcg:514,chest:498` by name; none if it is another."""
    found, at = {}, 0
    if stamp := _STAMP.match(line):
        found["time"], line = stamp[1] or stamp[2], line[stamp.end() :]
        if re.fullmatch(r"[-+\d.eE\s,;!]+", line):
            values = re.findall(r"[^\s,;]+", line)
            return found | {f"column {number}": value for number, value in enumerate(values, 1)}
    line = line.strip()
    while field := _LABELLED.match(line, at):
        name = f"{field[1].strip()} ({field[3]})" if field[3] else field[1].strip()
        found[name], at = "NaN" if field[2].lower() == "ovf" else field[2], field.end()
    return found if at == len(line) > 0 else {}


def _without_labels(file: TextFile, names: list[str], notes: list[str]) -> Iterator[str]:
    """A row ends where a name comes again, so a sample's channels may share a line or have one each."""
    row: dict[str, str] = {}
    begun = False
    for number, (_, line) in enumerate(file.lines(file.whole), 1):
        found = _fields(line)
        values = {name: found[name] for name in names if name in found and name != "time"}
        is_lead_off = _STAMP.sub("", line).strip() == "!"
        if row and (is_lead_off or values.keys() & row.keys()):
            yield "\t".join(row.get(name, "NaN") for name in names)
            row = {}
        if is_lead_off:
            yield "\t".join(found.get(name, "NaN") for name in names)
        elif values:
            row, begun = row | found, True
            for name in found.keys() - set(names):
                add_note(notes, f"Left out {name!r}, which few lines have.")
        elif not begun:
            yield f"# {line}"
        elif line.strip() and not any(note.startswith("Left out lines") for note in notes):
            notes.append(
                f"Left out lines that hold no samples, the first being line {number}: {line[:40]!r}."
            )
    if row:
        yield "\t".join(row.get(name, "NaN") for name in names)


def _without_units(file: TextFile, mark: str, units: list[str | None]) -> Iterator[str]:
    """Each column in its first unit: a meter writes 980 mV and then 1.02 V."""
    for number, (_, line) in enumerate(file.lines(file.whole), 1):
        cells = line.split(mark)
        for column, (cell, unit) in enumerate(zip(cells, units, strict=False)):
            if unit and (match := _WITH_UNIT.fullmatch(cell.strip(' "'))):
                (size, base), (wanted, wanted_base) = _size_of(match[2]), _size_of(unit)
                if base != wanted_base:
                    raise FpcgError(f"Line {number}: {cell!r} stands in a column of {unit}. Mend that line.")
                cells[column] = f"{float(match[1].replace(',', '.')) * size / wanted:.11e}"
        yield mark.join(cells)


def _size_of(unit: str) -> tuple[float, str]:
    if seconds := seconds_per(unit):
        return seconds, "s"
    return (_PREFIXES[unit[0]], unit[1:]) if unit[0] in _PREFIXES else (1.0, unit)
