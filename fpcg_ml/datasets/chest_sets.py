"""The public sets of chest sounds: CirCor, whose beats people have checked, and adults after running."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fpcg_ml.datasets.truth import uncovered
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import read_recording
from fpcg_ml.formats.detect import blaming
from fpcg_ml.formats.labels import read_states
from fpcg_ml.formats.sheet import read_sheet
from fpcg_ml.recording import Recording, Truth

_CIRCOR_GROUPS = ("infants", "children", "pregnant")


def read_circor(files: list[Path], hearts: str | Sequence[str] = "infants") -> Iterator[Recording]:
    """`hearts` is infants (with the newborns), children (all who are older), pregnant, several, or all.

    A child's heart stands in for the fetus's. A pregnant woman's chest holds no fetal beats, so her S1 is in
    `maternal_beats_s`. `meta` has `s1_spans_s`, `s2_spans_s` and `unlabelled_s` of whichever heart is heard.
    """
    listed = hearts.replace(",", " ").split() if isinstance(hearts, str) else hearts
    wanted = _CIRCOR_GROUPS if "all" in listed else listed
    if not set(wanted) <= set(_CIRCOR_GROUPS):
        raise FpcgError(f"hearts must be {', '.join(_CIRCOR_GROUPS)} or all, not {hearts!r}.")
    patients = _circor_patients(files[0].parent)
    for path in files:
        number, site = path.stem.split("_")[:2]
        if number not in patients:
            raise FpcgError(f"{path}: training_data.csv has no patient {number}. Run 'fpcg download circor'.")
        group, child = patients[number]
        if group not in wanted:
            continue
        recording = read_recording(path, abdominal=1)
        states = read_states(path.with_suffix(".tsv"))
        s1_s, s2_s = (states[states[:, 2] == state, :2] for state in (1, 3))
        unlabelled_s = uncovered(states[np.isin(states[:, 2], (1, 2, 3, 4)), :2], recording.duration_s)
        if group == "pregnant":
            truth = Truth(beats_s=np.empty(0), maternal_beats_s=s1_s.mean(axis=1))
        else:
            truth = Truth(beats_s=s1_s.mean(axis=1), unlabelled_s=unlabelled_s) if len(s1_s) else Truth()
        meta = {
            "heart": "maternal" if group == "pregnant" else "child",
            "site": site,
            "s1_spans_s": s1_s.tolist(),
            "s2_spans_s": s2_s.tolist(),
            "unlabelled_s": unlabelled_s.tolist(),
        }
        yield replace(recording, subject=f"circor/{child}", truth=truth, meta=recording.meta | meta)


def _circor_patients(folder: Path) -> dict[str, tuple[str, str]]:
    """Each patient number's group and person. A child seen in both campaigns has two numbers."""
    table = next((p for f in (folder, folder.parent) if (p := f / "training_data.csv").is_file()), None)
    if table is None:
        raise FpcgError(f"{folder.parent} has no training_data.csv. Run 'fpcg download circor'.")
    names = ("patient_id", "age", "pregnancy_status", "additional_id")
    with blaming(table):
        sheet = read_sheet(table, lambda found: "patient_id" in found)
        if not set(names) <= set(sheet.names):
            raise FpcgError("It is not CirCor's list of patients. Run 'fpcg download circor'.")
    patients = {}
    for _, cells in sheet.rows:
        number, age, pregnant, other = (cells[sheet.names.index(name)] for name in names)
        group = (
            "pregnant" if pregnant == "True" else "infants" if age in ("Neonate", "Infant") else "children"
        )
        patients[number] = group, min(number, other) if other.isdecimal() else number
    return patients


def read_after_running(files: list[Path]) -> Iterator[Recording]:
    """Adult hearts at a fetal rate, to see whether a detector shows a fetus that is not there."""
    for path in files:
        recording = read_recording(path, abdominal=1)
        yield replace(
            recording,
            subject=f"after_running/{path.stem.split('_')[1]}",
            truth=Truth(beats_s=np.empty(0)),
            meta=recording.meta | {"heart": "adult", "split": "test"},
        )
