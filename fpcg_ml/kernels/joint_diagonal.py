"""Joint approximate diagonalisation by Jacobi rotations (Cardoso and Souloumiac 1996)."""

import numpy as np

from fpcg_ml.kernels.jit import jit

_MAX_SWEEPS = 50
_SMALLEST_TURN_RAD = 1e-7


@jit
def joint_diagonalizer(matrices: np.ndarray) -> np.ndarray:
    """The orthogonal U that makes U M U^T most nearly diagonal for all symmetric `matrices` (count, n, n)."""
    matrices, size = matrices.copy(), matrices.shape[1]
    rotation = np.eye(size)
    for _ in range(_MAX_SWEEPS):
        turned = False
        for p in range(size):
            for q in range(p + 1, size):
                on = off = 0.0
                for matrix in matrices:
                    difference, cross = matrix[p, p] - matrix[q, q], 2 * matrix[p, q]
                    on += difference**2 - cross**2
                    off += 2 * difference * cross
                angle = np.arctan2(off, on) / 4
                if abs(angle) > _SMALLEST_TURN_RAD:
                    turned = True
                    _turn(matrices, rotation, p, q, np.cos(angle), np.sin(angle))
        if not turned:
            break
    return rotation


@jit
def _turn(matrices: np.ndarray, rotation: np.ndarray, p: int, q: int, cos: float, sin: float) -> None:
    for m in range(len(matrices)):
        for k in range(len(rotation)):
            first, second = matrices[m, p, k], matrices[m, q, k]
            matrices[m, p, k], matrices[m, q, k] = cos * first + sin * second, cos * second - sin * first
        for k in range(len(rotation)):
            first, second = matrices[m, k, p], matrices[m, k, q]
            matrices[m, k, p], matrices[m, k, q] = cos * first + sin * second, cos * second - sin * first
    for k in range(len(rotation)):
        first, second = rotation[p, k], rotation[q, k]
        rotation[p, k], rotation[q, k] = cos * first + sin * second, cos * second - sin * first
