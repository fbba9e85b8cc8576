"""Recognises time columns by name, and reads clock times and dates in them."""

import re
import unicodedata
from collections.abc import Callable
from datetime import date

import numpy as np

_PREFIXES = {
    "": 1.0,
    **dict.fromkeys(("m", "milli"), 1e-3),
    **dict.fromkeys(("u", "\u00b5", "\u03bc", "micro"), 1e-6),
    **dict.fromkeys(("n", "nano"), 1e-9),
}
_SECONDS_PER_UNIT = {
    **{
        prefix + unit: scale_s
        for prefix, scale_s in _PREFIXES.items()
        for unit in ("s", "sec", "secs", "second", "seconds")
    },
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    "days": 86400.0,
}
# A copied 10^-3 may have lost its caret, but the 10-3 in a date is no power.
_POWER_OF_TEN = re.compile(
    r"(?:(?<![a-z])[x\u00d7*\u00b7] ?)?(?<![\d.])"
    r"(?:10 ?(?:\^|\*\*) ?[({]?|1(?:\.0+)?e|(?<![/-])10 ?[({]?(?=-))([-+]?0?\d)(?![\d.-])[)}]?",
    re.IGNORECASE,
)
_MULTIPLE_OF_UNIT = re.compile(r"[(\[] ?[x\u00d7]? ?(\d+(?:[.,]\d+)?) ?([^\W\d]+) ?[)\]]")
_SUPERSCRIPTS = re.compile(r"[\u207a\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
_TIME_WORDS = re.compile(r"time(stamp)?s?|timer|datetime|elapsed|zeit|temps|ti?empo|czas|[c\u010d]as|tijd")
_CLOCK = re.compile(
    r"\[?(?:(?P<date>\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d\d?[- ][a-z]{3,9}[- ]\d{4}"
    r"|[a-z]{3,9} \d\d?,? \d{4})[T ]+|(?P<days>\d+) days? )?"
    r"(?:(?P<h>\d+):)?(?P<m>\d+):(?P<s>\d\d(?:[.,]\d+|:\d{3})?) ?(?P<half>[AP]M)?"
    r"(?:Z|(?P<zone>[-+]\d\d):?(?P<zone_m>\d\d))?(?: \d\d/\d\d/\d{4})?\]?",
    re.IGNORECASE,
)


def seconds_per(unit: str | None) -> float | None:
    """The seconds in a unit of time, such as `ms` or `10^-3 s`. None for anything else."""
    plain, power = _without_power(unit or "")
    scale_s = _SECONDS_PER_UNIT.get(re.sub(r"(?<=\w)[ _-](?=sec)", "", plain.strip(" ()[]\t\r\n").lower()))
    return scale_s and scale_s * 10.0**power


def _without_power(text: str) -> tuple[str, int]:
    """`10^-3 s` is s and -3."""
    spelled = _SUPERSCRIPTS.sub(lambda raised: "^" + unicodedata.normalize("NFKC", raised[0]), text)
    match = _POWER_OF_TEN.search(spelled := re.sub("[\u2010-\u2013\u2212]", "-", spelled))
    return (spelled.replace(match[0], " ", 1), int(match[1])) if match else (text, 0)


def words_of(name: str) -> list[str]:
    """`ElapsedTime_ms` is elapsed, time, ms. A unit such as `milli-seconds` or `10^-3 s` stays one word."""
    plain, power = _without_power(name)
    if plain != name and any(map(seconds_per, words := words_of(plain))):
        return [f"1e{power}{word}" if seconds_per(word) else word for word in words]
    name = re.sub(r"(?<![A-Za-z])([mun])S(?=ec|\b)", r"\1s", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.findall(
        r"[^\W_]+", re.sub(r"(milli|micro|nano|\b[mun\u00b5\u03bc](?!_))[ _-](?=sec)", r"\1", name)
    )


def is_time_word(word: str) -> bool:
    """Whether it can only mean time, as `elapsed` does and `t` or `hr` does not."""
    return bool(_TIME_WORDS.fullmatch(word))


def stated_scale_s(name: str, unit: str | None = None) -> float | None:
    """Seconds per unit, if a word of `unit` or else of `name` is a unit of time."""
    # Outside brackets, `day` is no unit: think of time_of_day.
    words = words_of(re.sub(r"(?i)[(\[]d(ay)?[)\]]", " days", name) + f" {unit or ''}")
    return next(filter(None, map(seconds_per, reversed(words))), None)


def unit_doubt(name: str, unit: str | None, times: np.ndarray) -> str | None:
    """Why a unit such as `10 ms` is unclear, unless that is the step of `times`, which settles it."""
    match = _MULTIPLE_OF_UNIT.search(f"{name} ({unit})")
    if not match or not seconds_per(match[2]):
        return None
    multiple, steps = float(match[1].replace(",", ".")), np.diff(times[np.isfinite(times)])
    if multiple == 1 or not len(steps) or np.isclose(np.median(steps), multiple, rtol=0.02):
        return None
    return f"Its numbers may count {match[2]}, or ticks of {match[1]} {match[2]}"


def time_scale(name: str, unit: str | None = None) -> float | None:
    """Seconds per unit if `name` is that of a time axis, else None. Without a unit it is in seconds."""
    words = words_of(name)
    rest = [word for word in words if not seconds_per(word)]
    if (
        any(map(is_time_word, words))
        or rest in (["t"], ["x", "value"])
        or (words and not rest and words != ["h"])
    ):
        return stated_scale_s(name, unit) or 1.0
    return None


def is_clock_time(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell.strip("' ")))


def _day_and_seconds(cell: str) -> tuple[int | None, float]:
    match = _CLOCK.fullmatch(cell.strip("' \r"))
    if not match:
        raise ValueError(cell)
    hours = int(match["h"] or 0)
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].upper() == "PM")
    seconds = 3600 * hours + 60 * int(match["m"]) + float(match["s"].replace(",", ".").replace(":", "."))
    if match["zone"]:
        seconds -= 3600 * int(match["zone"]) + 60 * int(match["zone"][0] + match["zone_m"])
    if match["date"] and re.match(r"\d{4}", match["date"]):
        return date(*map(int, re.split("[-/.]", match["date"]))).toordinal(), seconds
    return (int(match["days"]) if match["days"] else None), seconds


def clock_seconds(cell: str) -> float:
    """1:02.5 is 62.5."""
    return _day_and_seconds(cell)[1]


def clock_reader(first: str) -> Callable[[str], float]:
    """A parser of cells like `first`, such as 12:00:01.250, into seconds since `first`."""
    first_day, first_s = _day_and_seconds(first)

    def read(cell: str) -> float:
        day, seconds = _day_and_seconds(cell)
        if day is None or first_day is None:
            # 01/02/2024 could be either month, so passing midnight is told from the time alone.
            return round(seconds - first_s + 86400 * (seconds < first_s - 60), 9)
        return round(86400 * (day - first_day) + seconds - first_s, 9)

    return read
