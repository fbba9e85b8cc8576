"""Equal windows of conditioned signal, which is what a trainable module is fed."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import Dataset, Sampler

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.alignment import clean_fetal, condition
from fpcg_ml.recording import Recording
from fpcg_ml.stages import RATE_HZ, Extractor, FrontEnd
from fpcg_ml.training.cache import Arrays, cached_arrays, digest


class Windows(Dataset):
    """Items hold `primary` and `valid` (time,), `reference` (channels, time), and `fetal` if all have it.

    A window is at most as long as the shortest recording. Gaps are zero in every signal.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        front_end: FrontEnd,
        before: Sequence[Extractor],
        window_s: float,
        cache_dir: Path | None = None,
    ) -> None:
        self._records = [_prepared(recording, front_end, before, cache_dir) for recording in recordings]
        counts = {len(record["reference"]) for record in self._records}
        if len(counts) > 1:
            raise FpcgError(
                f"Training needs one number of reference channels, and these records have {sorted(counts)}."
            )
        self.reference_channels = max(counts, default=0)
        self.has_truth = all("fetal" in record for record in self._records)
        self.samples = max(1, min([round(window_s * RATE_HZ), *(len(r["valid"]) for r in self._records)]))
        self._starts = [
            (record, start)
            for record in self._records
            for start in range(0, len(record["valid"]) - self.samples + 1, self.samples)
            if record["valid"][start : start + self.samples].any()
        ]

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        record, start = self._starts[index]
        names = [name for name in record if name != "fetal" or self.has_truth]
        return {name: torch.from_numpy(record[name][..., start : start + self.samples]) for name in names}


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
        yield from np.random.default_rng([self._seed, self._epoch]).permutation(self._count).tolist()


def _prepared(
    recording: Recording, front_end: FrontEnd, before: Sequence[Extractor], cache_dir: Path | None
) -> Arrays:
    def compute() -> Arrays:
        signals = condition(recording, front_end, before)
        fetal = clean_fetal(recording, front_end, signals)
        parts = {"primary": signals.abdominal[0], "reference": signals.thoracic, "fetal": fetal}
        arrays = {name: np.where(signals.valid, x, 0.0) for name, x in parts.items() if x is not None}
        return arrays | {"valid": signals.valid}

    # The cache notices edits to this package only, so a user's own stage is computed afresh.
    shipped = all(type(stage).__module__.startswith("fpcg_ml.") for stage in (front_end, *before))
    key = digest(recording.signals, recording.layout, recording.truth.fetal, front_end, before)
    return cached_arrays(cache_dir if shipped else None, key, compute)
