"""Settings of generated data, spread over its records."""

from collections.abc import Mapping, Sequence
from typing import Any

from fpcg_ml.errors import FpcgError

_MAX_RECORDS = 10_000


def record_seeds(seed: int, records: int) -> list[int]:
    """A seed for each record. Sets with different `seed` share none."""
    if not isinstance(records, int) or not 1 <= records <= _MAX_RECORDS:
        raise FpcgError(f"data.records must be a whole number from 1 to {_MAX_RECORDS}, not {records!r}.")
    if not isinstance(seed, int) or seed < 0:
        raise FpcgError(f"data.seed must be a whole number of at least 0, not {seed!r}.")
    return [seed * _MAX_RECORDS + index for index in range(records)]


def in_turn(settings: Mapping[str, Any], records: int) -> list[dict[str, Any]]:
    """The settings of each record: a list gives its values in turn, and any other value goes to all."""
    choices = {
        key: list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
        for key, value in settings.items()
    }
    for key, values in choices.items():
        if not values:
            raise FpcgError(f"data.{key} is an empty list. Give it one value or more.")
    return [{key: values[index % len(values)] for key, values in choices.items()} for index in range(records)]
