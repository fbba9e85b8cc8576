"""Stages from their YAML configs, without Hydra or torch.

A config is the name of a file in a `conf/` group, or a mapping. In a mapping, `_target_` names the class and
the other keys are its fields, but for these:

- `use`: the name of a config to start from.
- `before`, `after`: extractor configs that run around this one.
- `layer`: the torch module that trains this stage. Beside it, `task` may name its `Task`, and
  `torch_weights` a file of its weights.
- `about`: notes for people and tools (`citation`, `sensors`, `needs`, a sensor's default methods).

A field written `{_file_: NAME}` takes the content of a shipped weights file, or of a path. A field with
a `_target_` of its own is built first.
"""

import importlib
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import yaml

from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import Extractor, Stage

_PACKAGE_DIR = Path(__file__).parent
CONF_DIR = _PACKAGE_DIR / "_conf" if (_PACKAGE_DIR / "_conf").is_dir() else _PACKAGE_DIR.parent / "conf"
WEIGHTS_DIR = _PACKAGE_DIR / "weights"
RESERVED_KEYS = frozenset({"_target_", "use", "before", "after", "layer", "about"})
_STAGE_GROUPS = ("sensor", "model", "detector", "rate")

Config = str | Mapping[str, Any]
StageT = TypeVar("StageT", bound=Stage)
_FASTEST_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def reserved_keys(mapping: Mapping[str, Any]) -> frozenset[str]:
    """The keys of a config that are no arguments of its class."""
    return RESERVED_KEYS | {"task", "torch_weights"} if "layer" in mapping else RESERVED_KEYS


def config_names(group: str) -> list[str]:
    """The shipped configs of a group, such as `model`."""
    return sorted(path.stem for path in (CONF_DIR / group).glob("*.yaml"))


def load_config(group: str, config: Config) -> dict[str, Any]:
    """The mapping that a config stands for, with `use` resolved."""
    if isinstance(config, str):
        names = config_names(group)
        if config not in names:
            raise FpcgError(f"There is no {group} named {config!r}. Choose one of: {', '.join(names)}.")
        text = (CONF_DIR / group / f"{config}.yaml").read_text(encoding="utf-8")
        config = dict(yaml.load(text, _FASTEST_SAFE_LOADER))
    own = {key: value for key, value in config.items() if key != "use"}
    return load_config(group, config["use"]) | own if "use" in config else own


def import_target(target: str) -> Any:
    """The object behind a dotted name from the user's own config. Never call it on a data file's text."""
    module, _, name = target.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise FpcgError(f"Cannot import {target} ({error}). Check the name and PYTHONPATH.") from error


def instantiate(group: str, config: Config) -> Any:
    """The object that a config names, without its `before` and `after`."""
    mapping = load_config(group, config)
    if "_target_" not in mapping:
        raise FpcgError(f"This {group} config names no class. Give it a _target_ or a use key.")
    target = import_target(mapping["_target_"])
    fields = {key: _field_value(value) for key, value in mapping.items() if key not in reserved_keys(mapping)}
    try:
        return target(**fields)
    except TypeError as error:
        raise FpcgError(f"Bad settings for {mapping['_target_']}: {error}.") from error


def build_stage(group: str, config: Config | Stage, kind: type[StageT]) -> StageT:
    """One stage, checked to be a `kind`."""
    if not isinstance(config, Stage) and load_config(group, config).get("about", {}).get("untrained"):
        raise FpcgError(
            f"This {group} is a network with no weights. Train it with 'fpcg run {group}=NAME', and use the "
            "bundle that 'fpcg export' writes."
        )
    stage = config if isinstance(config, Stage) else instantiate(group, config)
    if not isinstance(stage, kind):
        raise FpcgError(f"A {group} must be a {kind.__name__}, and {type(stage).__name__} is not.")
    return stage


def build_extractors(config: Config | Stage) -> tuple[Extractor, ...]:
    """A model with the stages before and after it. `rls+svr` chains two named models."""
    if isinstance(config, str) and "+" in config:
        return tuple(stage for name in config.split("+") for stage in build_extractors(name))
    before, after = build_neighbours({} if isinstance(config, Stage) else load_config("model", config))
    return (*before, build_stage("model", config, Extractor), *after)


def build_neighbours(mapping: Mapping[str, Any]) -> tuple[list[Extractor], list[Extractor]]:
    """The stages that a model's config puts before it, and after it."""
    before, after = (
        [stage for entry in mapping.get(side) or () for stage in build_extractors(entry)]
        for side in ("before", "after")
    )
    return before, after


def shipped_stage_class(name: str) -> type[Stage] | None:
    """The stage class of that name among the shipped configs. Safe for names that a file supplies."""
    target = _shipped_targets().get(name)
    return import_target(target) if target else None


@cache
def shipped_layers(group: str, target: str) -> set[str]:
    """The layers that the shipped configs train this stage class with."""
    texts = (path.read_text(encoding="utf-8") for path in (CONF_DIR / group).glob("*.yaml"))
    own = (text for text in texts if f"_target_: {target}\n" in text)
    return {layer for text in own for layer in re.findall(r"^layer: (\S+)", text, re.M)}


@cache
def _shipped_targets() -> dict[str, str]:
    texts = (p.read_text(encoding="utf-8") for g in _STAGE_GROUPS for p in (CONF_DIR / g).glob("*.yaml"))
    targets = (
        target for text in texts for target in re.findall(r"_target_: (fpcg_ml\.(?!models)[\w.]+)", text)
    )
    return {target.rpartition(".")[2]: target for target in targets}


def _field_value(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_field_value(item) for item in value)
    if isinstance(value, Mapping) and "_target_" in value:
        return instantiate("model", value)
    if isinstance(value, Mapping) and "_file_" in value:
        return weights_path(value["_file_"]).read_bytes()
    return value


def weights_path(name: str) -> Path:
    """The shipped weights file of that name, or else that path."""
    path = WEIGHTS_DIR / name if (WEIGHTS_DIR / name).is_file() else Path(name)
    if not path.is_file():
        raise FpcgError(f"The weights file {name} does not exist. Check the path in the config.")
    return path
