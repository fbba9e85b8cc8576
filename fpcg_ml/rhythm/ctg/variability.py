"""How far a rate trace swings about its baseline, and whether the swings are a sine."""

import numpy as np

from fpcg_ml.rhythm.ctg.series import MINUTE, bridged, filled, means, rows_of
from fpcg_ml.stages import TRACE_HZ

REDUCED_BPM = 5.0
INCREASED_BPM = 25.0
_EPOCH = MINUTE // 16
_BAND_EDGES_PERCENT = (1, 99)
# Passes swings of up to 12 cycles a minute whole, and stops the jitter of beat times, which is faster.
_CUTOFF_HZ = 1 / 3
_LOWPASS = np.sinc(2 * _CUTOFF_HZ * np.arange(-24, 25) / TRACE_HZ) * np.hamming(49)
_TRIED_PER_MIN = np.linspace(2, 6, 41)


def bandwidth_trace(swing_bpm: np.ndarray) -> np.ndarray:
    """(points,): at each known point of `swing_bpm`, the bandwidth of the minute that it belongs to.

    A minute is 240 known points in a row, so the short rests between decelerations are measured too.
    """
    known = np.flatnonzero(np.isfinite(swing_bpm))
    trace = np.full(len(swing_bpm), np.nan)
    if len(known) < MINUTE // 2:
        return trace
    width = min(MINUTE, len(known))
    # The last minute overlaps the one before it, so that it is a whole one.
    starts = np.minimum(np.arange(0, len(known), width), len(known) - width)
    minutes = known[starts[:, None] + np.arange(width)]
    trace[known] = np.repeat(bandwidths(swing_bpm, minutes), width)[: len(known)]
    return trace


def bandwidths(bpm: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """(segments,): the height of the band that holds 98 % of each row of `segments`, which index `bpm`."""
    raw = filled(bpm)
    smooth = np.convolve(np.pad(raw, len(_LOWPASS) // 2, "reflect"), _LOWPASS / _LOWPASS.sum(), "valid")
    # Smoothing spreads a stray interval and overshoots at a step: it may only narrow the band.
    edges = np.percentile([raw[segments], smooth[segments]], _BAND_EDGES_PERCENT, axis=2)
    return (edges[1] - edges[0]).min(axis=0)


def interval_changes_ms(bpm: np.ndarray) -> np.ndarray:
    """The change of the pulse interval between epochs of 3.75 s, after Dawes and Redman."""
    return np.abs(np.diff(60_000 / means(bpm, _EPOCH)))


def fit_sines(bpm: np.ndarray) -> np.ndarray:
    """(3, minutes): each minute's best sine. NaN for a minute with a gap of over 3.75 s.

    The rows are its cycles a minute, its height from trough to peak, and the share of variance it explains.
    """
    minutes = rows_of(bridged(bpm, _EPOCH), MINUTE)
    minutes = minutes - minutes.mean(axis=1, keepdims=True)
    phases = 2 * np.pi * np.outer(_TRIED_PER_MIN, np.arange(MINUTE) / MINUTE)
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=1)
    waves -= waves.mean(axis=2, keepdims=True)
    overlaps = waves @ minutes.T
    weights = np.linalg.inv(waves @ waves.mT) @ overlaps
    explained = (weights * overlaps).sum(axis=1)
    best = explained.argmax(axis=0), np.arange(len(minutes))
    shares = explained[best] / np.maximum(np.square(minutes).sum(axis=1), 1e-9)
    fits = np.stack([_TRIED_PER_MIN[best[0]], 2 * np.linalg.norm(weights, axis=1)[best], shares])
    return np.where(np.isnan(shares), np.nan, fits)
