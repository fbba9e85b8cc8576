"""The mixtures that the learned canceller is trained, validated and tested on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from data_modules.base import RecordingDataModule
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording
from fpcg_ml.simulate.remix import donor_files
from fpcg_ml.training.corpora.mixtures import draw_mixture, load_splits, only
from fpcg_ml.training.examples import Draws
from fpcg_ml.training.records import Record
from fpcg_ml.training.settings import check_whole
from fpcg_ml.training.splits import women

_FIRST_SEEDS = {"test": 0, "val": 100_000, "train": 200_000}


class CancellerMixturesDataModule(RecordingDataModule):
    """Remixes of fixed sets of women, and a new mixture of the training women for each training example.

    conf/data/canceller_mixtures.yaml explains the settings.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        body: str = "hard",
        hardness: float | None = None,
        per_fetus: int = 6,
        duration_s: float = 60.0,
        snr_db: float = -10.0,
        drawn: int = 750,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_whole("data.per_fetus", per_fetus, 1)
        check_whole("data.drawn", drawn, 0)
        self.root = None if root is None else str(root)
        self.per_fetus, self.drawn = per_fetus, drawn
        self.settings: dict[str, Any] = {
            "duration_s": duration_s,
            "snr_db": snr_db,
            "body": body,
            "hardness": hardness,
        }

    def source_files(self) -> list[Path]:
        return donor_files(self.root, stethoscopes=True)

    def load(self) -> Iterator[Recording]:
        for part, split in load_splits(self.root).items():
            per_fetus = self.per_fetus
            if part == "train":
                split, per_fetus = replace(split, fetuses=split.fetuses + split.stethoscopes), 1
            for recording in split.remixes(per_fetus, _FIRST_SEEDS[part], **self.settings):
                yield replace(recording, meta=recording.meta | {"split": part})

    def draws(self, records: Sequence[Record]) -> Draws | None:
        if not self.drawn:
            return None
        split = only(load_splits(self.root).values(), set().union(*map(women, self.split()["train"])))
        if not (split.fetuses and split.mothers):
            raise FpcgError("Too few women are left to draw mixtures from. Use protocol=holdout.")
        body, hardness = self.settings["body"], self.settings["hardness"]
        return Draws(self.drawn, partial(draw_mixture, split, body, hardness))
