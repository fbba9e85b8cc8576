"""Real fetuses, mixed into an adult heart that several sensors heard at once."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from data_modules.base import RecordingDataModule
from data_modules.settings import in_turn, record_seeds
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording
from fpcg_ml.simulate.real_paths import ChestArray, chest_array_files, mix_into, read_chest_array
from fpcg_ml.simulate.remix import Donor, fetal_donor_files, fetal_donors, named_donors

_LAYOUTS = ("pair", "array", "chest_and_array")


class RealPathsDataModule(RecordingDataModule):
    """Records from `mix_into`, going round the hearts, their sensors and the fetuses. All are test records.

    conf/data/real_paths.yaml explains the settings.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        layout: str = "pair",
        channels: int = 4,
        sensor: str | None = None,
        records: int = 36,
        seed: int = 0,
        snr_db: float | Sequence[float] = -10.0,
        fetus: bool | Sequence[bool] = True,
        hearts: Sequence[str] | None = None,
        fetuses: Sequence[str] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if layout not in _LAYOUTS:
            raise FpcgError(f"data.layout must be one of {', '.join(_LAYOUTS)}, not {layout!r}.")
        if sensor not in (None, "acoustic", "piezo"):
            raise FpcgError(f"data.sensor must be acoustic or piezo here, not {sensor!r}.")
        if not isinstance(channels, int) or channels < 1:
            raise FpcgError(f"data.channels must be a whole number of at least 1, not {channels!r}.")
        if layout == "pair" and channels != 4:
            raise FpcgError("A pair has one abdominal channel. With data.channels, set data.layout=array.")
        self.root = None if root is None else str(root)
        self.chest_channels = int(layout != "array")
        self.channels = 1 if layout == "pair" else channels
        self.sensor = sensor or ("piezo" if layout == "array" else "acoustic")
        self.hearts, self.fetuses = hearts, fetuses
        self.seeds = record_seeds(seed, records)
        self.turns = in_turn({"snr_db": snr_db, "fetus": fetus}, records)

    def source_files(self) -> list[Path]:
        fetal = fetal_donor_files(self.root) if self._has_fetus() else []
        return [*chest_array_files(self.root, self.hearts), *fetal]

    def load(self) -> list[Recording]:
        hearts = [read_chest_array(path) for path in chest_array_files(self.root, self.hearts)]
        donors = self._donors() if self._has_fetus() else []
        recordings = []
        for index, (seed, settings) in enumerate(zip(self.seeds, self.turns, strict=True)):
            turn, which = divmod(index, len(hearts))
            rows = self._sensors(hearts[which], turn)
            # The donors shift after each round of the sensors, so that each meets every sensor.
            shifted = turn + which + turn // len(hearts[which].sounds)
            fetus = donors[shifted % len(donors)] if settings["fetus"] else None
            abdominal, thoracic = rows[: self.channels], rows[self.channels :]
            recordings.append(
                mix_into(seed, hearts[which], fetus, abdominal, thoracic, settings["snr_db"], self.sensor)
            )
        return recordings

    def _has_fetus(self) -> bool:
        return any(settings["fetus"] for settings in self.turns)

    def _donors(self) -> list[Donor]:
        donors = fetal_donors(self.root)
        if self.fetuses is not None:
            return named_donors(donors, self.fetuses)
        return [donor for donor in donors if donor.beats_s is not None] or donors

    def _sensors(self, heart: ChestArray, turn: int) -> list[int]:
        """Each sensor is the first abdominal one in turn, with other partners in each round."""
        count, needed = len(heart.sounds), self.channels + self.chest_channels
        if needed > count:
            raise FpcgError(f"{heart.name} has {count} sensors; this needs {needed}. Lower data.channels.")
        rounds, first = divmod(turn, count)
        others = np.random.default_rng([self.seeds[0], first]).permutation(np.delete(range(count), first))
        return [first, *np.roll(others, -rounds)[: needed - 1].tolist()]
