"""The mother's breathing rate, from the slow band that piezo and interferometric sensors hear."""

import numpy as np

from fpcg_ml.stages import RATE_HZ, Signals

_STEP = RATE_HZ // 4
_WINDOW, _HOP, _SHORTEST_WINDOW = 120, 40, 60
_SLOWEST_PER_MIN, _FASTEST_PER_MIN = 6.0, 40.0
_FFT_SIZE = 2400
_GRID_PER_MIN = np.fft.rfftfreq(_FFT_SIZE, _STEP / RATE_HZ / 60)
_MIN_PEAK_SHARE = 0.5
_MIN_STEADY_WINDOWS = 0.3


class BreathingMeter:
    """Push a stream's signals, such as each `Output.signals`, and read the rates at any time.

    Every 10 s it takes the spectral peak of the last 30 s, between 6 and 40 breaths a minute. A window
    counts only if that peak and its second harmonic hold half of the power. Memory is constant.
    """

    def __init__(self) -> None:
        self.latest_per_min: float | None = None
        """The rate of the last window, or None if it showed no steady breathing."""
        self._recent: np.ndarray | None = None
        self._received = self._points = self._windows = 0
        self._counts = np.zeros(len(_GRID_PER_MIN), dtype=np.int64)

    def push(self, signals: Signals) -> None:
        first = -self._received % _STEP
        self._received += len(signals)
        if not len(signals.breathing):
            return
        if self._recent is None:
            self._recent = np.zeros((len(signals.breathing), _WINDOW))
        for n in range(first, len(signals), _STEP):
            self._recent[:, self._points % _WINDOW] = signals.breathing[:, n] if signals.valid[n] else 0.0
            self._points += 1
            if self._points >= _WINDOW and self._points % _HOP == 0:
                peak = _spectral_peak(np.roll(self._recent, -self._points, axis=1))
                self.latest_per_min = None if peak is None else float(_GRID_PER_MIN[peak])
                self._windows += 1
                if peak is not None:
                    self._counts[peak] += 1

    @property
    def per_min(self) -> float | None:
        """The median rate so far; None with under 15 s of signal, or if most of it shows no breathing."""
        if self._recent is not None and _SHORTEST_WINDOW <= self._points < _WINDOW:
            peak = _spectral_peak(self._recent[:, : self._points])
            return None if peak is None else float(_GRID_PER_MIN[peak])
        below = np.cumsum(self._counts)
        if below[-1] <= _MIN_STEADY_WINDOWS * self._windows:
            return None
        return float(_GRID_PER_MIN[np.searchsorted(below, below[-1] / 2)])


def _spectral_peak(window: np.ndarray) -> int | None:
    centred = window - window.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(centred * np.hanning(window.shape[1]), _FFT_SIZE)) ** 2
    power = (power / (power.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    low, high = np.searchsorted(_GRID_PER_MIN, (_SLOWEST_PER_MIN, _FASTEST_PER_MIN))
    peak = int(low + power[low:high].argmax())
    bins, lobe = np.arange(len(power)), 1.5 * _FFT_SIZE / window.shape[1]
    share = power[(np.abs(bins - peak) <= lobe) | (np.abs(bins - 2 * peak) <= lobe)].sum()
    return peak if low < peak < high - 1 and share > _MIN_PEAK_SHARE * power.sum() else None
