"""A fixed band-pass that shifts nothing in time."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import firwin

from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import RATE_HZ, Signals
from fpcg_ml.windowed import Window, WindowedExtractor


@dataclass(frozen=True)
class BandPass(WindowedExtractor):
    """A centred linear-phase FIR filter that reaches `future_s` to each side."""

    hop_s: float = 0.1
    past_s: float = 0.15
    future_s: float = 0.15
    low_hz: float = 25.0
    high_hz: float = 120.0

    def __post_init__(self) -> None:
        if not 0 < self.low_hz < self.high_hz < RATE_HZ / 2:
            raise FpcgError(f"The band-pass needs 0 < low_hz < high_hz < {RATE_HZ // 2}.")

    def prepare(self, empty: Signals) -> tuple[Signals, np.ndarray]:
        reach = round(min(self.past_s, self.future_s) * RATE_HZ)
        return empty, firwin(2 * reach + 1, (self.low_hz, self.high_hz), pass_zero=False, fs=RATE_HZ)

    def transform(self, memory: np.ndarray, window: Window) -> Signals:
        reach = len(memory) // 2
        centred = slice(window.keep.start + reach, window.keep.stop + reach)
        passed = [np.convolve(row, memory)[centred] for row in window.signals.abdominal]
        return window.signals[window.keep].with_abdominal(np.array(passed))
