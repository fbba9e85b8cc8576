"""A leaderboard: methods in order, with intervals over women and paired tests against one of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import COST, HEADINGS, is_lower_better
from fpcg_ml.metrics.scoring import RecordScore, summarize
from fpcg_ml.metrics.statistics import bootstrap_interval, holm, paired_p_value

_USUAL_COLUMNS = ("snr_out", "sdr", "f1", "false_rate", "fhr_mae", "coverage")
_USUAL_METRICS = ("sdr", "f1", "fhr_mae", "false_rate", "coverage")
_BEAT_METRICS = ("sensitivity", "ppv", "f1")
_ORIGINS = ("real", "mixed", "simulated")
_FEWEST_FOR_A_TEST = 6
_NOTABLE_COVERAGE_POINTS = 10.0

_ByWoman = dict[str, dict[str, float]]
"""Metric, then woman, to value."""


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
    mode: str = "streaming"
    own_metrics: dict[str, bool] = field(default_factory=dict)
    """The user's metrics, each with whether lower is better."""


@dataclass(frozen=True)
class Estimate:
    value: float
    interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Standing:
    """A row. It is ranked by `metric`, of which `by_woman` holds each woman's value, against `baseline`."""

    entry: Entry
    women: int
    estimates: dict[str, Estimate]
    metric: str
    by_woman: dict[str, float]
    baseline: str
    p_value: float | None = None


@dataclass(frozen=True)
class Leaderboard:
    standings: list[Standing]
    columns: list[str]
    warnings: list[str] = field(default_factory=list)


def rank(
    entries: Sequence[Entry],
    metric: str | None = None,
    columns: Sequence[str] | None = None,
    baseline: str | None = None,
) -> Leaderboard:
    """Order by `metric`, and test each method against `baseline`, by default the leader.

    Methods compete only with those that were scored on the same data, and the most real data come first.
    A value is the mean over women of each woman's own figure. Bland-Altman figures and Spearman's
    correlation are of all rate points instead, with the limits allowing for repeated measures.
    """
    by_woman = {entry.method: _by_woman(entry) for entry in entries}
    own = {name: is_lower for entry in entries for name, is_lower in entry.own_metrics.items()}
    known = {name for values in by_woman.values() for name in values}
    known |= {COST} if any(entry.cpu_ms_per_s is not None for entry in entries) else set()
    if not known or (metric and metric not in known):
        listed = ", ".join(sorted(known)) or "none"
        raise FpcgError(f"These runs have no {metric or 'metrics'}. They have: {listed}.")
    if baseline is not None and baseline not in by_woman:
        raise FpcgError(f"No method is named {baseline!r}. Choose from: {'; '.join(by_woman)}.")

    groups = _groups(entries)
    metrics = [metric or _telling_metric([by_woman[entry.method] for entry in group]) for group in groups]
    shown = _columns(columns, metrics, known, list(own))
    standings, warnings = [], []
    for group, name in zip(groups, metrics, strict=True):
        rows = [
            Standing(
                entry,
                len({score.subject for score in entry.scores}),
                _estimates(entry, by_woman[entry.method], shown),
                name,
                by_woman[entry.method].get(name, {}),
                baseline or "",
            )
            for entry in group
        ]
        rows, gaps = _in_order(rows, own[name] if name in own else is_lower_better(name))
        rows = _tested(rows)
        standings += rows
        warnings += gaps + _coverage_warning(rows) + _power_warnings(rows, by_woman)
    if others := [s.entry.method for s in standings[len(groups[0]) :]]:
        listed = "; ".join(others[:5]) + (f"; and {len(others) - 5} more" if len(others) > 5 else "")
        warnings.insert(
            0,
            f"Scored on different data, or with another tolerance, than {standings[0].entry.method}, and so "
            f"neither comparable with it nor tested against it: {listed}.",
        )
    return Leaderboard(standings, shown, list(dict.fromkeys(warnings)))


def _groups(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Entries by their data: the most real first, and of those the most records."""
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.data, []).append(entry)

    def place(group: list[Entry]) -> tuple[int, int]:
        origins = group[0].origin.split(" and ")
        least_real = max(_ORIGINS.index(origin) if origin in _ORIGINS else 1 for origin in origins)
        return least_real, -len({score.name for score in group[0].scores})

    return sorted(groups.values(), key=place)


def _telling_metric(rivals: Sequence[_ByWoman]) -> str:
    """The first usual metric on which those that have it differ: detectors behind one model share its SDR."""
    present = [name for name in _USUAL_METRICS if any(name in values for values in rivals)]
    shared = [name for name in present if all(name in values for values in rivals)] or present
    telling = (name for name in shared if any(values.get(name) != rivals[0].get(name) for values in rivals))
    return next(telling, shared[0] if shared else "coverage")


def _columns(asked: Sequence[str] | None, metrics: list[str], known: set[str], own: list[str]) -> list[str]:
    for name in set(asked or ()) - HEADINGS.keys() - known - set(_USUAL_COLUMNS):
        raise FpcgError(f"There is no metric {name!r}. Choose from: {', '.join([*HEADINGS, *own])}.")
    columns = list(asked or [*_USUAL_COLUMNS, *own, COST])
    if not asked and "f1" not in known:
        columns.insert(columns.index("coverage"), "fhr_mae_always_140")
    columns = [name for name in dict.fromkeys(metrics) if name not in columns] + columns
    # A rate error means nothing without the share of time that it speaks for, nor F1 without false alarms.
    for name, companion in (("fhr_mae", "coverage"), ("f1", "false_rate")):
        if name in columns and companion not in columns:
            columns.insert(columns.index(name) + 1, companion)
    return [name for name in dict.fromkeys(columns) if name in known]


def _in_order(rows: list[Standing], is_lower: bool) -> tuple[list[Standing], list[str]]:
    """Best first. A record that has a score from a rival only counts as the worst woman of any method."""
    metric, sign = rows[0].metric, 1 if is_lower else -1
    wanted = {(s.subject, s.name) for row in rows for s in row.entry.scores if _is_scored(s, metric)}
    worst = max((sign * value for row in rows for value in row.by_woman.values()), default=0.0)
    losses, warnings = {}, []
    for row in rows:
        method = row.entry.method
        scored: dict[str, list[bool]] = {woman: [] for woman, _ in sorted(wanted)}
        for score in row.entry.scores:
            if (score.subject, score.name) in wanted:
                scored[score.subject].append(_is_scored(score, metric))
        shares = {woman: float(np.mean(flags or [False])) for woman, flags in scored.items()}
        if metric not in row.estimates:
            losses[method] = (np.inf, 0.0)
        elif all(share == 1 for share in shares.values()):
            losses[method] = (sign * row.estimates[metric].value, -1.0)
        else:
            filled = [s * sign * row.by_woman.get(woman, 0) + (1 - s) * worst for woman, s in shares.items()]
            losses[method] = (float(np.mean(filled)), -float(np.mean(list(shares.values()))))
            lacking = wanted - {(s.subject, s.name) for s in row.entry.scores if _is_scored(s, metric)}
            warnings.append(
                f"{method} has no {metric} for {len(lacking) or 'some runs'} of {len(wanted)} records. Its "
                "value is of the rest, and its place counts each as the worst woman of any method."
            )
    return sorted(rows, key=lambda row: losses[row.entry.method]), warnings


def _is_scored(score: RecordScore, metric: str) -> bool:
    if metric in ("fhr_mae", "spearman"):
        return bool(np.isfinite(score.rates.reference_bpm - score.rates.estimate_bpm).any())
    if metric in _BEAT_METRICS:
        return bool(score.beats and score.beats.matched + score.beats.missed)
    return bool(np.isfinite(score.averaged.get(metric, np.nan)))


def _tested(rows: list[Standing]) -> list[Standing]:
    """With p-values against the baseline, or the leader if the baseline was scored on other data."""
    reference = next((row for row in rows if row.entry.method == row.baseline), rows[0])
    p_values = {}
    for row in rows:
        shared = sorted(row.by_woman.keys() & reference.by_woman.keys())
        if row is not reference and len(shared) > 1:
            pairs = ([each.by_woman[woman] for woman in shared] for each in (row, reference))
            p_values[row.entry.method] = paired_p_value(*pairs)
    adjusted = dict(zip(p_values, holm(list(p_values.values())) if p_values else [], strict=True))
    return [
        replace(row, baseline=reference.entry.method, p_value=adjusted.get(row.entry.method)) for row in rows
    ]


def _by_woman(entry: Entry) -> _ByWoman:
    records: dict[str, list[RecordScore]] = {}
    for score in entry.scores:
        records.setdefault(score.subject, []).append(score)
    values: _ByWoman = {}
    for woman, scores in sorted(records.items()):
        for name, value in summarize(scores).items():
            if np.isfinite(value):
                values.setdefault(name, {})[woman] = value
    if "fhr_mae" in values:
        referenced = {s.subject for s in entry.scores if np.isfinite(s.rates.reference_bpm).any()}
        values["coverage"] = {woman: v for woman, v in values["coverage"].items() if woman in referenced}
    return values


def _estimates(entry: Entry, by_woman: _ByWoman, columns: list[str]) -> dict[str, Estimate]:
    pooled = [name for name in columns if name.startswith(("ba_", "spearman"))]
    whole = summarize(entry.scores) if pooled else {}
    estimates = {name: Estimate(whole[name]) for name in pooled if name in whole}
    for name in by_woman.keys() & set(columns) - set(pooled):
        values = list(by_woman[name].values())
        estimates[name] = Estimate(float(np.mean(values)), bootstrap_interval(values))
    return estimates if entry.cpu_ms_per_s is None else estimates | {COST: Estimate(entry.cpu_ms_per_s)}


def _coverage_warning(rows: list[Standing]) -> list[str]:
    shown = {row.entry.method: row.estimates["coverage"].value for row in rows if "coverage" in row.estimates}
    leader, fullest = rows[0].entry.method, max(shown, key=shown.__getitem__, default="")
    if rows[0].metric != "fhr_mae" or leader not in shown:
        return []
    if shown[fullest] - shown[leader] < _NOTABLE_COVERAGE_POINTS:
        return []
    return [
        f"{leader} leads with a rate for {shown[leader]:.0f} % of the time, and {fullest} shows one for "
        f"{shown[fullest]:.0f} %. The time that a method leaves out is likely the hardest."
    ]


def _power_warnings(standings: list[Standing], by_woman: dict[str, _ByWoman]) -> list[str]:
    warnings = []
    if (fewest := min(standing.women for standing in standings)) < _FEWEST_FOR_A_TEST:
        warnings.append(
            f"With {fewest} {'woman' if fewest == 1 else 'women'}, intervals are too narrow and no test can "
            "reach p < 0.05. Score more, as protocol=kfold does."
        )
    elif (tests := sum(s.p_value is not None for s in standings)) * 2 / 2**fewest >= 0.05:
        warnings.append(
            f"With {fewest} women, none of {tests} corrected tests can reach p < 0.05. Compare fewer methods."
        )
    values = [by_woman[standing.entry.method] for standing in standings]
    labelled = max(len(each.get("f1", ())) for each in values)
    without_fetus = max(len(each.get("false_rate", {}).keys() - each.get("f1", {}).keys()) for each in values)
    if 0 < labelled < fewest - without_fetus:
        warnings.append(f"Only {labelled} of the {fewest} women have beat labels, and so beat scores.")
    return warnings
