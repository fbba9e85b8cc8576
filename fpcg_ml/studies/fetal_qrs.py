"""Fetal QRS with no chest lead: F1 by subject-wise folds, false rates without a fetus, calibration."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.model_selection import GroupKFold
from tqdm import tqdm

from fpcg_ml.datasets import load_dataset
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.scoring import RecordScore, score_output, summarize
from fpcg_ml.recording import Recording
from fpcg_ml.rhythm.qrs.fetal import CUES
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.studies import fetal_qrs_quality as quality
from fpcg_ml.studies.ecg_cases import first_seconds, simulated_without_fetus, with_leads, without_fetus
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.studies.tuning import check_counts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEVELOPMENT = (
    *(
        "a01",
        "a09",
        "a18",
        "a26",
        "a30",
        "a35",
        "a40",
        "a44",
        "a49",
        "a54",
        "a55",
        "a59",
        "a63",
        "a66",
        "a70",
    ),
    *("r01", "r04"),
)
"""The method was designed on these. Folds cannot undo that, so the other women are also shown apart."""
_SETS = ("cinc2013", "adfecgdb")
_QUALITY_EDGES = (0.5, 0.7, 0.9, 0.99, 1.0)


def fold_numbers(recordings: Sequence[Recording], folds: int) -> list[int]:
    """The fold that tests each recording. A woman has one fold, in whichever set her records are."""
    women = [recording.subject for recording in recordings]
    if len(set(women)) < folds:
        raise FpcgError(
            f"{folds} folds need as many women, and there are {len(set(women))}. Lower study.folds."
        )
    numbers = np.empty(len(women), dtype=int)
    for fold, (_, tested) in enumerate(GroupKFold(folds).split(women, groups=women)):
        numbers[tested] = fold
    return numbers.tolist()


def run(
    model: str = "template",
    root: str | None = None,
    folds: int = 5,
    chest_sets: Sequence[str] = ("daisy", "nifecgdb"),
    seed: int = 1000,
) -> StudyResult:
    """Score `model` with the fetal QRS detector, whose quality weights are fitted without the tested woman.

    The chest leads of `chest_sets` stand for real mothers with no fetus.
    """
    check_counts(2, folds=folds)
    sets = {name: load_dataset(name, root) for name in _SETS}
    chests = [first_seconds(each, 60) for name in chest_sets for each in load_dataset(name, root)]
    records = [each for recordings in sets.values() for each in recordings if each.truth.beats_s is not None]
    fold_of = dict(zip((each.name for each in records), fold_numbers(records, folds), strict=True))
    reliable = [each for each in records if not each.meta.get("unreliable_labels")]
    weights = _weights_without_each_fold(reliable, fold_of, folds, model)

    def analysed(recording: Recording) -> Output:
        detector = {"use": "fetal_qrs", "quality_weights": weights[fold_of.get(recording.name)]}
        return build_pipeline(recording.layout, model, detector).run(recording)

    outputs = {each.name: analysed(each) for each in tqdm(records, "records", disable=None)}
    scores = {each.name: score_output(each, outputs[each.name]) for each in records}
    seen = {each.subject for each in records if each.name in DEVELOPMENT}
    metrics, rows = {}, []
    for name, recordings in sets.items():
        names = {each.name for each in recordings}
        good = [each for each in reliable if each.name in names]
        singles = [
            with_leads(first_seconds(each, 60), [row]) for each in good for row in each.layout.abdominal
        ]
        parts = {
            "all": [score for record, score in scores.items() if record in names],
            "reliable_labels": [scores[each.name] for each in good],
            "unseen_in_design": [scores[each.name] for each in good if each.subject not in seen],
            "one_lead": [
                score_output(each, analysed(each)) for each in tqdm(singles, "one lead", disable=None)
            ],
        }
        for part, chosen in parts.items():
            if chosen:
                women = len({score.subject for score in chosen})
                rows.append(
                    {"set": name, "part": part, "records": len(chosen), "women": women} | _figures(chosen)
                )
                metrics[f"test/{name}/{part}/f1"] = summarize(chosen)["f1"]
    absent = simulated_without_fetus(seed) | {
        "fetus cut out (mixed)": [without_fetus(first_seconds(each, 60)) for each in reliable],
        "chest leads alone (real)": [
            with_leads(each, rows)
            for each in chests
            for rows in (each.layout.thoracic, each.layout.thoracic[:1])
        ],
    }
    shown = {
        name: _percent_shown([analysed(each) for each in group])
        for name, group in tqdm(absent.items(), "no fetus", disable=None)
        if group
    }
    metrics["test/f1"] = summarize(list(scores.values()))["f1"]
    metrics["test/false_rate_percent"] = max(shown.values())
    tables: dict[str, list[dict[str, Any]]] = {
        "records": [
            {"record": name, "fold": fold_of[name]} | _figures([score]) for name, score in scores.items()
        ],
        "quality_weights": [
            {"left out": "none" if fold is None else f"fold {fold}"} | dict(zip(CUES, fitted, strict=True))
            for fold, fitted in weights.items()
        ],
        "calibration": _calibration(reliable, outputs),
        "no_fetus": [
            {"input": n, "records": len(absent[n]), "rate shown %": share} for n, share in shown.items()
        ],
        "fetal_qrs": rows,
    }
    return StudyResult(metrics, tables, {"f1_by_record": _plot(scores, seen)}, origin="real")


def _weights_without_each_fold(
    recordings: Sequence[Recording], fold_of: dict[str, int], folds: int, model: str
) -> dict[int | None, tuple[float, ...]]:
    """Under None are the weights of all women, which are the ones to ship."""
    simulated = quality.examples(quality.simulated_cases(), model)
    real = {
        each.name: quality.examples(quality.variants(each, number), model)
        for number, each in enumerate(tqdm(recordings, "cues", disable=None))
    }
    return {
        fold: quality.fit_weights(
            [simulated, *(rows for name, rows in real.items() if fold_of[name] != fold)]
        )
        for fold in (*range(folds), None)
    }


def _figures(scores: Sequence[RecordScore]) -> dict[str, float | None]:
    metrics = summarize(scores)
    return {name: metrics.get(name) for name in ("f1", "sensitivity", "ppv", "fhr_mae", "coverage")}


def _percent_shown(outputs: Sequence[Output]) -> float:
    return 100 * float(np.isfinite(np.concatenate([output.rates.bpm for output in outputs])).mean())


def _calibration(recordings: Sequence[Recording], outputs: dict[str, Output]) -> list[dict[str, Any]]:
    beats = [outputs[each.name].beats for each in recordings]
    real = np.concatenate(
        [quality.is_real(r.truth.beats_s, b.time_s) for r, b in zip(recordings, beats, strict=True)]
    )
    bins = np.digitize(np.concatenate([each.quality for each in beats]), _QUALITY_EDGES[1:-1])
    return [
        {
            "quality": f"{_QUALITY_EDGES[number]} to {_QUALITY_EDGES[number + 1]}",
            "beats": int((bins == number).sum()),
            "real %": 100 * float(real[bins == number].mean()),
        }
        for number in np.unique(bins)
    ]


def _plot(scores: dict[str, RecordScore], seen: set[str]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(6, 0.3 * len(scores)), 3.5), layout="constrained")
    axes, listed = figure.add_subplot(), list(scores.values())
    for label, is_seen in (("woman unseen in design", False), ("woman seen in design", True)):
        places = [place for place, score in enumerate(listed) if (score.subject in seen) == is_seen]
        axes.bar(places, [listed[place].metrics["f1"] for place in places], label=label)
    axes.set_xticks(range(len(scores)), list(scores), rotation=90)
    axes.set(ylabel="Fetal QRS F1 at 50 ms (%)", ylim=(0, 100))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
