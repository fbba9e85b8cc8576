"""Finds the recordings of a folder that has no manifest, and the reference files beside any recording."""

import re
from pathlib import Path

from fpcg_ml.datasets.manifest import Entry
from fpcg_ml.recording import SENSORS

_RECORDINGS = re.compile(r"\.(wav|flac|ogg|aiff?|hea|dat|[eb]df|tdms|lvm|mat|np[yz]|[ct]sv|txt|pcm|raw)")
# {stem} is the recording's name without its suffix, and {number} the digits that end the stem.
_SIDECARS = {
    "fetal": ("{stem}.fetal.wav", "{stem}.truth.wav", "truth_{number}.wav"),
    "beats": ("{stem}.beats.csv", "{stem}.beats.txt", "{stem}.fqrs", "{stem}.fqrs.txt", "beats_{number}.csv"),
    "maternal_beats": ("{stem}.maternal_beats.csv", "{stem}.mqrs"),
    "ctg": ("{stem}.ctg.csv",),
}
_NOT_RECORDINGS = re.compile(
    r".*\.(fetal|truth|beats|maternal_beats|ctg|fqrs|events)|(truth|beats)_\d+"
    r"|manifest|readme|licen[cs]e|notes|sha256sums|records|annotators|.*calibration.*|ctg_fhr|.*_labelled",
    re.IGNORECASE,
)


def sidecars(path: Path) -> dict[str, Path]:
    """The reference files that are named after `path`. A .qrs is not one: it may mark either heart."""
    number = "".join(re.findall(r"_(\d+)$", path.stem)) or "none"
    found = {}
    for kind, patterns in _SIDECARS.items():
        candidates = (path.with_name(pattern.format(stem=path.stem, number=number)) for pattern in patterns)
        if existing := next((candidate for candidate in candidates if candidate.is_file()), None):
            found[kind] = existing
    return found


def scan(root: Path) -> list[Entry]:
    """Every recording under `root`. A name such as piezo_1.txt tells its sensor."""
    files = [
        path
        for path in sorted(root.rglob("*"))
        if _RECORDINGS.fullmatch(path.suffix.lower())
        and not _NOT_RECORDINGS.fullmatch(path.stem)
        and not any(part.startswith((".", "~$", "__MACOSX")) for part in path.relative_to(root).parts)
        and path.is_file()
    ]
    headers = {path.with_suffix("") for path in files if path.suffix == ".hea"}
    files = [path for path in files if path.suffix == ".hea" or path.with_suffix("") not in headers]
    folders = {path.relative_to(root).parts[0] for path in files if path.parent != root}
    entries = []
    for path in files:
        named = re.match(rf"({'|'.join(SENSORS)})[-_]\d", path.stem)
        values = {"sensor": named[1]} if named else {}
        if len(folders) > 1 and path.parent != root:
            values["subject"] = path.relative_to(root).parts[0]
        entries.append(Entry(path, values))
    return entries
