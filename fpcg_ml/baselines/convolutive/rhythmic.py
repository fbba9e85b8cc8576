"""Finds a faint fetus in an array, as the direction that sound comes from again at a fetal pace.

A real mother is too many sources for the sensors to take apart, and far louder than the fetus. So each frame
is first reduced to its direction, in which a quiet frame counts as much as a loud one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import find_peaks

from fpcg_ml.baselines.convolutive.spectra import outer_products, to_spectra
from fpcg_ml.rhythm.beam import power

HOP = 16
_BINS = slice(1, 4)
"""31 to 62 Hz."""
_FETAL_LAGS = np.arange(19, 36)
"""In frames: 197 to 107 bpm."""
_LONGEST_LAG = 90
_QUIETEST = 0.1
_TREND_FRAMES = 45


@dataclass(frozen=True)
class Rhythmic:
    """The `share` (frames,) of each frame that comes from one direction, and the power of the `rest`.

    `clarity`, up to 1, is how well that share repeats at a fetal pace and ignores the mother's loudness.
    """

    clarity: float
    share: np.ndarray
    rest: np.ndarray


def most_rhythmic(mixed: np.ndarray) -> Rhythmic:
    """Search `mixed` (channels, time), from the two best directions at each of the two likeliest periods."""
    spectra = to_spectra(mixed, HOP, _BINS)
    white = _whitened(spectra)
    total = power(white).mean(axis=(0, 1))
    directions = white / np.sqrt(total + _QUIETEST)
    heard = power(spectra)
    loudness = (heard / (heard.mean(axis=2, keepdims=True) + 1e-20)).mean(axis=(0, 1))
    mother = loudness / (loudness + 2 * np.median(loudness) + 1e-20)

    products = outer_products(directions)
    features = _swing(products.reshape(len(products), -1).view(np.float32))
    # What rises and falls with the whole array's loudness is the mother's, even at a fetal pace.
    hers = np.linalg.qr(_swing(np.stack([np.roll(mother, lag) for lag in (-2, 0, 2)], axis=1)))[0]
    features -= hers @ (hers.T @ features)

    repeats = _repeats(features)
    peaks = find_peaks(np.pad(repeats, 1, constant_values=-np.inf))[0] - 1
    found = []
    for period in _FETAL_LAGS[peaks[np.argsort(-repeats[peaks])[:2]]]:
        again = features.T @ _expected(features, period)
        for start in np.linalg.eigh(again + again.T)[1].T[-2:]:
            clarity, beam = _followed(features, features @ start, period, products.shape[1:])
            own = power(np.einsum("bc,bct->bt", beam.conj(), white)).sum(axis=0)
            share = own / (total + _QUIETEST)
            clarity -= 0.5 * max(0.0, correlation(_swing(share), _swing(np.square(mother))))
            found.append(Rhythmic(clarity, share, np.maximum(total * white[..., 0].size - own, 0)))
    return max(found, key=lambda each: each.clarity, default=Rhythmic(0.0, total, total))


def _whitened(spectra: np.ndarray) -> np.ndarray:
    """Each bin with the covariance of its typical frame made the identity; loud frames count little."""
    weights, identity = np.ones(spectra.shape[2], dtype=np.float32), np.eye(spectra.shape[1])
    for _ in range(3):
        covariance = (spectra * weights) @ spectra.conj().transpose(0, 2, 1) / weights.sum()
        floor = 1e-4 * np.einsum("bcc->b", covariance).real[:, None, None] + 1e-12
        white = (
            np.linalg.inv(np.linalg.cholesky(covariance + floor * identity)).astype(np.complex64) @ spectra
        )
        weights = 1 / (power(white).mean(axis=(0, 1)) + _QUIETEST)
    return white


def _followed(
    features: np.ndarray, activity: np.ndarray, period: int, shape: tuple[int, ...]
) -> tuple[float, np.ndarray]:
    """How well `activity` repeats after three refinements, and the direction (bins, channels) that it has.

    Each turns to where sound comes from when the neighbouring beats, and not the frame itself, expect some.
    """
    activity = activity * np.sign(np.sum(activity**3))  # heart sounds are peaks, not dips
    for _ in range(3):
        strengths, axes = np.linalg.eigh(
            (_expected(activity, period) @ features).view(np.complex64).reshape(shape)
        )
        beam = axes[:, :, -1]
        pattern = strengths[:, -1, None, None] * beam[:, :, None] * beam[:, None].conj()
        activity = features @ pattern.ravel().view(np.float32)
        activity /= np.abs(activity).max() + 1e-30
        repeats = _repeats(activity[:, None])
        period = _FETAL_LAGS[repeats.argmax()]
    return float(repeats.max()), beam


def _expected(values: np.ndarray, period: int) -> np.ndarray:
    """Each frame's value as the two beats before it and the two after it have it, up to a factor."""
    expected = np.zeros_like(values)
    for beats in (1, 2):
        expected[beats * period :] += values[: -beats * period] / beats
        expected[: -beats * period] += values[beats * period :] / beats
    return expected


def _repeats(values: np.ndarray) -> np.ndarray:
    """(fetal lags,): how well `values` (frames, features) repeat after one and two lags, and no slower."""
    frames, length = len(values), fft.next_fast_len(len(values) + _LONGEST_LAG, real=True)
    sums = fft.irfft(power(fft.rfft(values, length, axis=0)).sum(axis=1), length)[:_LONGEST_LAG]
    likeness = sums / (frames - np.arange(_LONGEST_LAG)) * frames / (sums[0] + 1e-30)
    once, twice = likeness[_FETAL_LAGS], maximum_filter1d(likeness, 3)[2 * _FETAL_LAGS]
    slower = likeness[_FETAL_LAGS[-1] + 1 :].max()
    return (once + twice - np.maximum(0, slower - once)) / 2


def _swing(values: np.ndarray) -> np.ndarray:
    """Loudness that changes over seconds is not rhythm."""
    return values - uniform_filter1d(values, _TREND_FRAMES, axis=0)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of two series with zero mean, and 0 if one is silent."""
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30))
