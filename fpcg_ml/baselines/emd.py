"""Denoising by empirical mode decomposition, on the EMD-signal package."""

import math
from dataclasses import dataclass

import numpy as np

from fpcg_ml.baselines.denoiser import Denoiser
from fpcg_ml.errors import FpcgError


@dataclass(frozen=True)
class EmdDenoiser(Denoiser):
    """Sifts out up to `modes` intrinsic mode functions (Huang et al. 1998), and sums the `kept_share` of
    them that correlate most with the input, as in Wei et al., Sensors 21, 193 (2021).
    """

    modes: int = 10
    kept_share: float = 0.5
    siftings: int = 8

    def __post_init__(self) -> None:
        if not (1 <= self.modes <= 30 and 0 < self.kept_share <= 1 and 1 <= self.siftings <= 1000):
            raise FpcgError("EMD needs modes in 1-30, 0 < kept_share <= 1 and siftings in 1-1000.")

    def denoise(self, memory: None, samples: np.ndarray, keep: slice) -> np.ndarray:
        from PyEMD import EMD

        # Rounding makes ties between extrema fall the same way at any gain.
        modes = EMD(FIXE=self.siftings).emd(samples.round(7), max_imf=self.modes)
        centred = modes - modes.mean(axis=1, keepdims=True)
        correlation = np.abs(centred @ samples) / (np.linalg.norm(centred, axis=1) + 1e-12)
        best = np.argsort(-correlation)[: math.ceil(self.kept_share * len(modes))]
        return modes[best, keep].sum(axis=0)
