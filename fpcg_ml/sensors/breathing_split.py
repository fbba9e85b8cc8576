"""Splits the mother's breathing from the heart sounds, which it outweighs many times over."""

import numpy as np

from fpcg_ml.kernels.biquad import filter_sections
from fpcg_ml.kernels.jit import jit
from fpcg_ml.sensors.conditioning import butterworth
from fpcg_ml.stages import RATE_HZ

SPLIT_LOOKAHEAD_S = 0.1
_REACH = round(SPLIT_LOOKAHEAD_S * RATE_HZ)
_SMOOTHER = np.hanning(2 * _REACH + 1) / _REACH
_BREATHING_BAND_HZ = (0.05, 0.9)


class BreathingSplitter:
    """The state of one stream at 1 kHz.

    The papers' 0.75 Hz Butterworth passes a tenth of the breathing, enough to stall a canceller. A higher
    corner would bend the phase of the sounds, so a centred 0.2 s average is subtracted instead.
    """

    def __init__(self, channels: int) -> None:
        self._held = np.zeros((channels, _REACH))
        self._held_valid = np.empty(0, dtype=bool)
        self._sections = butterworth(*_BREATHING_BAND_HZ)
        self._memory = np.zeros((channels, len(self._sections), 2))

    def push(
        self, samples: np.ndarray, valid: np.ndarray, final: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What lies above 5 Hz, the breathing band, and their `valid` mask. Signals are (channels, time)."""
        held = np.concatenate([self._held, samples], axis=1)
        valid = np.concatenate([self._held_valid, valid])
        if final:  # go on with the same slope, since a corner would sound like a beat
            held = np.pad(held, ((0, 0), (0, _REACH)), "reflect", reflect_type="odd")
        sounds, slow = _split(np.ascontiguousarray(held), _SMOOTHER)
        count = slow.shape[1]
        self._held, self._held_valid = held[:, count:].copy(), valid[count:].copy()
        return sounds, filter_sections(self._sections, slow, self._memory), valid[:count]


@jit(fastmath={"reassoc", "contract"})
def _split(held: np.ndarray, smoother: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape = (len(held), max(0, held.shape[1] - len(smoother) + 1))
    fast, slow = np.empty(shape), np.empty(shape)
    for channel in range(shape[0]):
        for n in range(shape[1]):
            window = held[channel, n:]
            centre, above = window[len(smoother) // 2], 0.0
            for tap in range(len(smoother)):
                above += smoother[tap] * (centre - window[tap])  # exactly 0 on a flat line
            fast[channel, n], slow[channel, n] = above, centre - above
    return fast, slow
