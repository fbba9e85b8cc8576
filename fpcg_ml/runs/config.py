"""The typed config of a run. conf/config.yaml explains its keys."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self, TypeVar

from fpcg_ml.errors import FpcgError
from fpcg_ml.training import settings
from fpcg_ml.training.settings import Fit, Recipe, Settings, check_positive, check_whole
from fpcg_ml.training.splits import Protocol

STAGE_GROUPS = ("sensor", "model", "detector", "rate")
COMPONENT_GROUPS = (*settings.GROUPS, "metrics")
GROUPS = (
    "data",
    "test_data",
    *STAGE_GROUPS,
    "protocol",
    "trainer",
    *COMPONENT_GROUPS,
    "search",
    "experiment",
)
REPEAT_KEYS = ("seed", "protocol.fold")
"""Runs that differ in these alone are repeats of one method."""

T = TypeVar("T")


@dataclass(frozen=True)
class Tracking:
    experiment: str = "fpcg"
    name: str | None = None
    tags: dict[str, Any] = field(default_factory=dict)
    plots: bool = True
    audio: bool = True
    cache: bool = True
    skip_finished: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.tags, dict):
            raise FpcgError("tracking.tags must map names to values. Add one with tracking.tags.NAME=VALUE.")
        for name in ("plots", "audio", "cache", "skip_finished"):
            _check_switch(f"tracking.{name}", getattr(self, name))


@dataclass(frozen=True)
class Tune:
    trials: int = 50
    objectives: list[str] | str | None = None
    workers: int = 1
    prune: bool = True
    fit: bool | None = None
    storage: str | None = None

    def __post_init__(self) -> None:
        check_whole("tune.trials", self.trials, 1)
        check_whole("tune.workers", self.workers, 1)
        _check_switch("tune.prune", self.prune)
        _check_switch("tune.fit", self.fit or False)


@dataclass(frozen=True)
class RunConfig:
    """One run's settings, checked. `values` is the same as plain YAML, which is how it is stored and sent."""

    values: dict[str, Any] = field(repr=False)
    names: dict[str, str | None]
    """The option chosen in each group."""
    data: Settings
    test_data: Settings | None
    stages: dict[str, Settings | None]
    """By the names of `STAGE_GROUPS`. None is the default for the recordings."""
    bundle: str | None
    predictions: str | None
    offline: bool
    protocol: Protocol
    recipe: Recipe
    metrics: Settings | None
    tolerance_s: float
    seeds: list[int] | None
    tracking: Tracking
    tune: Tune
    search: Settings | None
    methods: dict[str, list[str]] | None
    study: Settings | None
    columns: list[str] | None

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        """Raises FpcgError for a key or a value that has no place."""
        get = values.get
        recipe = Recipe(
            seed=values["seed"],
            fit=_typed("fit", Fit, values["fit"]),
            trainer=_mapping("trainer", values["trainer"]) or {},
            init_from=_text(get("init_from")),
            resume=_text(get("resume")),
            **{group: _mapping(group, get(group)) for group in settings.GROUPS},
        )
        return cls(
            values=values,
            names=values["names"],
            data=_mapping("data", values["data"]) or {},
            test_data=_mapping("test_data", get("test_data")),
            stages={group: _mapping(group, get(group)) for group in STAGE_GROUPS},
            bundle=_text(get("bundle")),
            predictions=_text(get("predictions")),
            offline=get("offline", False),
            protocol=_typed("protocol", Protocol, values["protocol"]),
            recipe=recipe,
            metrics=_mapping("metrics", get("metrics")),
            tolerance_s=values["tolerance_s"],
            seeds=get("seeds"),
            tracking=_typed("tracking", Tracking, values["tracking"]),
            tune=_typed("tune", Tune, values["tune"]),
            search=_mapping("search", get("search")),
            methods=get("methods"),
            study=_mapping("study", get("study")),
            columns=get("columns"),
        )

    def __post_init__(self) -> None:
        check_positive("tolerance_s", self.tolerance_s)
        _check_switch("offline", self.offline)
        seeds, methods = self.seeds, self.methods or {}
        if seeds is not None and not (
            isinstance(seeds, list) and seeds and all(type(s) is int for s in seeds)
        ):
            raise FpcgError(f"seeds must be a list of whole numbers, as in seeds=[0,1,2], not {seeds!r}.")
        if not (isinstance(methods, dict) and all(isinstance(own, list) for own in methods.values())):
            raise FpcgError("methods must map each label to a list of overrides, as in NLMS: [model=nlms].")
        if not isinstance(self.columns or [], list):
            raise FpcgError("columns must be a list of metrics, as in columns=[sdr,f1].")

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """A copy with dotted keys set."""
        alias = {"fit.lr": None} if "optimizer.lr" in values else {}
        return self.of(with_values(self.values, alias | dict(values)))

    @property
    def dataset_name(self) -> str:
        return (
            f"{self.names['data']} to {self.names['test_data']}"
            if self.test_data
            else str(self.names["data"])
        )


def _typed(group: str, kind: type[T], values: Any) -> T:
    known = {each.name for each in fields(kind)}  # type: ignore[arg-type]
    for key in sorted((_mapping(group, values) or {}).keys() - known - {"about"}):
        advice = f"Did you mean {key}={values[key]}?" if key in GROUPS else did_you_mean(key, known)
        raise FpcgError(f"There is no setting {group}.{key}. {advice}")
    try:
        return kind(**{key: value for key, value in (values or {}).items() if key in known})
    except TypeError as error:
        raise FpcgError(f"Bad {group} settings: {error}.") from error


def _mapping(group: str, value: Any) -> Settings | None:
    if not isinstance(value, dict | None):
        raise FpcgError(f"{group} must be a group of settings, not {value!r}. See 'fpcg run --list'.")
    return value


def _text(value: Any) -> str | None:
    return None if value is None else str(value)


def _check_switch(name: str, value: Any) -> None:
    if value not in (True, False):
        raise FpcgError(f"{name} must be true or false, not {value!r}.")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    known = sorted(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(known) or 'nothing'}."


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        is_nested = isinstance(value, Mapping) and value
        flat |= flatten(value, f"{prefix}{key}.") if is_nested else {f"{prefix}{key}": value}
    return flat


def with_values(config: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with dotted keys set. A number in a key indexes a list."""

    def put(node: Any, path: list[str], value: Any) -> Any:
        if not path:
            return value
        if isinstance(node, list):
            return [put(item, path[1:], value) if str(i) == path[0] else item for i, item in enumerate(node)]
        # A name in `before` or `after` stands for a config to start from.
        node = {"use": node} if isinstance(node, str) else node or {}
        return node | {path[0]: put(node.get(path[0]), path[1:], value)}

    for key, value in values.items():
        config = put(config, key.split("."), value)
    return config
