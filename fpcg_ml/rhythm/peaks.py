"""The papers' plain peak picker."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import RATE_HZ, Beats, Detector, Signals
from fpcg_ml.windowed import WindowBuffer

_HOP_S = 0.5
_PAST_S = 3.0


@dataclass(frozen=True)
class PeakPicker(Detector):
    """Every maximum of the smoothed energy that is the largest within `min_distance_s` of itself, and whose
    amplitude passes `threshold` times the typical peak of the last seconds.

    A baseline: it takes S2 for S1 when S2 is louder, and it finds beats in noise.
    """

    min_distance_s: float = 0.27
    threshold: float = 0.3
    smoothing_s: float = 0.04

    def __post_init__(self) -> None:
        if not (0.001 <= self.min_distance_s <= 1 and 0.001 <= self.smoothing_s <= 0.5):
            raise FpcgError("The peak picker needs min_distance_s in 0.001-1 and smoothing_s in 0.001-0.5.")

    @property
    def lookahead_s(self) -> float:
        return _HOP_S + self.min_distance_s + self.smoothing_s

    def start(self, empty: Signals) -> WindowBuffer:
        return WindowBuffer(empty, _HOP_S, _PAST_S, self.lookahead_s - _HOP_S)

    def process(self, state: WindowBuffer, chunk: Signals, final: bool = False) -> Beats:
        times_s, qualities = [np.empty(0)], [np.empty(0)]
        for window in state.push(chunk, final):
            energy = np.square(window.signals.abdominal[0]) * window.signals.valid
            energy = uniform_filter1d(energy, round(self.smoothing_s * RATE_HZ))
            tallest = maximum_filter1d(energy, 2 * round(self.min_distance_s * RATE_HZ) - 1)
            peaks = np.flatnonzero((energy == tallest) & (energy > np.maximum(np.roll(energy, 1), 0)))
            if not len(peaks):
                continue
            height = np.sqrt(energy[peaks] / np.median(energy[peaks]))
            new = (height > self.threshold) & (peaks >= window.keep.start) & (peaks < window.keep.stop)
            times_s.append((window.start + peaks[new]) / RATE_HZ)
            qualities.append(np.minimum(height[new], 1 / height[new]))
        return Beats(state.sent / RATE_HZ, np.concatenate(times_s), np.concatenate(qualities))
