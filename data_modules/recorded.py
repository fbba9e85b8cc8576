"""A folder of your own recordings: `data=recorded`, `data=interferometer` and `data=piezo`."""

from collections.abc import Iterator, Sequence
from typing import Any

from data_modules.base import RecordingDataModule
from fpcg_ml.datasets.folder import Folder
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording


class RecordedDataModule(RecordingDataModule):
    """The recordings under `root`. The arguments are those of `fpcg_ml.datasets.load_folder`."""

    def __init__(
        self,
        root: str | None = None,
        sensor: str | None = None,
        manifest: str | None = None,
        abdominal: str | int | Sequence[str | int] | None = None,
        thoracic: str | int | Sequence[str | int] | None = None,
        fs: float | None = None,
        skip_bad: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if root is None:
            raise FpcgError("Say where the recordings are: data.root=FOLDER.")
        self.root, self.skip_bad = str(root), skip_bad
        self.options: dict[str, Any] = {
            "sensor": sensor,
            "manifest": manifest,
            "abdominal": abdominal,
            "thoracic": thoracic,
            "fs": fs,
        }

    def load(self) -> Iterator[Recording]:
        return Folder(self.root, **self.options).load(self.skip_bad)
