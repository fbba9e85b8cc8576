"""Warns when a detector's network hears a second fetal heart."""

import math

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.envelopes import FRAME_HZ
from fpcg_ml.stages import Notice

_MEMORY_FRAMES, _FEWEST_FRAMES = 40 * FRAME_HZ, 10 * FRAME_HZ
_CLEARLY_PRESENT_LOGIT = 2.0
_CLEARING_SHARE = 0.6
_MESSAGE = (
    "Two fetal hearts are heard, and a trace would hop between them, so none is shown. "
    "Move the sensor nearer to one."
)


class TwoHeartsWatch:
    """An episode begins when the chance of a second heart, averaged over 40 s, passes `threshold`.

    It ends at 60 % of that.
    """

    def __init__(self, threshold: float) -> None:
        self.hears_two = False
        self._threshold = threshold
        self._average, self._frames = 0.0, 0
        self._notices: list[Notice] = []

    def push(self, present: np.ndarray, second: np.ndarray) -> None:
        """Take the logits (frames,) of a fetal heart, and of a second one."""
        self._average += (_summed_chance(present, second) - len(second) * self._average) / _MEMORY_FRAMES
        self._frames += len(second)
        filled = 1 - math.exp(-max(self._frames, _FEWEST_FRAMES) / _MEMORY_FRAMES)
        needed = self._threshold * (_CLEARING_SHARE if self.hears_two else 1.0)
        hears_two = self._threshold < 1 and self._average / filled > needed
        if hears_two and not self.hears_two:
            self._notices.append(Notice("two_hearts", _MESSAGE, self._frames / FRAME_HZ))
        self.hears_two = hears_two

    def take_notices(self) -> tuple[Notice, ...]:
        notices, self._notices = self._notices, []
        return tuple(notices)


@jit
def _summed_chance(present: np.ndarray, second: np.ndarray) -> float:
    """In noise the second logit only returns to its prior, so it counts where a heart is clear."""
    total = 0.0
    for frame in range(len(second)):
        total += 1 / ((1 + np.exp(-second[frame])) * (1 + np.exp(_CLEARLY_PRESENT_LOGIT - present[frame])))
    return total
