"""A run's data module."""

import inspect
import json
from functools import lru_cache
from pathlib import Path
from typing import Any

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.runs.config import RunConfig
from fpcg_ml.tracking.cache import digest, local_cache
from fpcg_ml.training.data import DataSource
from fpcg_ml.training.settings import Settings


def load_data(config: RunConfig) -> DataSource:
    """A data module of the run's own. It shares its recordings with the job before, until `forget_data`."""
    cache_dir = local_cache() if config.tracking.cache else None
    data, test_data = _loaded(json.dumps([config.data, config.test_data]), cache_dir)
    return data.configured(protocol=config.protocol, test_data=test_data)


def forget_data() -> None:
    """Read the files again: a new command may find them changed."""
    _loaded.cache_clear()


def data_fingerprint(data: DataSource) -> str:
    own = data.fingerprint_of(data.recordings)
    return digest(own, data.test_data.fingerprint) if data.test_data else own


@lru_cache(maxsize=1)
def _loaded(configs: str, cache_dir: Path | None) -> tuple[DataSource, DataSource | None]:
    data, test_data = json.loads(configs)
    return _data_module("data", data, cache_dir), test_data and _data_module(
        "test_data", test_data, cache_dir
    )


def _data_module(group: str, mapping: Settings, cache_dir: Path | None) -> DataSource:
    target = catalog.import_target(mapping["_target_"])
    if "RecordingDataModule" not in [each.__name__ for each in getattr(target, "__mro__", ())]:
        raise FpcgError(f"{target.__name__} must be a subclass of data_modules.base.RecordingDataModule.")
    for key in sorted(
        mapping.keys() & {"batch_size", "window_s"} - inspect.signature(target).parameters.keys()
    ):
        raise FpcgError(f"{group}.{key} would have no effect, as the training sets it. Use fit.{key}.")
    _check_numbers(group, target, mapping)
    try:
        module = target(**{key: value for key, value in mapping.items() if key not in catalog.RESERVED_KEYS})
    except TypeError as error:
        raise FpcgError(f"Bad {group} settings: {error}.") from error
    module.cache_dir = cache_dir
    return module.configured()


def _check_numbers(group: str, target: Any, mapping: Settings) -> None:
    """Refuse text for a setting whose default is a number: it would fail deep inside a generator."""
    for key, parameter in inspect.signature(target).parameters.items():
        value = mapping.get(key)
        values = value if isinstance(value, list) else [value]
        if type(parameter.default) in (int, float) and any(isinstance(v, str | dict | list) for v in values):
            raise FpcgError(f"{group}.{key} must be a number, not {value!r}.")
