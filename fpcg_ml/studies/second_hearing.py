"""What the learned detector gains by hearing a pair of sensors again, and whether it shows false rates."""

import math
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
from tqdm import tqdm

from fpcg_ml.recording import Layout, Recording
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate.real_paths import ChestArray, chest_array_files, mix_into, read_chest_array
from fpcg_ml.simulate.remix import fetal_donors
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.studies.array_beam import silenced, timed_scores
from fpcg_ml.studies.beat_check_cases import played_faster
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.studies.tuning import check_counts
from fpcg_ml.training.corpora.bodies import draw_mixture
from fpcg_ml.training.corpora.donors import SETS, Donors, real_recordings

_PAIR = Layout(RATE_HZ, ("chest", "abdomen"), (1,), (0,))
_SPEEDS = (1.0, 1.4, 1.7)
_ONCE = {"use": "learned", "hears_again": False}
_PIPELINES: dict[str, tuple[Any, Any]] = {
    "none_once": ("none", _ONCE),
    "none": ("none", None),
    "mask_once": (None, _ONCE),
    "mask_not_lending": ({"use": "learned_mask", "lends_input": False}, None),
    "default": (None, None),
}


def run(records: int = 300, seed: int = 0, root: str | None = None) -> StudyResult:
    """One row for each kind of recording and pipeline. A kind has at most so many `records`."""
    check_counts(1, records=records)
    check_counts(0, seed=seed)
    rows: list[dict[str, object]] = []
    metrics: dict[str, float] = {}
    cases = on_real_paths(root, seed) | _through_bodies(root, seed, records)
    for case, every in tqdm(cases.items(), disable=None):
        recordings = every[:: math.ceil(len(every) / records)]
        for name, stages in _PIPELINES.items():
            scores = timed_scores(build_pipeline(_PAIR, *stages), recordings)
            metrics |= {f"test/{case}/{name}_{key}": value for key, value in scores.items()}
            rows.append({"case": case, "records": len(recordings), "pipeline": name} | scores)
    columns = dict.fromkeys(name for row in rows for name in row)
    return StudyResult(metrics, {"pairs": [columns | row for row in rows]}, origin="mixed")


def on_real_paths(root: str | None, seed: int) -> dict[str, list[Recording]]:
    """Every labelled fetus in every ordered pair of sensors."""
    hearts = [read_chest_array(path) for path in chest_array_files(root)]
    fetuses = [donor for donor in fetal_donors(root) if donor.beats_s is not None]
    pairs = _pairs(hearts)
    seeds = iter(np.random.default_rng(seed).integers(2**31, size=len(pairs) * len(fetuses)).tolist())
    heard = [mix_into(next(seeds), heart, fetus, a, c) for fetus in fetuses for heart, a, c in pairs]
    faster = [replace(each, sounds=played_faster(each.sounds, speed)) for speed in _SPEEDS for each in hearts]
    alone = [mix_into(0, heart, None, a, c) for heart, a, c in _pairs(faster)]
    falling_silent = list(map(silenced, heard, alone[: len(pairs)] * len(fetuses)))
    return {"real_paths": heard, "falls_silent": falling_silent, "real_adult_alone": alone}


def _pairs(hearts: list[ChestArray]) -> list[tuple[ChestArray, list[int], list[int]]]:
    """Each heart with each abdominal sensor and chest sensor."""
    return [(heart, [a], [c]) for heart in hearts for a, c in permutations(range(len(heart.sounds)), 2)]


def _through_bodies(root: str | None, seed: int, records: int) -> dict[str, list[Recording]]:
    rng, donors = np.random.default_rng(seed), Donors(real_recordings(root, list(SETS))[1])
    cases = {}
    for case, fetus_share in (("hard_bodies", 1.0), ("mothers_alone", 0.0)):
        mixtures = (draw_mixture(rng, donors, 1, fetus_share) for _ in range(records))
        cases[case] = [
            Recording(np.vstack([each.chest, each.maternal + each.fetal]), _PAIR, truth=each.truth)
            for each in mixtures
        ]
    return cases
