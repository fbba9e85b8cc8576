"""A search worker: it takes trials from stored studies until each has its number."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import optuna
from filelock import FileLock
from optuna.trial import FrozenTrial, TrialState

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import COST
from fpcg_ml.metrics.scoring import WAVEFORM_METRICS, RecordScore, summarize
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.pipeline import Pipeline
from fpcg_ml.training.assembly import load_data
from fpcg_ml.training.cache import local_folder
from fpcg_ml.training.config import RunConfig, with_values
from fpcg_ml.training.evaluation import evaluate, score_waveform
from fpcg_ml.training.fitting import fit_pipeline
from fpcg_ml.training.processes import say
from fpcg_ml.training.runner import log_config
from fpcg_ml.training.search_space import Space, suggest
from fpcg_ml.training.store import Store, StoreError
from fpcg_ml.training.tracker import Tracker, describe, tracked_run

MAX_ATTEMPTS = 4
"""How often a trial may take its process down with it before it counts as failed."""
_PRUNE_AFTER_SHARE = 1 / 3
_TRIALS_BEFORE_PRUNING = 8


@dataclass(frozen=True)
class Search:
    """One method's search, in JSON values. `config` is resolved, and `name` is that of the Optuna study."""

    name: str
    method: str
    config: RunConfig
    space: Space
    objectives: list[str]
    trials: int
    tags: dict[str, Any]


def open_storage(url: str) -> optuna.storages.RDBStorage:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    options = {"connect_args": {"timeout": 120}} if url.startswith("sqlite") else None
    return optuna.storages.RDBStorage(url, options)


def work(task: dict[str, Any]) -> None:
    """Run trials of each search in turn. Any number of workers with one `session` may do so at once."""
    store, storage = Store(task["store"]), open_storage(task["storage"])
    for search in (Search(**fields) for fields in task["searches"]):
        pruner = optuna.pruners.MedianPruner(n_startup_trials=_TRIALS_BEFORE_PRUNING)
        study = optuna.load_study(study_name=search.name, storage=storage, pruner=pruner)
        while True:
            with FileLock(local_folder() / "work" / f"{search.tags['fpcg.search']}.lock"):
                trial = _claim(study, storage, search, task["session"])
            if trial is None:
                break
            _run_trial(store, study, trial, search)


def _claim(
    study: optuna.Study, storage: optuna.storages.RDBStorage, search: Search, session: str
) -> optuna.Trial | None:
    """A trial that a killed session left open, else a new one, else None: so the count comes out exact."""
    begun = [trial for trial in study.get_trials(deepcopy=False) if trial.state != TrialState.WAITING]
    for left in (
        t for t in begun if t.state == TrialState.RUNNING and t.user_attrs.get("session") != session
    ):
        if left.user_attrs.get("attempts", 0) >= MAX_ATTEMPTS:
            study.tell(left.number, state=TrialState.FAIL)
            continue
        _seed_sampler(study, search, left.number)
        study_id = storage.get_study_id_from_name(search.name)
        trial = optuna.Trial(study, storage.get_trial_id_from_study_id_trial_number(study_id, left.number))
        break
    else:
        if len(begun) >= search.trials:
            return None
        _seed_sampler(study, search, len(begun))
        trial = study.ask()
    trial.set_user_attr("attempts", trial.user_attrs.get("attempts", 0) + 1)
    trial.set_user_attr("session", session)
    return trial


def _seed_sampler(study: optuna.Study, search: Search, number: int) -> None:
    """One seed a trial; with one seed a process, workers and resumed searches would repeat their draws."""
    seed = (search.config["seed"] * 1_000_003 + number) % 2**32
    study.sampler = optuna.samplers.TPESampler(seed=seed)


def _run_trial(store: Store, study: optuna.Study, trial: optuna.Trial, search: Search) -> None:
    config = with_values(search.config, suggest(trial, search.space))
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
        with tracked_run(store, config["tracking"]["experiment"], name, tags, reopen) as tracker:
            log_config(tracker, config)
            values = _validate(config, search, trial, tracker)
            tracker.set_tags({"pruned": str(values is None).lower()})
        result = "pruned" if values is None else describe_values(search.objectives, values)
    except StoreError:
        raise
    except Exception as error:
        trial.set_user_attr("error", describe(error))
        result = f"failed: {describe(error)}"
    # TPE ignores a FAIL, and would try diverging settings again and again; it learns from a PRUNED.
    state = TrialState.PRUNED if values is None else TrialState.COMPLETE
    study.tell(trial, values, state, skip_if_finished=True)
    say(f"[{trial.number + 1}/{search.trials}] {name}: {result}")


def _validate(config: RunConfig, search: Search, trial: optuna.Trial, tracker: Tracker) -> list[float] | None:
    """The objectives on the validation recordings, or None if the first third show it to be a poor trial."""
    data = load_data(config)
    recordings = data.split()["val"]
    pipeline = fit_pipeline(config, data, tracker, is_verbose=False).pipeline
    may_prune = config["tune"]["prune"] and len(search.objectives) == 1 and len(recordings) > 1
    scores, cpu_s = [], 0.0
    for score, taken_s in _scores(pipeline, recordings, config["tolerance_s"], search.objectives):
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
    pipeline: Pipeline, recordings: list[Recording], tolerance_s: float, objectives: list[str]
) -> Iterator[tuple[RecordScore, float]]:
    """Each recording's score and CPU seconds, from no more of the pipeline than the objectives need."""
    if WAVEFORM_METRICS.issuperset(objectives):
        return ((score_waveform(pipeline, recording), 0.0) for recording in recordings)
    return ((result.score, result.cpu_s) for result in evaluate(pipeline, recordings, tolerance_s))


def describe_values(objectives: list[str], values: list[float]) -> str:
    return ", ".join(f"val/{name} {value:.4g}" for name, value in zip(objectives, values, strict=True))


def finished_trials(study: optuna.Study) -> list[FrozenTrial]:
    return [trial for trial in study.get_trials(deepcopy=False) if trial.state.is_finished()]
