"""Simulated heart sounds, one woman a record."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from data_modules.base import RecordingDataModule
from data_modules.settings import in_turn, record_seeds
from fpcg_ml.recording import Recording
from fpcg_ml.simulate import simulate_pcg


class SyntheticPcgDataModule(RecordingDataModule):
    """Records from `simulate_pcg`, which explains the settings.

    A list gives its values to the records in turn. `records=None` makes one for each value of `snr_db`.
    """

    def __init__(
        self,
        records: int | None = 12,
        duration_s: float = 60.0,
        seed: int = 0,
        snr_db: float | Sequence[float] = -5.0,
        rhythm: str | Sequence[str] = "random",
        week: float | Sequence[float] = 36,
        sensor: str = "acoustic",
        position: str | Sequence[str] | None = None,
        noise_db: float | Sequence[float] | None = None,
        moves_per_min: float = 0.2,
        artefacts_per_min: float = 4.0,
        dropouts_per_min: float = 0.0,
        mains_hz: float = 50.0,
        loose_sensor: bool | Sequence[bool] = False,
        body: str | Sequence[str] = "linear",
        hardness: float | Sequence[float] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if records is None:
            records = len(snr_db) if isinstance(snr_db, Sequence) else 1
        settings = {
            "seed": record_seeds(seed, records),
            "duration_s": duration_s,
            "snr_db": snr_db,
            "rhythm": rhythm,
            "week": week,
            "sensor": sensor,
            "position": position,
            "noise_db": noise_db,
            "moves_per_min": moves_per_min,
            "artefacts_per_min": artefacts_per_min,
            "dropouts_per_min": dropouts_per_min,
            "mains_hz": mains_hz,
            "loose_sensor": loose_sensor,
            "body": body,
            "hardness": hardness,
        }
        self.settings = in_turn(settings, records)

    def source_files(self) -> list[Path]:
        return []

    def load(self) -> list[Recording]:
        return [simulate_pcg(**settings) for settings in self.settings]
