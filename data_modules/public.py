"""The public sets, such as `data=circor`, `data=sufhsdb` and `data=cinc2013`."""

from collections.abc import Iterator, Sequence
from typing import Any

from data_modules.base import RecordingDataModule
from fpcg_ml.datasets.public import iter_dataset
from fpcg_ml.recording import Recording


class PublicDataModule(RecordingDataModule):
    """The records of the set `name` that are on disk. See `fpcg_ml.datasets.load_dataset`."""

    def __init__(
        self,
        name: str,
        root: str | None = None,
        records: Sequence[str] | None = None,
        hearts: str | Sequence[str] | None = None,
        clips: bool | None = None,
        drop_unreliable: bool | None = None,
        **kwargs: Any,
    ) -> None:
        given = {"hearts": hearts, "clips": clips, "drop_unreliable": drop_unreliable}
        options = {key: value for key, value in given.items() if value is not None}
        super().__init__(**kwargs)
        self.set_name, self.root, self.records, self.options = name, root, records, options

    def load(self) -> Iterator[Recording]:
        return iter_dataset(self.set_name, self.root, self.records, **self.options)
