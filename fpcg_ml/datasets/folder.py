"""A folder of the user's own recordings, with or without a manifest."""

import sys
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from fpcg_ml.datasets.manifest import COLUMNS, Entry, find_manifest, read_manifest
from fpcg_ml.datasets.scan import scan, sidecars
from fpcg_ml.datasets.truth import labelled_span, windows_within
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import open_input, read_recording
from fpcg_ml.formats.blocks import is_false_start, join, label, runs_of
from fpcg_ml.formats.detect import open_source
from fpcg_ml.formats.labels import read_beats, read_ctg
from fpcg_ml.formats.roles import Selector
from fpcg_ml.recording import Recording, Truth

_READER_OPTIONS = ("sensor", "abdominal", "thoracic", "fs", "block", "pcm", "channels")
_META = ("week", "snr_db", "split", "origin")


def load_folder(
    root: str | Path,
    *,
    sensor: str | None = None,
    manifest: str | Path | None = None,
    abdominal: Selector = None,
    thoracic: Selector = None,
    fs: float | None = None,
    skip_bad: bool = False,
) -> list[Recording]:
    """The recordings that the manifest lists or, without one, all under `root`, with their truth.

    `abdominal`, `thoracic` and `fs` serve where the manifest is silent. `sensor` also leaves out recordings
    marked as another sensor's. Unreadable files are reported together, and end the load unless `skip_bad`.
    """
    root = Path(root).expanduser()
    if not root.is_dir():
        raise FpcgError(f"{root} is not a folder. Set data.root to the folder that holds the recordings.")
    defaults = {"sensor": sensor, "abdominal": abdominal, "thoracic": thoracic, "fs": fs}
    entries = _entries(root, manifest, sensor)
    recordings, failures = [], []
    for entry in tqdm(entries, desc=root.name, unit=" files", delay=2, leave=False, disable=None):
        values = {key: value for key, value in defaults.items() if value is not None}
        try:
            recordings += _load(Entry(entry.path, values | sidecars(entry.path) | entry.values), root)
        except FpcgError as error:
            failures.append(str(error))
    if failures and not (skip_bad and recordings):
        raise FpcgError(
            f"{len(failures)} of {len(entries)} recordings cannot be read:\n  "
            + "\n  ".join(failures[:10])
            + "\n"
            "Here --fs, --abdominal and --thoracic are data.fs, data.abdominal and data.thoracic, or "
            "columns of manifest.csv. data.skip_bad=true goes on without these files."
        )
    notes = Counter(note for recording in recordings for note in recording.meta["notes"])
    if not any("subject" in entry.values for entry in entries) and len(entries) > 1:
        notes["No subjects are given, so each file counts as another woman. If not, add manifest.csv."] = 0
    for note, count in [*((f"Skipped {failure}", 0) for failure in failures), *notes.items()]:
        print(f"note: {note}" + f" ({count} of {len(recordings)} recordings)" * bool(count), file=sys.stderr)
    return _with_unique_names(recordings)


def _entries(root: Path, manifest: str | Path | None, sensor: str | None) -> list[Entry]:
    path = find_manifest(root) if manifest is None else Path(manifest).expanduser()
    if path is not None and not path.is_file():
        path = root / path
    found = scan(root) if path is None else read_manifest(path, root)
    entries = [entry for entry in found if sensor is None or entry.values.get("sensor", sensor) == sensor]
    sensors = sorted({entry.values.get("sensor", sensor or "acoustic") for entry in found})
    if not entries:
        others = f", only {' and '.join(sensors)} ones" if sensors else ""
        raise FpcgError(f"{root} holds no {f'{sensor} ' if sensor else ''}recordings{others}.")
    if sensor is None and len(sensors) > 1:
        raise FpcgError(f"{root} holds {' and '.join(sensors)} recordings. Choose one kind with data.sensor.")
    return entries


def _load(entry: Entry, root: Path) -> list[Recording]:
    """One recording, or one for each separate block of a file that has no reference files."""
    values = entry.values
    options = {key: values[key] for key in _READER_OPTIONS if key in values}
    if "channels" in options:
        options["channels"] = int(options["channels"])
    name = (entry.path.relative_to(root) if entry.path.is_relative_to(root) else entry.path).with_suffix("")
    subject = values.get("subject", name.as_posix().replace("/", "-"))
    blocks = [options.pop("block", None)]
    if blocks == [None] and not {"fetal", "beats", "maternal_beats", "ctg"} & values.keys():
        blocks = _separate_blocks(entry.path, options) or blocks
    recordings = []
    for block in blocks:
        recording = read_recording(entry.path, block=block, **options)
        meta = {key: value for key, value in values.items() if key in _META or key not in COLUMNS}
        meta = {"origin": "mixed" if "fetal" in values else "real", **meta, **recording.meta}
        recordings.append(
            replace(
                recording,
                name=name.as_posix().replace("/", "-") + (f"-block{block}" if block else ""),
                subject=subject if "/" in subject else f"recorded/{subject}",
                truth=_truth(recording, values),
                meta=meta,
            )
        )
    return recordings


def _separate_blocks(path: Path, options: dict[str, Any]) -> list[str]:
    """The runs of a file, where it has several with the same channels."""
    source = open_source(path, options.get("pcm"), options.get("channels"))
    runs = [run for run in runs_of(source) if not is_false_start(join(source.blocks[run.start : run.stop]))]
    kinds = {
        tuple((channel.name, channel.fs) for channel in source.blocks[run.start].channels) for run in runs
    }
    return [label(run) for run in runs] if len(runs) > 1 and len(kinds) == 1 else []


def _truth(recording: Recording, values: dict[str, Any]) -> Truth:
    duration_s = recording.duration_s
    beats_s, maternal_s = (_beats(recording, values.get(key)) for key in ("beats", "maternal_beats"))
    labelled_s = None
    if "labelled_start_s" in values or "labelled_end_s" in values:
        labelled_s = (
            values.get("labelled_start_s", 0.0),
            min(duration_s, values.get("labelled_end_s", duration_s)),
        )
        if not 0 <= labelled_s[0] < labelled_s[1]:
            raise FpcgError(
                f"{recording.name}: the labelled span {labelled_s} is not inside its {duration_s:g} s."
            )
    elif beats_s is not None and "fetal" not in values and (labelled_s := labelled_span(beats_s, duration_s)):
        recording.meta["notes"].append(
            "Labels cover part of the recording; beats are scored in that part only."
        )
    ctg = None
    if "ctg" in values:
        offset_s = values.get("ctg_offset_s", 0.0)
        ctg = windows_within(
            read_ctg(values["ctg"], recording.name) + np.array([offset_s, offset_s, 0]), duration_s
        )
        if not len(ctg):
            raise FpcgError(f"{values['ctg']}: No rate falls inside {recording.name}. Check ctg_offset_s.")
    return Truth(
        fetal=_fetal(recording, values["fetal"]) if "fetal" in values else None,
        beats_s=beats_s,
        labelled_s=labelled_s,
        ctg=ctg,
        maternal_beats_s=maternal_s,
        breathing_per_min=values.get("breathing_per_min"),
        t_qrs=values.get("t_qrs"),
    )


def _beats(recording: Recording, path: Path | None) -> np.ndarray | None:
    if path is None:
        return None
    beats_s = read_beats(path, recording.layout.fs, recording.meta["notes"], recording.name)
    inside = beats_s[beats_s <= recording.duration_s]
    if len(inside) < 0.5 * len(beats_s):
        raise FpcgError(
            f"{path}: Its beats run to {beats_s[-1]:g} s but {recording.name} lasts "
            f"{recording.duration_s:g} s. Check that they belong together, and head the column time_s, "
            "time_ms or sample."
        )
    if len(inside) < len(beats_s):
        recording.meta["notes"].append("Labels after the end of the recording were left out.")
    return inside if len(inside) else None


def _fetal(recording: Recording, path: Path) -> np.ndarray:
    """The clean signal at the recording's rate and length."""
    fs, length = recording.layout.fs, recording.signals.shape[1]
    stated = open_source(path).blocks[0].channels[0].fs
    clean = open_input(path, abdominal=1, fs=stated or fs).read()
    if abs(clean.duration_s - recording.duration_s) > 1:
        raise FpcgError(
            f"{path}: It lasts {clean.duration_s:g} s but {recording.name} {recording.duration_s:g} s."
        )
    signal = np.nan_to_num(clean.signals[0])
    if (ratio := Fraction(fs / clean.layout.fs).limit_denominator(50_000)) != 1:
        from scipy.signal import resample_poly

        signal = resample_poly(signal, ratio.numerator, ratio.denominator)
    return np.pad(signal[:length], (0, max(0, length - len(signal))))


def _with_unique_names(recordings: list[Recording]) -> list[Recording]:
    """Files that differ only in their suffix, or one file listed with two sets of channels, get a number."""
    uses: Counter[str] = Counter()
    renamed = []
    for recording in recordings:
        uses[recording.name] += 1
        count = uses[recording.name]
        renamed.append(recording if count == 1 else replace(recording, name=f"{recording.name}~{count}"))
    return renamed
