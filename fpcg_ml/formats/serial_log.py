"""What sketches print for a serial plotter or monitor: values with names, stamps or brackets around them."""

import re
from collections import Counter
from collections.abc import Iterator

from fpcg_ml.formats.cells import is_lead_off, is_missing
from fpcg_ml.formats.source import add_note
from fpcg_ml.formats.text import TextFile

_CLOCK = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d"
_STAMP = re.compile(rf"\s*(?:({_CLOCK}(?:[.,:]\d+)?) ?(?:->|- |>)|\[({_CLOCK}(?:\.\d+)?)\])\s*")
_WRAPPED = re.compile(r"b'(.*?)(?:\\r)?(?:\\n)?'|[<\[{](.*)[>\]}],?|\((.*,.*)\)|\$(.*);|/\*(.*)\*/")
_NAME = r"[^\W\d][\w .()\[\]/]{0,40}?"
_VALUE = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d+)?|nan|inf|ovf|!"
# Teleplot puts a time in milliseconds between the name and the value.
_FIELD = re.compile(
    rf"(?:>(?P<timed>{_NAME}):(?P<ms>\d+):|>?[\"']?(?P<name>{_NAME})[\"']? ?[:=]\s*)?(?P<value>{_VALUE})"
    r"(?: ?(?P<unit>[mu\u00b5]?[Vs]|counts)\b(?! ?[:=]))?(?:[\s,;|]+|$)",
    re.IGNORECASE,
)
_TAGGED = re.compile(rf"([A-Za-z]\w{{0,20}})[ ,\t]+({_VALUE})")


def logged_names(lines: list[str]) -> list[str]:
    """The names of the values, if `lines`, the first of a file, are those of a serial log."""
    later = lines[len(lines) // 2 :]
    fields = [found for line in later if (found := _fields(line))]
    if not 2 * len(fields) > len(later) > 1:
        return []
    counts = Counter(name for found in fields for name in found)
    # A word before each number names a channel only if it comes again, and not in a list of settings.
    if max(counts.values()) < min(4, len(later)):
        return []
    is_cut = len(_fields(lines[0])) < len(_fields(lines[1]))
    in_order = dict.fromkeys(name for line in lines[int(is_cut) :] for name in _fields(line))
    return [name for name in in_order if 4 * counts[name] >= max(counts.values())]


def logged_rows(file: TextFile, names: list[str], notes: list[str]) -> Iterator[str]:
    """A row ends where a name comes again, so a sample's channels may share a line or have one each."""
    row: dict[str, str] = {}
    begun = False

    def as_line(cells: dict[str, str]) -> str:
        return "\t".join(cells.get(name, "NaN") for name in names)

    for number, (_, line) in enumerate(file.lines(file.whole), 1):
        found = _fields(line)
        values = {name: found[name] for name in names if name in found and name not in ("time", "time (ms)")}
        is_loose = is_lead_off(_STAMP.sub("", line))
        if row and (is_loose or values.keys() & row.keys()):
            yield as_line(row)
            row = {}
        if is_loose:
            yield as_line(found)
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
        yield as_line(row)


def _fields(line: str) -> dict[str, str]:
    """The values of a line such as `10:00:00.120 -> pcg:514,chest:498` by name; none if it is a plain row."""
    found, at, bare = {}, 0, 0
    if stamp := _STAMP.match(line):
        found["time"], line = stamp[1] or stamp[2], line[stamp.end() :]
    line = line.strip()
    if wrapped := _WRAPPED.fullmatch(line):
        line = "".join(filter(None, wrapped.groups())).strip()
    if (tagged := _TAGGED.fullmatch(line)) and not is_missing(tagged[1]):
        line = f"{tagged[1]}:{tagged[2]}"
    while field := _FIELD.match(line, at):
        name = (field["timed"] or field["name"] or "").strip()
        if not name:
            bare += 1
            name = f"column {bare}"
        if field["ms"]:
            found["time (ms)"] = field["ms"]
        found[f"{name} ({field['unit']})" if field["unit"] else name] = field["value"]
        at = field.end()
    return found if at == len(line) > 0 and (wrapped or len(found) > bare) else {}
