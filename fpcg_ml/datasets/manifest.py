"""A folder's manifest: one row per recording, naming its woman, its channels and its reference files."""

import math
import os
import re
import unicodedata
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.cells import is_missing
from fpcg_ml.formats.detect import blaming
from fpcg_ml.formats.sheet import Sheet, read_sheet
from fpcg_ml.recording import SENSORS

FILES = ("fetal", "beats", "maternal_beats", "ctg")
NO_FETUS = "no fetus"
"""In place of a file of beats, for a recording in which no fetal heart can be heard."""
_NUMBERS = (
    "fs",
    "channels",
    "week",
    "labelled_start_s",
    "labelled_end_s",
    "ctg_offset_s",
    "breathing_per_min",
    "t_qrs",
    "snr_db",
)
_CHOICES = {"sensor": SENSORS, "origin": ("real", "mixed", "simulated"), "split": ("train", "val", "test")}
COLUMNS = ("file", "subject", "abdominal", "thoracic", "block", "pcm", *FILES, *_NUMBERS, *_CHOICES)
_ALIASES = {
    **dict.fromkeys(("path", "filename", "file_name", "recording"), "file"),
    **dict.fromkeys(("subject_id", "woman", "patient", "patient_id", "participant"), "subject"),
    **dict.fromkeys(("fs_hz", "sampling_rate", "sample_rate"), "fs"),
    **dict.fromkeys(("weeks", "gestational_week"), "week"),
    **dict.fromkeys(("labels", "beat_labels"), "beats"),
    **{
        f"{kind}_{place}": "beats"
        for kind in ("beat", "beats", "label", "labels", "annotation", "annotations")
        for place in ("file", "path")
    },
    "ctg_offset": "ctg_offset_s",
}


@dataclass(frozen=True)
class Entry:
    """A recording to load. `values` holds the manifest's filled cells: paths, numbers and text."""

    path: Path
    values: dict[str, Any] = field(default_factory=dict)
    is_doubtful: bool = False
    """Whether it may well be no recording, so that a failure to read it is no fault."""


def find_manifest(root: Path) -> Path | None:
    names = ("manifest.csv", "manifest.tsv", "manifest.txt", "manifest.xlsx")
    return next((path for name in names for path in root.iterdir() if path.name.lower() == name), None)


def read_manifest(path: Path, root: Path) -> list[Entry]:
    """Paths in it are relative to `root`."""
    with blaming(path):
        sheet = read_sheet(path, lambda names: "file" in [_ALIASES.get(name, name) for name in names])
        names = [
            name if _ALIASES.get(name) in sheet.names else _ALIASES.get(name, name) for name in sheet.names
        ]
        if "file" not in names:
            raise FpcgError(
                f"It needs a header with a 'file' column. The others are: {', '.join(COLUMNS[1:])}."
            )
        for name in names:
            # A misspelt `subject` would put one woman on both sides of a split.
            if name not in COLUMNS and (close := get_close_matches(name, set(COLUMNS) - set(names), 1, 0.82)):
                raise FpcgError(f"Unknown column {name!r}. Did you mean {close[0]!r}? If not, rename it.")
        entries = [
            _entry(sheet, line, dict(zip(names, cells, strict=True)), root) for line, cells in sheet.rows
        ]
        if not entries:
            raise FpcgError("It lists no recordings.")
        _check_subjects(entries, [line for line, _ in sheet.rows])
        return entries


def _entry(sheet: Sheet, line: int, cells: dict[str, str], root: Path) -> Entry:
    values: dict[str, Any] = {}
    for name, cell in cells.items():
        if not name or (is_missing(cell) and (name, cell.lower()) != ("thoracic", "none")):
            continue
        if (name, cell.lower()) == ("beats", NO_FETUS):
            values[name] = NO_FETUS
        elif name == "file" or name in FILES:
            values[name] = _as_stored(root, cell.replace("\\", "/"))
        elif name == "week" and (
            age := re.fullmatch(r"(\d\d)\s*(?:\+|w)\s*([0-6])?\s*d?", cell, re.IGNORECASE)
        ):
            values[name] = round(int(age[1]) + int(age[2] or 0) / 7, 2)
        elif name in _NUMBERS:
            values[name] = sheet.number(re.sub(r"(?i)\s*hz$", "", cell), line)
        elif name in _CHOICES and cell.lower() not in _CHOICES[name]:
            raise FpcgError(
                f"Line {line}: {name} is {cell[:40]!r}. Choose one of: {', '.join(_CHOICES[name])}."
            )
        elif name in ("subject", "block", "abdominal", "thoracic"):
            # pandas writes a column of whole numbers with gaps as 1.0.
            values[name] = re.sub(r"^(\d+)[.,]0+$", r"\1", cell)
        else:
            values[name] = cell.lower() if name in _CHOICES else cell
    if "file" not in values:
        raise FpcgError(f"Line {line} names no file.")
    if not math.isfinite(week := values.get("week", 20)) or not 4 <= week <= 45:
        raise FpcgError(f"Line {line}: {week:g} is not a week of gestation.")
    return Entry(values.pop("file"), values)


def _as_stored(root: Path, name: str) -> Path:
    """Files that come from macOS have their accents as separate characters."""
    decomposed = root / unicodedata.normalize("NFD", name)
    return decomposed if os.path.exists(decomposed) else root / name  # noqa: PTH110 - never raises


def _check_subjects(entries: list[Entry], lines: list[int]) -> None:
    named = [entry.values.get("subject") for entry in entries]
    if any(named) and not all(named):
        raise FpcgError(f"Line {lines[named.index(None)]} has no subject. Fill it in: splits depend on it.")
    spellings: dict[str, str] = {}
    seen: dict[tuple, int] = {}
    for line, entry, subject in zip(lines, entries, named, strict=True):
        # A spreadsheet saves 01 as 1.
        plain = re.sub(r"^0+(?=\d+$)", "", (subject or "").casefold())
        if subject and spellings.setdefault(plain, subject) != subject:
            raise FpcgError(
                f"Line {line}: is {subject!r} the same woman as {spellings[plain]!r}? "
                "Spell them alike, or apart."
            )
        key = (entry.path, entry.values.get("block"), entry.values.get("abdominal"))
        if seen.setdefault(key, line) != line:
            raise FpcgError(f"Lines {seen[key]} and {line} list the same recording. Remove one.")
