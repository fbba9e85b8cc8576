"""What fitting needs of a data module, which this package reaches only through a config."""

import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.training.splits import Protocol

WITHOUT_LIGHTNING = "FPCG_WITHOUT_LIGHTNING"
"""Set by a command that uses the shipped data modules only. They then skip the slow import of Lightning."""


class DataSource(typing.Protocol):
    """`data_modules.base.RecordingDataModule` implements and explains these."""

    protocol: Protocol
    cache_dir: Path | None
    test_data: Any

    @property
    def recordings(self) -> list[Recording]: ...
    def configured(self, **attributes: Any) -> Self: ...
    def split(self) -> dict[str, list[Recording]]: ...
    def fingerprint_of(self, recordings: Sequence[Recording]) -> str: ...
    def conditioned(self, part: str) -> Sequence[Any]: ...
    def draws(self, records: Sequence[Any]) -> Any: ...
    def train_dataloader(self) -> Any: ...
    def val_dataloader(self) -> Any: ...


def plainest_layout(recordings: Sequence[Recording]) -> Layout:
    """The layout with the least to offer: a method that suits it suits the others."""
    if len(sensors := sorted({recording.layout.sensor for recording in recordings})) > 1:
        raise FpcgError(f"One run takes one kind of sensor, and these data have {' and '.join(sensors)}.")
    return min(
        (r.layout for r in recordings), key=lambda layout: (len(layout.thoracic), len(layout.abdominal))
    )
