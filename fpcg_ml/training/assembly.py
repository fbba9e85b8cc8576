"""From a composed config to checked settings, a data module and a pipeline."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import HEADINGS
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.runtime.pipeline import default_model
from fpcg_ml.training.cache import digest, local_cache, source_digest
from fpcg_ml.training.config import REPEAT_KEYS, STAGE_GROUPS, RunConfig, did_you_mean, flatten, with_values
from fpcg_ml.training.splits import Protocol

DataModule = Any
"""A `data_modules.base.RecordingDataModule`, which this package reaches only through a config."""

_NOT_PART_OF_THE_RESULT = ("tracking", "tune", "search", "methods", "seeds", "columns", "names")
_USUAL_TRAINER_KEYS = {"max_epochs", "accelerator", "devices"}
_LONGEST_LIST_PARAM = 50
_LOSSES = ("auto", "supervised", "truth_free")


def check_config(config: RunConfig) -> None:
    """Refuse unknown and senseless settings before any data are loaded."""
    for group in STAGE_GROUPS:
        if _names_a_class(config[group]):
            check_keys(group, catalog.load_config(group, config[group]))
    if config["study"]:
        check_keys("study", config["study"])
    flat = flatten(config)
    check_whole(flat, {"seed": 0, "trainer.max_epochs": 0, "fit.batch_size": 1})
    for key in ("tolerance_s", "fit.window_s", "fit.truncation_s", "fit.clip_norm", "fit.lr"):
        is_positive = isinstance(flat[key], int | float) and 0 < flat[key] < float("inf")
        if not is_positive and not (key == "fit.lr" and flat[key] is None):
            raise FpcgError(f"{key} must be a positive number, not {flat[key]!r}.")
    if flat["fit.loss"] not in _LOSSES:
        raise FpcgError(f"There is no fit.loss {flat['fit.loss']!r}. Choose one of: {', '.join(_LOSSES)}.")
    _build("protocol", Protocol, config["protocol"])
    if config["trainer"].keys() - _USUAL_TRAINER_KEYS:  # Lightning takes seconds to import
        check_keys("trainer", config["trainer"], catalog.import_target("lightning.Trainer"))
    if not isinstance(config["tracking"]["tags"], dict):
        raise FpcgError("tracking.tags must map names to values. Add one with tracking.tags.NAME=VALUE.")
    if not isinstance(config["columns"] or [], list):
        raise FpcgError("columns must be a list of metrics, as in columns=[sdr,f1].")
    for name in map(str, config["columns"] or ()):
        if name not in HEADINGS:
            raise FpcgError(f"There is no metric {name!r} for columns. {did_you_mean(name, HEADINGS)}")


def check_whole(values: Mapping[str, Any], least: Mapping[str, int]) -> None:
    for key, low in least.items():
        if type(values.get(key)) is not int or not low <= values[key] < 2**32:
            raise FpcgError(f"{key} must be a whole number of at least {low}, not {values.get(key)!r}.")


def check_keys(group: str, mapping: Mapping[str, Any], target: Any = None) -> None:
    """Refuse a key that the class or function does not take."""
    if target is None and "_target_" not in mapping:
        raise FpcgError(f"The {group} config names no class. Choose one with {group}=NAME.")
    target = target or catalog.import_target(str(mapping["_target_"]))
    known: set[str] = set()
    for owner in [each.__init__ for each in target.__mro__] if isinstance(target, type) else [target]:  # type: ignore[misc]
        parameters = inspect.signature(owner).parameters.values()
        known |= {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)} - {"self"}
        if all(p.kind != p.VAR_KEYWORD for p in parameters):
            break
    else:
        return
    for key in sorted(mapping.keys() - known - catalog.RESERVED_KEYS):
        raise FpcgError(f"{target.__name__} has no setting {group}.{key}. {did_you_mean(key, known)}")


def _names_a_class(stage: Mapping[str, Any] | None) -> bool:
    return bool(stage and ("_target_" in stage or "use" in stage))


def _build(group: str, target: Any, arguments: Mapping[str, Any]) -> Any:
    try:
        return target(**{key: value for key, value in arguments.items() if key not in catalog.RESERVED_KEYS})
    except TypeError as error:
        raise FpcgError(f"Bad {group} settings: {error}.") from error


_loaded: dict[str, DataModule] = {}


def load_data(config: RunConfig) -> DataModule:
    """The data module, with its recordings. A sweep's next job gets the same one, until `forget_data`."""
    key = digest(config["data"], config["test_data"])
    if key not in _loaded:
        forget_data()
        cache_dir = local_cache() if config["tracking"]["cache"] else None
        test_data = config["test_data"] and _data_module("test_data", config["test_data"], cache_dir)
        _loaded[key] = _data_module("data", config["data"], cache_dir)
        _loaded[key].test_data = test_data
    data = _loaded[key]
    data.protocol = Protocol(**config["protocol"])
    data.batch_size, data.window_s = config["fit"]["batch_size"], config["fit"]["window_s"]
    return data


def forget_data() -> None:
    _loaded.clear()


def _data_module(group: str, mapping: Mapping[str, Any], cache_dir: Path | None) -> DataModule:
    check_keys(group, mapping)
    target = catalog.import_target(mapping["_target_"])
    if not hasattr(target, "source_files"):
        raise FpcgError(f"{target.__name__} must be a subclass of data_modules.base.RecordingDataModule.")
    _check_numbers(group, target, mapping)
    module = _build(group, target, mapping)
    module.cache_dir = cache_dir
    module.recordings  # noqa: B018 - load now, so that a failed module is not kept
    return module


def _check_numbers(group: str, target: Any, mapping: Mapping[str, Any]) -> None:
    """Refuse text for a setting whose default is a number: it would fail deep inside a generator."""
    for key, parameter in inspect.signature(target).parameters.items():
        value = mapping.get(key)
        values = value if isinstance(value, list) else [value]
        if type(parameter.default) in (int, float) and any(isinstance(v, str | dict | list) for v in values):
            raise FpcgError(f"{group}.{key} must be a number, not {value!r}.")


def data_fingerprint(data: DataModule) -> str:
    return digest(data.fingerprint, data.test_data.fingerprint) if data.test_data else data.fingerprint


def plainest_layout(recordings: Sequence[Recording]) -> Layout:
    """The layout with the least to offer: a method that suits it suits the others."""
    if len(sensors := sorted({recording.layout.sensor for recording in recordings})) > 1:
        raise FpcgError(f"One run takes one kind of sensor, and these data have {' and '.join(sensors)}.")
    return min(
        (r.layout for r in recordings), key=lambda layout: (len(layout.thoracic), len(layout.abdominal))
    )


def resolve_stages(config: RunConfig, data: DataModule) -> RunConfig:
    """The config with every stage written out in full, the defaults for these recordings included."""
    layout = plainest_layout([*data.recordings, *(data.test_data.recordings if data.test_data else ())])
    defaults = {
        "sensor": layout.sensor,
        "model": default_model(layout),
        "detector": catalog.load_config("sensor", layout.sensor)["about"]["detector"],
        "rate": "interval",
    }
    resolved = config | {"names": dict(config["names"])}
    for group, default in defaults.items():
        own = config[group] or {}
        resolved[group] = _in_full(group, own if _names_a_class(own) else {"use": default} | own)
        class_name = str(own.get("_target_", "")).rpartition(".")[2]
        resolved["names"][group] = config["names"][group] or own.get("use") or class_name or default
    return resolved


def _in_full(group: str, config: catalog.Config) -> dict[str, Any]:
    mapping = catalog.load_config(group, config)
    check_keys(group, mapping)
    target = catalog.import_target(mapping["_target_"])
    for field in dataclasses.fields(target) if dataclasses.is_dataclass(target) else ():
        if field.init and isinstance(field.default, int | float | str | tuple):
            mapping.setdefault(
                field.name, list(field.default) if isinstance(field.default, tuple) else field.default
            )
    sides = [side for side in ("before", "after") if mapping.get(side)]
    return mapping | {side: [_in_full(group, entry) for entry in mapping[side]] for side in sides}


def result_key(config: RunConfig) -> str:
    """Equal for configs that give equal results on equal data: it covers the code and weights files too."""
    settings = {key: value for key, value in config.items() if key not in _NOT_PART_OF_THE_RESULT}
    files = []
    for key, value in sorted(flatten(settings).items()):
        if key.endswith("._file_"):
            files += [catalog.WEIGHTS_DIR / value, Path(value)]
        elif key.endswith(("._target_", ".layer")) and value and not value.startswith("fpcg_ml."):
            files.append(Path(inspect.getfile(catalog.import_target(value))))
    weights = sorted(catalog.WEIGHTS_DIR.glob("*"))
    return digest(settings, files, source_digest(), [(path.name, path.stat().st_size) for path in weights])


def settings_key(config: RunConfig) -> str:
    """Equal for resolved configs that differ in seed or fold alone."""
    repeats = dict.fromkeys((*REPEAT_KEYS, "resume"))
    return digest({k: v for k, v in with_values(config, repeats).items() if k not in _NOT_PART_OF_THE_RESULT})


def flat_params(config: RunConfig) -> dict[str, Any]:
    """The short parameters of a run, such as `model` and `model.mu`. config.yaml holds the rest."""
    groups = (
        ["study"] if config["study"] else ["data", "test_data", *STAGE_GROUPS, "protocol", "trainer", "fit"]
    )
    params = {"seed": config["seed"]} | ({} if config["study"] else {"tolerance_s": config["tolerance_s"]})
    for group in groups:
        settings = {k: v for k, v in (config[group] or {}).items() if k not in catalog.RESERVED_KEYS}
        params |= {group: config["names"].get(group)} | flatten(settings, f"{group}.")
    for side in () if config["study"] else {"before", "after"} & config["model"].keys():
        classes = (stage["_target_"].rpartition(".")[2] for stage in config["model"][side] or ())
        params[f"model.{side}"] = "+".join(classes) or "none"
    too_long = {k for k, v in params.items() if isinstance(v, list) and len(str(v)) > _LONGEST_LIST_PARAM}
    return {key: value for key, value in params.items() if value is not None and key not in too_long}
