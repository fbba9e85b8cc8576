"""`fpcg tune`: a stored Optuna study for each method, then one test of each winner."""

import re
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import optuna
from filelock import FileLock
from optuna.trial import FrozenTrial, TrialState
from sqlalchemy.exc import SQLAlchemyError

from fpcg_ml.atomic import atomic_path, write_text
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import is_lower_better
from fpcg_ml.report import tables
from fpcg_ml.runs import trials
from fpcg_ml.runs.checks import check_config
from fpcg_ml.runs.compose import Composer
from fpcg_ml.runs.config import RunConfig
from fpcg_ml.runs.data import load_data
from fpcg_ml.runs.identity import result_key
from fpcg_ml.runs.launch import Launcher
from fpcg_ml.runs.optuna_driver import MAX_ATTEMPTS, Driver, open_storage
from fpcg_ml.runs.plan import Job, plan_repeats
from fpcg_ml.runs.resolve import resolve_stages
from fpcg_ml.runs.runner import Outcome, run_tags
from fpcg_ml.runs.search_space import (
    Space,
    choose_objectives,
    experiment_file,
    find_space,
    settings_of,
)
from fpcg_ml.runs.sweep import complete_jobs, parent_run
from fpcg_ml.runs.trials import Search
from fpcg_ml.tracking.cache import digest, local_folder
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.store import PARENT_TAG, open_store, sqlite_uri
from fpcg_ml.tracking.tracker import Tracker
from fpcg_ml.training.settings import GROUPS, SLOTS, check_whole
from fpcg_ml.training.slots import is_plain_module


def run_search(composer: Composer, jobs: Sequence[Job], for_hydra: Sequence[str], name: str) -> Outcome:
    """Search each job's method with an equal share of `tune.trials`, or go on with a stopped search."""
    config = jobs[0].config
    total, workers = config.tune.trials, config.tune.workers
    check_whole("tune.trials", total, len(jobs))
    searches = [_plan(composer, job, len(range(index, total, len(jobs)))) for index, job in enumerate(jobs)]
    launcher = Launcher(composer, for_hydra)
    if workers > 1 and launcher.is_serial:
        launcher = Launcher(composer, [*for_hydra, "hydra/launcher=joblib"])
    store = open_store()
    with parent_run(store, config, name, [search.name for search in searches]) as tracker:
        searches = [_under(tracker, name, search) for search in searches]
        url = config.tune.storage or _local_storage()
        studies = [_open_study(url, search) for search in searches]
        task = {"store": store.uri, "storage": url, "searches": [search.to_json() for search in searches]}
        say(f"{name}: {total} trials, of which {total - _trials_left(searches, studies)} are done")
        for _ in range(MAX_ATTEMPTS + 1):  # more than once only if a worker dies
            if _trials_left(searches, studies):
                launcher.run(
                    trials.work, [task | {"session": secrets.token_hex(8)}] * workers, tracker.run_id
                )
        if left := _trials_left(searches, studies):
            raise FpcgError(
                f"Workers keep dying, with {left} trials to go. The same command resumes the search."
            )
        concluded = [
            _conclude(composer, tracker, *parts) for parts in zip(jobs, searches, studies, strict=True)
        ]
        tracker.log_metrics({"trials": sum(len(study.finished) for study in studies)})
        winners = plan_repeats([winner for winner, _ in concluded])
        tested = complete_jobs(tracker, winners, Launcher(composer, for_hydra), name)
    return Outcome(tracker.run_id, "".join(text for _, text in concluded) + f"\nOn the test set:\n{tested}")


def _plan(composer: Composer, job: Job, count: int) -> Search:
    config = job.config
    if config.study or config.bundle or config.predictions:
        raise FpcgError("A study, a bundle or predictions have no settings to search. Use 'fpcg run'.")
    if config.protocol.kind in ("kfold", "loso") and config.protocol.fold is None:
        raise FpcgError(
            "One fold's validation women are another's test women, so each fold needs a search of its own. "
            "List them, as in protocol.fold=0,1,2,3,4."
        )
    data = load_data(config)
    resolved = resolve_stages(config, data)
    if not (validation := data.split()["val"]):
        raise FpcgError(
            "A search needs validation data: three women or more, and protocol.val_fraction above 0."
        )
    networks = [slot for slot in SLOTS if is_plain_module(resolved.stages[slot] or {})]
    space = find_space(composer, config, str(resolved.names["model"]), networks)
    if networks:
        resolved = _with_task_defaults(resolved, networks[0], space)
    first = {key: bounds.get("choices", [None])[0] for key, bounds in space.items()}
    ranged = {
        key: int(b["low"]) if b.get("int") else float(b["low"]) for key, b in space.items() if "low" in b
    }
    check_config(resolved.with_values(first | ranged))
    groups = dict.fromkeys(key.partition(".")[0] for key in space)
    needs_fit = (
        bool(networks)
        or bool(config.recipe.init_from)
        or not groups.keys().isdisjoint(("fit", "trainer", *GROUPS))
    )
    trained = [slot for slot in SLOTS if needs_fit and slot in resolved.values["chosen"]]
    objectives = choose_objectives(config.tune.objectives, {*groups, *trained}, validation)
    if not (needs_fit if config.tune.fit is None else config.tune.fit):
        resolved = resolved.with_values({"trainer.max_epochs": 0})
    stages = [slot for slot in SLOTS if slot in (*groups, *trained)]
    method = job.method or " ".join(resolved.names[slot] or "" for slot in stages).strip()
    method = ", ".join(filter(None, [method or resolved.names["model"], job.repeat]))
    tags = run_tags(resolved, data) | job.all_tags | {"method": method}
    key = digest(result_key(resolved), space, objectives, tags["data_fingerprint"], method)
    return Search(key, method, resolved, space, objectives, count, tags)


def _with_task_defaults(config: RunConfig, slot: str, space: Space) -> RunConfig:
    """With the searched settings that it leaves to the task filled in, since the first trial takes them."""
    from fpcg_ml.training.slot_fit import task_defaults

    defaults, recipe = task_defaults(slot, config.stages[slot] or {}), config.recipe
    used = {
        f"fit.{key}": getattr(recipe.fit, key) or getattr(defaults, key) for key in ("batch_size", "window_s")
    }
    used |= dict.fromkeys(("optimizer.lr", "fit.lr"), recipe.asked_of_optimizer.get("lr") or defaults.lr)
    return config.with_values({key: value for key, value in used.items() if key in space})


def _under(parent: Tracker, sweep: str, search: Search) -> Search:
    """A study belongs to one parent run, so that the two stores cannot disagree about what is done."""
    key = digest(parent.run_id, search.name)
    tags = search.tags | {PARENT_TAG: parent.run_id, "sweep": sweep, "fpcg.search": key}
    return replace(search, name=f"{search.method} {key}", tags=tags)


def _local_storage() -> str:
    path = local_folder() / "optuna.db"
    with FileLock(path.with_name(".optuna.db.lock")):
        if not path.exists():
            with atomic_path(path) as temporary:
                open_storage(sqlite_uri(temporary)).engine.dispose()
    return sqlite_uri(path)


def _open_study(url: str, search: Search) -> Driver:
    try:
        return search.driver(url)
    except (SQLAlchemyError, ImportError, RuntimeError) as error:
        raise FpcgError(f"Cannot open tune.storage: {str(error).splitlines()[0]}") from error


def _trials_left(searches: Sequence[Search], studies: Sequence[Driver]) -> int:
    pairs = zip(searches, studies, strict=True)
    return sum(max(0, search.trials - len(study.finished)) for search, study in pairs)


def _conclude(
    composer: Composer, tracker: Tracker, job: Job, search: Search, driver: Driver
) -> tuple[Job, str]:
    """Log a finished study. Returns the job that tests its winner, and what to tell the user."""
    finished, study = driver.finished, driver.study
    if not any(trial.state == TrialState.COMPLETE for trial in finished):
        cause = finished[0].user_attrs.get("error", "its process died")
        raise FpcgError(f"No trial of {search.method} succeeded. The first: {cause}")
    front = study.best_trials if len(search.objectives) > 1 else [study.best_trial]
    best = _nearest_the_ideal(front, search.objectives)
    settings = settings_of(best.params, search.space)
    stem = re.sub(r"[^\w.-]+", "_", search.method).strip("._")
    rows = [_row(trial, search, front) for trial in finished]
    tracker.log_file(f"{stem}/trials.csv", tables.as_csv(rows))
    if search.config.tracking.plots:
        _log_plots(tracker, stem, search, study, rows)

    # Unresolved but for the searched groups, so that the file names configs and does not copy them.
    searched = {key.partition(".")[0] for key in settings} | {"trainer"}
    taken = {group: search.config.values[group] for group in searched}
    names = {f"names.{group}": name for group, name in search.config.names.items() if group in searched}
    winner = job.config.with_values(taken | names).with_values(settings)
    text, path = experiment_file(composer, winner), local_folder() / "tuned" / f"{stem}.yaml"
    tracker.log_file(f"{stem}/best.yaml", text)
    write_text(path, text)
    values = trials.describe_values(search.objectives, best.values)
    report = (
        f"{search.method}: trial {best.number} is the best of {len(finished)}, with {values}\n"
        f"  {' '.join(f'{key}={value}' for key, value in settings.items())}\n"
        f"  fpcg run experiment={path.relative_to(local_folder().parent).as_posix()}\n"
    )
    method = f"{search.method.removesuffix(f', {job.repeat}')} tuned"
    return replace(job, config=winner, method=method), report


def _nearest_the_ideal(front: Sequence[FrozenTrial], objectives: Sequence[str]) -> FrozenTrial:
    """The Pareto-optimal trial closest to the best of every objective, each scaled to its span."""
    losses = np.array([t.values for t in front]) * [1 if is_lower_better(name) else -1 for name in objectives]
    spans = np.ptp(losses, axis=0)
    return front[np.linalg.norm((losses - losses.min(axis=0)) / np.where(spans, spans, 1), axis=1).argmin()]


def _row(trial: FrozenTrial, search: Search, front: Sequence[FrozenTrial]) -> dict[str, Any]:
    is_complete, error = trial.state == TrialState.COMPLETE, trial.user_attrs.get("error")
    state = "complete" if is_complete else "failed" if error or trial.state == TrialState.FAIL else "pruned"
    row = {"trial": trial.number, "state": state, "optimal": any(t.number == trial.number for t in front)}
    values = trial.values if is_complete else [None] * len(search.objectives)
    row |= {f"val/{name}": value for name, value in zip(search.objectives, values, strict=True)}
    return row | settings_of(trial.params, search.space) | {"error": error}


def _log_plots(tracker: Tracker, stem: str, search: Search, study: optuna.Study, rows: tables.Rows) -> None:
    from fpcg_ml.report.search_plots import history_figure, importance_figure

    tracker.log_file(f"{stem}/history.png", history_figure(search.method, rows, search.objectives))
    importances = {}
    for index, name in enumerate(search.objectives):
        # Optuna takes a target to be minimised.
        loss = partial(_loss, index, 1 if is_lower_better(name) else -1)
        if sum(row["state"] == "complete" for row in rows) > 1:
            with warnings.catch_warnings(action="ignore"):
                importances[name] = optuna.importance.get_param_importances(study, target=loss)
    if importances:
        tracker.log_file(f"{stem}/importance.png", importance_figure(search.method, importances))


def _loss(index: int, sign: int, trial: FrozenTrial) -> float:
    return sign * trial.values[index]
