"""Training, validation and test sets that never share a woman."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording

PARTS = ("train", "val", "test")
_KINDS = ("holdout", "kfold", "loso", "test_only")


@dataclass(frozen=True)
class Protocol:
    """How women are divided. `fold` picks the tested fold of `kfold` and `loso`; None stands for each."""

    kind: str = "holdout"
    val_fraction: float = 0.2
    test_fraction: float = 0.25
    folds: int = 5
    fold: int | None = None
    split_seed: int = 0

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise FpcgError(f"There is no protocol {self.kind!r}. Choose one of: {', '.join(_KINDS)}.")
        for name, value in (("fold", self.fold or 0), ("split_seed", self.split_seed)):
            if not isinstance(value, int):
                raise FpcgError(f"protocol.{name} must be a whole number, not {value!r}.")
        if not (0 <= self.val_fraction < 1 and 0 < self.test_fraction <= 1):
            raise FpcgError("protocol.val_fraction must lie in [0, 1), and protocol.test_fraction in (0, 1].")
        if not isinstance(self.folds, int) or self.folds < 2:
            raise FpcgError(f"protocol.folds must be a whole number of at least 2, not {self.folds}.")


def women(recording: Recording) -> set[str]:
    """Everyone heard in a recording: its subject, and for a mixture `meta["other_subjects"]`."""
    return {recording.subject or recording.name, *recording.meta.get("other_subjects", ())}


def all_women(recordings: Sequence[Recording]) -> set[str]:
    return set().union(*map(women, recordings))


def count_folds(recordings: Sequence[Recording], protocol: Protocol) -> int:
    """How many fits the protocol takes to test every woman once; 1 if it has a single test set."""
    if protocol.kind not in ("kfold", "loso"):
        return 1
    groups = len(_linked_groups(recordings, protocol.split_seed))
    folds = groups if protocol.kind == "loso" else protocol.folds
    if groups < max(2, folds):
        raise FpcgError(
            f"protocol={protocol.kind} needs at least {max(2, folds)} women, and the data have {groups}. "
            "Lower protocol.folds, or name the subjects in a manifest."
        )
    return folds


def split_recordings(
    recordings: Sequence[Recording], protocol: Protocol, other_source: Sequence[Recording] | None = None
) -> dict[str, list[Recording]]:
    """The recordings of each of `PARTS`, in their given order.

    With `other_source`, that is the test set, and its women are dropped from `recordings`. A holdout
    follows `meta["split"]` if every recording has one.
    """
    if other_source is not None:
        if protocol.kind != "holdout":
            raise FpcgError("test_data is already the test set. Use it with protocol=holdout.")
        tested = all_women(other_source)
        recordings = [recording for recording in recordings if not women(recording) & tested]
    elif protocol.kind == "holdout" and all(r.meta.get("split") in PARTS for r in recordings):
        return _checked({part: [r for r in recordings if r.meta["split"] == part] for part in PARTS})

    groups = _linked_groups(recordings, protocol.split_seed)
    test = [] if other_source is not None else _test_groups(recordings, groups, protocol)
    # Starting after the test fold gives each fold its own validation women.
    start = protocol.fold or 0
    rest = [i for i in (*range(start, len(groups)), *range(start)) if i not in set(test)]
    val_count = max(1, round(protocol.val_fraction * len(groups))) if protocol.val_fraction else 0
    val_count = max(0, min(val_count, len(rest) - 1))
    chosen = {"train": rest[val_count:], "val": rest[:val_count], "test": test}
    parts = {
        part: [recordings[row] for row in sorted(row for index in indices for row in groups[index])]
        for part, indices in chosen.items()
    }
    return _checked(parts if other_source is None else parts | {"test": list(other_source)})


def _test_groups(recordings: Sequence[Recording], groups: list[list[int]], protocol: Protocol) -> list[int]:
    if protocol.kind == "test_only":
        return list(range(len(groups)))
    if protocol.kind == "holdout":
        return list(range(max(1, round(protocol.test_fraction * len(groups)))))
    folds, fold = count_folds(recordings, protocol), protocol.fold or 0
    if not 0 <= fold < folds:
        raise FpcgError(f"protocol.fold must be from 0 to {folds - 1}, not {fold}.")
    return list(range(fold, len(groups), folds))


def _linked_groups(recordings: Sequence[Recording], seed: int) -> list[list[int]]:
    """Rows of recordings that share a woman, even through a third; shuffled by the women's names alone."""
    leader: dict[str, str] = {}

    def find(woman: str) -> str:
        while leader.setdefault(woman, woman) != woman:
            leader[woman] = leader[leader[woman]]
            woman = leader[woman]
        return woman

    for recording in recordings:
        first, *others = sorted({find(woman) for woman in women(recording)})
        leader.update(dict.fromkeys(others, first))
    rows: dict[str, list[int]] = {}
    for row, recording in enumerate(recordings):
        rows.setdefault(find(min(women(recording))), []).append(row)
    return [
        rows[name] for name in sorted(rows, key=lambda n: hashlib.sha256(f"{seed}/{n}".encode()).digest())
    ]


def _checked(parts: dict[str, list[Recording]]) -> dict[str, list[Recording]]:
    side: dict[str, str] = {}
    for part, recordings in parts.items():
        for woman in (woman for recording in recordings for woman in women(recording)):
            if side.setdefault(woman, part) != part:
                raise FpcgError(f"{woman} is in both the {side[woman]} and {part} sets. Keep her in one.")
    return parts
