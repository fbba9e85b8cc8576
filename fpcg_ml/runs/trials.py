"""A search worker: each trial is a tracked run that is scored on the validation recordings."""

import math
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import optuna
from filelock import FileLock

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import COST, is_lower_better
from fpcg_ml.metrics.scoring import WAVEFORM_METRICS, RecordScore, summarize
from fpcg_ml.recording import Recording
from fpcg_ml.runs.checks import register_metrics
from fpcg_ml.runs.config import RunConfig
from fpcg_ml.runs.data import load_data
from fpcg_ml.runs.evaluation import Scorer
from fpcg_ml.runs.optuna_driver import Driver
from fpcg_ml.runs.runner import fit_job, log_config, scorer_for
from fpcg_ml.runs.search_space import Space, starting_point
from fpcg_ml.tracking.cache import local_folder
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.store import Store, StoreError
from fpcg_ml.tracking.tracker import Tracker, describe, tracked_run

_PRUNE_AFTER_SHARE = 1 / 3


@dataclass(frozen=True)
class Search:
    """One method's search. `config` is resolved, and `name` is that of the Optuna study."""

    name: str
    method: str
    config: RunConfig
    space: Space
    objectives: list[str]
    trials: int
    tags: dict[str, Any]

    def driver(self, url: str) -> Driver:
        register_metrics(self.config)
        directions = [is_lower_better(name) for name in self.objectives]
        start = starting_point(self.config.values, self.space)
        return Driver(self.space, directions, start, self.config.recipe.seed, url, self.name)

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"config": self.config.values}

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Self:
        return replace(cls(**values), config=RunConfig.of(values["config"]))


def work(task: dict[str, Any]) -> None:
    """Run trials of each search in turn. Any number of workers with one `session` may do so at once."""
    store = Store(task["store"])
    for search in map(Search.from_json, task["searches"]):
        lock = FileLock(local_folder() / "work" / f"{search.tags['fpcg.search']}.lock")
        search.driver(task["storage"]).run(
            partial(_run_trial, store, search), search.trials, task["session"], lock
        )


def _run_trial(
    store: Store, search: Search, trial: optuna.Trial, settings: dict[str, Any]
) -> list[float] | None:
    name = f"{search.method} trial {trial.number}"
    tags = search.tags | {"trial": trial.number}
    reopen = None
    if trial.user_attrs["attempts"] > 1:
        earlier = store.runs(
            f"tags.`fpcg.search` = '{tags['fpcg.search']}'", f"tags.trial = '{trial.number}'"
        )
        reopen = next((run.info.run_id for run in earlier), None)
    values = None
    try:
        with tracked_run(store, search.config.tracking.experiment, name, tags, reopen) as tracker:
            config = search.config.with_values(settings)
            log_config(tracker, config)
            values = _validate(config, search, trial, tracker)
            tracker.set_tags({"pruned": str(values is None).lower()})
        result = "pruned" if values is None else describe_values(search.objectives, values)
    except StoreError:
        raise
    except Exception as error:
        trial.set_user_attr("error", describe(error))
        result = f"failed: {describe(error)}"
    say(f"[{trial.number + 1}/{search.trials}] {name}: {result}")
    return values


def _validate(config: RunConfig, search: Search, trial: optuna.Trial, tracker: Tracker) -> list[float] | None:
    """The objectives on the validation recordings, or None if the first third show it to be a poor trial."""
    data = load_data(config)
    recordings = data.split()["val"]
    is_after_the_model = all(key.startswith(("detector.", "rate.")) for key in search.space)
    share = search.tags["fpcg.search"] if is_after_the_model else None
    scorer = scorer_for(config, data, fit_job(config, data, tracker, share=share, is_alone=False), share)
    may_prune = config.tune.prune and len(search.objectives) == 1 and len(recordings) > 1
    scores, cpu_s = [], 0.0
    with closing(_scores(scorer, recordings, search.objectives)) as results:
        for score, taken_s in results:
            scores.append(score)
            cpu_s += taken_s
            if may_prune and len(scores) == math.ceil(_PRUNE_AFTER_SHARE * len(recordings)):
                with suppress(KeyError):
                    if not trial.study.get_trials(deepcopy=False)[trial.number].intermediate_values:
                        trial.report(summarize(scores)[search.objectives[0]], step=0)
                    if trial.should_prune():
                        return None
    metrics = summarize(scores)
    tracker.log_metrics(metrics, prefix="val/")
    if not WAVEFORM_METRICS.issuperset(search.objectives):
        metrics[COST] = 1000 * cpu_s / sum(recording.duration_s for recording in recordings)
        tracker.log_metrics({COST: metrics[COST]}, prefix="cost/")
    for name in set(search.objectives) - metrics.keys():
        raise FpcgError(f"There is no val/{name}: the data lack its truth, or no rate was shown.")
    return [metrics[name] for name in search.objectives]


def _scores(
    scorer: Scorer, recordings: list[Recording], objectives: list[str]
) -> Generator[tuple[RecordScore, float], None, None]:
    """Each recording's score and CPU seconds, from no more of the pipeline than the objectives need."""
    if WAVEFORM_METRICS.issuperset(objectives) and not (scorer.pipeline and scorer.pipeline.is_offline):
        return ((score, 0.0) for score in scorer.waveforms(recordings))
    return ((result.score, result.cpu_s) for result in scorer.evaluate(recordings))


def describe_values(objectives: list[str], values: list[float]) -> str:
    return ", ".join(f"val/{name} {value:.4g}" for name, value in zip(objectives, values, strict=True))
