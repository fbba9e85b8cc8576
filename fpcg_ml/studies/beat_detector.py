"""The tables of the learned detector's card: real fetuses, real adults, noise and hard rhythms."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import butter, sosfilt
from tqdm import tqdm

from fpcg_ml.catalog import Config, build_stage
from fpcg_ml.datasets import load_dataset
from fpcg_ml.metrics.beats import BeatScore, score_beats
from fpcg_ml.metrics.scoring import pair_rates
from fpcg_ml.metrics.statistics import bootstrap_interval
from fpcg_ml.recording import Recording
from fpcg_ml.rhythm.sound_detector import SoundDetector
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.simulate.remix import Donor, fetal_donors
from fpcg_ml.simulate.respace import at_rate
from fpcg_ml.stages import RATE_HZ, Detector, Output
from fpcg_ml.studies.beat_check_cases import irregular
from fpcg_ml.studies.beat_detector_quality import one_microphone, quality_figure
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.training.corpora.donors import SETS, real_recordings

Heard = Sequence[tuple[Recording, Output]]
Score = tuple[float, str]
"""A figure for the tracker, and its cell in the table."""


@dataclass(frozen=True)
class _Row:
    name: str
    recordings: Sequence[Recording]
    score: Callable[[Heard], Score]
    model: str = "none"


def run(
    detectors: Mapping[str, Config], plotted: Sequence[str] = (), root: str | Path | None = None
) -> StudyResult:
    """Score each of `detectors`, a column's name to a config, and draw the quality of the `plotted`."""
    heard, held_out = real_recordings(root, list(SETS))
    fetuses = [donor for donor in fetal_donors(root) if donor.beats_s is not None]
    rows = [*_real_rows(heard, held_out, load_dataset("after_running", root)), *_made_rows(fetuses)]
    stages = {name: build_stage("detector", config, Detector) for name, config in detectors.items()}
    metrics, table = {}, [{"": row.name} for row in rows]
    for name, detector in tqdm(stages.items(), "detectors", leave=False, disable=None):
        outputs: dict[int, Output] = {}
        for row, cells in zip(rows, table, strict=True):
            for recording in (each for each in row.recordings if id(each) not in outputs):
                outputs[id(recording)] = build_pipeline(recording.layout, row.model, detector).run(recording)
            value, cells[name] = row.score([(each, outputs[id(each)]) for each in row.recordings])
            metrics[f"{_slug(name)}/{_slug(row.name)}"] = value
    drawn = {
        name: stage for name, stage in stages.items() if name in plotted and isinstance(stage, SoundDetector)
    }
    figures = {"quality": quality_figure(drawn, heard + held_out, fetuses)} if drawn else {}
    return StudyResult(metrics, {"detectors": table}, figures, origin="mixed")


def _slug(text: str) -> str:
    return re.sub(r"\W+", "_", text.lower()).strip("_")


def _real_rows(heard: list[Recording], held_out: list[Recording], runners: list[Recording]) -> list[_Row]:
    def of(recordings: list[Recording], source: str, heart: str | None) -> list[Recording]:
        chosen = (
            each for each in recordings if each.subject.startswith(source) and not each.meta.get("clip")
        )
        return [each for each in chosen if each.meta.get("heart") == heart]

    everyone = heard + held_out
    whole, stethoscope = of(everyone, "fpcgdb", None), of(everyone, "sufhsdb", "fetal")
    rows = [
        _Row("fpcgdb: S1 F1, %", whole, _f1),
        _Row("fpcgdb: S1 F1 at 30 ms, %", whole, lambda outputs: _f1(outputs, 0.03)),
        _Row("fpcgdb, held out: S1 F1, %", of(held_out, "fpcgdb", None), _f1),
        _Row("fpcgdb: time with a rate, %", whole, _shown),
        _Row("sufhsdb: error against CTG, bpm", stethoscope, _error),
        _Row("sufhsdb: always 140 bpm on those windows", stethoscope, _error_of_140),
        _Row("sufhsdb, held out: error against CTG, bpm", of(held_out, "sufhsdb", "fetal"), _error),
        _Row("adults after running: false rate, %", runners, _shown),
        _Row("CirCor's pregnant women, held out: false rate, %", of(held_out, "circor", "maternal"), _shown),
        _Row("sufhsdb's mothers: false rate, %", of(everyone, "sufhsdb", "maternal"), _shown),
    ]
    return [row for row in rows if row.recordings]


def _made_rows(fetuses: list[Donor]) -> Iterable[_Row]:
    for bpm in (60, 200):
        glide = [0, 10, 25, 60], [140, 140, bpm, bpm]
        warped = [
            one_microphone(*at_rate(each.sound, RATE_HZ, np.asarray(each.beats_s), *glide))
            for each in fetuses
        ]
        yield _Row(f"real beats warped to {bpm} bpm: error, bpm", warped, _error)
    for kind in ("every_fifth", "premature", "dropped", "blocked"):
        name = "every fifth 110 ms early" if kind == "every_fifth" else kind
        yield _Row(f"real beats, {name}: S1 F1, %", list(irregular(fetuses, kind)), _f1)

    rng, samples = np.random.default_rng(1), 200 * RATE_HZ
    bands = [butter(order, (20, 60), "bandpass", fs=RATE_HZ, output="sos") for order in (2, 4, 8)]
    narrow = [sosfilt(band, rng.standard_normal(samples)) for band in bands]
    yield _Row("noise at 20-60 Hz: false rate, %", [one_microphone(each) for each in narrow], _shown)
    others = (
        rng.standard_normal(samples),
        noise.background(rng, samples, RATE_HZ),
        noise.bursts(rng, samples, RATE_HZ, 120),
    )
    yield _Row("hiss, rumble and knocks: false rate, %", [one_microphone(each) for each in others], _shown)
    simulated = [
        simulate_pcg(seed=900 + seed, duration_s=180, snr_db=-5, rhythm="variable") for seed in range(4)
    ]
    yield _Row("simulated variable decelerations after NLMS: error, bpm", simulated, _error, "nlms")


def _f1(heard: Heard, tolerance_s: float = 0.05) -> Score:
    scores = (
        score_beats(np.asarray(each.truth.beats_s), output.beats.time_s, tolerance_s, each.truth.labelled_s)
        for each, output in heard
        if each.truth.beats_s is not None
    )
    f1 = sum(scores, BeatScore()).f1
    return f1, f"{f1:.1f}"


def _shown(heard: Heard) -> Score:
    """The mean over people of the share of their time with a rate, and its interval if there are several."""
    people: dict[str, list[np.ndarray]] = {}
    for recording, output in heard:
        people.setdefault(recording.subject, []).append(np.isfinite(output.rates.bpm))
    shares = [100 * float(np.concatenate(points).mean()) for points in people.values()]
    interval = bootstrap_interval(shares) if len(shares) >= 5 else None
    return float(np.mean(shares)), f"{np.mean(shares):.1f}" + (
        f" [{interval[0]:.1f}, {interval[1]:.1f}]" if interval else ""
    )


def _rate_pairs(heard: Heard) -> tuple[np.ndarray, np.ndarray]:
    """(points,) each: the reference, and the estimate or NaN."""
    known = [
        (each.truth, output)
        for each, output in heard
        if each.truth.ctg is not None or each.truth.beats_s is not None
    ]
    pairs = [pair_rates(truth, output.rates) for truth, output in known]
    return np.concatenate([[], *(p.reference_bpm for p in pairs)]), np.concatenate(
        [[], *(p.estimate_bpm for p in pairs)]
    )


def _error(heard: Heard) -> Score:
    reference, estimate = _rate_pairs(heard)
    if not (shown := np.isfinite(estimate)).any():
        return np.nan, "none shown"
    error = float(np.abs(reference - estimate)[shown].mean())
    return error, f"{error:.1f} at {100 * shown.mean():.0f} %"


def _error_of_140(heard: Heard) -> Score:
    reference, estimate = _rate_pairs(heard)
    error = (
        float(np.abs(reference - 140)[np.isfinite(estimate)].mean())
        if np.isfinite(estimate).any()
        else np.nan
    )
    return error, f"{error:.1f}"
