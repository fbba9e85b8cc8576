"""Fits reference files to the recording that they describe."""

import numpy as np

_UNLABELLED_EDGE_S = 5.0
_MARGIN_S = 0.15
_ROUNDING_S = 0.002


def labelled_span(beats_s: np.ndarray, duration_s: float) -> tuple[float, float] | None:
    """The span that labels cover, if they start late or stop early; None if they cover the recording."""
    if not len(beats_s):
        return None
    start_s = beats_s[0] - _MARGIN_S if beats_s[0] > _UNLABELLED_EDGE_S else 0.0
    end_s = beats_s[-1] + _MARGIN_S if beats_s[-1] < duration_s - _UNLABELLED_EDGE_S else duration_s
    return None if (start_s, end_s) == (0.0, duration_s) else (float(start_s), float(end_s))


def windows_within(ctg: np.ndarray, duration_s: float) -> np.ndarray:
    """The rows of `ctg` (windows, 3) whose middle lies inside the recording."""
    middle_s = ctg[:, :2].mean(axis=1)
    return ctg[(middle_s >= 0) & (middle_s <= duration_s)]


def uncovered(spans_s: np.ndarray, duration_s: float) -> np.ndarray:
    """(stretches, 2): what the rows of `spans_s` (start, end) leave out of the recording."""
    spans_s = np.clip(spans_s[np.argsort(spans_s[:, 0])], 0, duration_s)
    starts_s = np.append(0.0, np.maximum.accumulate(spans_s[:, 1]))
    gaps_s = np.column_stack([starts_s, np.append(spans_s[:, 0], duration_s)])
    return gaps_s[gaps_s[:, 1] - gaps_s[:, 0] > _ROUNDING_S]
