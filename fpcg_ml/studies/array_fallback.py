"""How often the convolutive separator does worse than no filtering, without and with its judge."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from tqdm import tqdm

from fpcg_ml.metrics.scoring import score_output, summarize
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.studies.tuning import check_counts
from fpcg_ml.training.corpora.bodies import draw_mixture
from fpcg_ml.training.corpora.donors import SETS, Donors, real_recordings

_ARRAY = Layout(RATE_HZ, tuple("abcd"), (0, 1, 2, 3), (), "piezo")
_MODELS: dict[str, Any] = {"none": "none", "no_judge": {"use": "convolutive", "judge": None}, "default": None}
_METRICS: tuple[str, ...] = ("sdr", "f1", "fhr_mae", "coverage")
_HARM_DB = 3.0


def run(records: int = 300, seed: int = 0, root: str | None = None) -> StudyResult:
    """One row for each model, on so many `records` of held-out women with a fetus, and as many without."""
    check_counts(1, records=records)
    check_counts(0, seed=seed)
    rng, donors = np.random.default_rng(seed), Donors(real_recordings(root, list(SETS))[1])
    both, mothers = (list(islice(_arrays(rng, donors, has_fetus), records)) for has_fetus in (True, False))
    rows, sdrs_db = [], {}
    metrics: dict[str, float] = {}
    for name, model in _MODELS.items():
        pipeline = build_pipeline(_ARRAY, model)
        scores, alone = (
            [score_output(each, pipeline.run(each)) for each in tqdm(group, name, leave=False, disable=None)]
            for group in (both, mothers)
        )
        sdrs_db[name], pooled = np.array([summarize([score])["sdr"] for score in scores]), summarize(scores)
        figures = {key: pooled[key] for key in _METRICS if key in pooled}
        figures["harmed"] = 100 * float(np.mean(sdrs_db[name] < sdrs_db["none"] - _HARM_DB))
        figures["false_rate"] = summarize(alone)["false_rate"]
        metrics |= {f"test/{name}/{key}": value for key, value in figures.items()}
        rows.append({"model": name} | figures)
    return StudyResult(metrics, {"fallback": rows}, origin="mixed")


def _arrays(rng: np.random.Generator, donors: Donors, has_fetus: bool) -> Iterator[Recording]:
    """With no chest sensor, a mother who was made to sound like a fetus cannot be told from one."""
    while True:
        mixture = draw_mixture(rng, donors, len(_ARRAY.names), float(has_fetus))
        if mixture.sounds_adult:
            yield Recording(mixture.maternal + mixture.fetal, _ARRAY, truth=mixture.truth)
