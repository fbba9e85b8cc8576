"""The scenes that the shipped detector and mask learn from."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from data_modules.base import RecordingDataModule
from fpcg_ml.catalog import build_stage
from fpcg_ml.datasets.public import dataset_files
from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.mask import LearnedMask
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.training.corpora.bodies import draw_mixture
from fpcg_ml.training.corpora.donors import SETS, Donors, real_recordings
from fpcg_ml.training.corpora.scenes import Scenes, drawn_example
from fpcg_ml.training.examples import Draws
from fpcg_ml.training.settings import check_whole

_PARTS = ("train", "val", "test")
_LAYOUT = Layout(RATE_HZ, ("chest", "abdomen"), (1,), (0,))


class SceneDataModule(RecordingDataModule):
    """Chest and abdomen mixtures of 14 s for any model, and fresh scenes for the two learned ones.

    Training records and drawn scenes use two thirds of the real women, and test records the others.
    Validation records are simulated. conf/data/scenes.yaml explains the settings.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        real: Sequence[str] = tuple(SETS),
        records: int = 48,
        seed: int = 0,
        drawn: int = 0,
        drawn_for: str = "detector",
        mask: str | None = "learned_mask",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        for name, value, least in (("records", records, 1), ("seed", seed, 0), ("drawn", drawn, 0)):
            check_whole(f"data.{name}", value, least)
        if drawn_for not in ("detector", "mask", "twins"):
            raise FpcgError(f"data.drawn_for must be detector, mask or twins, not {drawn_for!r}.")
        if isinstance(real, str) or not set(real) <= set(SETS):
            raise FpcgError(f"data.real must be a list of some of {', '.join(SETS)}, not {real!r}.")
        self.root, self.real = None if root is None else str(root), list(real)
        self.records, self.seed = records, seed
        self.drawn, self.drawn_for, self.mask = drawn, drawn_for, mask

    def source_files(self) -> list[Path]:
        return [path for name in self.real for path in dataset_files(name, self.root)]

    @cached_property
    def _donors(self) -> dict[str, Donors]:
        heard, held_out = real_recordings(self.root, self.real)
        return {"train": Donors(heard), "val": Donors([]), "test": Donors(held_out)}

    def load(self) -> Iterator[Recording]:
        for number, part in enumerate(_PARTS):
            origin = "mixed" if self.real and part != "val" else "simulated"
            for index in range(self.records):
                rng = np.random.default_rng((self.seed, number, index))
                mixture = draw_mixture(rng, self._donors[part], sensors=1, fetus_share=0.85)
                signals = np.array([mixture.chest, mixture.maternal[0] + mixture.fetal[0]])
                meta = {"origin": origin, "split": part}
                yield Recording(signals, _LAYOUT, f"{part}_{index}", f"scenes/{part}", mixture.truth, meta)

    def draws(self, records: Sequence[Any]) -> Draws | None:
        if not self.drawn:
            return None
        if {record.subject for record in records} != {"scenes/train"}:
            raise FpcgError("Drawn scenes have a split of their own. Use protocol=holdout, or data.drawn=0.")
        for_mask = self.drawn_for == "mask"
        mask = build_stage("model", self.mask, LearnedMask) if self.mask and not for_mask else None
        scenes = Scenes(self._donors["train"], mask, self.seed)
        draw = partial(drawn_example, getattr(scenes, f"for_{self.drawn_for}"))
        return Draws(self.drawn, draw, extras_only=True)
