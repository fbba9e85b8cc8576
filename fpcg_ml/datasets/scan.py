"""Finds the recordings of a folder that has no manifest, and the reference files beside any recording."""

import re
from collections import Counter
from pathlib import Path

from fpcg_ml.datasets.manifest import Entry
from fpcg_ml.recording import SENSORS

_RECORDINGS = re.compile(
    r"\.(wav|w64|rf64|flac|og[ga]|opus|aif[fc]?|caf|au|mp3|m4a|aac|webm|amr|3gp|wma"
    r"|hea|dat|[eb]df|tdms|lvm|acq|mat|np[yz]|[ct]sv|txt|pcm|raw)"
)
_SOMETIMES_RECORDINGS = (".xlsx", ".log", ".h5", ".hdf5", ".mp4")
_TEXT = (".csv", ".tsv", ".txt")
_TABLES = (".csv", ".txt", ".tsv", ".xlsx")
# {stem} is the recording's name without its suffix, and {number} the digits that end the stem.
_SIDECARS = {
    "fetal": ("{stem}.fetal.wav", "{stem}.truth.wav", "truth_{number}.wav"),
    "beats": (
        *(f"{{stem}}.beats{s}" for s in _TABLES),
        "{stem}.fqrs",
        "{stem}.fqrs.txt",
        "beats_{number}.csv",
    ),
    "maternal_beats": (*(f"{{stem}}.maternal_beats{s}" for s in _TABLES), "{stem}.mqrs"),
    "ctg": tuple(f"{{stem}}.ctg{s}" for s in _TABLES),
}
_REFERENCES = re.compile(
    r".*\.(fetal|truth|beats|maternal_beats|ctg|fqrs|events)|(truth|beats)_\d+|labels|beats|ctg_fhr|.*_labelled",
    re.IGNORECASE,
)
_LABEL_TABLE = re.compile(r"(.*)[-._ ](beats|labels?|annotations?|peaks)\.(csv|tsv|txt|xlsx)", re.IGNORECASE)
_PAPERWORK = re.compile(
    r"manifest|readme|licen[cs]e|notes|sha256sums|records|annotators|.*calibration.*", re.IGNORECASE
)


def files_under(root: Path) -> list[Path]:
    """All files but the hidden ones, and those that Office and macOS leave behind."""
    return [
        path
        for path in sorted(root.rglob("*"))
        if not any(part.startswith((".", "~$", "__MACOSX")) for part in path.relative_to(root).parts)
        and path.is_file()
    ]


def sidecars(path: Path) -> dict[str, list[Path]]:
    """The reference files that are named after `path`. A .qrs is not one: it may mark either heart."""
    number = "".join(re.findall(r"_(\d+)$", path.stem)) or "none"
    found = {}
    for kind, patterns in _SIDECARS.items():
        candidates = (path.with_name(pattern.format(stem=path.stem, number=number)) for pattern in patterns)
        if existing := [candidate for candidate in candidates if candidate.is_file()]:
            found[kind] = existing
    return found


def reason_to_pass_over(path: Path, has_manifest: bool) -> str:
    if _is_reference(path) or (_LABEL_TABLE.fullmatch(path.name) and not has_manifest):
        return "a reference file that no recording uses; name it as NAME.beats.csv, or in a manifest"
    if not _may_be_recording(path):
        return "no recording, by its name" + "; if it is one, list it in a manifest" * (not has_manifest)
    return "not in the manifest" if has_manifest else "part of a WFDB record"


def scan(root: Path, files: list[Path]) -> list[Entry]:
    """The recordings among `files`. A name such as piezo_1.txt tells its sensor."""
    files = list(filter(_may_be_recording, files))
    # a_labels.csv labels a.wav, but heart_beats.csv alone may be a recording.
    stems = {path.stem for path in files}
    files = [p for p in files if not ((table := _LABEL_TABLE.fullmatch(p.name)) and table[1] in stems)]
    headers = {path.with_suffix("") for path in files if path.suffix == ".hea"}
    files = [path for path in files if path.suffix == ".hea" or path.with_suffix("") not in headers]
    # Text that is named after a binary file is more often its labels than another recording.
    binaries = Counter(path.with_suffix("") for path in files if path.suffix.lower() not in _TABLES)
    doubtful = {
        path
        for path in files
        if path.suffix.lower() in _SOMETIMES_RECORDINGS
        or (path.suffix.lower() in _TEXT and binaries[path.with_suffix("")])
    }
    sure = [path for path in files if path not in doubtful] or files
    folders = {path.relative_to(root).parts[0] for path in sure if path.parent != root}
    entries = []
    for path in files:
        named = re.match(rf"({'|'.join(SENSORS)})[-_]\d", path.stem)
        values = {"sensor": named[1]} if named else {}
        if len(folders) > 1 and path.parent != root:
            values["subject"] = path.relative_to(root).parts[0]
        entries.append(Entry(path, values, is_doubtful=path in doubtful and len(doubtful) < len(files)))
    return entries


def _may_be_recording(path: Path) -> bool:
    is_named_so = _RECORDINGS.fullmatch(path.suffix.lower()) or path.suffix.lower() in _SOMETIMES_RECORDINGS
    return bool(is_named_so) and not (_is_reference(path) or _PAPERWORK.fullmatch(path.stem))


def _is_reference(path: Path) -> bool:
    return bool(_REFERENCES.fullmatch(path.stem)) or path.suffix in (".fqrs", ".mqrs", ".qrs", ".atr")
