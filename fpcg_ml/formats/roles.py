"""Which channels are abdominal and which thoracic: as the user says, or as their names make plain."""

import re
from collections.abc import Sequence

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.source import Block, chunks_of
from fpcg_ml.formats.timestamps import words_of

Selector = str | int | Sequence[str | int] | None
"""Channel names or 1-based numbers: a list, or one string with commas. `2-4` is a range; `none` is none."""

_ABDOMINAL = re.compile(r"(abd|abdo|abdom[a-z]*|belly|aecg|apcg|fpcg|fecg)\d*")
_THORACIC = re.compile(r"(thx|thor|thora[a-z]*|chest|tecg|mecg|mpcg)\d*")
_SCALP = re.compile(r"direct_?\d*|.*scalp.*|fse", re.IGNORECASE)
_DETECTOR = re.compile(r"(dc ch|pd|det|detector|photodiode|photodetector) ?\d")
_AUXILIARY = re.compile(
    r"(status|trigger|trig|markers?|events?|toco|uc|fhr|mhr|resp[a-z]*|temp[a-z]*|accel[a-z]*|aux|digital)\d*"
)
COPY_TOLERANCE = 0.03
"""The RMS difference, over the RMS signal, up to which two channels are one."""


def numbered(block: Block) -> list[int]:
    """The indices of the channels that the user counts from 1."""
    return [index for index, channel in enumerate(block.channels) if not channel.is_time]


def listing(block: Block) -> str:
    entries = [f"{number} {block.channels[index].name}" for number, index in enumerate(numbered(block), 1)]
    return ", ".join(entries[:24]) + (", ..." if len(entries) > 24 else "")


def select(block: Block, selector: Selector) -> list[int] | None:
    """The indices that `selector` names, or None if it is None."""
    if selector is None:
        return None
    if isinstance(selector, str):
        tokens = [selector] if _by_name(block, selector) else re.split("[,;]", selector)
    else:
        tokens = [str(selector)] if isinstance(selector, int) else [str(token) for token in selector]
    return [index for token in tokens for index in _select_one(block, token.strip())]


def _by_name(block: Block, name: str) -> list[int]:
    """An exact match wins over one that ignores case, spacing and a unit in brackets."""
    exact = [index for index in numbered(block) if block.channels[index].name == name]
    return exact or [
        index
        for index in numbered(block)
        for channel in [block.channels[index]]
        if _plain(name) in (_plain(channel.name), _plain(f"{channel.name}({channel.unit})"))
    ]


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", name).replace("[", "(").replace("]", ")").casefold()


def _select_one(block: Block, token: str) -> list[int]:
    indices, matches = numbered(block), _by_name(block, token)
    if (span := re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", token)) and not (span[2] and matches):
        first, last = int(span[1]), int(span[2] or span[1])
        if not 1 <= first <= last <= len(indices):
            raise FpcgError(f"There is no channel {token}. Numbers start at 1: {listing(block)}.")
        return indices[first - 1 : last]
    if len(matches) > 1:
        raise FpcgError(f"Several channels are called {token!r}. Use numbers: {listing(block)}.")
    if not matches and token.lower() not in ("", "none"):
        raise FpcgError(f"There is no channel {token!r}. It has: {listing(block)}.")
    return matches


def choose_roles(
    block: Block, sensor: str, abdominal: Selector, thoracic: Selector, notes: list[str]
) -> tuple[list[int], list[int]]:
    """The indices of the abdominal and the thoracic channels. What was guessed goes in `notes`."""
    belly, chest = select(block, abdominal), select(block, thoracic)
    given = [*(belly or []), *(chest or [])]
    for index in given:
        if _SCALP.fullmatch(name := block.channels[index].name):
            raise FpcgError(
                f"{name!r} is a scalp lead: the reference, never an input. It has: {listing(block)}."
            )
    if len(set(given)) < len(given):
        raise FpcgError("A channel is used twice. Give each channel one role, abdominal or thoracic.")
    free = [
        index
        for index in numbered(block)
        for channel in [block.channels[index]]
        if index not in given and channel.samples != 0 and not _SCALP.fullmatch(channel.name)
    ]
    named = _roles_by_name(block)
    guesses = []
    if chest is None:
        chest = [index for index in free if named.get(index) == "thoracic"]
        guesses += [("--thoracic", chest)] * bool(chest)
    if belly is None:
        rest = [index for index in free if index not in chest]
        belly = [index for index in rest if named.get(index) == "abdominal"] or _unnamed(
            block, rest, sensor, bool(chest), notes
        )
        guesses += [("--abdominal", belly)] * (len(numbered(block)) > 1)
    if guesses:
        flags = (
            f"{flag} {_quoted(','.join(block.channels[i].name for i in rows))}"
            for flag, rows in guesses[::-1]
        )
        notes.append(f"Guessed channel roles: {' '.join(flags)}")
    return belly, chest


def _quoted(text: str) -> str:
    return text if re.fullmatch(r"[\w,./-]+", text) else f'"{text}"'


def _roles_by_name(block: Block) -> dict[int, str]:
    if block.abdominal:
        return dict.fromkeys(block.abdominal, "abdominal") | dict.fromkeys(block.thoracic, "thoracic")
    roles, letters = {}, {}
    for index in numbered(block):
        words = words_of(block.channels[index].name) + block.channels[index].name.lower().split()
        is_abdominal, is_thoracic = (any(map(kind.fullmatch, words)) for kind in (_ABDOMINAL, _THORACIC))
        if is_abdominal != is_thoracic:
            roles[index] = "abdominal" if is_abdominal else "thoracic"
        elif match := re.fullmatch(r"([AT])[ _]?\d?", block.channels[index].name, re.IGNORECASE):
            letters[index] = "abdominal" if match[1] in "Aa" else "thoracic"
    # A1 alone may be an Arduino's pin, and T1 a thermometer. Together they are plain.
    return letters | roles if len(set(letters.values())) == 2 else roles


def _unnamed(block: Block, rest: list[int], sensor: str, has_chest: bool, notes: list[str]) -> list[int]:
    """The abdominal channels among `rest`, where there is only one sensible choice."""
    words = {index: words_of(block.channels[index].name) for index in rest}
    rest = [index for index in rest if not block.channels[index].is_sparse]
    rest = [index for index in rest if not any(map(_AUXILIARY.fullmatch, words[index]))] or rest
    # OpenBCI writes a dozen columns of its board's state beside the leads.
    rest = [index for index in rest if "exg" in words[index]] or rest
    if len(rest) > 1:
        rest = _distinct(block, rest, notes)
    if not rest:
        raise FpcgError(
            f"No channel with samples is left to be the abdominal one: {listing(block)}. "
            "Name one with --abdominal."
        )
    if sensor == "interferometer":
        detectors = [index for index in rest if _DETECTOR.fullmatch(" ".join(words[index]))]
        if 3 in (len(detectors), len(rest)):
            return detectors if len(detectors) == 3 else rest
    elif sensor in ("piezo", "ecg") or has_chest:
        return rest
    if len(rest) == 1:
        return rest
    example = (
        "--thoracic 1,2,3 --abdominal 4,5,6" if sensor == "interferometer" else "--thoracic 1 --abdominal 2"
    )
    others = " If they are not microphones, add --sensor piezo, ecg or interferometer."
    raise FpcgError(
        f"The channels' names do not tell their roles: {listing(block)}. "
        f"Name them with --abdominal and, if there is a chest sensor, --thoracic; for example {example}."
        + others
        * (sensor == "acoustic" and len(rest) > 2)
    )


def _distinct(block: Block, rows: list[int], notes: list[str]) -> list[int]:
    """`rows` without the channels that are blank throughout, and as one if all are copies of the first."""
    if len({(block.channels[index].fs, block.channels[index].samples) for index in rows}) > 1:
        return rows
    filled = np.zeros(len(rows), dtype=bool)
    signal, difference, varied = 0.0, 0.0, 0
    for chunk in chunks_of(block, rows):
        filled |= np.isfinite(chunk).any(axis=1)
        whole = chunk[:, (np.abs(chunk) < 1e100).all(axis=0)]
        if whole.size:
            # A few huge values that all channels share would hide every difference.
            size = np.abs(whole[0] - np.median(whole[0]))
            whole = whole[:, size <= np.quantile(size, 0.999, method="lower")]
            signal += whole[0].var() * whole.shape[1]
            difference += float(np.square(whole - whole[0]).sum())
            varied += int(np.count_nonzero(np.diff(whole[0])))
        if filled.all() and varied > 200_000:
            break
    # A mono microphone saved as stereo differs between the channels by its dither.
    if filled.all() and difference <= COPY_TOLERANCE**2 * signal:
        notes.append(f"The {len(rows)} channels are the same and count as one.")
        return rows[:1]
    return [index for index, has_values in zip(rows, filled, strict=True) if has_values]
