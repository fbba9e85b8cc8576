"""The truth of one of the user's recordings: its reference files, read and checked against it."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from fpcg_ml.datasets.manifest import NO_FETUS
from fpcg_ml.datasets.truth import labelled_span, uncovered, windows_within
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import open_input
from fpcg_ml.formats.beat_table import Labels
from fpcg_ml.formats.detect import blaming, open_source
from fpcg_ml.formats.labels import read_ctg, read_labels
from fpcg_ml.recording import Recording, Truth

_POSSIBLE_BPM = (30, 300)
_OVERHANG_S = 0.5
_SHORTEST_BEAT_S = 0.12
_LONGEST_BEAT_S = 5.0
_MARGIN_S = 0.15


def read_truth(
    recording: Recording, values: dict[str, Any], name: str, namesakes: dict[Path, list[str]]
) -> Truth:
    """`values` are the recording's row of the manifest, and `name` its path in the folder.

    `namesakes` lists, for each reference file, the other recordings of the same file name that use it.
    """
    truth = Truth(
        fetal=_fetal(recording, values["fetal"]) if "fetal" in values else None,
        labelled_s=_stated_span(recording, values),
        breathing_per_min=values.get("breathing_per_min"),
        t_qrs=values.get("t_qrs"),
    )
    is_cut = "labelled_end_s" in values
    if (path := values.get("beats")) == NO_FETUS:
        truth = replace(truth, beats_s=np.empty(0))
    elif path:
        labels = _labels(path, recording, name, namesakes.get(path, ()))
        with blaming(path):
            if not len(labels.beats_s):
                only = " It marks only the mother's." * bool(len(labels.maternal_beats_s))
                raise FpcgError(
                    f"It gives no fetal beat for {name}.{only} If none can be heard, write {NO_FETUS!r} "
                    "in the manifest's beats column."
                )
            truth = _with_beats(truth, labels, recording, is_cut)
    if path := values.get("maternal_beats"):
        labels = _labels(path, recording, name, namesakes.get(path, ()))
        maternal_s = labels.maternal_beats_s if len(labels.maternal_beats_s) else labels.beats_s
        with blaming(path):
            if not len(maternal_s) or (path == values.get("beats") and maternal_s is labels.beats_s):
                raise FpcgError(f"It gives no beat of the mother for {name}.")
            truth = replace(truth, maternal_beats_s=_checked(maternal_s, recording, is_cut))
    if path := values.get("ctg"):
        offset_s = values.get("ctg_offset_s", 0.0)
        ctg = read_ctg(path, name, namesakes.get(path, ()), required=True) + np.array([offset_s, offset_s, 0])
        if not len(ctg := windows_within(ctg, recording.duration_s)):
            raise FpcgError(f"{path}: No rate falls inside {name}. Check ctg_offset_s.")
        truth = replace(truth, ctg=ctg)
    return truth


def median_bpm(beats_s: np.ndarray) -> float | None:
    return float(60 / np.median(np.diff(beats_s))) if len(beats_s) > 1 else None


def _stated_span(recording: Recording, values: dict[str, Any]) -> tuple[float, float] | None:
    if not {"labelled_start_s", "labelled_end_s"} & values.keys():
        return None
    duration_s = recording.duration_s
    span_s = (values.get("labelled_start_s", 0.0), min(duration_s, values.get("labelled_end_s", duration_s)))
    if not 0 <= span_s[0] < span_s[1]:
        raise FpcgError(f"{recording.name}: the labelled span {span_s} is not inside its {duration_s:g} s.")
    return span_s


def _labels(path: Path, recording: Recording, name: str, namesakes: Sequence[str]) -> Labels:
    fs = recording.layout.fs
    return read_labels(
        path,
        recording.meta["notes"],
        fs=fs,
        frame_hz=fs / recording.meta.get("samples_per_frame", 1),
        duration_s=recording.duration_s,
        record=name,
        namesakes=namesakes,
    )


def _with_beats(truth: Truth, labels: Labels, recording: Recording, is_cut: bool) -> Truth:
    notes, duration_s = recording.meta["notes"], recording.duration_s
    beats_s = _checked(labels.beats_s, recording, is_cut)
    labelled_s, stretches_s = truth.labelled_s, labels.unlabelled_s
    if truth.fetal is None:  # The beats of a mixture are known throughout.
        labelled_s = labelled_s or labelled_span(beats_s, duration_s)
        pauses_s = np.column_stack([beats_s[:-1] + _MARGIN_S, beats_s[1:] - _MARGIN_S])
        pauses_s = pauses_s[np.diff(beats_s) > _LONGEST_BEAT_S]
        stretches_s = np.concatenate([stretches_s, pauses_s])
        if len(pauses_s) or labelled_s != truth.labelled_s:
            notes.append("Labels cover part of the recording; beats are scored in that part only.")
    # What is left out of what they leave out is the stretches themselves, in order and merged.
    unlabelled_s = uncovered(uncovered(stretches_s, duration_s), duration_s) if len(stretches_s) else None
    if not Truth(beats_s=beats_s, unlabelled_s=unlabelled_s).is_labelled(beats_s).all():
        notes.append(
            "Some beats lie in a stretch that is marked as unlabelled. Delete that mark to use them."
        )
    maternal_s = (
        _checked(labels.maternal_beats_s, recording, is_cut) if len(labels.maternal_beats_s) else None
    )
    return replace(
        truth, beats_s=beats_s, maternal_beats_s=maternal_s, labelled_s=labelled_s, unlabelled_s=unlabelled_s
    )


def _checked(beats_s: np.ndarray, recording: Recording, is_cut: bool) -> np.ndarray:
    """The beats, if a heart in this recording could have made them. With `is_cut`, they may outlast it."""
    inside_s = beats_s[beats_s <= recording.duration_s]
    if not len(inside_s) or (beats_s[-1] > recording.duration_s + _OVERHANG_S and not is_cut):
        raise FpcgError(
            f"Its beats run to {beats_s[-1]:g} s but {recording.name} lasts {recording.duration_s:g} s. "
            "Check that they belong together, and head the column time_s, time_ms or sample. If the "
            "recording was cut short, give labelled_end_s in the manifest."
        )
    if len(inside_s) < len(beats_s):
        recording.meta["notes"].append("Labels after the end of the recording were left out.")
    if len(steps_s := np.diff(inside_s)) < 5:
        return inside_s
    bpm, changes_s = 60 / np.median(steps_s), np.diff(steps_s)
    alternate = np.mean(changes_s[1:] * changes_s[:-1] < 0) > 0.85 and np.median(abs(changes_s)) > 0.02
    in_pairs = alternate and 120 / np.median(steps_s[1:] + steps_s[:-1]) > 200
    if not in_pairs and not _POSSIBLE_BPM[0] <= bpm <= _POSSIBLE_BPM[1]:
        raise FpcgError(
            f"Its labels give {bpm:.0f} bpm, and the limits are {_POSSIBLE_BPM[0]} and {_POSSIBLE_BPM[1]}. "
            "Check their unit, and that each row is one beat."
        )
    if in_pairs or np.mean(steps_s < _SHORTEST_BEAT_S) > 0.1:
        raise FpcgError(
            "Its labels come in close pairs, so they mark more than the beats: S1 and S2, two hearts, or two "
            "people's work. Add a column that names each kind (S1, S2, maternal), or remove the others."
        )
    if (is_repeat := np.append(False, steps_s < _SHORTEST_BEAT_S)).any():
        recording.meta["notes"].append(
            f"Left out {is_repeat.sum()} label(s) within {_SHORTEST_BEAT_S} s of the one before, "
            f"the first at {inside_s[is_repeat][0]:g} s."
        )
    return inside_s[~is_repeat]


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
