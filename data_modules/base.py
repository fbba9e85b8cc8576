"""What every data module shares: splits by woman, the cache, fingerprints and loaders."""

import copy
import os
import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from tqdm import tqdm

from fpcg_ml.catalog import build_stage
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording
from fpcg_ml.stages import Extractor, FrontEnd
from fpcg_ml.tracking.cache import cached_file, digest, recording_digest, scratch_folder
from fpcg_ml.tracking.processes import in_threads
from fpcg_ml.tracking.user_code import code_of
from fpcg_ml.training.data import WITHOUT_LIGHTNING
from fpcg_ml.training.examples import Draws
from fpcg_ml.training.recording_file import map_recordings, write_recordings
from fpcg_ml.training.records import Record, conditioned_record
from fpcg_ml.training.splits import Protocol, split_recordings

if TYPE_CHECKING:
    from torch.utils.data import DataLoader

    from fpcg_ml.training.windows import Feed, Windows

if TYPE_CHECKING or not os.environ.get(WITHOUT_LIGHTNING):
    from lightning import LightningDataModule
else:
    LightningDataModule = object


class RecordingDataModule(LightningDataModule):
    """A set of recordings. A subclass passes `**kwargs` on to this class and implements `load`.

    Each recording needs a unique `name`, a `subject` and `meta["origin"]`. A mixture lists further women in
    `meta["other_subjects"]`, and `meta["split"]` fixes a recording's part of a holdout.

    Args:
        protocol: How the women are divided.
        test_data: A second source, which is then the test set.
        batch_size: The windows in a batch.
        window_s: The length of a window.
        cache_dir: Where generated and conditioned signals are kept. None keeps nothing.

    Example:
        >>> class MyData(RecordingDataModule):
        ...     def load(self):
        ...         for path in sorted(Path("recordings").glob("*.wav")):
        ...             yield replace(read_recording(path), name=path.stem, subject=f"mine/{path.stem}")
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
        self.feed: Feed | None = None
        """What the loaders make of a window. None gives a canceller's `primary` and `reference`."""
        self._digests: dict[str, str] = {}
        self._shared_attributes = {*vars(self), "_shared_attributes"}

    def load(self) -> Iterable[Recording]:
        """All recordings. Yield them one by one, and they are kept on disk rather than in memory."""
        raise NotImplementedError

    def source_files(self) -> list[Path] | None:
        """The files that `load` generates its recordings from, if they are worth caching; None if not.

        The cache entry is named by these files' content, the subclass's attributes, and the code.
        """
        return None

    def draws(self, records: Sequence[Record]) -> Draws | None:
        """Fresh examples to train on, if any. `records` are the conditioned training recordings."""
        return None

    @cached_property
    def recordings(self) -> list[Recording]:
        """All recordings, loaded once."""
        recordings = self._loaded()
        if not recordings:
            raise FpcgError(f"{type(self).__name__} found no recordings. Check the data settings.")
        name, uses = Counter(recording.name for recording in recordings).most_common(1)[0]
        if uses > 1:
            raise FpcgError(f"{uses} recordings are named {name!r}. Give each its own name.")
        return recordings

    def _loaded(self) -> list[Recording]:
        files = self.source_files() if self.cache_dir else None
        if self.cache_dir is not None and files is not None:
            settings = {key: value for key, value in vars(self).items() if key not in self._shared_attributes}
            key = digest(type(self).__qualname__, code_of(type(self)), settings, files)
            recordings, self._digests = cached_file(
                self.cache_dir,
                key,
                ".recordings",
                lambda path: write_recordings(path, self.load()),
                map_recordings,
            )
            return recordings
        if isinstance(loaded := self.load(), Sequence):
            return list(loaded)
        path = (self.cache_dir or scratch_folder()) / f".loading-{secrets.token_hex(8)}"
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            write_recordings(path, loaded)
            recordings, self._digests = map_recordings(path)
        finally:
            with suppress(OSError):  # the map outlives the name, on systems that let the name go
                path.unlink()
        return recordings

    def configured(self, **attributes: Any) -> Self:
        """A copy that shares the recordings, with other values for attributes such as `protocol`."""
        self.recordings  # noqa: B018 - load now, or each copy would
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def split(self) -> dict[str, list[Recording]]:
        """The `train`, `val` and `test` recordings. With under three women, the first two may be empty."""
        other_source = self.test_data.recordings if self.test_data else None
        return split_recordings(self.recordings, self.protocol, other_source)

    @property
    def fingerprint(self) -> str:
        """A hash of the content of all recordings."""
        return self.fingerprint_of(self.recordings)

    def fingerprint_of(self, recordings: Sequence[Recording]) -> str:
        """A hash of the content of some of them, or of those of `test_data`, whatever their order."""
        return digest(sorted(map(self._digest, recordings)))

    @cached_property
    def _by_name(self) -> dict[str, Recording]:
        return {recording.name: recording for recording in self.recordings}

    def _digest(self, recording: Recording) -> str:
        if self._by_name.get(recording.name) is not recording:
            return self.test_data._digest(recording) if self.test_data else recording_digest(recording)
        if recording.name not in self._digests:
            self._digests[recording.name] = recording_digest(recording)
        return self._digests[recording.name]

    def conditioned(self, part: str) -> Sequence[Record]:
        """The recordings of `train`, `val` or `test` after the front end and `before`, made on first use."""
        return _OnFirstUse(lambda: self._conditioned(self.split()[part]))

    def _conditioned(self, recordings: list[Recording]) -> list[Record]:
        front_end = self.front_end or build_stage("sensor", self.recordings[0].layout.sensor, FrontEnd)
        extras, folder = self.feed.extras if self.feed else None, self.cache_dir or scratch_folder()
        stages = digest([(stage, code_of(stage)) for stage in (front_end, *self.before)])
        more = self.feed and self.feed.extras_key

        def record(recording: Recording) -> Record:
            key = digest(self._digest(recording), stages, more or "")
            return conditioned_record(recording, front_end, self.before, extras, folder, key)

        records = in_threads(record, recordings)
        return list(tqdm(records, "conditioning", len(recordings), leave=False, disable=None, delay=1))

    def windows(self, part: str, seed: int | None = None) -> "Windows":
        """The conditioned windows of a part. With a `seed` they are varied or drawn, for training."""
        from fpcg_ml.training.windows import Feed, Windows

        records = self.conditioned(part)
        draws = None if seed is None else self.draws(records)
        return Windows(() if draws else records, self.window_s, self.feed or Feed(), seed, draws)

    def train_dataloader(self) -> "DataLoader":
        import torch

        return self.windows("train", torch.initial_seed()).loader(self.batch_size)

    def val_dataloader(self) -> "DataLoader":
        return self.windows("val").loader(self.batch_size)

    def test_dataloader(self) -> "DataLoader":
        return self.windows("test").loader(self.batch_size)


class _OnFirstUse(Sequence[Record]):
    def __init__(self, make: Callable[[], list[Record]]) -> None:
        self._make = make

    @cached_property
    def _records(self) -> list[Record]:
        return self._make()

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: Any) -> Any:
        return self._records[index]

    def __reduce__(self) -> tuple[type, tuple[list[Record]]]:
        return list, (self._records,)
