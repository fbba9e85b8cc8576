"""Which beats were found, missed and false, for a reader to look at."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.recording import Truth


@dataclass(frozen=True)
class SortedBeats:
    """Times in seconds. `missed` holds true beats, and the others detections."""

    found: np.ndarray
    missed: np.ndarray
    false: np.ndarray
    unscored: np.ndarray


def sort_beats(truth: Truth, detected_s: np.ndarray, tolerance_s: float) -> SortedBeats:
    """Match one to one, as F1 does. A detection that matches nothing is false only where there are labels."""
    true_s, detected_s = np.sort(truth.beats_s if truth.beats_s is not None else []), np.sort(detected_s)
    is_found, is_matched = np.zeros(len(true_s), bool), np.zeros(len(detected_s), bool)
    reach_s, free = tolerance_s + 1e-9, 0
    for index, earliest in enumerate(np.searchsorted(detected_s, true_s - reach_s)):
        free = max(free, earliest)
        if free < len(detected_s) and detected_s[free] <= true_s[index] + reach_s:
            is_found[index] = is_matched[free] = True
            free += 1
    others_s = detected_s[~is_matched]
    is_false = truth.is_labelled(others_s)
    return SortedBeats(detected_s[is_matched], true_s[~is_found], others_s[is_false], others_s[~is_false])
