"""What makes two runs the same: the keys of their results and settings, and their short parameters."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.runs.config import COMPONENT_GROUPS, REPEAT_KEYS, STAGE_GROUPS, RunConfig, flatten, with_values
from fpcg_ml.tracking.cache import digest, source_digest
from fpcg_ml.tracking.user_code import code_of

OWN_CODE_TAG = "fpcg.own_code"
_NOT_PART_OF_THE_RESULT = (
    "tracking",
    "tune",
    "search",
    "methods",
    "seeds",
    "columns",
    "names",
    "logger",
    "inherited",
)
_AFTER_THE_MODEL = ("detector", "rate", "tolerance_s", "metrics", "chosen")
_OF_THE_METHOD = (*STAGE_GROUPS, "optimizer", "scheduler", "loss", "augment", "callbacks", "init_from")
_LONGEST_LIST_PARAM = 50


def result_key(config: RunConfig, without: tuple[str, ...] = ()) -> str:
    """Equal for configs that give equal results on equal data: it covers code and weights files too."""
    settings = {k: v for k, v in config.values.items() if k not in (*_NOT_PART_OF_THE_RESULT, *without)}
    shipped = sorted(path for path in catalog.WEIGHTS_DIR.glob("*"))
    defaults = sorted(catalog.CONF_DIR.rglob("*.yaml"))
    return digest(
        settings, list(_files(settings)), _given_content(config), source_digest(), _once(*shipped, *defaults)
    )


def model_key(config: RunConfig) -> str:
    """Equal for configs whose stages before the detector give equal results."""
    return result_key(config, _AFTER_THE_MODEL)


@cache
def _once(*paths: Path) -> str:
    return digest(paths)


def own_targets(config: RunConfig) -> list[str]:
    """The dotted names of the user's classes and functions."""
    return [text for key, text in _texts(config.values) if _is_own_target(key, text)]


def method_code(config: RunConfig) -> str | None:
    """A hash of the user's code and files that the method is made of, if there are any."""
    parts = list(_files({key: config.values.get(key) for key in _OF_THE_METHOD}, _version_of))
    return digest(parts) if parts else None


def _version_of(target: Any) -> Sequence[Any]:
    """A notebook's class has no file, and is another version each time that its cell is run."""
    return [each if isinstance(each, Path) else (os.getpid(), id(target)) for each in code_of(target)]


def _files(settings: Mapping[str, Any], code: Callable[[Any], Sequence[Any]] = code_of) -> Iterator[Any]:
    """The user's code that the settings name, and any file that they do."""
    for key, text in _texts(settings):
        if _is_own_target(key, text):
            with suppress(FpcgError):  # a user's own argument of that name
                yield from code(catalog.import_target(text))
        elif os.path.isfile(text):  # noqa: PTH113 - takes text of any length
            yield Path(text)


def _texts(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for name, item in sorted(value.items(), key=str):
            yield from () if name == "about" else _texts(item, str(name))
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item, key)
    elif isinstance(value, str):
        yield key, value


def _is_own_target(key: str, text: str) -> bool:
    is_ours = text.startswith(("fpcg_ml.", "data_modules.", "torch.", "lightning."))
    return key in ("_target_", "layer", "task") and not is_ours


def _given_content(config: RunConfig) -> Any:
    if config.predictions:
        from fpcg_ml.runs.predictions import predictions_digest

        return predictions_digest(config.predictions)
    return config.bundle and Path(config.bundle)


def settings_key(config: RunConfig) -> str:
    """Equal for resolved configs that differ in seed or fold alone."""
    values = with_values(config.values, dict.fromkeys((*REPEAT_KEYS, "resume", "chosen")))
    return digest(
        {k: v for k, v in values.items() if k not in _NOT_PART_OF_THE_RESULT}, _given_content(config)
    )


def _class_name(group: str, mapping: Mapping[str, Any]) -> str | None:
    """Of a part of the training that the command line gives by its `_target_` alone."""
    target = mapping.get("_target_")
    return str(target).rpartition(".")[2] if target and group in COMPONENT_GROUPS else None


def flat_params(config: RunConfig) -> dict[str, Any]:
    """The short parameters of a run, such as `model` and `model.mu`. config.yaml holds the rest."""
    values = config.values
    groups = ("data", "test_data", *STAGE_GROUPS, "protocol", "trainer", "fit", *COMPONENT_GROUPS)
    single = ("seed",) if config.study else ("seed", "tolerance_s", "init_from", "bundle", "predictions")
    params = {key: values.get(key) for key in single} | {"offline": config.offline or None}
    for group in ("study",) if config.study else groups:
        own = values.get(group) or {}
        settings = {k: v for k, v in own.items() if k not in catalog.reserved_keys(own)}
        params |= {group: config.names.get(group) or _class_name(group, own)} | flatten(settings, f"{group}.")
    for side in () if config.study else {"before", "after"} & (model := config.stages["model"] or {}).keys():
        classes = (stage["_target_"].rpartition(".")[2] for stage in model[side] or ())
        params[f"model.{side}"] = "+".join(classes) or "none"
    too_long = {k for k, v in params.items() if isinstance(v, list) and len(str(v)) > _LONGEST_LIST_PARAM}
    kept = (key for key, value in params.items() if value is not None and ".about." not in key)
    return {key: params[key] for key in kept if key not in too_long}
