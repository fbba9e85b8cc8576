"""Fetal QRS detection with no chest lead: F1 on real records, false rates without a fetus, and calibration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from fpcg_ml.catalog import build_stage
from fpcg_ml.datasets import load_dataset
from fpcg_ml.extractors.template import TemplateSubtraction
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.metrics.scoring import RecordScore, score_output, summarize
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.stages import RATE_HZ, FrontEnd
from fpcg_ml.studies.result import StudyResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEVELOPMENT = (
    *("a01", "a09", "a18", "a26", "a30", "a35", "a40", "a44", "a49", "a54", "a55", "a59", "a63", "a66", "a70"),
    *("r01", "r04"),
)
"""The records on which the settings were chosen and the quality weights fitted."""
_SETS = ("cinc2013", "adfecgdb")
_QUALITY_EDGES = (0.5, 0.7, 0.9, 0.99, 1.0)
_CUT_REACH = 70


def with_leads(recording: Recording, rows: Sequence[int]) -> Recording:
    """The recording with these rows as its abdominal leads, and no chest lead."""
    return replace(recording, layout=replace(recording.layout, abdominal=tuple(rows), thoracic=()))


def without_fetus(recording: Recording, from_s: float = 0.0) -> Recording:
    """A labelled record at 1 kHz in which each fetal complex gives way to the noise halfway to the next."""
    front_end = build_stage("sensor", "ecg", FrontEnd)
    leads = condition(recording, front_end).abdominal
    residual = condition(recording, front_end, [TemplateSubtraction()]).abdominal
    beats_s = np.asarray(recording.truth.beats_s)
    beats, offsets = np.round(beats_s * RATE_HZ).astype(int), np.arange(-_CUT_REACH, _CUT_REACH + 1)
    taper = np.sin(np.pi / 2 * np.minimum(1, (_CUT_REACH - np.abs(offsets)) / 30)) ** 2
    for beat, interval in zip(beats[:-1], np.diff(beats), strict=True):
        if beat >= max(_CUT_REACH, from_s * RATE_HZ):
            here, between = residual[:, beat + offsets], residual[:, beat + interval // 2 + offsets]
            leads[:, beat + offsets] += taper * (between - here - (between - here)[:, [0, -1]].mean(1)[:, None])
    truth = Truth(beats_s=beats_s[beats_s < from_s])
    return Recording(leads[:, : beats[-1] - _CUT_REACH], _plain_layout(len(leads)), recording.name, truth=truth)


def simulated_without_fetus(seed: int) -> dict[str, list[Recording]]:
    """Noise, and mothers alone at 60 to 160 bpm, on four leads and on one."""
    rng = np.random.default_rng(seed)
    white = rng.standard_normal((4, 60 * RATE_HZ))
    noises = [Recording(noise, _plain_layout(4)) for noise in (white, white.cumsum(axis=1), white**5)]
    mothers = [
        simulate_ecg(seed + bpm, snr_db=-75.0, noise_db=rng.uniform(-60, -35), maternal_bpm=bpm)
        for bpm in range(60, 161, 20)
    ]
    return {
        name: [with_leads(each, each.layout.abdominal[:count]) for each in recordings for count in (4, 1)]
        for name, recordings in (("noise (simulated)", noises), ("mother alone (simulated)", mothers))
    }


def _plain_layout(leads: int) -> Layout:
    return Layout(RATE_HZ, tuple(f"lead{n + 1}" for n in range(leads)), tuple(range(leads)), sensor="ecg")


def run(model: str = "template", root: str | None = None, seed: int = 1000) -> StudyResult:
    """Score `model` with the default detector. Women of the `DEVELOPMENT` records are reported apart."""

    def analysed(recording: Recording) -> Output:
        return build_pipeline(recording.layout, model).run(recording)

    sets = {name: load_dataset(name, root) for name in _SETS}
    everything = [recording for recordings in sets.values() for recording in recordings]
    reliable = {each.name for each in load_dataset("cinc2013", root, drop_unreliable=True) + sets["adfecgdb"]}
    seen = {each.subject for each in everything if each.name in DEVELOPMENT}
    held_out = [each for each in everything if each.subject not in seen and each.name in reliable]
    outputs = {each.name: analysed(each) for each in tqdm(everything, "records", disable=None)}
    scores = {each.name: score_output(each, outputs[each.name]) for each in everything}
    metrics, rows = {}, []
    for name, recordings in sets.items():
        names = [each.name for each in recordings]
        parts = {
            "all": [scores[each] for each in names],
            "reliable": [scores[each] for each in names if each in reliable],
            "held_out": [scores[each.name] for each in held_out if each.name in names],
        }
        singles = [with_leads(e, [row]) for e in held_out if e.name in names for row in e.layout.abdominal]
        parts["held_out_one_lead"] = [score_output(each, analysed(each)) for each in singles]
        for part, chosen in parts.items():
            if chosen:
                rows.append({"set": name, "part": part, "records": len(chosen)} | _figures(chosen))
                metrics[f"test/{name}_{part}_f1"] = summarize(chosen)["f1"]
    absent = simulated_without_fetus(seed) | {"fetus cut out (real)": [without_fetus(each) for each in held_out]}
    shown = [
        {"input": name, "records": len(group), "rate shown %": _percent_shown([analysed(e) for e in group])}
        for name, group in tqdm(absent.items(), "no fetus", disable=None)
        if group
    ]
    tables = {
        "fetal_qrs": rows,
        "no_fetus": shown,
        "calibration": _calibration(held_out, outputs),
        "records": [{"record": name} | _figures([score]) for name, score in scores.items()],
    }
    metrics["test/false_rate_percent"] = max(row["rate shown %"] for row in shown)  # type: ignore[assignment,type-var]
    return StudyResult(metrics, tables, {"f1_by_record": _plot(scores, held_out)}, origin="real")


def _figures(scores: Sequence[RecordScore]) -> dict[str, float | None]:
    metrics = summarize(scores)
    return {name: metrics.get(name) for name in ("f1", "sensitivity", "ppv", "fhr_mae", "coverage")}


def _percent_shown(outputs: Sequence[Output]) -> float:
    return 100 * float(np.isfinite(np.concatenate([output.rates.bpm for output in outputs])).mean())


def is_real(true_s: np.ndarray | None, detected_s: np.ndarray) -> np.ndarray:
    """Whether each detection lies within 50 ms of a true beat."""
    distances_s = np.abs(detected_s[:, None] - (np.empty(0) if true_s is None else true_s))
    return distances_s.min(axis=1, initial=np.inf) <= 0.05


def _calibration(recordings: Sequence[Recording], outputs: dict[str, Output]) -> list[dict[str, Any]]:
    if not recordings:
        return []
    real = np.concatenate([is_real(each.truth.beats_s, outputs[each.name].beats.time_s) for each in recordings])
    quality = np.concatenate([outputs[each.name].beats.quality for each in recordings])
    bins = np.digitize(quality, _QUALITY_EDGES[1:-1])
    return [
        {
            "quality": f"{_QUALITY_EDGES[number]} to {_QUALITY_EDGES[number + 1]}",
            "beats": int((bins == number).sum()),
            "real %": 100 * float(real[bins == number].mean()),
        }
        for number in np.unique(bins)
    ]


def _plot(scores: dict[str, RecordScore], held_out: Sequence[Recording]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(6, 0.3 * len(scores)), 3.5), layout="constrained")
    axes, names, unseen = figure.add_subplot(), list(scores), {each.name for each in held_out}
    for label, is_held_out in (("held out", True), ("development or unreliable labels", False)):
        places = [place for place, name in enumerate(names) if (name in unseen) == is_held_out]
        axes.bar(places, [scores[names[place]].metrics["f1"] for place in places], label=label)
    axes.set_xticks(range(len(names)), names, rotation=90)
    axes.set(ylabel="Fetal QRS F1 at 50 ms (%)", ylim=(0, 100))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
