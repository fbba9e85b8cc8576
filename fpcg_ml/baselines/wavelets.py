"""Wavelet denoisers, on PyWavelets."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import pywt

from fpcg_ml.baselines.denoiser import Denoiser
from fpcg_ml.errors import FpcgError

_MAX_ROUNDS = 50
_GAUSSIAN_MEDIAN = 0.6745


@dataclass(frozen=True)
class _WaveletDenoiser(Denoiser):
    hop_s: float = 0.25
    past_s: float = 1.55
    wavelet: str = "sym5"
    levels: int = 6

    def __post_init__(self) -> None:
        if self.wavelet not in pywt.wavelist(kind="discrete"):
            raise FpcgError(f"PyWavelets has no discrete wavelet {self.wavelet!r}. Try sym5, db4 or coif3.")
        if not (isinstance(self.levels, int) and 1 <= self.levels <= 10):
            raise FpcgError(f"The wavelet levels must be a whole number from 1 to 10, not {self.levels}.")

    @abstractmethod
    def _kept(self, bands: list[np.ndarray]) -> list[np.ndarray]:
        """Which coefficients stay, for the approximation and then the details from coarse to fine."""

    def denoise(self, memory: None, samples: np.ndarray, keep: slice) -> np.ndarray:
        levels = min(self.levels, pywt.dwt_max_level(len(samples), self.wavelet))
        bands = pywt.wavedec(samples, self.wavelet, level=levels)
        kept = [band * stays for band, stays in zip(bands, self._kept(bands), strict=True)]
        return pywt.waverec(kept, self.wavelet)[keep]


@dataclass(frozen=True)
class WaveletThreshold(_WaveletDenoiser):
    """Hard thresholding of the N coefficients at `scale` * sigma * (0.3936 + 0.1829 log2 N).

    That is the minimax rule (Donoho and Johnstone 1994). Sigma is the median magnitude over 0.6745: of the
    finest details, which suits white noise, or with `per_level` of each level, which suits coloured noise.
    """

    scale: float = 1.0
    per_level: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.scale >= 0:
            raise FpcgError(f"The wavelet threshold's scale cannot be {self.scale}. Use 1 for minimax.")

    def _kept(self, bands: list[np.ndarray]) -> list[np.ndarray]:
        sigmas = self.scale * (0.3936 + 0.1829 * np.log2(sum(map(len, bands)))) / _GAUSSIAN_MEDIAN
        sizes = [np.abs(band) for band in bands[1:]]
        details = [size > sigmas * np.median(size if self.per_level else sizes[-1]) for size in sizes]
        return [np.ones(len(bands[0]), dtype=bool), *details]


@dataclass(frozen=True)
class WtstNst(_WaveletDenoiser):
    """The stationary-nonstationary filter (Hadjileontiadis and Panas 1997); the transient part is kept.

    Coefficients above `factor` standard deviations of their level go to the transient part. That repeats on
    the rest until its energy changes by less than `tolerance` of the whole. The transform is not redone
    each round, since an orthogonal one would give the same coefficients back.
    """

    wavelet: str = "coif3"
    levels: int = 5
    factor: float = 2.35
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.factor > 0 and self.tolerance >= 0):
            raise FpcgError("WTST-NST needs a positive factor, and a tolerance of 0 or more.")

    def _kept(self, bands: list[np.ndarray]) -> list[np.ndarray]:
        lengths = np.array([len(band) for band in bands])
        starts = np.cumsum(lengths) - lengths
        energy = np.concatenate(bands) ** 2
        rest = energy.copy()
        for _ in range(_MAX_ROUNDS):
            variance = np.repeat(np.add.reduceat(rest, starts) / lengths, lengths)
            transient = rest > self.factor**2 * variance
            moved = rest[transient].sum()
            rest[transient] = 0.0
            if moved <= self.tolerance * energy.sum():
                break
        return np.split(rest == 0, starts[1:])
