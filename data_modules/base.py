"""What every data module shares: splits by woman, the cache, fingerprints and loaders."""

import inspect
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from fpcg_ml.catalog import build_stage
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording
from fpcg_ml.stages import Extractor, FrontEnd
from fpcg_ml.training.cache import cached_recordings, digest, fingerprint
from fpcg_ml.training.splits import Protocol, split_recordings
from fpcg_ml.training.windows import EpochOrder, Windows


class RecordingDataModule(LightningDataModule):
    """A set of recordings. A subclass passes `**kwargs` on to this class and implements `load`.

    Each recording needs a unique `name`, a `subject` and `meta["origin"]`. A mixture lists further women in
    `meta["other_subjects"]`, and `meta["split"]` fixes a recording's part of a holdout.
    """

    def __init__(
        self,
        *,
        protocol: Protocol | None = None,
        test_data: "RecordingDataModule | None" = None,
        batch_size: int = 8,
        window_s: float = 60.0,
        cache_dir: str | Path | None = None,
    ) -> None:
        super().__init__()
        self.protocol = protocol or Protocol()
        self.test_data = test_data
        self.batch_size = batch_size
        self.window_s = window_s
        self.cache_dir = None if cache_dir is None else Path(cache_dir)
        self.front_end: FrontEnd | None = None
        """What the loaders condition with, the sensor's default if None; then the stages of `before`."""
        self.before: Sequence[Extractor] = ()
        self._shared_attributes = {*vars(self), "_shared_attributes"}

    def load(self) -> list[Recording]:
        """All recordings."""
        raise NotImplementedError

    def source_files(self) -> list[Path] | None:
        """The files that `load` generates its recordings from, if they are worth caching; None if not.

        The cache entry is named by these files' content, the subclass's attributes, and the code.
        """
        return None

    @cached_property
    def recordings(self) -> list[Recording]:
        """All recordings, loaded once."""
        files = self.source_files() if self.cache_dir else None
        if self.cache_dir is None or files is None:
            recordings = self.load()
        else:
            settings = {key: value for key, value in vars(self).items() if key not in self._shared_attributes}
            key = digest(type(self).__qualname__, Path(inspect.getfile(type(self))), settings, files)
            recordings = cached_recordings(self.cache_dir, key, self.load)
        if not recordings:
            raise FpcgError(f"{type(self).__name__} found no recordings. Check the data settings.")
        name, uses = Counter(recording.name for recording in recordings).most_common(1)[0]
        if uses > 1:
            raise FpcgError(f"{uses} recordings are named {name!r}. Give each its own name.")
        return recordings

    def split(self) -> dict[str, list[Recording]]:
        """The `train`, `val` and `test` recordings. With under three women, the first two may be empty."""
        other_source = self.test_data.recordings if self.test_data else None
        return split_recordings(self.recordings, self.protocol, other_source)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the content of all recordings."""
        return fingerprint(self.recordings)

    def windows(self, part: str) -> Windows:
        """The conditioned windows of `train`, `val` or `test`."""
        front_end = self.front_end or build_stage("sensor", self.recordings[0].layout.sensor, FrontEnd)
        return Windows(self.split()[part], front_end, self.before, self.window_s, self.cache_dir)

    def train_dataloader(self) -> DataLoader:
        windows = self.windows("train")
        return DataLoader(windows, self.batch_size, sampler=EpochOrder(len(windows), torch.initial_seed()))

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.windows("val"), self.batch_size)

    def test_dataloader(self) -> DataLoader:
        return DataLoader(self.windows("test"), self.batch_size)
