"""Which runs count, and which of them is the best on validation data."""

import math
from collections.abc import Mapping, Sequence

from mlflow.entities import Run

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import is_lower_better
from fpcg_ml.tracking.processes import say

NOT_EXPORTABLE_TAG = "fpcg.not_exportable"
_DIRECTION_TAG = "fpcg.metric."
_NEAR_TIE_POINTS = 1.0
"""Beat scores this close to the best leave the choice to the waveform too."""
_SILENCE_BPM = 10.0
"""The error that time without a rate is charged, so that no method wins by answering easy stretches only."""


def is_dev_run(run: Run) -> bool:
    return run.data.tags.get("fpcg.dev_run", "").lower() == "true"


def has_model(run: Run) -> bool:
    tags = run.data.tags
    return not is_dev_run(run) and (tags.get("fpcg.bundle") == "true" or NOT_EXPORTABLE_TAG in tags)


def mode_of(run: Run) -> str:
    return run.data.tags.get("mode", "streaming")


def own_metrics(run: Run) -> dict[str, bool]:
    """The user's metrics that a run has, each with whether lower is better."""
    tags = run.data.tags.items()
    return {k.removeprefix(_DIRECTION_TAG): v == "lower" for k, v in tags if k.startswith(_DIRECTION_TAG)}


def best_run(runs: Sequence[Run], metric: str = "", to_export: bool = False) -> Run:
    """The best of `runs`, newest first, among those that were validated as the newest one was.

    It is chosen by `metric` if one is given, and else by `_merits`. Test metrics never choose.
    """
    names = [metric] if metric else ["f1", "sdr", "fhr_mae"]
    runs = [run for run in runs if _validation(run).keys() & set(names)]
    if not runs:
        wanted = " or ".join(f"val/{name}" for name in names)
        raise FpcgError(f"No finished run has a model and {wanted}. Name a run by its id, or use 'latest'.")
    rivals = [run for run in runs if _conditions(run) == _conditions(runs[0])]
    best = _best(rivals, metric)
    if to_export and (reason := best.data.tags.get(NOT_EXPORTABLE_TAG)):
        rivals = [run for run in rivals if NOT_EXPORTABLE_TAG not in run.data.tags]
        if not rivals:
            return best
        say(f"Passing over the best run, {best.info.run_name}, which is not exportable: {reason}")
        best = _best(rivals, metric)
    values = _validation(best)
    shown = [name for name in dict.fromkeys([*names, "coverage", "false_rate"]) if name in values]
    figures = ", ".join(f"val/{name} {values[name]:.4g}" for name in shown)
    say(f"Best of {len(rivals)} on the newest validation data: {best.info.run_name} ({figures})")
    return best


def _conditions(run: Run) -> tuple[str | None, ...]:
    return run.data.tags.get("fpcg.val_data"), run.data.params.get("tolerance_s"), mode_of(run)


def _validation(run: Run) -> dict[str, float]:
    return {k.removeprefix("val/"): v for k, v in run.data.metrics.items() if k.startswith("val/")}


def _best(rivals: Sequence[Run], metric: str) -> Run:
    values = [_validation(run) for run in rivals]
    if metric:
        own = own_metrics(rivals[0])
        sign = -1 if (own[metric] if metric in own else is_lower_better(metric)) else 1
        merits = [sign * each[metric] for each in values]
    else:
        merits = _merits(values)
    return rivals[merits.index(max(merits))]


def _merits(rivals: Sequence[Mapping[str, float]]) -> list[float]:
    """F1 less the false rate. Near the best of that, a decibel of SDR counts as much as a point.

    Without beat labels the rate's error takes F1's place, and without either the SDR stands alone.
    """
    known = {name for values in rivals for name in values}

    def points(values: Mapping[str, float]) -> float:
        false_rate = values.get("false_rate", 0.0)
        if "f1" in known:
            return values.get("f1", -math.inf) - false_rate
        if "fhr_mae" in known:
            shown = values.get("coverage", 100.0) / 100 if "fhr_mae" in values else 0.0
            return -shown * values.get("fhr_mae", 0.0) - (1 - shown + false_rate / 100) * _SILENCE_BPM
        return -false_rate

    worst_db = min((values["sdr"] for values in rivals if "sdr" in values), default=0.0)
    least = max(map(points, rivals)) - _NEAR_TIE_POINTS
    return [
        points(values) + values.get("sdr", worst_db) if points(values) >= least else -math.inf
        for values in rivals
    ]
