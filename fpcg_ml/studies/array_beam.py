"""What the learned detector's beam adds on an array, and whether it shows a fetus that is not there."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from time import process_time

import numpy as np
from tqdm import tqdm

from fpcg_ml.datasets import load_dataset
from fpcg_ml.metrics.scoring import score_output, summarize
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.runtime.pipeline import Pipeline, build_pipeline
from fpcg_ml.simulate import noise
from fpcg_ml.simulate.body import across_array
from fpcg_ml.simulate.hard_body import through_hard_body
from fpcg_ml.simulate.real_paths import ChestArray, chest_array_files, mix_into, read_chest_array
from fpcg_ml.simulate.remix import Donor, fetal_donors, maternal_donors, resampled
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.studies.beat_check_cases import played_faster
from fpcg_ml.studies.result import StudyResult

_SENSORS = 4
_ARRAY = Layout(RATE_HZ, tuple("abcd"), tuple(range(_SENSORS)), (), "piezo")
_SILENT_FROM_S, _TRACE_LAG_S = 8.0, 1.5
_MOTHER_S, _NOISE_S, _NOISE_RECORDS = 30, 60, 10
_METRICS = {"f1": "F1 %", "coverage": "coverage %", "false_rate": "false rate %", "cpu_ms_per_s": "CPU ms/s"}


def run(root: str | None = None) -> StudyResult:
    """One row for each kind of recording, with the default pipeline without and with the beam."""
    rows: list[dict[str, object]] = []
    metrics: dict[str, float] = {}
    for case, recordings in tqdm(_cases(root).items(), disable=None):
        row: dict[str, object] = {"case": case, "records": len(recordings)}
        for name, steers_beam in (("plain", False), ("beam", True)):
            scores = _scores(recordings, steers_beam)
            row |= {f"{name} {_METRICS[key]}": value for key, value in scores.items()}
            metrics |= {f"test/{case.replace(' ', '_')}/{name}_{key}": value for key, value in scores.items()}
        rows.append(row)
    columns = dict.fromkeys(name for row in rows for name in row)
    return StudyResult(metrics, {"arrays": [columns | row for row in rows]}, origin="mixed")


def _scores(recordings: Sequence[Recording], steers_beam: bool) -> dict[str, float]:
    pipeline = build_pipeline(_ARRAY, detector={"use": "learned", "steers_beam": steers_beam})
    return timed_scores(pipeline, recordings)


def timed_scores(pipeline: Pipeline, recordings: Sequence[Recording]) -> dict[str, float]:
    """Pooled over the `recordings`, whose rates count from their `scored_from_s` on."""
    pipeline.run(recordings[0])  # loads the kernels, which must not be timed
    started_s = process_time()
    outputs = [pipeline.run(recording) for recording in recordings]
    cpu_ms_per_s = 1000 * (process_time() - started_s) / sum(each.duration_s for each in recordings)
    scores = []
    for recording, output in zip(recordings, outputs, strict=True):
        rates = output.rates[int(output.rates.time_s.searchsorted(recording.meta.get("scored_from_s", 0))) :]
        scores.append(score_output(recording, replace(output, rates=rates)))
    summary = summarize(scores) | {"cpu_ms_per_s": cpu_ms_per_s}
    return {key: summary[key] for key in _METRICS if key in summary}


def _cases(root: str | None) -> dict[str, list[Recording]]:
    hearts = [read_chest_array(path) for path in chest_array_files(root)]
    fetuses = [donor for donor in fetal_donors(root) if donor.beats_s is not None]
    cases = {f"fetus at {db} dB": list(_on_real_array(hearts, fetuses, db)) for db in (-15, -10, 0)}
    cases["fetus falls silent"] = list(map(silenced, cases["fetus at -10 dB"], _on_real_array(hearts)))
    for speed in (1.0, 1.4, 1.7):
        faster = [replace(each, sounds=played_faster(each.sounds, speed)) for each in hearts]
        cases[f"chest array x{speed}"] = list(_on_real_array(faster))
    mothers = [donor.sound[: _MOTHER_S * RATE_HZ] for donor in maternal_donors(root)]
    runners = [resampled(r.signals[0], r.layout.fs, RATE_HZ) for r in load_dataset("after_running", root)]
    cases |= {
        "sufhsdb mothers": list(_through_bodies(3 * mothers)),
        "runners": list(_through_bodies(runners)),
    }
    return cases | {"noise": list(_noise())}


def _on_real_array(
    hearts: Sequence[ChestArray], fetuses: Sequence[Donor | None] = (None,), snr_db: float = -10.0
) -> Iterator[Recording]:
    """Every four sensors of each adult's chest, each time with another one first."""
    choices = [(heart, rows) for heart in hearts for rows in combinations(range(len(heart.sounds)), _SENSORS)]
    for seed, (heart, rows) in enumerate(choices):
        sensors = np.roll(rows, seed).tolist()
        yield mix_into(seed, heart, fetuses[seed % len(fetuses)], sensors, (), snr_db, "piezo")


def silenced(with_fetus: Recording, without: Recording) -> Recording:
    """A recording whose fetus falls silent after 8 s, scored from when the trace should show that."""
    is_early = np.arange(without.signals.shape[1]) < _SILENT_FROM_S * RATE_HZ
    signals = np.where(is_early, with_fetus.signals, without.signals)
    return replace(without, signals=signals, meta={"scored_from_s": _SILENT_FROM_S + _TRACE_LAG_S})


def _through_bodies(adults: Sequence[np.ndarray]) -> Iterator[Recording]:
    for seed, sound in enumerate(adults):
        heard = through_hard_body(np.random.default_rng(seed), noise.unit_rms(sound), None, _SENSORS)
        yield _without_fetus(heard.maternal + heard.noise)


def _noise() -> Iterator[Recording]:
    """Rumble and knocks from three directions, and each sensor's own hiss."""
    rng, samples = np.random.default_rng(0), _NOISE_S * RATE_HZ
    for _ in range(_NOISE_RECORDS):
        sources = (
            noise.background(rng, samples, RATE_HZ),
            *(noise.bursts(rng, samples, RATE_HZ, n) for n in (10, 60)),
        )
        heard = sum(across_array(rng, source, RATE_HZ, _SENSORS) for source in sources)
        yield _without_fetus(heard + 0.3 * rng.standard_normal((_SENSORS, samples)))


def _without_fetus(signals: np.ndarray) -> Recording:
    return Recording(signals, _ARRAY, truth=Truth(beats_s=np.empty(0)))
