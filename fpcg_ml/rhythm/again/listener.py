"""What the second hearings share. docs/models/beat_detector.md#a-second-hearing explains them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpcg_ml.rhythm.again.overheard import Overheard
from fpcg_ml.rhythm.decoder import RhythmDecoder
from fpcg_ml.rhythm.envelopes import FRAME_HZ
from fpcg_ml.rhythm.sound_detector import Reading

KEPT_FRAMES = 10 * FRAME_HZ
"""No listener reaches further back."""
PAUSE_FRAMES = 150
"""A gap between two hearings of the same sound, so that its rhythm does not run on from one to the other."""


class FirstHearing(NamedTuple):
    """The detector after so many `frames` of input. Its latest `logits` end the network's delay before."""

    logits: np.ndarray
    frames: int
    lag_s: float
    lacks_chest: bool
    """Whether a chest channel was silent, or doubted, in all of the last hop."""
    irregular_cost: float
    new_decoder: Callable[[], RhythmDecoder]


@dataclass
class Listener(ABC):
    """Lets a `BeatNetwork` in ONNX hear `sound`. Its logits come `delay_frames` late.

    The evidence for a beat is its S1 logit less `prior_logit`.
    """

    network: bytes
    delay_frames: int
    prior_logit: float
    sound: Overheard

    @abstractmethod
    def reading(self, first: FirstHearing) -> Reading | None:
        """What to decide the beats from. None leaves them to the `first` hearing."""

    def is_spent(self, frames: int) -> bool:
        """Whether it has nothing to add after so many frames."""
        return False


def with_pause(bands: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`bands` (channels, frames, bands) and `valid` as a lead-in to themselves."""
    return np.pad(bands, ((0, 0), (0, PAUSE_FRAMES), (0, 0))), np.pad(valid, (0, PAUSE_FRAMES))
