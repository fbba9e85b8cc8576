"""Filling in what a config leaves to the data or the store: default stages, and the run to start from."""

import dataclasses
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import SENSORS
from fpcg_ml.runs.checks import check_stage, names_a_class
from fpcg_ml.runs.compose import read_yaml
from fpcg_ml.runs.config import STAGE_GROUPS, RunConfig
from fpcg_ml.runs.data import load_data
from fpcg_ml.runtime.pipeline import default_model
from fpcg_ml.tracking.store import Store
from fpcg_ml.training.data import DataSource, plainest_layout
from fpcg_ml.training.settings import SLOTS
from fpcg_ml.training.slots import Slots

SENSOR_TAG = "fpcg.sensor"
_OF_ONE_RIG = ("demodulated", "calibration", "follow_drift")


def resolve_stages(config: RunConfig, data: DataSource) -> RunConfig:
    """The config with every stage written out in full, the defaults for these recordings included."""
    layout = plainest_layout([*data.recordings, *(data.test_data.recordings if data.test_data else ())])
    defaults = {
        "sensor": layout.sensor,
        "model": default_model(layout),
        "detector": catalog.load_config("sensor", layout.sensor)["about"]["detector"],
        "rate": "interval",
    }
    values: dict[str, Any] = {"chosen": config.values.get("chosen", [g for g in SLOTS if config.stages[g]])}
    if given := config.bundle or config.predictions:
        values["names.model"] = Path(given).name if config.bundle else Path(given).resolve().name
        defaults = {group: name for group, name in defaults.items() if config.stages[group]}
    for group, default in defaults.items():
        own = dict(config.stages[group] or {})
        values[group] = _in_full(group, own if names_a_class(own) else {"use": default} | own)
        class_name = str(own.get("_target_", "")).rpartition(".")[2]
        values[f"names.{group}"] = config.names[group] or own.get("use") or class_name or default
    return config.with_values(values)


def slots_of(resolved: RunConfig) -> Slots:
    configs = {group: resolved.stages[group] or {} for group in STAGE_GROUPS}
    names = {group: str(resolved.names[group]) for group in STAGE_GROUPS}
    return Slots(configs, names, frozenset(resolved.values["chosen"]))


def _in_full(group: str, config: catalog.Config) -> dict[str, Any]:
    mapping = catalog.load_config(group, config)
    check_stage(group, mapping)
    target = catalog.import_target(mapping["_target_"])
    for field in dataclasses.fields(target) if dataclasses.is_dataclass(target) else ():
        if field.init and isinstance(field.default, int | float | str | tuple):
            mapping.setdefault(
                field.name, list(field.default) if isinstance(field.default, tuple) else field.default
            )
    sides = [side for side in ("before", "after") if mapping.get(side)]
    return mapping | {side: [_in_full(group, entry) for entry in mapping[side]] for side in sides}


def stored_config(store: Store, reference: str) -> tuple[str, dict[str, Any]]:
    """The id and the resolved config of a single run."""
    run = store.resolve_run(reference)
    if store.children(run.info.run_id):
        raise FpcgError(f"{run.info.run_name} is a group of runs. Name one of its children, or `best`.")
    with tempfile.TemporaryDirectory() as folder:
        return run.info.run_id, read_yaml(store.download(run.info.run_id, "config.yaml", folder))


def resolve_start(config: RunConfig, store: Store) -> RunConfig:
    """With `init_from` as a run's id, and the defaults that it gives, or that a run in `resume` does."""
    source, resume = config.recipe.init_from, config.recipe.resume
    if source in (None, "shipped", "scratch") or Path(str(source)).is_file():
        return config if source or not resume else _resumed(config, store, resume)
    if str(source).endswith((".safetensors", ".ckpt", ".fpcg", ".pt")):
        raise FpcgError(f"There is no file {source}. init_from takes a run, shipped, or a safetensors file.")
    run_id, earlier = stored_config(store, str(source))
    run = store.find_run(run_id).data
    # The run chose its threshold on validation recordings. With none, this one cannot choose again.
    if config.protocol.kind == "test_only" or not config.protocol.val_fraction:
        earlier["fit"]["threshold"] = run.metrics.get("trained/threshold")
    trained = run.tags.get("fpcg.modules", "model").split()
    return _inherited(config, earlier, run.tags, trained).with_values({"init_from": run_id})


def _resumed(config: RunConfig, store: Store, resume: str) -> RunConfig:
    """`latest`, a file and a sweep leave the stages to the command line."""
    if resume == "latest" or resume.endswith(".ckpt") or Path(resume).is_file():
        return config
    try:
        run_id, earlier = stored_config(store, resume)
    except FpcgError:  # also of a run that was killed before it could keep its config
        return config
    return _inherited(config, earlier, store.find_run(run_id).data.tags, earlier.get("chosen", ["model"]))


def _inherited(
    config: RunConfig, earlier: dict[str, Any], tags: Mapping[str, str], trained: Sequence[str]
) -> RunConfig:
    """What the `earlier` run's weights were made for fills in what `config` leaves open."""
    if not earlier["sensor"]:  # it scored a bundle, or another tool's output
        return config
    given = [
        slot
        for slot in SLOTS
        if slot in (*trained, *earlier.get("chosen", ()), *earlier.get("inherited", ()))
    ]
    taken = [slot for slot in given if not names_a_class(config.stages[slot])]
    chosen = [slot for slot in SLOTS if config.stages[slot] or (slot in taken and slot in trained)]
    values: dict[str, Any] = {"chosen": chosen, "inherited": taken}
    for slot in taken:
        values[slot] = earlier[slot] | dict(config.stages[slot] or {})
        values[f"names.{slot}"] = earlier["names"][slot]
    targets = {group: (config.stages[group] or {}).get("_target_") for group in STAGE_GROUPS}
    replaced = {
        group for group, target in targets.items() if target not in (None, earlier[group]["_target_"])
    }
    kept = set(trained) - replaced
    # Other stages before a network may leave it less time to look ahead.
    keys = ["window_s", *["lookahead_s"] * bool(kept and not replaced & {"sensor", "model"})]
    keys += ["stiffness", "threshold"] * ("detector" in kept)
    values |= {f"fit.{k}": earlier["fit"].get(k) for k in keys if getattr(config.recipe.fit, k) is None}
    return config.with_values(values | _inherited_sensor(config, earlier, tags.get(SENSOR_TAG)))


def _inherited_sensor(config: RunConfig, earlier: dict[str, Any], kind: str | None) -> dict[str, Any]:
    """Another `kind` of sensor gets its own front end, and other data get no calibration of these."""
    own, sensor, name = dict(config.stages["sensor"] or {}), earlier["sensor"], earlier["names"]["sensor"]
    kind, is_same_data = kind or name, earlier["data"] == config.data
    if names_a_class(own) or (kind in SENSORS and sensor == _in_full("sensor", kind)):
        return {}
    if not is_same_data and load_data(config).recordings[0].layout.sensor != kind:
        return {}
    general = {key: value for key, value in sensor.items() if is_same_data or key not in _OF_ONE_RIG}
    return {"sensor": general | own, "names.sensor": name}
