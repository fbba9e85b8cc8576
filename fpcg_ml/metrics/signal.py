"""How close an extracted waveform is to the clean one."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import toeplitz
from scipy.signal import butter, sosfiltfilt

SILENT_DB = -60.0
"""The score of an estimate that holds nothing: below that of any method that gives something."""
_TINY = 1e-300


def _ratio_db(wanted: np.ndarray, unwanted: np.ndarray) -> float:
    return float(10 * (np.log10(wanted @ wanted + _TINY) - np.log10(unwanted @ unwanted + _TINY)))


def snr_db(truth: np.ndarray, estimate: np.ndarray) -> float:
    """10 log10(sum(truth^2) / sum((estimate - truth)^2)): Martinek et al. 2017, Eq. 9-10.

    Args:
        truth: (time,), the clean signal.
        estimate: (time,), at the same scale.

    Example:
        >>> round(snr_db(np.ones(100), np.full(100, 1.1)), 6)
        20.0
    """
    truth = np.asarray(truth, dtype=np.float64)
    return _ratio_db(truth, estimate - truth)


def rmse(truth: np.ndarray, estimate: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(estimate - truth))))


def sdr_db(
    truth: np.ndarray,
    estimate: np.ndarray,
    fs: float = 1000.0,
    band_hz: tuple[float, float] = (15.0, 200.0),
    skip_s: float = 5.0,
    taps: int = 21,
) -> float:
    """Signal to distortion ratio, blind to gain, sign and slight filtering.

    Both signals are band-passed and lose their first `skip_s`. The truth is fitted to the estimate with a
    centred filter of `taps` weights; the result is the energy of the fit over that of the remainder.
    It is never below -60 dB, which is what silence scores.

    Args:
        truth: (time,), the clean signal.
        estimate: (time,), at any scale.
        fs: The sampling rate of both, in Hz.
        band_hz: The edges of the band that counts.
        skip_s: The time that a filter gets to settle.
        taps: The length of the fitted filter.

    Example:
        >>> truth, noise = np.random.default_rng(0).standard_normal((2, 60_000))
        >>> round(sdr_db(truth, -3 * (truth + 0.1 * noise)))
        20
    """
    sections = butter(4, band_hz, "bandpass", fs=fs, output="sos")
    length = min(len(truth), len(estimate))
    truth, estimate = (sosfiltfilt(sections, x[:length])[round(skip_s * fs) :] for x in (truth, estimate))
    padded = np.pad(truth, taps // 2)
    delayed = sliding_window_view(padded, len(truth))  # (taps, time), and no copy
    # The autocorrelation also counts the samples that hang over the two ends.
    ends = sliding_window_view(np.pad(truth, taps - 1), taps)
    ends = np.vstack([ends[: taps // 2], ends[len(ends) - taps // 2 :]])
    gram = toeplitz([truth[lag:] @ truth[: len(truth) - lag] for lag in range(taps)]) - ends.T @ ends
    weights = np.linalg.lstsq(gram, [row @ estimate for row in delayed], rcond=1e-14)[0]
    fit = np.correlate(padded, weights)
    return max(SILENT_DB, _ratio_db(fit, estimate - fit)) if fit @ fit > _TINY else SILENT_DB
