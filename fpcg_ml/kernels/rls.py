"""The RLS recursion with a guard against wind-up. Vectors are in the order of `delay_line`.

    e = d - w.x,   u = P x,   s = forgetting + x.u
    w <- keep * w + u e / s
    P <- (P - u u' / s) / forgetting

Where the reference does not excite a direction, P grows there by 1 / forgetting a sample until it overflows.
So each weight j whose variance P[j, j] passes `ceiling` is observed at its present value, with that variance:

    c = P[:, j],   P <- P - c c' / (P[j, j] + ceiling)

This bounds P, leaves the weights alone, and lets the excited directions go on forgetting. Should rounding
still cost P its definiteness (x.u < 0), P restarts at `initial` * I. Until either happens, this is textbook RLS.
"""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, aligned, fma, load, padded, splat, store, total


@jit
def pad_matrix(matrix: np.ndarray) -> np.ndarray:
    """An aligned copy of `matrix` (size, size), its rows filled with zeros to whole vectors."""
    size = len(matrix)
    wide = aligned(np.empty(0), size * padded(size)).reshape(size, padded(size))
    for row in range(size):
        for column in range(size):
            wide[row, column] = matrix[row, column]
    return wide


@jit
def unpad_matrix(wide: np.ndarray, matrix: np.ndarray) -> None:
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            matrix[row, column] = wide[row, column]


@jit(inline="always")
def multiply(matrix: np.ndarray, vector: np.ndarray, at: int, product: np.ndarray) -> None:
    """product = matrix' vector[at:], for a padded matrix."""
    size, width = matrix.shape
    grouped = width - width % (4 * LANES)
    # Four sums at once hide the latency of the additions.
    for i in range(0, grouped, 4 * LANES):
        a = b = c = d = splat(0.0)
        for row in range(size):
            x, start = splat(vector[np.uint64(at + row)]), row * width + i
            a, b = fma(load(matrix, start), x, a), fma(load(matrix, start + LANES), x, b)
            c, d = fma(load(matrix, start + 2 * LANES), x, c), fma(load(matrix, start + 3 * LANES), x, d)
        store(product, i, a)
        store(product, i + LANES, b)
        store(product, i + 2 * LANES, c)
        store(product, i + 3 * LANES, d)
    for i in range(grouped, width, LANES):
        a = splat(0.0)
        for row in range(size):
            a = fma(load(matrix, row * width + i), splat(vector[np.uint64(at + row)]), a)
        store(product, i, a)


@jit(inline="always")
def dot(vector: np.ndarray, line: np.ndarray, at: int) -> float:
    """vector . line[at:], for a vector padded with zeros."""
    partial = splat(0.0)
    for i in range(0, len(vector), LANES):
        partial = fma(load(vector, i), load(line, at + i), partial)
    return total(partial)


@jit(inline="always")
def downdate(covariance: np.ndarray, u: np.ndarray, s: float, growth: float, root: np.ndarray) -> None:
    """P <- (P - u u' / s) * growth. Going through `root` = u / sqrt(s) keeps P symmetric to the bit."""
    size, width = covariance.shape
    scale, grow = splat(1.0 / np.sqrt(s)), splat(growth)
    for i in range(0, width, LANES):
        store(root, i, load(u, i) * scale)
    for i in range(0, width, LANES):
        part = splat(0.0) - load(root, i)
        for row in range(size):
            start = row * width + i
            store(covariance, start, fma(part, splat(root[row]), load(covariance, start)) * grow)


@jit
def restart(covariance: np.ndarray, initial: float) -> None:
    covariance[:] = 0.0
    for j in range(len(covariance)):
        covariance[j, j] = initial


@jit(inline="always")
def limit_variance(covariance: np.ndarray, ceiling: float, columns: np.ndarray, root: np.ndarray) -> bool:
    """Apply the guard if it is needed, and say whether it was."""
    needed = False
    for j in range(len(covariance)):
        needed |= covariance[j, j] > ceiling
    if needed:
        _observe_weights(covariance, ceiling, columns, root)
    return needed


@jit
def _observe_weights(covariance: np.ndarray, ceiling: float, columns: np.ndarray, root: np.ndarray) -> None:
    """Row j of `columns` gets the c that was used for weight j, or a zero at [j, j] if none was."""
    for j in range(len(covariance)):
        columns[j, j] = 0.0
        if covariance[j, j] > ceiling:
            for i in range(covariance.shape[1]):
                columns[j, i] = covariance[j, i]
            downdate(covariance, columns[j], covariance[j, j] + ceiling, 1.0, root)


@jit
def rls_forward(
    primary: np.ndarray,
    line: np.ndarray,
    adapt: np.ndarray,
    weights: np.ndarray,
    covariance: np.ndarray,
    channels: int,
    forgetting: float,
    keep: float,
    initial: float,
    ceiling: float,
    error: np.ndarray,
) -> None:
    """Fill `error` (time,). Advances `weights` (size,) and `covariance` (size, size) where `adapt` is true."""
    size, width = len(weights), padded(len(weights))
    w, u, root = aligned(weights, width), aligned(weights, width), aligned(weights, width)
    p = pad_matrix(covariance)
    columns = np.empty_like(p)
    for t in range(len(primary)):
        at = (t + 1) * channels
        e = primary[t] - dot(w, line, at)
        error[t] = e
        if not adapt[t]:
            continue
        multiply(p, line, at, u)
        spread = dot(u, line, at)
        if spread < 0.0:
            restart(p, initial)
            continue
        s = forgetting + spread
        for i in range(0, width, LANES):
            store(w, i, fma(splat(e / s), load(u, i), splat(keep) * load(w, i)))
        downdate(p, u, s, 1.0 / forgetting, root)
        limit_variance(p, ceiling, columns, root)
    for i in range(size):
        weights[i] = w[i]
    unpad_matrix(p, covariance)
