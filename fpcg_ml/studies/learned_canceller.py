"""The learned canceller on its test women: where it could do harm, and what each of its parts is worth."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from fpcg_ml.catalog import Config, build_extractors
from fpcg_ml.metrics.scoring import summarize
from fpcg_ml.metrics.statistics import bootstrap_interval
from fpcg_ml.recording import Recording, Truth
from fpcg_ml.runs.evaluation import Scorer
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import noise
from fpcg_ml.stages import RATE_HZ, Extractor
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.training.corpora.mixtures import Split, load_splits

_LEARNED = "learned_canceller"
_OFF = 1e-29
_SHOWN = {"sdr": "SDR (dB)", "f1": "F1 (%)", "false_rate": "false rate (%)"}


def run(
    models: Sequence[str] = ("none", _LEARNED),
    per_fetus: int = 2,
    duration_s: float = 60.0,
    root: str | None = None,
) -> StudyResult:
    """All records are remixes through the linear body, at -10 dB unless their row says otherwise."""
    split = load_splits(root)["test"]
    usual = split.remixes(per_fetus, duration_s=duration_s)
    conditions = []
    for name, records in tqdm(_conditions(split, usual, per_fetus), "conditions", disable=None):
        row: dict[str, Any] = {"condition": name}
        for model in models:
            scorer = Scorer(build_pipeline(usual[0].layout, model))
            with_beats = [record for record in records if record.truth.beats_s is not None]
            scores = [result.score for result in scorer.evaluate(with_beats)]
            metrics = summarize([*scores, *scorer.waveforms([r for r in records if r.truth.beats_s is None])])
            row |= {f"{model}: {title}": metrics[key] for key, title in _SHOWN.items() if key in metrics}
        conditions.append(row)

    more = split.remixes(2 * per_fetus, duration_s=duration_s)
    whole, ablation = _sdr_by_woman(_LEARNED, more), []
    for part, variant in _without_parts().items():
        lost = whole - _sdr_by_woman(variant, more)
        low, high = bootstrap_interval(lost) or (np.nan, np.nan)
        ablation.append({"switched off": part, "SDR lost (dB)": lost.mean(), "low": low, "high": high})
    tables = {"conditions": conditions, "ablation": ablation}
    return StudyResult({"test/sdr": float(whole.mean())}, tables, origin="mixed")


def _conditions(
    split: Split, usual: list[Recording], per_fetus: int
) -> Iterator[tuple[str, list[Recording]]]:
    remixes = partial(Split.remixes, per_fetus=per_fetus, duration_s=usual[0].duration_s)
    for snr_db in (-20, 0, 20):
        yield f"At {snr_db} dB", remixes(split, snr_db=snr_db)
    yield "No mother in the abdomen", remixes(split, snr_db=60)
    yield "Stethoscope abdomens", remixes(replace(split, fetuses=split.stethoscopes))
    rng, samples = np.random.default_rng(0), usual[0].signals.shape[1]
    chests: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
        "Chest silent": lambda chest, _: 0 * chest,
        "Chest only noise": lambda chest, _: rng.standard_normal(chest.shape),
        "Chest dead for the first third": lambda chest, _: chest * (np.arange(samples) >= samples // 3),
        "Chest hears the fetus at -20 dB": lambda chest, fetal: chest + 0.1 * fetal,
    }
    for name, change in chests.items():
        yield name, [_with_chest(record, change) for record in usual]
    yield "No fetus", [_without_fetus(rng, record, (15, 30)[n // 2 % 2]) for n, record in enumerate(usual)]


def _with_chest(record: Recording, change: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Recording:
    assert record.truth.fetal is not None
    signals, row = record.signals.copy(), record.layout.thoracic[0]
    level = noise.rms(signals[row])
    signals[row] = level * change(signals[row] / level, noise.unit_rms(record.truth.fetal))
    return replace(record, signals=signals)


def _without_fetus(rng: np.random.Generator, record: Recording, below_db: float) -> Recording:
    """Tissue noise in the fetus's place, `below_db` under the mother."""
    signals, row = record.signals.copy(), record.layout.abdominal[0]
    signals[row] -= record.truth.fetal
    level = noise.rms(signals[row]) * 10 ** (-below_db / 20)
    signals[row] += level * noise.background(rng, signals.shape[1], RATE_HZ)
    return replace(record, signals=signals, truth=Truth(beats_s=np.empty(0)))


def _without_parts() -> dict[str, Config | Extractor]:
    from fpcg_ml.models.kalman import KalmanLayer

    def without(network: str) -> Extractor:
        """An untrained network corrects nothing."""
        layer = KalmanLayer.from_stage(build_extractors(_LEARNED)[0])  # type: ignore[arg-type]
        setattr(layer, network, getattr(KalmanLayer(), network))
        return layer.to_stage()

    return {
        "The steering network": without("steering"),
        "The mixing network": without("mixing"),
        "The mask": {"use": _LEARNED, "mask_strength": _OFF},
        "The breathing gain": {"use": _LEARNED, "gain_variance": _OFF, "gain_stiffness": 1 / _OFF},
        "The fast filter": {"use": _LEARNED, "fast_odds": _OFF, "stay_odds": 1 / _OFF, "restart_power": _OFF},
        "The later filters in the blend": {"use": _LEARNED, "future_odds": _OFF, "fast_odds": _OFF},
    }


def _sdr_by_woman(model: Config | Extractor, records: Sequence[Recording]) -> np.ndarray:
    scores = list(Scorer(build_pipeline(records[0].layout, model)).waveforms(records))
    women = sorted({score.subject for score in scores})
    return np.array([np.mean([s.averaged["sdr"] for s in scores if s.subject == woman]) for woman in women])
