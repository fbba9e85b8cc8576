"""The labelled public ECG records, with scenes drawn from the training women to learn from."""

from collections.abc import Iterator, Sequence
from typing import Any

from data_modules.base import RecordingDataModule
from fpcg_ml.datasets import load_dataset
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording
from fpcg_ml.training.examples import Draws
from fpcg_ml.training.records import Record


class EcgScenesDataModule(RecordingDataModule):
    """The records of `sets` with reliable fetal labels. `conf/data/ecg_scenes.yaml` explains the rest."""

    def __init__(
        self,
        sets: Sequence[str] = ("cinc2013", "adfecgdb"),
        root: str | None = None,
        scenes: int = 1000,
        calibration_scenes: int = 400,
        drawn: int = 7800,
        four_leads: bool = False,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if min(scenes, drawn) < 1 or min(calibration_scenes, seed) < 0:
            raise FpcgError(
                "data.scenes and data.drawn start at 1, data.calibration_scenes and data.seed at 0."
            )
        self.sets, self.root, self.drawn, self.four_leads, self.seed = sets, root, drawn, four_leads, seed
        self.scenes, self.calibration_scenes = scenes, calibration_scenes

    def load(self) -> Iterator[Recording]:
        for name in self.sets:
            for recording in load_dataset(name, self.root):
                if recording.truth.beats_s is not None and not recording.meta.get("unreliable_labels"):
                    yield recording

    def draws(self, records: Sequence[Record]) -> Draws:
        from fpcg_ml.training.corpora.ecg_scenes import SceneDraws, ScenePool, take_apart

        parts = [take_apart(recording) for recording in self.split()["train"]]
        pool = ScenePool(parts, self.scenes, self.seed, self.four_leads)
        return SceneDraws(self.drawn, pool.draw, unheard=pool.unheard(self.calibration_scenes))
