"""Arithmetic on traces at 4 Hz that have gaps (NaN)."""

import numpy as np

from fpcg_ml.stages import TRACE_HZ

MINUTE = 60 * TRACE_HZ


def runs(mask: np.ndarray) -> np.ndarray:
    """(runs, 2): the start and stop of each stretch where `mask` (points,) is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def rows_of(values: np.ndarray, width: int) -> np.ndarray:
    """`values` cut into rows; NaN fills the last."""
    return np.pad(values, (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)


def means(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of each `width` values, or NaN where over half are missing."""
    rows = rows_of(values, width)
    counts = np.isfinite(rows).sum(axis=1)
    return np.where(2 * counts >= width, np.nansum(rows, axis=1) / np.maximum(counts, 1), np.nan)


def running_mean(values: np.ndarray, reach: int) -> np.ndarray:
    """The mean of the known values within `reach` points of each known one."""
    if not len(values):
        return values
    is_known = np.isfinite(values)
    sums, counts = (
        np.convolve(np.pad(terms, reach), np.ones(2 * reach + 1), "valid")
        for terms in (np.nan_to_num(values), is_known)
    )
    return np.where(is_known, sums / np.maximum(counts, 1), np.nan)


def bridged(values: np.ndarray, longest: int) -> np.ndarray:
    """`values` with straight lines across its inner gaps of up to `longest` points."""
    joined = values.copy()
    for start, stop in runs(np.isnan(values)):
        if start > 0 and stop < len(values) and stop - start <= longest:
            joined[start:stop] = np.linspace(values[start - 1], values[stop], stop - start + 2)[1:-1]
    return joined


def filled(values: np.ndarray) -> np.ndarray:
    """`values` with straight lines across all its gaps, and level ones at its ends."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) else values
