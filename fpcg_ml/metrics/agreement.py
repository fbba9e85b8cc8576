"""Agreement between a reference and an estimate of the same quantity."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fpcg_ml.errors import FpcgError

_LIMIT_SDS = 1.96


@dataclass(frozen=True)
class BlandAltman:
    """The mean of reference minus estimate, its 95 % limits, and the percentage of pairs within them."""

    bias: float
    loa_low: float
    loa_high: float
    within: float
    pairs: int


def bland_altman(reference: ArrayLike, estimate: ArrayLike, subjects: ArrayLike | None = None) -> BlandAltman:
    """Limits of agreement, bias +- 1.96 SD. Shapes (pairs,); pairs with a NaN are dropped.

    With `subjects`, one label a pair, the variance is the sum of its parts between and within subjects
    (Bland and Altman 2007, J Biopharm Stat 17, the case where the true value varies).
    """
    reference, estimate, kept = _finite_pairs(reference, estimate)
    differences = reference - estimate
    if len(differences) < 2:
        raise FpcgError(f"Limits of agreement need at least 2 pairs of values, not {len(differences)}.")
    labels = np.arange(len(differences)) if subjects is None else np.asarray(subjects)[kept]
    bias = float(differences.mean())
    half_width = _LIMIT_SDS * float(np.sqrt(_variance_of_one_difference(differences, labels)))
    within = 100 * float(np.mean(np.abs(differences - bias) <= half_width + 1e-9))
    return BlandAltman(bias, bias - half_width, bias + half_width, within, len(differences))


def spearman(reference: ArrayLike, estimate: ArrayLike) -> float | None:
    """Rank correlation with averaged ties, or None if there are under 3 pairs or one side is constant."""
    reference, estimate, _ = _finite_pairs(reference, estimate)
    if len(reference) < 3 or np.ptp(reference) == 0 or np.ptp(estimate) == 0:
        return None
    from scipy.stats import spearmanr

    return float(spearmanr(reference, estimate).statistic)


def _finite_pairs(reference: ArrayLike, estimate: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first, second = np.asarray(reference, dtype=np.float64), np.asarray(estimate, dtype=np.float64)
    if first.ndim != 1 or first.shape != second.shape:
        raise FpcgError(f"Paired values must have one shape (pairs,), not {first.shape} and {second.shape}.")
    kept = np.isfinite(first) & np.isfinite(second)
    return first[kept], second[kept], kept


def _variance_of_one_difference(differences: np.ndarray, labels: np.ndarray) -> float:
    _, subject, counts = np.unique(labels, return_inverse=True, return_counts=True)
    pairs, subjects = len(differences), len(counts)
    if subjects in (1, pairs):
        return float(differences.var(ddof=1))
    means = np.bincount(subject, differences) / counts
    mean_square_between = counts @ (means - differences.mean()) ** 2 / (subjects - 1)
    mean_square_within = np.sum((differences - means[subject]) ** 2) / (pairs - subjects)
    typical_count = (pairs**2 - counts @ counts) / ((subjects - 1) * pairs)
    return float(mean_square_within + max(0.0, mean_square_between - mean_square_within) / typical_count)
