"""From tracked runs to the entries of a leaderboard."""

import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mlflow.entities import Run

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import COST
from fpcg_ml.metrics.ranking import Entry
from fpcg_ml.metrics.scoring import RecordScore
from fpcg_ml.runs.config import REPEAT_KEYS
from fpcg_ml.runs.evaluation import scores_from_json
from fpcg_ml.runs.identity import OWN_CODE_TAG
from fpcg_ml.tracking.cache import digest
from fpcg_ml.tracking.choice import is_dev_run, mode_of, own_metrics
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.store import Store
from fpcg_ml.training.settings import FILLED_IN

_MAX_SETTINGS_IN_A_LABEL = 3

_Scored = tuple[Run, list[RecordScore]]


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
    counted = [run for run in sorted(runs, key=lambda run: run.info.start_time) if _is_counted(run, part)]
    newest_code = {(_method_key(run), _title(run)): run.data.tags.get(OWN_CODE_TAG) for run in counted}
    groups: dict[str, dict[str, Run]] = {}
    for run in counted:
        key, code = _method_key(run), run.data.tags.get(OWN_CODE_TAG)
        # An edit to the user's code replaces the runs of the same name, and is never pooled with others.
        if code == newest_code[key, _title(run)]:
            repeat = digest([run.data.params.get(name) for name in REPEAT_KEYS])
            groups.setdefault(digest(key, code), {})[repeat] = run
    scored = [_with_scores(store, list(group.values()), part) for group in groups.values()]
    scored = [group for group in scored if group]
    if not scored:
        remark = " A fast_dev_run does not count." if any(map(is_dev_run, runs)) else ""
        raise FpcgError(
            f"None of these runs has finished with {part} scores.{remark} Make some with 'fpcg run'."
        )
    labels = _labels([group[0][0] for group in scored])
    aliases: dict[str, str] = {}
    entries = []
    for label, group in zip(labels, scored, strict=True):
        entry, first = _entry(label, group, part), group[0][0].data
        # All folds together are the same data as one test of every record.
        records = sorted({(score.subject, score.name) for score in entry.scores})
        alias = digest(first.tags["data_fingerprint"], records, first.params["tolerance_s"])
        entries.append(replace(entry, data=aliases.setdefault(alias, entry.data)))
    return entries


def _is_counted(run: Run, part: str) -> bool:
    tags = run.data.tags
    is_result = run.info.status == "FINISHED" and "trial" not in tags and not is_dev_run(run)
    return is_result and f"fpcg.{part}_data" in tags


def _method_key(run: Run) -> str:
    tags = run.data.tags
    return digest(tags["fpcg.settings"], tags["method"], tags["data_fingerprint"], mode_of(run))


def _title(run: Run) -> str:
    """The name of the run's sweep, or else its own."""
    return run.data.tags.get("sweep", run.info.run_name)


def _with_scores(store: Store, runs: list[Run], part: str) -> list[_Scored]:
    """One run whose files are out of reach must not hide the others."""
    scored = []
    with tempfile.TemporaryDirectory() as folder:
        for run in runs:
            try:
                path = store.download(run.info.run_id, f"{part}/scores.json", folder)
            except FpcgError as error:
                say(f"Warning: {run.info.run_name} ({run.info.run_id}) is left out. {error}")
            else:
                scored.append((run, scores_from_json(path.read_text(encoding="utf-8"))))
    return scored


def _entry(method: str, group: list[_Scored], part: str) -> Entry:
    runs = [run for run, _ in group]
    tags, tolerance_s = runs[0].data.tags, runs[0].data.params["tolerance_s"]
    costs = [run.data.metrics[f"cost/{COST}"] for run in runs if f"cost/{COST}" in run.data.metrics]
    return Entry(
        method,
        scores=[score for _, scores in group for score in scores],
        data=digest(sorted({run.data.tags[f"fpcg.{part}_data"] for run in runs}), tolerance_s),
        dataset=tags["dataset"],
        origin=tags["origin"],
        runs=len(runs),
        cpu_ms_per_s=float(np.median(costs)) if costs else None,
        mode=mode_of(runs[0]),
        own_metrics={name: is_lower for run in runs for name, is_lower in own_metrics(run).items()},
    )


def _labels(runs: list[Run]) -> list[str]:
    """Each run's method, and where two share it, the user's name for it or the settings that differ."""
    labels = []
    for run in runs:
        method, params = run.data.tags["method"], run.data.params
        namesakes = [other for other in runs if other.data.tags["method"] == method]
        rivals = [other.data.params for other in namesakes if mode_of(other) == mode_of(run)]
        varied = [
            k for k in sorted(params) if k not in REPEAT_KEYS and any(r.get(k) != params[k] for r in rivals)
        ]
        # Another data set or detector differs in all its settings; its name says enough.
        varied = [key for key in varied if "." not in key or key.partition(".")[0] not in varied]
        # A training logs the values that its task chose, which the user never typed. They come last.
        varied.sort(key=lambda key: not all(key in rival for rival in rivals) and key.startswith(FILLED_IN))
        shown = [f"{key.removeprefix('model.')}={params[key]}" for key in varied[:_MAX_SETTINGS_IN_A_LABEL]]
        if len(rivals) > 1 and (
            "fpcg.named" in run.data.tags or (OWN_CODE_TAG in run.data.tags and not shown)
        ):
            shown = [f"({_title(run)})"]
        is_marked = mode_of(run) != "streaming" and len(rivals) < len(namesakes)
        labels.append(" ".join([method, *shown]) + (f" ({mode_of(run)})" if is_marked else ""))
    uses = Counter(labels)
    return [
        label if uses[label] == 1 else f"{label} ({run.info.run_id[:8]})"
        for label, run in zip(labels, runs, strict=True)
    ]
