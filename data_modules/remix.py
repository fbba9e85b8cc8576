"""Real fetal and maternal sounds, mixed through simulated body paths."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from data_modules.base import RecordingDataModule
from data_modules.settings import in_turn, record_seeds
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording
from fpcg_ml.simulate.remix import (
    ALL_CLIPS,
    Donor,
    donor_files,
    fetal_donors,
    maternal_donors,
    named_donors,
    pair_donors,
    remix,
)


class RemixDataModule(RecordingDataModule):
    """Records from `remix`. Each fetal donor has maternal donors of her own, so no woman crosses a split.

    The records go round the fetal donors. A list gives its values to each donor's records in turn. `fetuses`
    and `mothers` name the donors. If too few mothers are named, fetal donors share them, and stay together.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        records: int = 24,
        duration_s: float = 60.0,
        seed: int = 0,
        snr_db: float | Sequence[float] = -10.0,
        path_change_share: float = 0.5,
        sensor: str = "acoustic",
        labelled: bool | Sequence[bool] = True,
        clips: int = 0,
        loose_sensor: bool | Sequence[bool] = False,
        fetuses: Sequence[str] | None = None,
        mothers: Sequence[int] | None = None,
        body: str | Sequence[str] = "linear",
        hardness: float | Sequence[float] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not 0 <= path_change_share <= 1:
            raise FpcgError(f"data.path_change_share must be from 0 to 1, not {path_change_share}.")
        self.root = None if root is None else str(root)
        self.clips, self.fetuses, self.mothers = clips, fetuses, mothers
        self.seeds = record_seeds(seed, records)
        settings = {
            "duration_s": duration_s,
            "snr_db": snr_db,
            "sensor": sensor,
            "labelled": labelled,
            "loose_sensor": loose_sensor,
            "body": body,
            "hardness": hardness,
            "path_change": [
                int((turn + 1) * path_change_share) > int(turn * path_change_share) for turn in range(records)
            ],
        }
        self.turns = in_turn(settings, records)

    def source_files(self) -> list[Path]:
        return donor_files(self.root)

    def load(self) -> list[Recording]:
        pairs = self._pairs()
        recordings = []
        for index, seed in enumerate(self.seeds):
            turn, donor = divmod(index, len(pairs))
            fetus, mothers = pairs[donor]
            recordings.append(remix(seed, fetus, mothers[turn % len(mothers)], **self.turns[turn]))
        return recordings

    def _pairs(self) -> list[tuple[Donor, list[Donor]]]:
        mothers = maternal_donors(self.root)
        if self.fetuses is None:
            # A whole set has more fetal donors than can each have a mother; the labelled ones come first.
            fetuses = sorted(fetal_donors(self.root, self.clips), key=lambda donor: donor.beats_s is None)
            fetuses = fetuses[: len(mothers)]
        else:
            fetuses = named_donors(fetal_donors(self.root, ALL_CLIPS), self.fetuses)
        if self.mothers is not None:
            named = named_donors(mothers, self.mothers)
            mothers = [named[turn % len(named)] for turn in range(max(len(named), len(fetuses)))]
        return pair_donors(fetuses, mothers)
