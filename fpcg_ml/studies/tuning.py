"""A short search over shipped search spaces, so that a study compares every method at its best."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import optuna

from fpcg_ml.catalog import config_names, instantiate, load_config
from fpcg_ml.errors import FpcgError
from fpcg_ml.training.search_space import Space, settings_of, starting_point, suggest

Method = Sequence[str]
"""Stages in order, each as `group/name`, such as `model/bss`."""


def check_counts(least: int, **counts: Any) -> None:
    for name, count in counts.items():
        if not (isinstance(count, int) and count >= least):
            raise FpcgError(f"study.{name} must be a whole number of at least {least}, not {count!r}.")


def build_stages(method: Method, settings: Mapping[str, Any] | None = None) -> list[Any]:
    """The stages of `method`, with `settings` such as {"bss.lags": 12} over the shipped ones."""
    stages = []
    for group, name in (stage.split("/") for stage in method):
        own = {k.partition(".")[2]: v for k, v in (settings or {}).items() if k.startswith(f"{name}.")}
        stages.append(instantiate(group, {"use": name, **own}))
    return stages


def tune(method: Method, score: Callable[[list[Any]], float], trials: int, seed: int) -> dict[str, Any]:
    """The settings whose stages get the highest `score`. The shipped settings are the first trial."""
    space: Space = {}
    shipped = {}
    for group, name in (stage.split("/") for stage in method):
        shipped[name] = load_config(group, name)
        if name in config_names("search"):
            ranges = load_config("search", name)["space"]
            space |= {f"{name}.{key.partition('.')[2]}": bounds for key, bounds in ranges.items()}
    if not space:
        return {}
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial(starting_point(shipped, space))
    study.optimize(lambda trial: score(build_stages(method, suggest(trial, space))), n_trials=trials)
    return settings_of(study.best_params, space)


def describe(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in sorted(settings.items()))
