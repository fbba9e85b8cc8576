"""The adaptive line enhancer: an LMS predictor keeps what is predictable, and white noise is not."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.baselines.denoiser import Denoiser
from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.delay_line import advance_line
from fpcg_ml.kernels.lms import lms_forward
from fpcg_ml.stages import RATE_HZ


@dataclass(frozen=True)
class LineEnhancer(Denoiser):
    """Predicts each sample from `taps` samples that end `delay` before it (Widrow et al. 1975).

    On the window scaled to unit variance, w <- w + e x / (1 / mu + x.x). That is LMS with step `mu`, but
    for beats so loud that LMS would diverge.
    """

    hop_s: float = 0.25
    past_s: float = 1.0
    future_s: float = 0.0
    taps: int = 51
    mu: float = 0.0014
    delay: int = 1

    def __post_init__(self) -> None:
        if not (
            all(isinstance(count, int) and count >= 1 for count in (self.taps, self.delay)) and self.mu > 0
        ):
            raise FpcgError("The line enhancer needs whole taps and delay of 1 or more, and a positive mu.")
        if self.taps + self.delay > self.past_s * RATE_HZ:
            raise FpcgError("The line enhancer's taps and delay, in ms, must fit in past_s. Raise past_s.")

    def new_memory(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and the update that the kernel has yet to apply."""
        return np.zeros(self.taps), np.array([0.0, 1.0])

    def denoise(self, memory: tuple[np.ndarray, np.ndarray], samples: np.ndarray, keep: slice) -> np.ndarray:
        spread = samples.std()
        padded = np.concatenate([np.zeros(self.taps + self.delay), samples / spread])
        primary, delayed = padded[self.taps + self.delay :][keep], padded[keep.start : keep.stop + self.taps]
        line = advance_line(delayed[: self.taps].copy(), delayed[None, self.taps :])
        error, adapt = np.empty(len(primary)), np.ones(len(primary), dtype=bool)
        lms_forward(primary, line, adapt, *memory, 1, np.ones(self.taps), 1.0, 1 / self.mu, True, error)
        return spread * (primary - error)
