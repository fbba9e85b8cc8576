"""When the abdomen should go around a canceller, and straight to the mask.

Where no filter can subtract the mother, a canceller only adds the chest's noise and blurs her sounds. The
mask and the detector then do better without it.
"""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.envelopes import BANDS, FRAME_HZ

_HEART_BANDS = (1, 7)
_FIRST_TREBLE_BAND = 8
_SMOOTHING = 1 / 3
_MEMORY_FRAMES = 6.0 * FRAME_HZ
_SHARE_LEFT, _CORRELATION = (0.4, 0.7), (0.2, 0.4)
"""The bypass opens over these ranges. In simulated bodies, the linear ones lie below them."""


class Bypass:
    """For one abdominal channel.

    With d, e and c the loudness of the abdomen, of the canceller's output and of the chest over the last 6 s,
    cov(e, c) / cov(d, c) is the share of the mother that is left. A loud fetus makes that ratio noisy, so e
    must also correlate with c. The lowest band is never bypassed, since it would bring breathing back. Those
    above 250 Hz always are, since the Kalman cancellers give nothing there.
    """

    def __init__(self) -> None:
        self._memory = np.zeros((5, 3))

    def push(
        self, abdomen: np.ndarray, cancelled: np.ndarray, chest: np.ndarray, valid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From three subbands (frames, bands): the blend of the first two, and the abdomen's share in it."""
        return _blend(abdomen, cancelled, chest, valid, self._memory)


@jit
def _blend(
    abdomen: np.ndarray, cancelled: np.ndarray, chest: np.ndarray, valid: np.ndarray, memory: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    loudness, means, with_chest, variances, counts = memory[0], memory[1], memory[2], memory[3], memory[4]
    blended, shares = np.empty_like(cancelled), np.zeros(cancelled.shape)
    for frame in range(len(valid)):
        if valid[frame]:
            counts[0] = min(counts[0] + 1, _MEMORY_FRAMES)
            for row, bands in enumerate((abdomen, cancelled, chest)):
                power = 0.0
                for band in range(*_HEART_BANDS):
                    power += float(bands[frame, band].real) ** 2 + float(bands[frame, band].imag) ** 2
                loudness[row] += _SMOOTHING * (np.sqrt(power) - loudness[row])
                means[row] += (loudness[row] - means[row]) / counts[0]
            for row in range(3):
                swing = loudness[row] - means[row]
                with_chest[row] += (swing * (loudness[2] - means[2]) - with_chest[row]) / counts[0]
                variances[row] += (swing**2 - variances[row]) / counts[0]
        share = 0.0
        if with_chest[0] > 0 and with_chest[1] > 0:
            correlation = with_chest[1] / (np.sqrt(variances[1]) * np.sqrt(variances[2]) + 1e-300)
            share = _ramp(with_chest[1] / with_chest[0], _SHARE_LEFT) * _ramp(correlation, _CORRELATION)
        for band in range(BANDS):
            shares[frame, band] = taken = 1.0 if band >= _FIRST_TREBLE_BAND else share * (band > 0)
            blended[frame, band] = (1 - taken) * cancelled[frame, band] + taken * abdomen[frame, band]
    return blended, shares


@jit(inline="always")
def _ramp(value: float, span: tuple[float, float]) -> float:
    return min(max((value - span[0]) / (span[1] - span[0]), 0.0), 1.0)
