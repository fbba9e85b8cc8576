"""A filter over channels and lags, steered by when the fetus and the mother are loud."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import eigh
from scipy.ndimage import uniform_filter1d

TAP_STEP = 2
STRIDE = 4
"""Covariances are summed over every fourth sample, since neighbours say nearly the same."""
_FETAL_RATIO = np.array([0.75, 1.4])
_QUIETEST = 0.02
_NOISE_FLOOR = 1e-3


def steered_filter(mixed: np.ndarray, fetal: np.ndarray, rest: np.ndarray, taps: int) -> np.ndarray:
    """(channels, taps): from `mixed` (channels, time), of unit scale, to the fetus in its first row.

    `fetal` and `rest` are loudnesses at every `STRIDE`-th sample. With V_f the covariance of the lagged
    channels weighted by 1 / `fetal`, and V_r by 1 / `rest`, the solutions of V_r w = e V_f w with a large e
    hold the fetus. Those are kept, and projected back on the first channel.
    """
    # In float32, the rounding of a loud rumble or an offset would outweigh the floor.
    rows = _lagged(mixed, taps)[::STRIDE].reshape(-1, len(mixed) * taps)
    covariances, floor = [], (_NOISE_FLOOR + 1e-5 * mixed.var(axis=1).max()) * np.eye(rows.shape[1])
    for loud in (fetal, rest):
        weights = 1 / (loud + _QUIETEST * loud.mean() + 1e-30)
        weighted = rows * np.sqrt(weights / weights.sum())[:, None]
        covariances.append(weighted.T @ weighted + floor)
    ratios, directions = eigh(covariances[1], covariances[0])
    # Where no direction is free of the mother, the best ones are kept.
    kept = np.interp(ratios, np.minimum(_FETAL_RATIO, np.array([0.25, 0.9]) * ratios[-1]), (0, 1))
    return (directions @ (kept * (covariances[0][taps // 2] @ directions))).reshape(-1, taps)


def filtered(signals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(time,): `signals` (channels, time) through the centred `weights` (channels, taps), and summed."""
    spread = np.zeros((len(weights), (weights.shape[1] - 1) * TAP_STEP + 1))
    spread[:, ::TAP_STEP] = weights
    padded = _padded(signals, weights.shape[1])
    return np.sum([np.correlate(*pair) for pair in zip(padded, spread, strict=True)], axis=0)


def loudness(sound: np.ndarray) -> np.ndarray:
    """The power of `sound` (time,) over about 40 ms, at every `STRIDE`-th sample."""
    return uniform_filter1d(uniform_filter1d(np.square(sharpened(sound)), 24), 24)[::STRIDE].clip(0)


def sharpened(signals: np.ndarray) -> np.ndarray:
    """The change over 4 ms, in which rumble does not hide the sounds."""
    change = np.zeros_like(signals)
    change[..., 2:-2] = signals[..., 4:] - signals[..., :-4]
    return change


def _lagged(signals: np.ndarray, taps: int) -> np.ndarray:
    """(time, channels, taps): a view of the samples around each one."""
    around = sliding_window_view(_padded(signals, taps), (taps - 1) * TAP_STEP + 1, axis=1)
    return around[:, :, ::TAP_STEP].transpose(1, 0, 2)


def _padded(signals: np.ndarray, taps: int) -> np.ndarray:
    reach = taps // 2 * TAP_STEP
    return np.pad(signals, ((0, 0), (reach, reach)), "edge")
