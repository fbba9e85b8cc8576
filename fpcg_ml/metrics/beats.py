"""One-to-one matching of detected beats with true ones."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class BeatScore:
    """Counts, and the percentages made of them. Scores add up, to pool records.

    Args:
        matched: The true beats that were found.
        extra: The detections that match no true beat.
        missed: The true beats that were not found.

    Example:
        >>> (BeatScore(9, 0, 1) + BeatScore(9, 2, 1)).f1
        90.0
    """

    matched: int = 0
    extra: int = 0
    missed: int = 0

    def __add__(self, other: "BeatScore") -> "BeatScore":
        return BeatScore(self.matched + other.matched, self.extra + other.extra, self.missed + other.missed)

    @property
    def sensitivity(self) -> float:
        return 100 * self.matched / max(1, self.matched + self.missed)

    @property
    def ppv(self) -> float:
        """TP / (TP + FP); Eq. 13 of Martinek et al. 2017 misprints FP as FN."""
        return 100 * self.matched / max(1, self.matched + self.extra)

    @property
    def f1(self) -> float:
        return 200 * self.matched / max(1, 2 * self.matched + self.extra + self.missed)


def nearest_distance_s(beats_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """For each of `time_s`, how far the nearest of `beats_s` is."""
    padded_s = np.concatenate([[-np.inf], np.sort(beats_s), [np.inf]])
    after = padded_s.searchsorted(time_s)
    return np.minimum(padded_s[after] - time_s, time_s - padded_s[after - 1])


def in_labelled_time(
    true_s: np.ndarray, detected_s: np.ndarray, is_labelled: np.ndarray, tolerance_s: float = 0.05
) -> np.ndarray:
    """Which detections are scored: those in labelled time, and those just outside it that match a label."""
    return is_labelled | (nearest_distance_s(true_s, detected_s) <= tolerance_s + 1e-9)


def score_beats(
    true_s: np.ndarray,
    detected_s: np.ndarray,
    tolerance_s: float = 0.05,
    labelled_s: tuple[float, float] | None = None,
) -> BeatScore:
    """Match detected beats with true ones, one to one.

    Walking both sorted lists gives the largest matching, since all tolerance windows have one width.

    Args:
        true_s: (beats,), the labelled times.
        detected_s: (beats,), the times to score.
        tolerance_s: How far apart a pair may lie.
        labelled_s: The span that the labels cover, if not all. Detections outside it are not scored.

    Example:
        >>> score_beats(np.array([0.30, 0.70]), np.array([0.32, 0.90]))
        BeatScore(matched=1, extra=1, missed=1)
    """
    true_s, detected_s = np.sort(true_s), np.sort(detected_s)
    if labelled_s is not None:
        first_s, last_s = labelled_s[0] - tolerance_s, labelled_s[1] + tolerance_s
        detected_s = detected_s[(detected_s >= first_s) & (detected_s <= last_s)]
    matched = true_index = detected_index = 0
    while true_index < len(true_s) and detected_index < len(detected_s):
        late_s = detected_s[detected_index] - true_s[true_index]
        is_match = bool(abs(late_s) <= tolerance_s + 1e-9)
        matched += is_match
        true_index += is_match or bool(late_s > 0)
        detected_index += is_match or bool(late_s < 0)
    return BeatScore(matched, len(detected_s) - matched, len(true_s) - matched)
