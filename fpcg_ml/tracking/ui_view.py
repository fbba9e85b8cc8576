"""The table of runs as a first visit should find it, in the terms of MLflow's page."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

from mlflow.entities import Run

from fpcg_ml.tracking.choice import mode_of, own_metrics
from fpcg_ml.tracking.store import PARENT_TAG, Store

_METRICS = (
    *("snr_out", "sdr", "rmse", "sensitivity", "ppv", "f1", "false_rate"),
    *("fhr_mae", "coverage", "ba_bias", "ba_loa_low", "ba_loa_high"),
)
_NEWEST_RUNS = 1000
_LETTER_PX = 7
_WIDEST_PX = 440
_STATUS_PX = 40
"""Of the column Created: enough for the mark of a finished or failed run."""


@dataclass(frozen=True)
class RunsView:
    """`columns` is the page's own record of its columns, and `sweeps` holds the runs to unfold."""

    columns: dict[str, Any]
    sweeps: list[str]


def runs_views(store: Store) -> dict[str, RunsView]:
    """A view for each experiment that has recent runs, by its id; the newest first."""
    by_experiment: dict[str, list[Run]] = {}
    for run in islice(store.runs(), _NEWEST_RUNS):
        by_experiment.setdefault(run.info.experiment_id, []).append(run)
    return {experiment_id: _view(runs) for experiment_id, runs in by_experiment.items()}


def _view(runs: list[Run]) -> RunsView:
    def width_px(texts: list[str], margin_px: int = 24) -> int:
        return min(margin_px + _LETTER_PX * max(map(len, texts)), _WIDEST_PX)

    tags = ["method", "dataset", *(["mode"] if any(mode_of(run) != "streaming" for run in runs) else [])]
    metrics = dict.fromkeys([*_METRICS, *(name for run in runs for name in own_metrics(run))])
    widths = {"attributes.`Run Name`": width_px([run.info.run_name or "" for run in runs], 80)}
    widths["runDateAndNestInfo"] = _STATUS_PX
    widths |= {
        f"tags.`{tag}`": width_px([tag, *(run.data.tags.get(tag, "") for run in runs)]) for tag in tags
    }
    widths |= {f"metrics.`test/{name}`": max(70, width_px([f"test/{name}"], 12)) for name in metrics}
    children = [run.data.tags for run in runs if PARENT_TAG in run.data.tags]
    # A search's many trials would push every other run off the page.
    searches = {tags[PARENT_TAG] for tags in children if "trial" in tags}
    return RunsView(
        {"selectedColumns": list(widths)[2:], "columnOrder": list(widths), "columnWidths": widths},
        sorted({tags[PARENT_TAG] for tags in children} - searches),
    )
