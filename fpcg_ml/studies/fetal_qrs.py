"""The model card's tables for a fetal QRS detector: real records, single leads, odd rhythms and no fetus."""

import json
import tempfile
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from fpcg_ml.datasets import load_dataset
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.scoring import RecordScore, score_output, summarize
from fpcg_ml.recording import Recording
from fpcg_ml.runs.runner import WOMEN_ARTIFACT
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.stages import Detector
from fpcg_ml.studies import ecg_cases as cases
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.studies.tuning import check_counts
from fpcg_ml.tracking.store import open_store
from fpcg_ml.tracking.trained_bundle import fetch_trained_bundle
from fpcg_ml.training.splits import Protocol, split_recordings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTS = ("records", "one_lead", "rhythms", "no_fetus")
_SETS = ("cinc2013", "adfecgdb")
_QUALITY_EDGES = (0.0, 0.7, 0.9, 0.99, 1.0)


def fold_numbers(recordings: Sequence[Recording], folds: int) -> list[int]:
    """The fold of `protocol=kfold` that tests each recording. A woman has one, in whichever set she is."""
    tested = {
        recording.name: fold
        for fold in range(folds)
        for recording in split_recordings(recordings, Protocol("kfold", folds=folds, fold=fold))["test"]
    }
    return [tested[recording.name] for recording in recordings]


def run(
    model: str = "template",
    root: str | None = None,
    folds: int = 3,
    chest_sets: Sequence[str] = ("daisy", "nifecgdb"),
    seed: int = 1000,
    detector: str | None = None,
    trained: str | None = None,
    offline: bool = False,
    separate: str | None = None,
    parts: Sequence[str] = PARTS,
) -> StudyResult:
    """Score `model` with a detector. `conf/experiment/fetal_qrs.yaml` explains the arguments."""
    check_counts(2, folds=folds)
    if not parts or not set(parts) <= set(PARTS) or separate not in (None, "all", "best"):
        raise FpcgError(f"study.parts lists some of {', '.join(PARTS)}; study.separate is all, best or null.")
    if detector and trained:
        raise FpcgError("Give study.detector or study.trained, not both.")
    sets = {
        name: [
            r
            for r in load_dataset(name, root)
            if r.truth.beats_s is not None and not r.meta.get("unreliable_labels")
        ]
        for name in _SETS
    }
    records = [each for recordings in sets.values() for each in recordings]
    choose = _held_out_detectors(trained) if trained else lambda _: detector

    def analysed(recording: Recording) -> Output:
        pipeline = build_pipeline(recording.layout, model, choose(recording), offline=offline)
        if separate is None:
            return pipeline.run(recording)
        return cases.after_separation(pipeline, recording, each_alone=separate == "best")

    def scored(recordings: Sequence[Recording], label: str) -> list[RecordScore]:
        return [score_output(each, analysed(each)) for each in tqdm(recordings, label, disable=None)]

    tables: dict[str, list[dict[str, Any]]] = {}
    groups: dict[str, list[RecordScore]] = {}
    metrics, figures = {}, {}
    if "records" in parts:
        outputs = [analysed(each) for each in tqdm(records, "records", disable=None)]
        scores = {
            each.name: score_output(each, output) for each, output in zip(records, outputs, strict=True)
        }
        groups |= {f"{name}/reliable_labels": [scores[each.name] for each in sets[name]] for name in _SETS}
        tables["records"] = [
            {"record": name, "fold": fold} | _figures([score])
            for (name, score), fold in zip(scores.items(), fold_numbers(records, folds), strict=True)
        ]
        tables["calibration"], figures["f1_by_record"] = _calibration(records, outputs), _plot(scores)
        metrics["test/f1"] = summarize(list(scores.values()))["f1"]
    if "one_lead" in parts:
        for name, recordings in sets.items():
            singles = [
                cases.with_leads(cases.first_seconds(r, 60), [row])
                for r in recordings
                for row in r.layout.abdominal
            ]
            groups[f"{name}/one_lead"] = scored(singles, "one lead")
    if "rhythms" in parts:
        groups |= {name: scored(group, name) for name, group in cases.irregular(records, seed).items()}
    if "no_fetus" in parts:
        chests = [cases.first_seconds(each, 60) for name in chest_sets for each in load_dataset(name, root)]
        tables["no_fetus"] = [
            {"input": name, "records": len(group), "rate shown %": _percent_shown(group, analysed)}
            for name, group in tqdm(
                cases.with_no_fetus(records, chests, seed).items(), "no fetus", disable=None
            )
            if group
        ]
        metrics["test/false_rate_percent"] = max(row["rate shown %"] for row in tables["no_fetus"])
    rows: list[dict[str, Any]] = [
        {"part": name, "records": len(group), "mean f1": float(np.mean([s.metrics["f1"] for s in group]))}
        | _figures(group)
        for name, group in groups.items()
        if group
    ]
    for row in rows:
        metrics |= {f"test/{row['part']}/f1": row["f1"], f"test/{row['part']}/mean_f1": row["mean f1"]}
    return StudyResult(metrics, tables | ({"fetal_qrs": rows} if rows else {}), figures, origin="real")


def _held_out_detectors(reference: str) -> Callable[[Recording], Detector]:
    """For a recording, the detector of a run, or of one of its folds, that never heard its woman."""
    store = open_store()
    parent, folds = store.find_run(reference), []
    children = [child for child in store.children(parent.info.run_id) if child.info.status == "FINISHED"]
    for child in sorted(children or [parent], key=lambda child: child.info.run_name):
        with tempfile.TemporaryDirectory() as folder:
            heard = json.loads(store.download(child.info.run_id, WOMEN_ARTIFACT, folder).read_bytes())
        folds.append((heard, fetch_trained_bundle(child.info.run_id).bundle.pipeline.detector))

    def choose(recording: Recording) -> Detector:
        for heard, detector in folds:
            if recording.subject not in heard:
                return detector
        raise FpcgError(
            f"All of {reference} learned from {recording.subject}. Name a run with protocol=kfold."
        )

    return choose


def _figures(scores: Sequence[RecordScore]) -> dict[str, Any]:
    metrics = summarize(scores)
    return {name: metrics.get(name) for name in ("f1", "sensitivity", "ppv", "fhr_mae", "coverage")}


def _percent_shown(recordings: Sequence[Recording], analysed: Callable[[Recording], Output]) -> float:
    return 100 * float(np.isfinite(np.concatenate([analysed(each).rates.bpm for each in recordings])).mean())


def _calibration(recordings: Sequence[Recording], outputs: Sequence[Output]) -> list[dict[str, Any]]:
    real = np.concatenate(
        [
            np.abs(output.beats.time_s[:, None] - np.asarray(each.truth.beats_s)).min(axis=1) <= 0.05
            for each, output in zip(recordings, outputs, strict=True)
        ]
    )
    bins = np.digitize(np.concatenate([output.beats.quality for output in outputs]), _QUALITY_EDGES[1:-1])
    return [
        {
            "quality": f"{_QUALITY_EDGES[number]} to {_QUALITY_EDGES[number + 1]}",
            "beats": int((bins == number).sum()),
            "real %": 100 * float(real[bins == number].mean()),
        }
        for number in np.unique(bins)
    ]


def _plot(scores: dict[str, RecordScore]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(6, 0.3 * len(scores)), 3.5), layout="constrained")
    axes = figure.add_subplot(ylabel="Fetal QRS F1 at 50 ms (%)", ylim=(0, 100))
    axes.bar(list(scores), [score.metrics["f1"] for score in scores.values()])
    axes.tick_params("x", rotation=90)
    return figure
