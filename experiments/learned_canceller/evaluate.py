"""Print the tables of docs/models/learned_canceller.md.

FPCG_DATA=DIR python -m experiments.learned_canceller.evaluate [TABLE ...] [--split val]
"""

import argparse
from collections.abc import Sequence

import numpy as np
import yaml
from tqdm import tqdm

from experiments.learned_canceller import trials
from experiments.learned_canceller.corpus import Split, load_splits
from experiments.learned_canceller.tune_rivals import RIVALS
from fpcg_ml.catalog import Config, build_extractors
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.metrics.scoring import RatePairs, RecordScore, score_output, summarize, waveform_metrics
from fpcg_ml.metrics.statistics import bootstrap_interval, paired_p_value
from fpcg_ml.models.kalman import KalmanLayer
from fpcg_ml.recording import Recording
from fpcg_ml.report.tables import Rows, as_markdown
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.stages import Extractor

Model = Config | Extractor
_LEARNED = "learned_canceller"
_OFF = 1e-29


def models() -> dict[str, Model]:
    rivals = yaml.safe_load(RIVALS.read_text(encoding="utf-8"))
    tuned = {"NLMS, tuned": rivals["nlms"], "RLS, tuned": rivals["rls"]}
    return {"none": "none", **tuned, "kalman": "kalman", _LEARNED: _LEARNED}


def score(model: Model, records: Sequence[Recording], beats: bool = True) -> list[RecordScore]:
    """The detector runs only with `beats`, and only on records whose beats are known."""
    pipeline, scores = build_pipeline(records[0].layout, model), []
    for record in tqdm(records, leave=False, disable=None):
        if beats and record.truth.beats_s is not None:
            scores.append(score_output(record, pipeline.run(record), pipeline.front_end))
        else:
            fetal = condition(record, pipeline.front_end, pipeline.extractors).abdominal[0]
            metrics = waveform_metrics(record, fetal, pipeline.front_end)
            scores.append(
                RecordScore(record.name, record.subject, RatePairs(*np.empty((3, 0))), None, metrics)
            )
    return scores


def sdr_by_woman(scores: Sequence[RecordScore]) -> np.ndarray:
    women = sorted({each.subject for each in scores})
    return np.array([np.mean([s.averaged["sdr"] for s in scores if s.subject == woman]) for woman in women])


def with_interval(values: np.ndarray) -> str:
    low, high = bootstrap_interval(values) or (np.nan, np.nan)
    return f"{values.mean():.1f} ({low:.1f} to {high:.1f})"


def sdr_and_f1(scores: Sequence[RecordScore]) -> str:
    metrics = summarize(scores)
    return f"{metrics['sdr']:.1f}" + (f" / {metrics['f1']:.1f}" if "f1" in metrics else "")


def main_table(split: Split) -> Rows:
    records = split.remixes(per_fetus=6)
    scores = {name: score(model, records) for name, model in models().items()}
    rows, learned = [], sdr_by_woman(scores[_LEARNED])
    for name, own in scores.items():
        metrics, sdr = summarize(own), sdr_by_woman(own)
        row = {"Model": name, "SDR, dB": with_interval(sdr)}
        row |= {
            "Steady path": f"{sdr_by_woman(own[::2]).mean():.1f}",
            "Path change": f"{sdr_by_woman(own[1::2]).mean():.1f}",
        }
        row["Worst record"] = f"{min(each.averaged['sdr'] for each in own):.1f}"
        if name != _LEARNED:
            row["Learned's lead"] = f"{with_interval(learned - sdr)}, p = {paired_p_value(learned, sdr):.3f}"
        headings = {"f1": "S1 F1, %", "fhr_mae": "fHR error, bpm", "coverage": "Coverage, %"}
        rows.append(
            row | {heading: f"{metrics[key]:.1f}" for key, heading in headings.items() if key in metrics}
        )
    return rows


def ablation_table(split: Split) -> Rows:
    def without(network: str) -> Extractor:
        layer = KalmanLayer.from_stage(build_extractors(_LEARNED)[0])
        setattr(layer, network, getattr(KalmanLayer(), network))
        return layer.to_stage()

    variants: dict[str, Model] = {
        "The steering network": without("steering"),
        "The mixing network": without("mixing"),
        "The mask": {"use": _LEARNED, "mask_strength": _OFF},
        "The breathing gain": {"use": _LEARNED, "gain_variance": _OFF, "gain_stiffness": 1 / _OFF},
        "The fast filter": {"use": _LEARNED, "fast_odds": _OFF, "stay_odds": 1 / _OFF, "restart_power": _OFF},
        "The later filters in the blend": {"use": _LEARNED, "future_odds": _OFF, "fast_odds": _OFF},
    }
    records = split.remixes(per_fetus=4)
    whole = sdr_by_woman(score(_LEARNED, records, beats=False))
    return [
        {
            "Switched off": name,
            "SDR lost, dB": with_interval(whole - sdr_by_woman(score(model, records, beats=False))),
        }
        for name, model in variants.items()
    ]


def conditions_table(split: Split) -> Rows:
    chosen = {label: models()[label] for label in ("none", "RLS, tuned", _LEARNED)}
    return [
        {"SDR, dB / S1 F1, %": name}
        | {label: sdr_and_f1(score(model, records)) for label, model in chosen.items()}
        for name, records in trials.other_conditions(split).items()
    ]


def no_fetus_table(split: Split) -> Rows:
    records, row = trials.without_fetus(split), {"With no fetus": "Time with a fetal rate, %"}
    for label, model in models().items():
        pipeline = build_pipeline(records[0].layout, model)
        row[label] = f"{100 * np.mean([np.isfinite(pipeline.run(r).rates.bpm).mean() for r in records]):.1f}"
    return [row]


def mixtures_table(_: Split) -> Rows:
    return [
        {"SDR, dB / S1 F1, %": record.name}
        | {label: sdr_and_f1(score(model, [record])) for label, model in models().items()}
        for record in trials.outside_mixtures()
    ]


TABLES = {
    "main": main_table,
    "ablation": ablation_table,
    "conditions": conditions_table,
    "no_fetus": no_fetus_table,
    "mixtures": mixtures_table,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the cancellers on held-out women.")
    parser.add_argument("tables", nargs="*", help=f"any of: {', '.join(TABLES)} (default: all)")
    parser.add_argument("--split", choices=("val", "test"), default="test", help="make choices on val")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - TABLES.keys():
        parser.error(f"no table named {', '.join(sorted(unknown))}")
    split = load_splits()[arguments.split]
    for name in arguments.tables or TABLES:
        if rows := TABLES[name](split):
            print(as_markdown(rows), flush=True)


if __name__ == "__main__":
    main()
