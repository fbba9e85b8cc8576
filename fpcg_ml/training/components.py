"""The entries of the open config groups, such as `optimizer`, `augment` and `metrics`, as objects."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.training.settings import Settings

OWN_KEYS = {"scheduler": {"interval"}, "metrics": {"name", "lower_is_better"}}
"""Keys that the platform reads itself, and does not pass to the `_target_`."""


def entries(group: str, config: Settings | None) -> dict[str, Settings]:
    """A group's entries by their dotted place. It holds one `_target_` with arguments, or several by name."""
    if not config:
        return {}
    if not isinstance(config, Mapping):
        raise FpcgError(f"{group} must be a config with a _target_, not {config!r}. See 'fpcg run --list'.")
    if "_target_" in config:
        return {group: config} if config["_target_"] else _without_settings(group, config)
    found: dict[str, Settings] = {}
    for name, entry in config.items():
        if not isinstance(entry, Mapping | None):
            top = group.partition(".")[0]
            raise FpcgError(f"{group}.{name} belongs to no _target_. Choose one with {top}=NAME.")
        found |= entries(f"{group}.{name}", entry)
    return found


def _without_settings(group: str, config: Settings) -> dict[str, Settings]:
    for key in config.keys() - {"_target_", "about"}:
        raise FpcgError(f"{group}=none has no setting {group}.{key}.")
    return {}


def arguments_of(place: str, entry: Settings) -> dict[str, Any]:
    own = OWN_KEYS.get(place.partition(".")[0], set()) | {"_target_", "_partial_", "about"}
    return {key: value for key, value in entry.items() if key not in own}


def parameters_of(entry: Settings) -> set[str]:
    return set(inspect.signature(catalog.import_target(entry["_target_"])).parameters)


def build(place: str, entry: Settings, *first: Any, **offered: Any) -> Any:
    """The entry's object. It gets those of `offered` that it takes and that its config leaves open.

    A function with no `first` argument is not called, but returned with its settings bound.
    """
    import hydra

    target = catalog.import_target(entry["_target_"])
    try:
        given = hydra.utils.instantiate(arguments_of(place, entry), _convert_="all")
        taken = {key: value for key, value in offered.items() if key in parameters_of(entry)}
        arguments = given | {key: value for key, value in taken.items() if given.get(key) is None}
        if place == "loss" and entry["_target_"].startswith("torch."):
            arguments = _with_tensors(arguments)
        if first or (isinstance(target, type) and not entry.get("_partial_")):
            return target(*first, **arguments)
        return partial(target, **arguments)
    except FpcgError:
        raise
    except Exception as error:
        raise FpcgError(f"Bad {place} settings: {' '.join(str(error).split())[:300]}") from error


def _with_tensors(arguments: dict[str, Any]) -> dict[str, Any]:
    """Torch's losses take their weights as tensors, which YAML cannot write."""
    import torch

    plain = [key for key in ("weight", "pos_weight") if isinstance(arguments.get(key), int | float | list)]
    return arguments | {key: torch.tensor(arguments[key], dtype=torch.float32) for key in plain}


def build_all(group: str, config: Settings | None, **offered: Any) -> list[Any]:
    return [build(place, entry, **offered) for place, entry in entries(group, config).items()]
