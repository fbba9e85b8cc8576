"""From tracked runs to the entries of a leaderboard."""

import tempfile
from collections import Counter
from collections.abc import Sequence

import numpy as np
from mlflow.entities import Run

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import COST
from fpcg_ml.metrics.ranking import Entry
from fpcg_ml.training.cache import digest
from fpcg_ml.training.config import REPEAT_KEYS
from fpcg_ml.training.evaluation import scores_from_json
from fpcg_ml.training.store import Store

_MAX_SETTINGS_IN_A_LABEL = 3


def select_runs(store: Store, references: Sequence[str], condition: str | None = None) -> list[Run]:
    """The named runs and the children of the named sweeps, or else all runs; `condition` narrows them."""
    matching = list(store.runs(*filter(None, [condition]))) if condition or not references else None
    if not references:
        return matching or []
    runs: dict[str, Run] = {}
    for run in map(store.resolve_run, references):
        runs |= {each.info.run_id: each for each in (run, *store.children(run.info.run_id))}
    return [run for run in matching or () if run.info.run_id in runs] if condition else list(runs.values())


def load_entries(store: Store, runs: Sequence[Run], part: str = "test") -> list[Entry]:
    """One entry for runs that differ in seed or fold alone. Of a run made twice, the newer counts."""
    groups: dict[str, dict[str, Run]] = {}
    for run in sorted(runs, key=lambda run: run.info.start_time):
        params, tags = run.data.params, run.data.tags
        if run.info.status == "FINISHED" and f"fpcg.{part}_data" in tags and "trial" not in tags:
            group = groups.setdefault(
                digest(tags["fpcg.settings"], tags["method"], tags["data_fingerprint"]), {}
            )
            group[digest([params.get(key) for key in REPEAT_KEYS])] = run
    if not groups:
        raise FpcgError(f"None of these runs has finished with {part} scores. Make some with 'fpcg run'.")
    members = [list(group.values()) for group in groups.values()]
    labels = _labels([group[0] for group in members])
    return [_entry(store, label, group, part) for label, group in zip(labels, members, strict=True)]


def _entry(store: Store, method: str, runs: list[Run], part: str) -> Entry:
    scores = []
    with tempfile.TemporaryDirectory() as folder:
        for run in runs:
            path = store.download(run.info.run_id, f"{part}/scores.json", folder)
            scores += scores_from_json(path.read_text(encoding="utf-8"))
    tags, tolerance_s = runs[0].data.tags, runs[0].data.params["tolerance_s"]
    data = digest(sorted({run.data.tags[f"fpcg.{part}_data"] for run in runs}), tolerance_s)
    costs = [run.data.metrics[f"cost/{COST}"] for run in runs if f"cost/{COST}" in run.data.metrics]
    cost = float(np.median(costs)) if costs else None
    return Entry(method, scores, data, tags["dataset"], tags["origin"], len(runs), cost)


def _labels(runs: list[Run]) -> list[str]:
    """Each run's method, and where two share it, the settings that tell them apart."""
    labels = []
    for run in runs:
        method, params = run.data.tags["method"], run.data.params
        rivals = [other.data.params for other in runs if other.data.tags["method"] == method]
        varied = [
            k for k in sorted(params) if k not in REPEAT_KEYS and any(r.get(k) != params[k] for r in rivals)
        ]
        # Another data set or detector differs in all its settings; its name says enough.
        varied = [key for key in varied if "." not in key or key.partition(".")[0] not in varied]
        shown = (f"{key.removeprefix('model.')}={params[key]}" for key in varied[:_MAX_SETTINGS_IN_A_LABEL])
        labels.append(" ".join([method, *shown]))
    uses = Counter(labels)
    return [
        label if uses[label] == 1 else f"{label} ({run.info.run_id[:8]})"
        for label, run in zip(labels, runs, strict=True)
    ]
