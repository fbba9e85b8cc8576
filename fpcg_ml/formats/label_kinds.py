"""What each row of a label table marks: a beat, the mother's beat, an unlabelled stretch, or none of them."""

import re
import unicodedata
from collections import Counter
from enum import IntEnum

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.cells import is_missing
from fpcg_ml.formats.timestamps import words_of


class Kind(IntEnum):
    """Where two columns disagree on a row, the greater kind holds."""

    BEAT = 0
    MATERNAL = 1
    OTHER_SOUND = 2
    BETWEEN = 3
    """Systole, diastole, or a flag that is off."""
    REMARK = 4
    NOISE = 5
    UNLABELLED = 6


FETAL_WORDS = {
    "fetal",
    "foetal",
    "fetus",
    "foetus",
    "baby",
    "child",
    "f",
    "fs1",
    "fqrs",
    "fecg",
    "fpcg",
    "fhs",
    "fhr",
}
MATERNAL_WORDS = {"maternal", "mother", "mom", "mum", "mat", "m", "ms1", "mqrs", "mecg", "mpcg", "mhs", "mhr"}
BEAT_WORDS = {
    "s1",
    "lub",
    "first",
    "beat",
    "beats",
    "heartbeat",
    "peak",
    "peaks",
    "qrs",
    "r",
    "rpeak",
    "rpeaks",
}
OTHER_SOUND_WORDS = {"s2", "fs2", "ms2", "dub", "s3", "s4", "murmur"}
_WORDS = (
    (Kind.BETWEEN, {"systole", "diastole", "sys", "dia", "systolic", "diastolic"}),
    (Kind.OTHER_SOUND, OTHER_SOUND_WORDS | {"second", "2nd", "p", "t"}),
    (Kind.MATERNAL, MATERNAL_WORDS),
    (Kind.BEAT, FETAL_WORDS | BEAT_WORDS | {"n", "normal", "1st"}),
)
_QUALITIES = {"faint", "soft", "weak", "loud", "clear", "split", "ectopic", "premature"}
_KNOWN = {"heart", "sound", "wave", "pulse", "s"}.union(_QUALITIES, *(words for _, words in _WORDS))
_WFDB_BEATS = set("aejlqsv")
"""The letters of abnormal beats, in a column where N marks the normal ones."""
_ROMAN = re.compile(r"(?:(?:heart )?(?:sound|tone?|h?s) ?)?(i{1,3}|iv)(?: (?:heart )?(?:sound|tone?))?")
_UNLABELLED = re.compile(r"(unlabell?ed|unannotated|not labell?ed|signal loss|no signal)( .*)?")
_NOISE = re.compile(r"nois[ey]|art[ei]facts?|unclear|unsure")
_KIND_COLUMNS = {"label", "kind", "type", "class", "state", "sound", "event", "annotation", "text", "heart"}
_KEEP = re.compile(r"flag|mask|valid|keep|use|accept(ed)?|included?")
_REJECT = re.compile(r"reject(ed)?|excluded?|deleted?|removed?|ignored?|discard(ed)?|invalid|false")
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_SHORTEST_PLAIN_STEP_S = 0.28
_STATES = (Kind.UNLABELLED, Kind.BEAT, Kind.BETWEEN, Kind.OTHER_SOUND, Kind.BETWEEN)


def kinds_of(
    name: str, cells: list[str], starts: np.ndarray, on_grid: bool, notes: list[str]
) -> np.ndarray | None:
    """(rows,) of `Kind` if the column tells kinds, else None. `name` is empty if the table has no header.

    The rows are in order of time. `on_grid` says that they are too close and even to be beats.
    """
    words = set(name.split("_")) - {""}
    codes = codes_of(cells)
    if codes is not None:
        return _coded_kinds(name, codes, starts, on_grid)
    plain = {cell: _plain(cell) for cell in set(cells)}
    texts = _with_sounds_named([plain[cell] for cell in cells], starts)
    known = {text: _kind_of(text) for text in set(texts)}
    if "n" in known:
        known |= dict.fromkeys(_WFDB_BEATS & known.keys(), Kind.BEAT)
    has_kinds = 2 * sum(known[text] is not None for text in texts) > len(texts)
    if not any(texts):
        return None
    if not (has_kinds or not words or words & _KIND_COLUMNS or (on_grid and names_beats(name))):
        return None if on_grid else _remarks_between_beats(texts, starts)
    unknown = Counter(text for text in texts if known[text] is None)
    if Kind.BEAT not in known.values() and unknown:
        # Without a word that we know, the one text that most rows have marks the beats.
        (usual, count), *rarer = unknown.most_common()
        if rarer and (rarer[0][1] > max(2, count // 4) or count == 1):
            raise FpcgError(
                f"Its rows are marked {usual[:30]!r}, {rarer[0][0][:30]!r} and so on, and it is unclear "
                "which are beats. Mark the beats S1. If these are recordings, head the column 'file'."
            )
        if _numeral(usual) == "ii":
            notes.append("Took the labels marked II for beats. If they are second sounds, label S1 instead.")
        known[usual] = Kind.BEAT
    elif unknown[""] > 4 and _fills_every_pause(texts):
        known[""] = Kind.BETWEEN
    elif "" in unknown:
        if Kind.OTHER_SOUND in known.values() and not words:
            raise FpcgError(f"The label at {starts[texts.index('')]:g} has no text. Mark it S1 or S2.")
        known[""] = Kind.BETWEEN if on_grid else Kind.BEAT
    if on_grid and "" in unknown and len(unknown) > 1:
        known = {text: Kind.BEAT if kind is None else kind for text, kind in known.items()}
        known[""] = Kind.BETWEEN
    kinds = np.array([Kind.REMARK if known[text] is None else known[text] for text in texts])
    if slips := _mistyped_beats(cells, texts, kinds, starts):
        notes.append(
            f"Took {len(slips)} label(s) such as {cells[slips[0]]!r} for mistyped beats: they fit the rhythm."
        )
        kinds[slips] = Kind.BEAT
    return kinds


def _numeral(text: str) -> str:
    return match[1] if (match := _ROMAN.fullmatch(text)) else ""


def _with_sounds_named(texts: list[str], starts: np.ndarray) -> list[str]:
    """I and II are S1 and S2 if II follows I by a steady systole. Twins and leads are numbered too."""
    numeral = {text: _numeral(text) for text in set(texts)}
    if set(numeral.values()) - {""} != {"i", "ii"}:
        return texts
    first, second = (starts[[numeral[text] == mark for text in texts]] for mark in ("i", "ii"))
    if len(first) < 3:
        return texts
    second = second[second > first[0]]
    phases = (second - first[np.searchsorted(first, second) - 1]) / np.median(np.diff(first))
    usual = np.median(phases) if len(phases) else 0
    if not (0.2 < usual < 0.56 and np.mean(np.abs(phases - usual) < 0.1) > 0.8):
        return texts
    return [{"i": "s1", "ii": "s2"}.get(numeral[text], text) for text in texts]


def _mistyped_beats(cells: list[str], texts: list[str], kinds: np.ndarray, starts: np.ndarray) -> list[int]:
    """The remarks that are one key from the beats' usual text, and lie where a beat is missing."""
    if len(beats := np.flatnonzero(kinds == Kind.BEAT)) < 5:
        return []
    usual = Counter(Counter(texts[row] for row in beats).most_common(1)[0][0])

    def is_slip(text: str) -> bool:
        shared = (Counter(text) & usual).total()
        return shared >= max(1, len(text) - 1, usual.total() - 1)

    fitting = np.flatnonzero((kinds == Kind.REMARK) & (_room(starts, starts[beats]) > 0.75))
    return [row for row in fitting.tolist() if is_slip(texts[row]) or is_slip(cells[row].lower())]


def _room(starts: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """(rows,): the distance to the nearest of `beats`, as a share of their usual interval."""
    before, after = np.r_[-np.inf, beats], np.r_[beats, np.inf]
    at = np.searchsorted(beats, starts)
    return np.minimum(starts - before[at], after[at] - starts) / np.median(np.diff(beats))


def names_beats(name: str) -> bool:
    """Whether a column of flags is called after the fetal beats, as `is_beat` is and `beat_moved` is not."""
    words = set(name.split("_")) - {"is", "has", "flag", "ecg", "pcg"}
    return bool(words) and words <= FETAL_WORDS | BEAT_WORDS


def _fills_every_pause(texts: list[str]) -> bool:
    """Praat keeps the time between two labels as an interval with no text."""
    is_named = np.array([bool(text) for text in texts])
    return bool(np.mean(is_named[1:] != is_named[:-1]) > 0.9)


def codes_of(cells: list[str]) -> np.ndarray | None:
    """The column as whole numbers, if it holds a few one-digit codes or flags and nothing else."""
    filled = {cell for cell in set(cells) if not is_missing(cell)}
    spelled = dict.fromkeys(cells, "0") | {
        cell: re.sub(r"[.,]0*(e\+00)?$", "", _FLAGS.get(cell.lower(), cell)) or "0" for cell in filled
    }
    if len(spelled) > 6 or not filled or not all(re.fullmatch(r"\d", code) for code in spelled.values()):
        return None
    return np.array([int(spelled[cell]) for cell in cells])


def _remarks_between_beats(texts: list[str], starts: np.ndarray) -> np.ndarray | None:
    """A note may describe its row's beat. It is a mere remark where the beats leave no room for another."""
    usual = Counter(texts).most_common(1)[0][0]
    is_noted = np.array([text != usual for text in texts])
    beats = starts[~is_noted]
    # Many rows of another name are rather another sound or heart, which the check of the rate refuses.
    if len(beats) < max(5, is_noted.sum() * (4 if usual else 1)):
        return None
    return np.where(is_noted & (_room(starts, beats) < 0.55), Kind.REMARK, Kind.BEAT)


def _plain(cell: str) -> str:
    """A label without its running number: `S1 12` is `s1`, and `12` is empty."""
    if is_missing(cell) or re.fullmatch(r"[-+]?[\d.,:]+(e[-+]?\d+)?", cell, re.IGNORECASE):
        return ""
    text = unicodedata.normalize("NFKC", cell)
    words = words_of(re.sub(r"(?i)\b([fm]?)h?s[ _]?([1-4])(?!\d)", lambda m: f"{m[1].lower()}s{m[2]}", text))
    return " ".join(filter(None, (w if w in _KNOWN else w.rstrip("0123456789") for w in words))) or cell


def _kind_of(text: str) -> Kind | None:
    if _UNLABELLED.fullmatch(text):
        return Kind.UNLABELLED
    if _NOISE.fullmatch(text):
        return Kind.NOISE
    words = text.split()
    if re.fullmatch(r"[fm]?s[12] (end|stop|off|offset)", text):
        return Kind.BETWEEN
    # `S1 faint` is a beat, but `fetal movement` and `no S1 here` are remarks.
    if words and (set(words) <= _KNOWN or re.fullmatch("[fm]?s[12]", words[0])):
        return next((kind for kind, marks in _WORDS if marks & set(words)), None)
    return None


def _coded_kinds(name: str, codes: np.ndarray, starts: np.ndarray, on_grid: bool) -> np.ndarray | None:
    words, used = set(name.split("_")) - {""}, set(codes.tolist())
    changes = codes[np.flatnonzero(np.diff(codes, prepend=-1))]
    is_told = not words or bool(words & _KIND_COLUMNS)
    alternate = len(used) == 2 and len(changes) > 0.9 * len(codes) and len(codes) > 3 and not on_grid
    if used <= {0, 1} and not (alternate and is_told) and (words or on_grid):
        return _flagged_kinds(name, codes, starts, on_grid)
    before, after = changes[:-1], changes[1:]
    labelled = (before > 0) & (after > 0)
    is_cycle = labelled.any() and np.mean((after == before % 4 + 1)[labelled]) > 0.7
    is_quick = np.median(np.diff(starts, prepend=starts[0])) < 0.25
    repeats = len(codes) > len(used)
    if (
        {1, 2, 3, 4} <= used <= {0, 1, 2, 3, 4}
        and is_cycle
        and (is_quick or (repeats and (is_told or on_grid)))
    ):
        return np.array(_STATES)[codes]
    if not is_told or len(used) == 1 or len(codes) < 2 * len(used):
        return None
    steps = np.diff(starts)
    if (
        alternate
        and used in ({0, 1}, {1, 2}, {1, 3})
        and np.median(steps[codes[:-1] == 1]) < np.median(steps[codes[:-1] != 1])
    ):
        return np.where(codes == 1, Kind.BEAT, Kind.OTHER_SOUND)
    if not words and not alternate and 0 not in used and _keeps_a_hearts_pace(steps):
        return None  # Every row is a beat, so the codes are such as grades of quality.
    raise FpcgError(
        f"Its rows have the codes {', '.join(map(str, sorted(used)))}, and it is unclear which are beats. "
        "Mark the beats S1, or use the states 1 S1, 2 systole, 3 S2 and 4 diastole."
    )


def _keeps_a_hearts_pace(steps: np.ndarray) -> bool:
    """Rows of two sounds or two hearts would come faster, or in long and short steps."""
    step = np.median(steps)
    is_steady = np.median(np.abs(np.diff(steps))) < 0.1 * step and np.mean(steps < 0.6 * step) < 0.02
    return bool(is_steady and step > _SHORTEST_PLAIN_STEP_S)


def _flagged_kinds(name: str, flags: np.ndarray, starts: np.ndarray, on_grid: bool) -> np.ndarray | None:
    words = set(name.split("_"))
    if words & MATERNAL_WORDS:
        return None if on_grid else np.where(flags, Kind.MATERNAL, Kind.BEAT)
    if words & OTHER_SOUND_WORDS:
        return None if on_grid else np.where(flags, Kind.OTHER_SOUND, Kind.BEAT)
    if any(map(_REJECT.fullmatch, words)):
        return np.where(flags, Kind.REMARK, Kind.BEAT) if flags.any() else None
    keeps = names_beats(name) or bool(words & _KIND_COLUMNS) or any(map(_KEEP.fullmatch, words))
    if on_grid:
        return np.where(flags, Kind.BEAT, Kind.BETWEEN) if keeps or np.ptp(flags) else None
    if keeps:
        return np.where(flags, Kind.BEAT, Kind.REMARK) if flags.any() else None
    return _remarks_between_beats(list(map(str, flags)), starts)
