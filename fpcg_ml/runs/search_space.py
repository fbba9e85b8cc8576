"""What a search varies, what it optimises, and the config that it leaves."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import optuna
import yaml
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import is_lower_better
from fpcg_ml.recording import Recording
from fpcg_ml.runs.compose import Composer, read_yaml
from fpcg_ml.runs.config import COMPONENT_GROUPS, STAGE_GROUPS, RunConfig, flatten, with_values
from fpcg_ml.training.settings import SLOTS

Space = dict[str, dict[str, Any]]
"""Override key to `{low, high, log, int}` or `{choices}`."""

_SEARCHABLE = (*STAGE_GROUPS, "fit", "trainer", "optimizer", "scheduler", "loss", "augment", "callbacks")
_SAVED_GROUPS = ("data", "test_data", *STAGE_GROUPS, "protocol", "trainer", *COMPONENT_GROUPS)


def find_space(
    composer: Composer, config: RunConfig, default_model: str, networks: Sequence[str] = ()
) -> Space:
    """The space of `search=NAME`, or else those of the methods that the command line names.

    `networks` are the slots with a plain module. One that has no space gets conf/search/network.yaml.
    """
    space = _space_of(composer, config.search or {})
    if not space:
        named = {slot: name for slot in SLOTS if (name := config.names[slot])}
        names, searched = list(named.values()), set()
        for slot, name in (named or {"model": default_model}).items():
            if path := composer.find("search", composer.main_link(name) if "+" in name else name):
                space |= _space_of(composer, read_yaml(path))
                searched.add(slot)
        if set(networks) - searched:
            space = _space_of(composer, {"use": "network"}) | space
        if not space:
            name = (names or [default_model])[-1]
            raise FpcgError(
                f"{name} has no search space. Write conf/search/{name}.yaml, or give search=FILE.yaml."
            )
    for key, bounds in space.items():
        if key.partition(".")[0] not in _SEARCHABLE or "." not in key:
            raise FpcgError(f"{key} cannot be searched: only settings under {', '.join(_SEARCHABLE)} can.")
        distribution(key, bounds)
    return space


def _space_of(composer: Composer, search: Mapping[str, Any], seen: tuple[str, ...] = ()) -> Space:
    """`use` names a search config to start from."""
    own, name = search.get("space") or {}, search.get("use")
    if not isinstance(own, dict):
        raise FpcgError("A search's space must map settings to ranges, as in model.mu: {low: 0.1, high: 1}.")
    if name is None:
        return dict(own)
    # A user's space may start from the shipped one whose name it has.
    path = catalog.CONF_DIR / "search" / f"{name}.yaml" if name in seen else composer.find("search", name)
    if seen.count(name) > 1 or not (path and path.is_file()):
        raise FpcgError(f"A search config uses {name!r}, which does not exist or uses it in turn.")
    return _space_of(composer, read_yaml(path), (*seen, name)) | own


def distribution(key: str, bounds: Mapping[str, Any]) -> BaseDistribution:
    """Choices are stored as text, since Optuna's storage holds no lists."""
    try:
        if bounds.keys() == {"choices"} and isinstance(bounds["choices"], list):
            return CategoricalDistribution([_as_text(choice) for choice in bounds["choices"]])
        if bounds.keys() <= {"low", "high", "log", "int"}:
            low, high, log = float(bounds["low"]), float(bounds["high"]), bool(bounds.get("log"))
            return (
                IntDistribution(int(low), int(high), log)
                if bounds.get("int")
                else FloatDistribution(low, high, log)
            )
        raise ValueError("unknown keys")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise FpcgError(
            f"Bad range for {key} ({error}). Give {{low, high, log, int}} or {{choices}}."
        ) from error


def _as_text(value: Any) -> str:
    return yaml.safe_dump([value], default_flow_style=True, width=float("inf")).strip()[1:-1]


def suggest(trial: optuna.Trial, space: Space) -> dict[str, Any]:
    """The trial's settings; the same ones again if it was begun before."""
    for key, bounds in space.items():
        drawn_from = distribution(key, bounds)
        if isinstance(drawn_from, CategoricalDistribution):
            trial.suggest_categorical(key, drawn_from.choices)
        elif isinstance(drawn_from, IntDistribution):
            trial.suggest_int(key, drawn_from.low, drawn_from.high, log=drawn_from.log)
        elif isinstance(drawn_from, FloatDistribution):
            trial.suggest_float(key, drawn_from.low, drawn_from.high, log=drawn_from.log)
    return settings_of(trial.params, space)


def settings_of(params: Mapping[str, Any], space: Space) -> dict[str, Any]:
    """Config values from Optuna's. Four digits keep them readable, and are what the trial runs with."""
    return {
        key: yaml.safe_load(value)
        if "choices" in space[key]
        else value
        if isinstance(value, int)
        else float(f"{value:.4g}")
        for key, value in params.items()
    }


def starting_point(config: Mapping[str, Any], space: Space) -> dict[str, Any]:
    """The config's own values that lie in the space, so that a search cannot end below them."""
    flat, point = flatten(config), {}
    for key in space.keys() & flat.keys():
        bounds = space[key]
        with suppress(TypeError, ValueError):
            if "choices" in bounds:
                point[key] = _as_text(bounds["choices"][bounds["choices"].index(flat[key])])
            elif float(bounds["low"]) <= flat[key] <= float(bounds["high"]):
                point[key] = flat[key]
    return point


def choose_objectives(asked: Any, groups: set[str], validation: Sequence[Recording]) -> list[str]:
    """Validation metrics: those asked for, or the most telling that the truth allows for these groups."""
    if asked:
        objectives = [
            str(name).removeprefix("val/") for name in (asked if isinstance(asked, list) else [asked])
        ]
        if any(name.startswith("test/") for name in objectives):
            raise FpcgError("A search optimises validation metrics only. The test set scores its winner.")
        for name in objectives:
            is_lower_better(name)
        return objectives
    truths = [recording.truth for recording in validation]
    if not groups & {"detector", "rate"} and any(truth.fetal is not None for truth in truths):
        is_ecg = validation[0].layout.sensor == "ecg"
        return ["snr_out" if is_ecg else "sdr"]  # the band of sdr is that of heart sounds
    has_beats = any(truth.beats_s is not None and len(truth.beats_s) for truth in truths)
    if has_beats and "rate" not in groups:
        return ["f1"]
    if has_beats or any(truth.ctg is not None for truth in truths):
        return ["fhr_mae", "coverage"]  # the error alone would favour showing almost nothing
    raise FpcgError("The validation recordings have no truth to search by. Add beat labels or a CTG trace.")


def experiment_file(composer: Composer, config: RunConfig) -> str:
    """An experiment config that composes to `config`: its choices, and the values that differ from them."""
    folders = {group: "data" if group == "test_data" else group for group in _SAVED_GROUPS}
    named = {group: name for group in _SAVED_GROUPS if (name := config.names.get(group))}
    choices = {group: name for group, name in named.items() if composer.find(folders[group], name)}
    baseline = flatten(composer.compose([f"{group}={name}" for group, name in choices.items()]).values)
    keys = (*_SAVED_GROUPS, "seed", "tolerance_s", "fit", "init_from", "offline")
    saved = {key: config.values[key] for key in keys if config.values.get(key) is not None}
    changed = {
        key: value for key, value in flatten(saved).items() if key not in baseline or baseline[key] != value
    }
    defaults = [
        {f"override /{'data@test_data' if group == 'test_data' else group}": name}
        for group, name in choices.items()
    ]
    body = {"defaults": defaults} | with_values({}, changed)
    return "# @package _global_\n" + yaml.safe_dump(body, sort_keys=False, allow_unicode=True)
