"""A short search over shipped search spaces, so that a study compares every method at its best."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fpcg_ml.catalog import config_names, instantiate, load_config
from fpcg_ml.runs.optuna_driver import Driver
from fpcg_ml.runs.search_space import Space, settings_of, starting_point
from fpcg_ml.training.settings import check_whole

Method = Sequence[str]
"""Stages in order, each as `group/name`, such as `model/bss`."""


def check_counts(least: int, **counts: Any) -> None:
    for name, count in counts.items():
        check_whole(f"study.{name}", count, least)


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
    driver = Driver(space, [False], starting_point(shipped, space), seed)
    driver.run(lambda _, settings: [score(build_stages(method, settings))], trials)
    return settings_of(driver.study.best_params, space)


def describe(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in sorted(settings.items()))
