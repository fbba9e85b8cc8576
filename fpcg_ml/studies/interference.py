"""What hum, machines and ticks cost on real paths, unless they are removed: the table of docs/sensors.md."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import noise
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.studies.array_beam import timed_scores
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.studies.second_hearing import on_real_paths
from fpcg_ml.studies.tuning import check_counts

_Rng = np.random.Generator


def _hum(rng: _Rng, time_s: np.ndarray) -> np.ndarray:
    return noise.hum(rng, len(time_s), RATE_HZ, rng.choice([50.0, 60.0]))


def _fan(rng: _Rng, time_s: np.ndarray) -> np.ndarray:
    phase = 2 * np.pi * np.cumsum(rng.uniform(23, 80) + 0.03 * noise.wander(rng, time_s, 5.0)) / RATE_HZ
    return np.sin(phase) + 0.4 * np.sin(2 * phase)


def _two_fans(rng: _Rng, time_s: np.ndarray) -> np.ndarray:
    """They throb at a fetal rate."""
    pitches_hz = rng.uniform(25, 70) + np.array([[0.0], [rng.uniform(1.9, 2.8)]])
    return np.array([1.0, 0.7]) @ np.sin(2 * np.pi * pitches_hz * time_s)


def _pump(rng: _Rng, time_s: np.ndarray) -> np.ndarray:
    """Its strokes come at a fetal rate, with pauses between them."""
    strokes = np.exp(3 * np.sin(2 * np.pi * rng.uniform(1.9, 2.8) * time_s))
    return strokes * np.sin(2 * np.pi * rng.uniform(25, 70) * time_s)


def _ticks(rng: _Rng, time_s: np.ndarray) -> np.ndarray:
    """One sample each, at a fetal rate."""
    return np.diff(np.floor(rng.uniform(1.9, 2.8) * time_s), prepend=-1.0)


_CASES = {
    "nothing": (_hum, -math.inf),
    "faint_hum": (_hum, -10.0),
    "loud_hum": (_hum, 10.0),
    "fan": (_fan, 0.0),
    "two_fans": (_two_fans, -10.0),
    "pump": (_pump, -10.0),
    "ticks": (_ticks, -6.0),
}
"""Each sound, and its level in dB over all that the abdominal sensor hears of the adult."""


def run(records: int = 90, seed: int = 0, root: str | None = None) -> StudyResult:
    """One row for each added sound and front end, on at most so many `records` with and without a fetus."""
    check_counts(1, records=records)
    check_counts(0, seed=seed)
    rng, real = np.random.default_rng(seed), on_real_paths(root, seed)
    kinds = (real["real_paths"], real["real_adult_alone"])
    plain = [every[index] for every in kinds for index in rng.permutation(len(every))[:records]]
    cases = {case: [_with_sound(rng, each, *added) for each in plain] for case, added in _CASES.items()}
    cases["ticks_in_noise"] = [_ticks_in_noise(rng) for _ in range(math.ceil(records / 3))]
    rows: list[dict[str, object]] = []
    metrics: dict[str, float] = {}
    for case, recordings in tqdm(cases.items(), disable=None):
        for name, removes in (("plain", False), ("cleaned", True)):
            front_end = {"use": "acoustic", "removes_tones": removes, "removes_ticks": removes}
            scores = timed_scores(build_pipeline(recordings[0].layout, front_end=front_end), recordings)
            metrics |= {f"test/{case}/{name}_{key}": value for key, value in scores.items()}
            rows.append({"case": case, "front end": name} | scores)
    return StudyResult(
        metrics, {"interference": [dict.fromkeys(rows[0]) | row for row in rows]}, origin="mixed"
    )


def _with_sound(
    rng: _Rng, recording: Recording, sound: Callable[[_Rng, np.ndarray], np.ndarray], level_db: float
) -> Recording:
    """The chest, which is the first channel, hears it more faintly and at another moment, or no tick."""
    added = noise.unit_rms(sound(rng, np.arange(-20, recording.signals.shape[1]) / RATE_HZ))
    chest = (sound is not _ticks) * rng.uniform(0.2, 1) * np.roll(added, rng.integers(20))
    return replace(
        recording, signals=recording.signals + 10 ** (level_db / 20) * np.array([chest, added])[:, 20:]
    )


def _ticks_in_noise(rng: _Rng) -> Recording:
    """A minute of one microphone that hears no heart, with ticks of 3 to 10 times its RMS."""
    time_s = np.arange(60 * RATE_HZ) / RATE_HZ
    sound = noise.background(rng, len(time_s), RATE_HZ) + 0.1 * rng.standard_normal(len(time_s))
    signals = (sound + rng.uniform(3, 10) * _ticks(rng, time_s))[None]
    return Recording(signals, Layout(RATE_HZ, ("abdomen",), (0,)), truth=Truth(beats_s=np.empty(0)))
