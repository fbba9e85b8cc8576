"""Points an array at the direction that sound comes from at given times."""

import numpy as np

_WHITENING_ROUNDS = 3
_LOADING = 1e-2
_QUIETEST = 0.2
_BACKGROUND_SHARE = 0.9
_FOLDS, _BLOCK_FRAMES, _GUARD_FRAMES = 6, 40, 4
_CYCLE_FRAMES = _FOLDS * _BLOCK_FRAMES


class Beam:
    """A beamformer for each band of `bands` (sensors, frames, bands), of which the `valid` frames count.

    With z a frame's whitened vector, p its mean power and c the chance of a fetal sound in it:

        F = sum over frames of (c - 0.9 mean(c)) z z* / (p + 0.2)
        size = sqrt(z* F^3 z / trace(F^3)), with the negative eigenvalues of F set to 0

    That is nearly the mask-based beam of Heymann et al. (2016), but wide while no direction stands out.
    A frame's F leaves out the frames around it. Otherwise any guess at a rhythm would prove itself in noise.
    """

    def __init__(self, bands: np.ndarray, valid: np.ndarray) -> None:
        self._valid = valid
        self._white, self._power = _whitened(bands.transpose(2, 0, 1), valid)

    def size(self, chances: np.ndarray) -> np.ndarray:
        """(frames, bands): the amplitude of what comes from where sound does at `chances` (frames,)."""
        white, valid, frames = self._white, self._valid, np.arange(len(chances))
        weights = valid * (chances - _BACKGROUND_SHARE * chances[valid].mean()) / (self._power + _QUIETEST)
        weighted, adjoint = white * weights.astype(np.float32), white.conj().mT
        total, size = weighted @ adjoint, np.empty((len(white), len(chances)))
        for fold in range(_FOLDS):
            place = frames - fold * _BLOCK_FRAMES
            own = place % _CYCLE_FRAMES < _BLOCK_FRAMES
            near = (place + _GUARD_FRAMES) % _CYCLE_FRAMES < _BLOCK_FRAMES + 2 * _GUARD_FRAMES
            strengths, directions = np.linalg.eigh(total - weighted[..., near] @ adjoint[:, near])
            shares = strengths.clip(0) ** 3 + 1e-12
            shares /= shares.sum(axis=1, keepdims=True)
            size[:, own] = (shares[:, None] @ power(directions.conj().mT @ white[..., own]))[:, 0]
        return np.sqrt(size).T


def _whitened(bands: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`bands` (bands, sensors, frames) with unit covariance, and their mean power (bands, 1, frames).

    Loud frames count little, as in Tyler's (1987) estimate, since the fetus is found in the mother's pauses.
    """
    bands = bands * valid
    bands = np.ascontiguousarray(bands / (np.abs(bands).max(axis=2, keepdims=True) + 1e-300), np.complex64)
    counted, identity = valid.astype(np.float32), np.eye(bands.shape[1], dtype=np.float32)
    weights, adjoint = counted, bands.conj().mT
    for _ in range(_WHITENING_ROUNDS):
        covariance = (bands * (weights / weights.sum(axis=-1, keepdims=True))) @ adjoint
        lower = np.linalg.cholesky(covariance + (_LOADING * covariance.real + 1e-12) * identity)
        white = np.linalg.inv(lower) @ bands
        mean_power = power(white).mean(axis=1, keepdims=True)
        weights = counted / (1 + mean_power)
    return white, mean_power


def power(values: np.ndarray) -> np.ndarray:
    """|x|^2 of complex `values`, without the root that `abs` takes."""
    return np.square(values.real) + np.square(values.imag)
