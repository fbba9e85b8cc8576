"""Refusing unknown and senseless settings before any data are loaded."""

import inspect
from collections.abc import Mapping
from typing import Any

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import HEADINGS, register_metric
from fpcg_ml.runs.config import COMPONENT_GROUPS, RunConfig, did_you_mean
from fpcg_ml.runs.quick_check import refuse_unheard_of
from fpcg_ml.tracking.user_code import users_errors
from fpcg_ml.training import components
from fpcg_ml.training.settings import Settings

_USUAL_TRAINER_KEYS = {"max_epochs", "max_steps", "accelerator", "devices"}
_PROTOCOL_KEYS = {"holdout": ("fold", "folds"), "loso": ("folds",), "test_only": ("fold", "folds")}
"""Those that a protocol has no use for."""
_FIT_KEYS = ("stages", "lr", "threshold", "stiffness", "lookahead_s")


def check_config(config: RunConfig, is_alone: bool = True) -> None:
    """In a sweep, a setting that this run has no use for may serve another."""
    _check_source(config, is_alone)
    for key in _PROTOCOL_KEYS.get(config.protocol.kind, ()):
        if config.values["protocol"].get(key) is not None:
            raise FpcgError(f"protocol={config.protocol.kind} has no {key}. Did you mean protocol=kfold?")
    for group, stage in config.stages.items():
        if stage and names_a_class(stage):
            check_stage(group, catalog.load_config(group, stage))
        elif misspelt := [key for key in stage or () if str(key).strip("_") == "target"]:
            raise FpcgError(f"The {group} config has the key {misspelt[0]}. A class is named by _target_.")
    for group, mapping in {"data": config.data, "test_data": config.test_data, "study": config.study}.items():
        if mapping:
            check_keys(group, mapping, own={"_target_", "about"})
    if config.recipe.trainer.keys() - _USUAL_TRAINER_KEYS:  # Lightning takes seconds to import
        check_keys("trainer", {"_target_": "lightning.Trainer", **config.recipe.trainer}, {"_target_"})
    for group in COMPONENT_GROUPS:
        _check_components(group, config.values.get(group))
    register_metrics(config)
    for name in map(str, config.columns or ()):
        if name not in HEADINGS:
            raise FpcgError(f"There is no metric {name!r} for columns. {did_you_mean(name, HEADINGS)}")


def _check_source(config: RunConfig, is_alone: bool) -> None:
    """A bundle or another tool's output is scored as it is."""
    if not (config.bundle or config.predictions):
        return
    what, fixed = ("predictions=", config.stages) if config.predictions else ("A bundle", ("sensor", "model"))
    recipe = config.recipe
    unused = [group for group in fixed if config.stages[group]]
    unused += ["bundle"] * bool(config.bundle and config.predictions)
    # Settings alone would be taken for those of the default stage, which would replace the bundle's.
    loose = {group: stage for group, stage in config.stages.items() if stage and not names_a_class(stage)}
    unused += [f"{group}.{key}" for group, stage in loose.items() for key in stage]
    unused += [key for key in ("init_from", "resume") if getattr(recipe, key)]
    if is_alone:
        unused += recipe.groups
        unused += [f"fit.{key}" for key in _FIT_KEYS if getattr(recipe.fit, key) is not None]
        unused += [f"trainer.{key}" for key in ("max_epochs", "max_steps") if recipe.trainer.get(key)]
    if unused:
        raise FpcgError(f"{what} is scored as it is, so {unused[0]} would have no effect. Leave it out.")


def _check_components(group: str, config: Settings | None) -> None:
    if group in ("optimizer", "scheduler") and "_target_" not in (config or {}):
        return  # settings for the task's own choice, which building it checks
    entries = components.entries(group, config)
    if group == "loss" and len(entries) > 1:
        raise FpcgError("A run has one loss. To combine several, add them up in a class of your own.")
    for place, entry in entries.items():
        check_keys(place, entry, entry.keys() - components.arguments_of(place, entry).keys())


def own_metrics(config: RunConfig) -> dict[str, Settings]:
    """The entries of `metrics`, by the name that each is logged under."""
    named = {}
    for place, entry in components.entries("metrics", config.metrics).items():
        given = entry.get("name") or (
            place.rpartition(".")[2] if "." in place else config.names.get("metrics")
        )
        named[str(given or entry["_target_"].rpartition(".")[2])] = entry
    return named


def register_metrics(config: RunConfig) -> dict[str, bool]:
    """Make the user's metrics known in this process. Gives whether lower is better, by name."""
    directions = {name: bool(entry.get("lower_is_better")) for name, entry in own_metrics(config).items()}
    for name, lower_is_better in directions.items():
        register_metric(name, lower_is_better)
    return directions


def names_a_class(stage: Settings | None) -> bool:
    return bool(stage and ("_target_" in stage or "use" in stage))


def check_stage(group: str, mapping: Settings) -> None:
    """Its keys, and that a `layer` exists and can train this stage."""
    own = catalog.reserved_keys(mapping) - (set() if group == "model" else {"before", "after"})
    check_keys(group, mapping, own)
    layer = mapping.get("layer")
    if not layer or layer in catalog.shipped_layers(group, mapping["_target_"]):
        return  # which spares the import of torch
    kind = catalog.import_target(str(layer))
    if not hasattr(kind, "from_stage") or not (mapping.get("task") or group == "model"):
        raise FpcgError(
            f"{group}.layer={layer} cannot train this stage: a layer needs from_stage, and but for a "
            f"canceller also a task. To train a plain module, name it in {group}._target_."
        )


def check_keys(group: str, mapping: Mapping[str, Any], own: Any = catalog.RESERVED_KEYS) -> None:
    """Refuse a key that the `_target_` does not take, and that is not one of the platform's `own`."""
    if "_target_" not in mapping:
        raise FpcgError(f"The {group} config names no class. Choose one with {group}=NAME.")
    refuse_unheard_of(group, str(mapping["_target_"]), mapping.keys() - own)
    with users_errors(f"{mapping['_target_']} cannot be imported"):
        target = catalog.import_target(str(mapping["_target_"]))
    known: set[str] = set()
    for owner in [each.__init__ for each in target.__mro__] if isinstance(target, type) else [target]:  # type: ignore[misc]
        try:
            parameters = inspect.signature(owner).parameters.values()
        except (ValueError, TypeError):  # a compiled function does not tell
            return
        known |= {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)} - {"self"}
        if all(p.kind != p.VAR_KEYWORD for p in parameters):
            break
    else:
        return
    for key in sorted(mapping.keys() - known - own):
        raise FpcgError(f"{target.__name__} has no setting {group}.{key}. {did_you_mean(key, known)}")
