"""What the lines above a table of samples state: a rate in words, or the header of a known recorder."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.clock import simplest_rate
from fpcg_ml.formats.timestamps import seconds_per

_NUMBER = (
    r"(?P<value>\d{1,2}[, ']\d{3}(?:\.\d+)?(?!\d)"
    r"|(?:\d{1,12}(?:[.,]\d{1,20})?|\.\d{1,20})(?:e[-+]?\d{1,3})?)"
)
_TIMES = r" ?(?:\^|\*\*?|\u00d7) ?[-\d({]|[\u00b2\u00b3\u2074\u207b]"
"""What follows the 10 of `10^3` or the 2 of `2*10^3`, neither of which is the value."""
_HZ = r"k?hz|k?hertz|k?sps|k?sa?/s(?:ec)?|samples? ?(?:/|per) ?s(?:ec(?:ond)?)?"
_SECONDS = r"(?:m|u|\u00b5|\u03bc|milli|micro)?s(?:ec(?:ond)?s?)?"
_RATE_KEY = (
    r"samp(?:l(?:e|es|ing)|\.)?[ _-]?(?:rate|freq(?:uency|\.)?)(?: (?:per channel|for all channels))?"
    r"|sampled at|samples ?(?:/|per) ?s(?:ec(?:ond)?)?|sps|f_?s|s_?rate|sr|sfreq|odr"
    r"|(?:scan|data|acquisition)[ _]?rate|^\W{0,3}(?:rate|sampling)"
    r"|abtast(?:rate|frequenz)|de muestreo|de amostragem|di campionamento|d.\u00e9chantillonnage"
    r"|vzorkovac\u00ed frekvence|\u91c7\u6837(?:\u9891)?\u7387"
)
_STEP_KEY = (
    r"sampl(?:e|ing)[ _-]?(?:interval|period|time)|time[ _]?step|delta[ _]?[tx]|dt|ts|tinc|x?increment"
    r"|^\W{0,3}interval"
)
_STATEMENTS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        *(
            rf"(?<![^\W_])(?:{key})(?:[ _]?(?:in ?)?[(\[]?(?P<unit>{units})[)\]]?)?"
            rf"(?: (?:is|of|was|-(?= )))?[\s:=,;|>\"']{{1,12}}"
            rf"{_NUMBER}(?:[\s,;\"'(\[]{{0,3}}(?P<after>{units})\b"
            rf"|(?![.,]?\d|{_TIMES}| ?[a-z%]+(?![\w ]*[:=])))"
            for key, units in ((_RATE_KEY, _HZ), (_STEP_KEY, _SECONDS))
        ),
        rf"(?<![\w.,]){_NUMBER} ?(?P<unit>(?P<after>{_SECONDS})) ?(?:/|per) ?sample",
        rf"(?<![\w.,]){_NUMBER} ?(?P<unit>(?P<after>(?!k?hz)(?:{_HZ})))\b",
        rf"(?<![\w.,]){_NUMBER} ?(?P<unit>(?P<after>k?hz)) sampl",
        rf"^\W{{0,3}}?(?!\d\d? ?hz){_NUMBER} ?(?P<unit>(?P<after>k?hz))\W*$",
    )
]
_FREQUENCY = re.compile(rf"(?<![\w.,]){_NUMBER} ?(?P<kilo>k?)hz\b", re.IGNORECASE)
_OTHER_FREQUENCY = re.compile(
    r"pass|filter|notch|band|cut|mains|line|hum|tone|sine|stim|carrier|clock"
    r"|\b[hlb]pf?\b|\d ?(?:hz)? ?(?:-|to) ?\d",
    re.IGNORECASE,
)
_SETTING = re.compile(r"(channels|gain|bits|resolution) ?[:=]", re.IGNORECASE)
_SLOWEST_HINT_HZ = 100


@dataclass(frozen=True)
class Header:
    """What a recorder's header says of the columns below it. Empty where it is silent."""

    format: str = "delimited"
    fs: float | None = None
    names: Sequence[str] = ()
    units: Sequence[str | None] = ()
    lines: int = 0
    """How many lines it takes, where they could be mistaken for samples."""
    left_out: Mapping[int, str] = field(default_factory=dict)
    """The columns that are no signals, and what they hold."""
    width: int | None = None
    """The cells that every row has, if some rows have more."""


def rates_in(title: str) -> list[float]:
    """The sampling rates that a line states, as in `Fs = 1 kHz`, `500 samples/s` or `dt: 2 ms`."""
    rates = []
    for statement in _STATEMENTS:
        for match in statement.finditer(title[:2000]):
            unit = (match["after"] or match["unit"] or "").lower()
            is_step = statement is _STATEMENTS[1] or bool(seconds_per(unit))
            value = _value(match["value"], may_be_grouped=not is_step and not unit.startswith("k"))
            if not is_step:
                rates.append(value * (1000 if unit.startswith("k") else 1))
            elif value and (unit or value < 0.1):  # A bare step of 2 could be in any unit.
                step_s = value * (seconds_per(unit) or 1.0)
                rates.append(
                    simplest_rate((1 - 2e-6) / step_s, (1 + 2e-6) / step_s) if 1e-9 < step_s < 1e9 else 0
                )
    return [rate for rate in rates if 0 < rate < 1e12]


def _value(text: str, may_be_grouped: bool) -> float:
    is_grouped = may_be_grouped and re.match(r"[1-9]\d?\D\d{3}(\.|$)", text)
    return float(re.sub(r"[ ']", "", text).replace(",", "" if is_grouped else "."))


def hinted_rate(titles: Sequence[str], notes: list[str]) -> float | None:
    """The one frequency in titles such as `PCG, 500 Hz, 12 bit`, which do not say what it is of."""
    hints = {
        _value(match["value"], not match["kilo"]) * (1000 if match["kilo"] else 1): title.strip()
        for title in titles
        if not _OTHER_FREQUENCY.search(title[:2000])
        for match in _FREQUENCY.finditer(title[:2000])
    }
    if len(hints) != 1 or any(map(rates_in, titles)) or not _SLOWEST_HINT_HZ <= min(hints) < 1e6:
        return None
    ((fs, title),) = hints.items()
    notes.append(
        f"Took {fs:g} Hz in the title {title[:60]!r} for the sampling rate. If it is not, give --fs."
    )
    return fs


def stated_rate(titles: Sequence[str], rows: Sequence[Sequence[str]], notes: list[str]) -> float | None:
    """The one rate that the titles state. `rows` are their cells: a value may stand below its name."""
    stacked = [
        f"{key}: {value}" for above, below in pairwise(rows) for key, value in zip(above, below, strict=False)
    ]
    rates = sorted({rate for title in titles for rate in rates_in(title)}) or sorted(
        {rate for title in stacked for rate in rates_in(title)}
    )
    rates = [rate for rate in rates if rate > 1] or rates  # `Sample time: 10 s` is the length.
    if rates and rates[-1] > 1.001 * rates[0]:
        notes.append(f"Its titles state several rates, {rates[0]:g} and {rates[-1]:g} Hz, so none was taken.")
        return None
    return rates[0] if rates else None


def is_value_below(key: str, value: str, following: str) -> bool:
    """Whether the line `value` belongs to the title `key`, as 500 does below `Sample rate:`."""
    key = key.strip()
    if re.search(r"\d", key) or not re.fullmatch(rf"(?i)[#%\s]*{_NUMBER} ?({_HZ}|{_SECONDS})?\s*", value):
        return False
    has_colon = key.endswith((":", "="))
    if any(rate > 1 for rate in rates_in(f"{key} {value.lstrip('#% ')}")) and not rates_in(value):
        return has_colon or key.lower().lstrip("#% ").startswith("sampl")  # A bare `fs` may name a signal.
    # Below `Data:` it is the first sample.
    return has_colon and bool(_SETTING.search(key) or re.match(r"[^\W\d].*[:=]", following))


def known_header(lines: list[str]) -> Header:
    """The header of Biopac, OpenSignals, OpenBCI, BioSPPy, Audacity or Rigol, from a file's first lines."""
    lines = [line.strip(' \t,;"') if line.count('"') < 3 else line.strip() for line in lines]
    readers = (_biopac, _opensignals, _openbci, _biosppy, _audacity, _rigol)
    return next(filter(None, (reader(lines) for reader in readers)), Header())


def _cells(line: str) -> list[str]:
    return [cell.strip(' "') for cell in re.split("[\t,;]", line) if cell.strip(' "')]


def _biopac(lines: list[str]) -> Header | None:
    """The step, the number of channels, a name and a unit for each, the columns, and their lengths."""
    start = next((at for at, line in enumerate(lines[:-1][:12]) if "sec/sample" in line), None)
    if start is None or not (count := re.fullmatch(r"(\d{1,3}) channels?", lines[start + 1])):
        return None
    end = start + 2 + 2 * int(count[1])
    names, units = lines[start + 2 : end : 2], [unit or None for unit in lines[start + 3 : end : 2]]
    if end + 2 >= len(lines):
        raise FpcgError("It is a truncated Biopac export: no samples follow its header.")
    has_time = False
    if re.match(r'"?[A-Za-z]', lines[end]):
        has_time, end = len(re.findall(r"[^\s,;]+", lines[end])) > len(names), end + 1
    lengths, first = _cells(lines[end]), _cells(lines[end + 1])
    is_whole = all(re.fullmatch(r"\d+( samples)?", cell) for cell in lengths) and len(lengths) == len(names)
    end += is_whole and (has_time or "samples" in lines[end] or not _are_alike(lengths, first))
    fs = next(iter(rates_in(lines[start])), None)
    # The time column has six digits, which soon are too few to tell one row from the next.
    return Header(
        "biopac_text",
        fs,
        ["time"] * has_time + names,
        [None] * has_time + units,
        end,
        {0: "times"} if has_time else {},
    )


def _are_alike(row: list[str], other: list[str]) -> bool:
    """Whether two rows are whole numbers of one size, as samples are and a row of lengths is not."""
    return all(b.isdecimal() and int(a) <= 2 * int(b) + 9 for a, b in zip(row, other, strict=False))


def _opensignals(lines: list[str]) -> Header | None:
    """The second line describes each device in JSON. Their columns stand side by side."""
    described = next((line for line in lines[:6] if re.match(r"#\s*\{", line)), None)
    if described is None or not any("OpenSignals" in line for line in lines[:5]):
        return None
    devices = sorted(json.loads(described[1:]).values(), key=lambda device: device.get("position", 0))
    columns = [name for device in devices for name in device["column"]]
    names = [
        name if len(devices) == 1 else f"{name} of device {number}"
        for number, device in enumerate(devices, 1)
        for name in device["column"]
    ]
    rates = {float(device.get("sampling rate", 0)) or None for device in devices}
    digital = [at for at, name in enumerate(columns) if at and re.fullmatch(r"nSeq|D[IO]|[IO]\d", name)]
    return Header(
        "opensignals",
        rates.pop() if len(rates) == 1 else None,
        names,
        left_out=dict.fromkeys(digital, "digital"),
    )


def _openbci(lines: list[str]) -> Header | None:
    """Before version 5, the GUI wrote no names: an index, the leads, three of acceleration, and times."""
    if not any(line.startswith("%OpenBCI") for line in lines[:3]):
        return None
    rows = [_cells(line) for line in lines if line and not line.startswith("%")] or [[]]
    counts = [next((at for at, cell in enumerate(row) if ":" in cell), len(row)) for row in rows]
    usual = sorted(count for count, _ in Counter(counts[1:-1]).most_common(2)) or [0]
    # The first versions write the aux columns only in the rows that have new values for them.
    is_ragged = usual[0] - 1 in (4, 8, 16) and 0 < usual[-1] - usual[0] <= 3
    numbers = usual[0] if is_ragged else counts[0]
    leads = max((count for count in (4, 8, 16) if count < numbers), default=0)
    if not leads or not rows[0][0].isdecimal():
        return Header("openbci")
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(leads))]
    if not is_ragged:
        names += [f"Aux Channel {n}" for n in range(numbers - len(names))]
        names += ["Timestamp"] * (len(rows[0]) - numbers)
    return Header("openbci", names=names, units=[None, *["uV"] * leads], width=numbers if is_ragged else None)


def _biosppy(lines: list[str]) -> Header | None:
    if not any(re.match(r"#\s*Simple Text Format", line) for line in lines[:3]):
        return None
    labels = next((line.partition(":=")[2] for line in lines[:12] if re.match(r"#\s*Labels:=", line)), "")
    return Header("biosppy", names=_cells(labels))


def _audacity(lines: list[str]) -> None:
    """Its Sample Data Export is a plain table, unless it was set to decibels or to one channel at a time."""
    title = " ".join(lines[:8])
    if re.search(r"values on dB scale|channels on alternate lines|Left channel first then", title):
        raise FpcgError(
            "Audacity wrote it in decibels, which lose the sign, or one channel at a time. Export it as WAV."
        )


def _rigol(lines: list[str]) -> Header | None:
    """`X,CH1,Start,Increment` stands over `Sequence,Volt,-7.5,0.002`, and the last two head no column."""
    for at, (above, below) in enumerate(pairwise(lines[:8])):
        names = _cells(above)
        if names[:1] == ["X"] and names[-2:] == ["Start", "Increment"]:
            values = [cell.strip(' "') for cell in below.split(max("\t;,", key=above.count))][: len(names)]
            fs = next(iter(rates_in(f"Increment: {values[-1]} s")), None)
            return Header("rigol", fs, names[:-2], [None, *values[1:-2]], at + 2)
    return None
