"""Simulated abdominal ECG, one woman a record."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from data_modules.base import RecordingDataModule
from data_modules.settings import in_turn, record_seeds
from fpcg_ml.recording import Recording
from fpcg_ml.simulate.ecg import simulate_ecg


class SyntheticEcgDataModule(RecordingDataModule):
    """Records from `simulate_ecg`, which explains the settings. A list gives its values to them in turn."""

    def __init__(
        self,
        records: int = 12,
        duration_s: float = 60.0,
        seed: int = 0,
        snr_db: float | Sequence[float] = -16.0,
        state: str | Sequence[str] = "normal",
        rhythm: str | Sequence[str] | None = None,
        week: float | Sequence[float] = 40,
        nonlinearity: float | Sequence[float] = 1.0,
        axis_spread: float | Sequence[float] = 0.3,
        breathing: float | Sequence[float] = 0.05,
        noise_db: float | Sequence[float] | None = 10.0,
        mains_hz: float | None = 50.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        settings = {
            "seed": record_seeds(seed, records),
            "duration_s": duration_s,
            "snr_db": snr_db,
            "state": state,
            "rhythm": rhythm,
            "week": week,
            "nonlinearity": nonlinearity,
            "axis_spread": axis_spread,
            "breathing": breathing,
            "noise_db": noise_db,
            "mains_hz": mains_hz,
        }
        self.settings = in_turn(settings, records)

    def source_files(self) -> list[Path]:
        return []

    def load(self) -> list[Recording]:
        return [simulate_ecg(**settings) for settings in self.settings]
