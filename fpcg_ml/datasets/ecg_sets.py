"""The public sets of abdominal ECG: cinc2013, adfecgdb, nifecgdb and DaISy."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fpcg_ml.datasets.truth import labelled_span
from fpcg_ml.formats import read_recording
from fpcg_ml.formats.edf import patient_field
from fpcg_ml.formats.labels import read_beats
from fpcg_ml.recording import Recording, Truth

_CUT_FROM_ADFECGDB = {
    "r01": ("a04", "a05", "a22"),
    "r04": ("a13", "a20", "a25"),
    "r07": ("a19", "a23", "a24"),
    "r08": ("a08", "a15", "a17"),
    "r10": ("a03", "a12", "a14"),
}
_UNRELIABLE_LABELS = ("a33", "a38", "a47", "a52", "a54", "a71", "a74")


def _beats(recording: Recording, *candidates: Path) -> np.ndarray | None:
    path = next((path for path in candidates if path.is_file()), None)
    return None if path is None else read_beats(path, recording.layout.fs, recording.meta["notes"])


def _fetal_truth(recording: Recording, *candidates: Path) -> Truth:
    beats_s = _beats(recording, *candidates)
    return (
        Truth()
        if beats_s is None
        else Truth(beats_s=beats_s, labelled_s=labelled_span(beats_s, recording.duration_s))
    )


def read_cinc2013(files: list[Path], drop_unreliable: bool = False) -> Iterator[Recording]:
    """Records cut from adfecgdb take that woman's id. `drop_unreliable` drops the seven that papers do."""
    for path in files:
        unreliable = path.stem in _UNRELIABLE_LABELS
        if unreliable and drop_unreliable:
            continue
        recording = read_recording(path, sensor="ecg", abdominal="1-4")
        woman = next(
            (f"adfecgdb/{source}" for source, cuts in _CUT_FROM_ADFECGDB.items() if path.stem in cuts), None
        )
        yield replace(
            recording,
            subject=woman or f"cinc2013/{path.stem}",
            truth=_fetal_truth(recording, path.with_suffix(".fqrs"), path.with_suffix(".fqrs.txt")),
            meta=recording.meta | {"unreliable_labels": unreliable},
        )


def read_adfecgdb(files: list[Path]) -> Iterator[Recording]:
    """The scalp lead is the answer, so it is not loaded."""
    for path in files:
        recording = read_recording(path, sensor="ecg")
        yield replace(
            recording, subject=f"adfecgdb/{path.stem}", truth=_fetal_truth(recording, Path(f"{path}.qrs"))
        )


def read_nifecgdb(files: list[Path]) -> Iterator[Recording]:
    """All records are of one woman, and the .qrs files mark her beats, not the fetus's."""
    for path in files:
        recording = read_recording(path, sensor="ecg")
        week = re.search(r"Gestation_(\d+)", patient_field(path))
        yield replace(
            recording,
            subject="nifecgdb/1",
            truth=Truth(maternal_beats_s=_beats(recording, Path(f"{path}.qrs"))),
            meta=recording.meta | ({"week": int(week[1])} if week else {}),
        )


def read_daisy(files: list[Path]) -> Iterator[Recording]:
    for path in files:
        yield replace(read_recording(path, sensor="ecg", abdominal="1-5", thoracic="6-8"), subject="daisy/1")
