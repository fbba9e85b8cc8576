"""Which columns of a label table hold times, and in what unit."""

import re
from dataclasses import dataclass

import numpy as np

from fpcg_ml.formats.label_kinds import BEAT_WORDS, FETAL_WORDS, MATERNAL_WORDS, OTHER_SOUND_WORDS
from fpcg_ml.formats.sheet import Sheet
from fpcg_ml.formats.timestamps import clock_seconds, is_clock_time, is_time_word, seconds_per, time_scale

_EDGES = {
    **dict.fromkeys(("start", "begin", "beg", "onset", "on", "tmin", "xmin", "from"), "start"),
    **dict.fromkeys(("end", "stop", "finish", "offset", "off", "tmax", "xmax", "to"), "end"),
    **dict.fromkeys(("duration", "dur", "length", "delta"), "duration"),
}
_SAMPLE_WORDS = {"sample", "samples", "samp", "index", "indices", "idx"}
_PLACE_WORDS = {"location", "locations", "loc", "locs", "position", "pos", "centre", "center"}
_HEART_WORDS = BEAT_WORDS | FETAL_WORDS | MATERNAL_WORDS | OTHER_SOUND_WORDS | {"ecg", "pcg"}
_NO_MOMENTS = {
    "rr",
    "ibi",
    "interval",
    "diff",
    "difference",
    "period",
    "gap",
    "lag",
    "error",
    "format",
    "unit",
}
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
    is_loose: bool = False
    """Whether the name has a word that we do not know, as `export_time` has."""


def time_columns(names: list[str]) -> list[TimeColumn]:
    """The columns whose names are those of times, such as `time_ms`, `S1 start` or `r_peak_sample`."""
    found = []
    for number, name in enumerate(names):
        words = set(_words(name))
        timed = {word for word in words if time_scale(word) and word not in ("hr", "days")}
        rest = words - timed - _SAMPLE_WORDS - _PLACE_WORDS - _HEART_WORDS - _EDGES.keys()
        in_samples = bool(words & _SAMPLE_WORDS)
        is_loose_time = len(rest) == 1 and any(map(is_time_word, timed))
        rest -= {"number", "no"} if in_samples else set()
        if not words or words & _NO_MOMENTS or (rest and not is_loose_time):
            continue
        marks = "other" if words & OTHER_SOUND_WORDS else "maternal" if words & MATERNAL_WORDS else "beat"
        edge = next((_EDGES[word] for word in sorted(words) if word in _EDGES), "point")
        unit = "samples" if in_samples else "seconds" if timed else None
        found.append(TimeColumn(number, edge, unit, marks, bool(rest)))
    return sorted(found, key=lambda column: column.is_loose)


def _words(name: str) -> list[str]:
    """ELAN's `ss.msec` and `hh:mm:ss.ms` are seconds with a fraction, and no milliseconds."""
    name = re.sub(r"(?<![a-z])(hh_)?(mm_)?ss_(ms|msec|mmm)$", "s", name)
    return [
        word
        for word in re.sub(r"^(start|begin|end|stop)time", r"\1_time", name).split("_")
        if word not in ("", "in")
    ]


def times_in(sheet: Sheet, column: int) -> np.ndarray:
    """(rows,): the cells as numbers, in seconds where the name or the cell has a unit. NaN where empty."""
    words = _words(sheet.names[column]) if sheet.names else []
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
