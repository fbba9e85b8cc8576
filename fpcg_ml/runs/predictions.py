"""Another tool's output, read from a folder so that it is scored as our own pipelines are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from fpcg_ml.catalog import build_stage
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import read_recording
from fpcg_ml.formats.labels import read_beats, read_ctg
from fpcg_ml.metrics.alignment import conditioned_truth
from fpcg_ml.metrics.scoring import RecordScore, score_output
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.rhythm.rate import IntervalRate
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.stages import RATE_HZ, TRACE_HZ, Beats, FrontEnd, Notice, Output, Rates, Signals
from fpcg_ml.tracking.cache import digest

_FILE_NAME = re.compile(r"([^.].*)\.(beats|fhr|fetal)\.\w+", re.IGNORECASE)
_USUAL_SUFFIX = {"beats": "beats.csv", "fhr": "fhr.csv", "fetal": "fetal.wav"}
_SLACK_S = 1.0
"""How far a tool's times may pass the end of the record, or its signal differ in length."""


@dataclass(frozen=True)
class Prediction(Output):
    """`kinds` names what the tool writes for any record: beats, fhr or fetal."""

    kinds: frozenset[str] = frozenset()


def check_predictions(folder: str | Path, recordings: Sequence[Recording]) -> list[str]:
    """Warnings of each missing file, and each guess in reading beats. FpcgError if no record has a file."""
    files, names = _files(folder), [recording.name for recording in recordings]
    present = sorted({name for by_name in files.values() for name in by_name})
    if not set(names) & set(present):
        near = get_close_matches(names[0], present, 3, 0) if names else []
        raise FpcgError(
            f"{folder} has no prediction for any of the {len(names)} records to score, which are named "
            f"{', '.join(names[:3])} and so on. Its files are for {', '.join(near)}. Rename them."
        )
    warnings = [
        f"{folder} has no .{_USUAL_SUFFIX[kind]} for {len(missing)} of {len(names)} records, which count as "
        f"all missed: {', '.join(missing)}"
        for kind, by_name in files.items()
        if (missing := [name for name in names if name not in by_name])
    ]
    if files.keys() == {"fetal"}:
        warnings.append(f"{folder} holds signals only, so our default detector finds the beats in them.")
    return warnings + _guesses(files.get("beats", {}), recordings)


def _guesses(files: dict[str, Path], recordings: Sequence[Recording]) -> list[str]:
    """Each note of the label reader once, with the files that it is about."""
    about: dict[str, list[str]] = {}
    for recording in (each for each in recordings if each.name in files):
        notes: list[str] = []
        _read_beats(files[recording.name], recording, notes)
        for note in notes:
            about.setdefault(note, []).append(files[recording.name].name)
    return [f"{', '.join(names)}: {note}" for note, names in about.items()]


def predictions_digest(folder: str | Path) -> str:
    """A hash of the names and contents of the folder's predictions."""
    return digest(_files(folder))


def read_prediction(folder: str | Path, recording: Recording, front_end: FrontEnd | None = None) -> Output:
    """What a tool made of one recording.

    Args:
        folder: Holds `<record>.beats.csv` in any label format, `<record>.fhr.csv` or `<record>.fetal.wav`.
        recording: The record, whose name picks the files.
        front_end: The one that conditions the true signal, and so the tool's. By default the sensor's own.

    Returns:
        Where the tool writes no rates, they come from its beats. Where it writes signals alone, the default
        detector finds the beats. A file that other records have and this one lacks counts as nothing found,
        and is named in a `missing_prediction` notice.
    """
    files = _files(folder)
    own = {kind: by_name.get(recording.name) for kind, by_name in files.items()}
    fetal = np.zeros(round(recording.duration_s * RATE_HZ))
    beats_s = _read_beats(path, recording, []) if (path := own.get("beats")) else np.empty(0)
    if path := own.get("fetal"):
        front_end = front_end or build_stage("sensor", recording.layout.sensor, FrontEnd)
        clean = _read_signal(path, recording)
        alone = replace(clean, layout=replace(clean.layout, sensor=recording.layout.sensor))
        fetal = np.asarray(conditioned_truth(alone, front_end, len(fetal)))
        if files.keys() == {"fetal"}:
            beats_s = build_pipeline(clean.layout, "none").run(clean).beats.time_s
    beats = Beats(recording.duration_s, beats_s, np.ones(len(beats_s)))
    if "fhr" in files:
        rates = _read_rates(own["fhr"], recording)
    else:
        rates = IntervalRate().process(IntervalRate().start(), beats, final=True)
    notices = tuple(
        Notice("missing_prediction", f"{folder} has no {recording.name}.{_USUAL_SUFFIX[kind]}.", 0.0)
        for kind, path in own.items()
        if path is None
    )
    return Prediction(Signals.of(fetal), beats, rates, Rates(), notices, frozenset(files))


def score_prediction(
    recording: Recording, output: Output, front_end: FrontEnd | None = None, tolerance_s: float = 0.05
) -> RecordScore:
    """Score what `read_prediction` gave. What the tool never writes, such as a signal, gets no score."""
    assert isinstance(output, Prediction)
    if "fetal" not in output.kinds:
        recording = replace(recording, truth=replace(recording.truth, fetal=None, t_qrs=None))
    score = score_output(recording, output, front_end, tolerance_s)
    has_beats = "beats" in output.kinds or output.kinds == {"fetal"}
    return score if has_beats else replace(score, beats=None)


def _files(folder: str | Path) -> dict[str, dict[str, Path]]:
    """Kind, then record, to file."""
    if not Path(folder).is_dir():
        raise FpcgError(f"predictions={folder} is not a folder. Name the folder that holds the tool's files.")
    files: dict[str, dict[str, Path]] = {}
    for path in sorted(Path(folder).iterdir()):
        if match := _FILE_NAME.fullmatch(path.name):
            other = files.setdefault(match[2].lower(), {}).setdefault(match[1], path)
            if other != path:
                raise FpcgError(f"{other} and {path.name} are both predictions for {match[1]}. Remove one.")
    if not files:
        raise FpcgError(
            f"{folder} holds no predictions. Name them RECORD.beats.csv, RECORD.fhr.csv or RECORD.fetal.wav."
        )
    return files


def _has_no_rows(path: Path) -> bool:
    """A tool that finds nothing writes an empty file, or a heading alone."""
    return path.stat().st_size < 200 and not re.search(rb"(?<![A-Za-z_])\d|\0", path.read_bytes())


def _read_beats(path: Path, recording: Recording, notes: list[str]) -> np.ndarray:
    if _has_no_rows(path):
        return np.empty(0)
    beats_s = read_beats(path, recording.layout.fs, notes, recording.name)
    _check_end(path, beats_s, recording)
    return beats_s


def _read_rates(path: Path | None, recording: Recording) -> Rates:
    """Each point of the trace takes the nearest rate, if the tool's windows cover it."""
    time_s = np.arange(np.ceil(recording.duration_s * TRACE_HZ)) / TRACE_HZ
    bpm = np.full(len(time_s), np.nan)
    if path and not _has_no_rows(path) and len(windows := read_ctg(path, recording.name)):
        start_s, end_s, window_bpm = windows[np.argsort(windows[:, :2].sum(axis=1))].T
        _check_end(path, start_s, recording)
        middle_s = (start_s + end_s) / 2
        nearest = np.searchsorted((middle_s[1:] + middle_s[:-1]) / 2, time_s, "right")
        # A rate for each beat comes at uneven times, which leaves slivers between windows that are no loss.
        gaps_s = start_s[1:] - end_s[:-1]
        slivers_s = np.where(gaps_s < (end_s - start_s)[1:] / 2, np.maximum(gaps_s, 0), 0)
        start_s, end_s = start_s - np.r_[0, slivers_s], end_s + np.r_[slivers_s, 0]
        is_covered = (start_s[nearest] <= time_s) & (time_s < end_s[nearest])
        bpm[is_covered] = window_bpm[nearest][is_covered]
    return Rates(time_s, bpm, np.isfinite(bpm).astype(float))


def _check_end(path: Path, times_s: np.ndarray, recording: Recording) -> None:
    if len(times_s) and times_s.max() > recording.duration_s + _SLACK_S:
        raise FpcgError(
            f"{path}: Its times run to {times_s.max():g} s, but {recording.name} lasts "
            f"{recording.duration_s:g} s. If they are not seconds, head the column 'sample' or 'time_ms'."
        )


def _read_signal(path: Path, recording: Recording) -> Recording:
    """The tool's signal as a recording of one channel, which is also its own truth."""
    found = read_recording(path, abdominal=1)
    if len(found.signals) > 1 or abs(found.duration_s - recording.duration_s) > _SLACK_S:
        raise FpcgError(
            f"{path} has {len(found.signals)} channels of {found.duration_s:g} s. It must be one channel as "
            f"long as {recording.name}, {recording.duration_s:g} s."
        )
    sensor = "ecg" if recording.layout.sensor == "ecg" else "acoustic"
    layout = Layout(found.layout.fs, ("fetal",), (0,), (), sensor)
    return Recording(found.signals, layout, recording.name, truth=Truth(fetal=found.signals[0]))
