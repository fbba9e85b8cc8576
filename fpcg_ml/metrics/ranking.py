"""A leaderboard: methods in order, with intervals over women and paired tests against one of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import COST, HEADINGS, is_lower_better
from fpcg_ml.metrics.scoring import RecordScore, summarize
from fpcg_ml.metrics.statistics import bootstrap_interval, holm, paired_p_value

_USUAL_COLUMNS = ("snr_out", "sdr", "f1", "fhr_mae", "coverage", COST)
_FEWEST_FOR_A_TEST = 6


@dataclass(frozen=True)
class Entry:
    """One method's records, from all its seeds and folds. `data` is equal where they were scored alike."""

    method: str
    scores: list[RecordScore]
    data: str = ""
    dataset: str = ""
    origin: str = ""
    runs: int = 1
    cpu_ms_per_s: float | None = None


@dataclass(frozen=True)
class Estimate:
    value: float
    interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Standing:
    entry: Entry
    women: int
    estimates: dict[str, Estimate]
    p_value: float | None = None


@dataclass(frozen=True)
class Leaderboard:
    standings: list[Standing]
    columns: list[str]
    metric: str
    baseline: str
    warnings: list[str] = field(default_factory=list)


def rank(
    entries: Sequence[Entry],
    metric: str | None = None,
    columns: Sequence[str] | None = None,
    baseline: str | None = None,
) -> Leaderboard:
    """Order by `metric`, and test each method against `baseline`, by default the leader.

    A value is the mean over women of each woman's own figure. Bland-Altman figures and Spearman's
    correlation are of all rate points instead, with the limits allowing for repeated measures.
    """
    by_woman = {entry.method: _by_woman(entry) for entry in entries}
    known = {name for values in by_woman.values() for name in values}
    known |= {COST} if any(entry.cpu_ms_per_s is not None for entry in entries) else set()
    metric = metric or next((name for name in ("sdr", "f1", "fhr_mae") if name in known), "coverage")
    sign = 1 if is_lower_better(metric) else -1
    if metric not in known:
        raise FpcgError(
            f"These runs have no {metric}. They have: {', '.join(sorted(known)) or 'no metrics'}."
        )
    columns = _columns(columns, metric, known)
    estimates = {entry.method: _estimates(entry, by_woman[entry.method], columns) for entry in entries}
    last = Estimate(sign * np.inf)
    ordered = sorted(entries, key=lambda entry: sign * estimates[entry.method].get(metric, last).value)
    reference = next((entry for entry in ordered if baseline in (None, entry.method)), None)
    if reference is None:
        raise FpcgError(f"No method is named {baseline!r}. Choose from: {'; '.join(by_woman)}.")

    p_values, theirs = {}, by_woman[reference.method].get(metric, {})
    for entry in ordered:
        ours = by_woman[entry.method].get(metric, {})
        shared = sorted(ours.keys() & theirs.keys())
        if entry is not reference and entry.data == reference.data and len(shared) > 1:
            p_values[entry.method] = paired_p_value([ours[w] for w in shared], [theirs[w] for w in shared])
    adjusted = dict(zip(p_values, holm(list(p_values.values())) if p_values else [], strict=True))
    standings = [
        Standing(
            entry, len({s.subject for s in entry.scores}), estimates[entry.method], adjusted.get(entry.method)
        )
        for entry in ordered
    ]
    warnings = _warnings(standings, reference)
    labelled = max(len(values.get("f1", ())) for values in by_woman.values())
    if 0 < labelled < (women := min(standing.women for standing in standings)):
        warnings.append(f"Only {labelled} of the {women} women have beat labels, and so beat scores.")
    return Leaderboard(standings, columns, metric, reference.method, warnings)


def _columns(asked: Sequence[str] | None, metric: str, known: set[str]) -> list[str]:
    for name in set(asked or ()) - HEADINGS.keys():
        raise FpcgError(f"There is no metric {name!r}. Choose from: {', '.join(HEADINGS)}.")
    columns = list(asked or _USUAL_COLUMNS)
    if not asked and "f1" not in known:
        columns.insert(columns.index("coverage"), "fhr_mae_always_140")
    if metric not in columns:
        columns.insert(0, metric)
    # A rate error means nothing without the share of time that it speaks for.
    if "fhr_mae" in columns and "coverage" not in columns:
        columns.insert(columns.index("fhr_mae") + 1, "coverage")
    return [name for name in columns if name in known]


def _by_woman(entry: Entry) -> dict[str, dict[str, float]]:
    """Metric, then woman, to value."""
    records: dict[str, list[RecordScore]] = {}
    for score in entry.scores:
        records.setdefault(score.subject, []).append(score)
    values: dict[str, dict[str, float]] = {}
    for woman, scores in sorted(records.items()):
        for name, value in summarize(scores).items():
            values.setdefault(name, {})[woman] = value
    if "fhr_mae" in values:
        referenced = {s.subject for s in entry.scores if np.isfinite(s.rates.reference_bpm).any()}
        values["coverage"] = {woman: v for woman, v in values["coverage"].items() if woman in referenced}
    return values


def _estimates(
    entry: Entry, by_woman: dict[str, dict[str, float]], columns: list[str]
) -> dict[str, Estimate]:
    pooled = [name for name in columns if name.startswith(("ba_", "spearman"))]
    whole = summarize(entry.scores) if pooled else {}
    estimates = {name: Estimate(whole[name]) for name in pooled if name in whole}
    for name in by_woman.keys() & set(columns) - set(pooled):
        values = list(by_woman[name].values())
        estimates[name] = Estimate(float(np.mean(values)), bootstrap_interval(values))
    return estimates if entry.cpu_ms_per_s is None else estimates | {COST: Estimate(entry.cpu_ms_per_s)}


def _warnings(standings: list[Standing], reference: Entry) -> list[str]:
    warnings = []
    if others := [s.entry.method for s in standings if s.entry.data != reference.data]:
        listed = "; ".join(others[:5]) + (f"; and {len(others) - 5} more" if len(others) > 5 else "")
        warnings.append(
            f"Scored on different data, or with another tolerance, than {reference.method}, and so neither "
            f"comparable with it nor tested against it: {listed}."
        )
    if (fewest := min(standing.women for standing in standings)) < _FEWEST_FOR_A_TEST:
        warnings.append(
            f"With {fewest} {'woman' if fewest == 1 else 'women'}, intervals are too narrow and no test can "
            "reach p < 0.05. Score more, as protocol=kfold does."
        )
    elif (tests := sum(s.p_value is not None for s in standings)) * 2 / 2**fewest >= 0.05:
        warnings.append(
            f"With {fewest} women, none of {tests} corrected tests can reach p < 0.05. Compare fewer methods."
        )
    return warnings
