"""Intervals and paired tests over subjects, who are the independent units of a recording set."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

_RESAMPLES = 10_000
_RESAMPLES_AT_ONCE = 500


def bootstrap_interval(values: ArrayLike, seed: int = 0) -> tuple[float, float] | None:
    """The 95 % percentile bootstrap interval of the mean of one value a subject; None for under two."""
    values = np.asarray(values, dtype=np.float64)
    if len(values) < 2:
        return None
    rng = np.random.default_rng(seed)
    batches = range(_RESAMPLES // _RESAMPLES_AT_ONCE)
    means = [rng.choice(values, (_RESAMPLES_AT_ONCE, len(values))).mean(axis=1) for _ in batches]
    low, high = np.percentile(means, [2.5, 97.5])
    return float(low), float(high)


def paired_p_value(first: ArrayLike, second: ArrayLike) -> float:
    """Two-sided Wilcoxon signed-rank test of one pair a subject. With n pairs, p is at least 2 / 2^n."""
    from scipy import stats

    differences = np.round(np.subtract(first, second), 12)
    differences = differences[differences != 0]
    return float(stats.wilcoxon(differences).pvalue) if len(differences) > 1 else 1.0


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted for the number of tests by Holm's step-down rule (Scand J Stat 6, 1979)."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1).tolist()
