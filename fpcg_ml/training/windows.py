"""The windows that a module is fed: where they lie, how they are varied, and in which order they come."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch.utils.data import DataLoader, Dataset, Sampler

from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.training.examples import Augmentation, Draws, Example
from fpcg_ml.training.records import Extras, Record

_MARGIN_SHARE = 0.125
"""Read on each side of an augmented window, so that speeding it up leaves no gap."""


def canceller_item(example: Example) -> dict[str, np.ndarray]:
    """`primary` and `valid` (time,), `reference` (channels, time), and `fetal` where it is known."""
    item = {"primary": example.signals[0], "reference": example.signals[example.abdominal :]}
    return item | {"valid": example.valid} | ({} if example.fetal is None else {"fetal": example.fetal})


def has_signal(example: Example) -> bool:
    return bool(example.valid.any())


@dataclass(frozen=True)
class Feed:
    """What a task asks of a data module's loaders. The default suits a stateful canceller."""

    item: Callable[[Example], dict[str, np.ndarray]] = canceller_item
    teaches: Callable[[Example], bool] = has_signal
    extras: Extras | None = None
    slides: bool = False
    augmentations: Sequence[Augmentation] = ()
    num_workers: int = 0
    extras_key: str = ""
    """Names all that `extras` depends on but the recording, for the cache."""


class Windows(Dataset):
    """The windows of some records, or else `draws`. Item `epoch * len + k` is window k in that epoch.

    With a `seed` they are for training: moved about if the feed slides, and augmented. Windows that do not
    slide are at most as long as the shortest record.
    """

    def __init__(
        self,
        records: Sequence[Record],
        window_s: float,
        feed: Feed,
        seed: int | None = None,
        draws: Draws | None = None,
    ) -> None:
        self._feed, self._seed, self.draws = feed, seed, draws
        lengths = [] if feed.slides else [record.samples for record in records]
        self.samples = max(1, min([round(window_s * RATE_HZ), *lengths]))
        self.has_truth = all(record.has_fetal for record in records)
        self.reference_channels = max((record.thoracic for record in records), default=0)
        if len(counts := {record.thoracic for record in records}) > 1 and not feed.slides:
            raise FpcgError(
                f"Training needs one number of reference channels, and these records have {sorted(counts)}."
            )
        self._starts = [
            (record, start)
            for record in records
            for start in range(0, record.samples - (0 if feed.slides else self.samples - 1), self.samples)
            if feed.teaches(record.example(start, self.samples))
        ]

    def __len__(self) -> int:
        return self.draws.count if self.draws else len(self._starts)

    def __iter__(self) -> Iterator[dict[str, torch.Tensor]]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        if self._seed is None:
            record, start = self._starts[index]
            example = record.example(start, self.samples)
        else:
            example = self._varied(index, np.random.default_rng([self._seed, index, 1]))
        if not self.has_truth:  # a batch needs it of every window or of none
            example = replace(example, fetal=None)
        return {name: torch.as_tensor(np.array(x, order="C")) for name, x in self._feed.item(example).items()}

    def _varied(self, index: int, rng: np.random.Generator) -> Example:
        feed, samples = self._feed, self.samples
        if self.draws:
            return self._augmented(self.draws.draw(rng, samples), rng)
        record, start = self._starts[index % len(self)]
        if not feed.slides:
            return self._augmented(record.example(start, samples), rng)
        margin = round(_MARGIN_SHARE * samples) if feed.augmentations else 0
        shift = int(rng.integers(-samples // 2, samples // 2 + 1))
        example = self._augmented(record.example(start + shift - margin, samples + 2 * margin), rng)
        return example if feed.teaches(example) else self._augmented(record.example(start, samples), rng)

    def _augmented(self, example: Example, rng: np.random.Generator) -> Example:
        if not self._feed.augmentations:
            return example
        for augment in self._feed.augmentations:
            example = augment(example, rng)
            if not isinstance(example, Example):
                raise FpcgError(f"The augmentation {augment!r} must return an Example.")
            parts = (example.signals, example.valid, example.fetal, example.labelled)
            if len({np.shape(part)[-1:] for part in parts if part is not None}) > 1:
                raise FpcgError(
                    f"The augmentation {augment!r} left signals, valid, fetal and labelled of unequal "
                    "length. Change them together, and move beats_s with them."
                )
        return example.cut((len(example.valid) - self.samples) // 2, self.samples)

    def loader(self, batch_size: int) -> DataLoader:
        workers = self._feed.num_workers
        order = None if self._seed is None else EpochOrder(len(self), self._seed)
        # BatchNorm cannot train on one window.
        has_stray = bool(order) and self._feed.slides and len(self) > batch_size > 1 == len(self) % batch_size
        return DataLoader(
            self,
            batch_size,
            sampler=order,
            drop_last=has_stray,
            num_workers=workers,
            persistent_workers=workers > 0,
            worker_init_fn=_use_one_thread,
        )


def _use_one_thread(_: int) -> None:
    """Torch does so for itself. NumPy's and SciPy's idle threads would spin on the trainer's cores."""
    threadpool_limits(1)


class EpochOrder(Sampler[int]):
    """A shuffle that follows from the seed and the epoch alone, so that a resumed run repeats it."""

    def __init__(self, count: int, seed: int) -> None:
        self._count = count
        self._seed = seed
        self._epoch = 0

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        # A generator, since Lightning makes its iterator before it announces the epoch.
        order = np.random.default_rng([self._seed, self._epoch]).permutation(self._count)
        yield from (self._epoch * self._count + order).tolist()
