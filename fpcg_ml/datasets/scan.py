"""Finds the recordings of a folder that has no manifest, and the reference files beside any recording."""

import re
from pathlib import Path

from fpcg_ml.datasets.manifest import Entry
from fpcg_ml.recording import SENSORS

_RECORDINGS = {".wav", ".flac", ".hea", ".dat", ".edf", ".bdf", ".tdms", ".lvm", ".mat", ".npy", ".npz", ".csv", ".tsv", ".txt", ".pcm", ".raw"}  # fmt: skip
# {stem} is the recording's name without its suffix, {name} with it, and {number} the digits that end the stem.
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
    """Every recording under `root`. One that starts with a sensor's name, as piezo_1.txt does, is of that sensor."""
    files = [
        path
        for path in sorted(root.rglob("*"))
        if path.suffix.lower() in _RECORDINGS
        and not _NOT_RECORDINGS.fullmatch(path.stem)
        and not any(part.startswith((".", "~$", "__MACOSX")) for part in path.relative_to(root).parts)
        and path.is_file()
    ]
    headers = {path.with_suffix("") for path in files if path.suffix == ".hea"}
    files = [path for path in files if path.suffix == ".hea" or path.with_suffix("") not in headers]
    folders = {path.relative_to(root).parts[0] for path in files if path.parent != root}
    entries = []
    for path in files:
        values = {"sensor": sensor for sensor in SENSORS if re.match(rf"{sensor}[-_]\d", path.stem)}
        if len(folders) > 1 and path.parent != root:
            values["subject"] = path.relative_to(root).parts[0]
        entries.append(Entry(path, values))
    return entries
