"""Blind source separators. Each is one way to rotate the whitened channels z."""

import warnings
from dataclasses import dataclass

import numpy as np

from fpcg_ml.baselines.separator import Separator
from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.joint_diagonal import joint_diagonalizer
from fpcg_ml.stages import RATE_HZ

_MAX_LAG = 1000


def _lagged_covariance(white: np.ndarray, lag: int) -> np.ndarray:
    product = white[:, lag:] @ white[:, :-lag].T
    return (product + product.T) / (2 * white.shape[1])


def _check_whole(name: str, value: int, highest: int) -> None:
    if not (isinstance(value, int) and 1 <= value <= highest):
        raise FpcgError(f"A separator's {name} must be a whole number from 1 to {highest}, not {value}.")


@dataclass(frozen=True)
class MultiLagSeparator(Separator):
    """The four-sensor piezo paper's method: X[0] W = (X[1] + ... + X[lags]) W D, with X[n] the symmetrised
    covariance at a lag of n ms. Whitening makes X[0] the identity, and the eigenproblem an ordinary one.
    """

    gate: float = 0.3
    lags: int = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_whole("lags", self.lags, _MAX_LAG)

    def rotation(self, white: np.ndarray) -> np.ndarray:
        # The sum over lags is one covariance with a running sum, at the same cost for any number of lags.
        before = np.cumsum(white, axis=1) - white
        before[:, self.lags :] -= before[:, : -self.lags].copy()
        product = white @ before.T
        return np.linalg.eigh(product + product.T)[1].T


@dataclass(frozen=True)
class SobiSeparator(Separator):
    """Diagonalises the covariances at `lags` lags, `lag_step` ms apart, jointly (Belouchrani et al. 1997)."""

    memory_s: float = 18.0
    lags: int = 4
    lag_step: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_whole("lags", self.lags, _MAX_LAG)
        _check_whole("lag_step", self.lag_step, 100)

    def rotation(self, white: np.ndarray) -> np.ndarray:
        lags = range(self.lag_step, self.lag_step * self.lags + 1, self.lag_step)
        return joint_diagonalizer(np.array([_lagged_covariance(white, lag) for lag in lags]))


@dataclass(frozen=True)
class BurstSeparator(Separator):
    """Diagonalises the covariances of short frames jointly (Choi and Cichocki 2000).

    Two hearts can share a spectrum, but they beat at different times. Each frame's covariance is divided by
    its trace to the power `evenness`, so that the loudest beats do not rule.
    """

    frame_s: float = 0.05
    evenness: float = 0.75

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0.005 <= self.frame_s <= 0.5 and 0 <= self.evenness <= 1):
            raise FpcgError("The burst separator needs frame_s in 0.005-0.5 and evenness in 0-1.")

    def rotation(self, white: np.ndarray) -> np.ndarray:
        length = min(round(self.frame_s * RATE_HZ), white.shape[1])
        frames = white[:, white.shape[1] % length :].reshape(len(white), -1, length).transpose(1, 0, 2)
        covariances = frames @ frames.transpose(0, 2, 1) / length
        power = np.trace(covariances, axis1=1, axis2=2)[:, None, None]
        return joint_diagonalizer(covariances / (power + 1e-9) ** self.evenness)


@dataclass(frozen=True)
class FastIcaSeparator(Separator):
    """Makes the sources as far from Gaussian as it can (Hyvarinen 1999), with scikit-learn's FastICA."""

    contrast: str = "logcosh"
    iterations: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_whole("iterations", self.iterations, 10_000)
        if self.contrast not in ("logcosh", "exp", "cube"):
            raise FpcgError(f"FastICA's contrast must be logcosh, exp or cube, not {self.contrast!r}.")

    def rotation(self, white: np.ndarray) -> np.ndarray:
        from sklearn.decomposition import FastICA
        from sklearn.exceptions import ConvergenceWarning

        ica = FastICA(whiten=False, fun=self.contrast, max_iter=self.iterations, w_init=np.eye(len(white)))
        with warnings.catch_warnings():
            # Gaussian noise has no best rotation, so its rows may never settle. The hearts' rows do.
            warnings.simplefilter("ignore", ConvergenceWarning)
            return ica.fit(white.T).components_


@dataclass(frozen=True)
class PcaSeparator(Separator):
    """The principal components themselves: uncorrelated, but sources only if the mixing is orthogonal."""

    memory_s: float = 30.0

    def rotation(self, white: np.ndarray) -> np.ndarray:
        return np.eye(len(white))
