"""Which columns of a label table hold times, and in what unit."""

import re
from dataclasses import dataclass

import numpy as np

from fpcg_ml.formats.label_kinds import BEAT_WORDS, FETAL_WORDS, MATERNAL_WORDS, OTHER_SOUND_WORDS
from fpcg_ml.formats.sheet import Sheet
from fpcg_ml.formats.timestamps import clock_seconds, is_clock_time, seconds_per, time_scale

_EDGES = {
    **dict.fromkeys(("start", "begin", "onset", "tmin", "xmin", "from"), "start"),
    **dict.fromkeys(("end", "stop", "offset", "tmax", "xmax", "to"), "end"),
    **dict.fromkeys(("duration", "length"), "duration"),
}
_SAMPLE_WORDS = {"sample", "samples", "index", "indices", "idx"}
_PLACE_WORDS = {"location", "locations", "loc", "locs", "position", "pos", "centre", "center"}
_HEART_WORDS = BEAT_WORDS | FETAL_WORDS | MATERNAL_WORDS | OTHER_SOUND_WORDS
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d]+)")


@dataclass(frozen=True)
class TimeColumn:
    number: int
    edge: str = "point"
    """point, start, end or duration."""
    unit: str | None = None
    """seconds, samples, or None where the name does not tell."""
    marks: str = "beat"
    """beat, maternal or other."""


def time_columns(names: list[str]) -> list[TimeColumn]:
    """The columns whose names are those of times, such as `time_ms`, `S1 start` or `r_peak_sample`."""
    found = []
    for number, name in enumerate(names):
        words = set(name.split("_")) - {"", "in"}
        timed = {word for word in words if time_scale(word) and word != "hr"}
        rest = words - timed - _SAMPLE_WORDS - _PLACE_WORDS - _HEART_WORDS - _EDGES.keys()
        in_samples = bool(words & _SAMPLE_WORDS)
        is_loose_time = len(rest) == 1 and any(not seconds_per(word) and word != "t" for word in timed)
        if not words or (rest - ({"number", "no"} if in_samples else set()) and not is_loose_time):
            continue
        marks = "other" if words & OTHER_SOUND_WORDS else "maternal" if words & MATERNAL_WORDS else "beat"
        edge = next((_EDGES[word] for word in sorted(words) if word in _EDGES), "point")
        unit = "samples" if in_samples else "seconds" if timed else None
        found.append(TimeColumn(number, edge, unit, marks))
    return found


def times_in(sheet: Sheet, column: int) -> np.ndarray:
    """(rows,): the cells as numbers, in seconds where the name or the cell has a unit. NaN where empty."""
    words = sheet.names[column].split("_") if sheet.names else []
    scale_s = next(filter(None, map(seconds_per, words)), 1.0)

    def value(cell: str, line: int) -> float:
        if is_clock_time(cell):
            return clock_seconds(cell)
        if unit_s := _unit_of(cell):
            return unit_s * sheet.number(re.sub(r" ?[^\W\d]+$", "", cell), line)
        return scale_s * sheet.number(cell, line)

    return np.array([value(cells[column], line) for line, cells in sheet.rows])


def states_unit(cell: str) -> bool:
    """Whether a cell is a time with its own unit, as `300 ms` and `1:02.5` are."""
    return is_clock_time(cell) or bool(_unit_of(cell))


def _unit_of(cell: str) -> float | None:
    return seconds_per(match[2]) if (match := _WITH_UNIT.fullmatch(cell)) else None
