"""The RLS recursion with a guard against wind-up. Vectors are in the order of `delay_line`.

    e = d - w.x,   u = P x,   s = forgetting + x.u
    w <- keep * w + u e / s
    P <- (P - u u' / s) / forgetting

Where the reference does not excite a direction, P grows there by 1 / forgetting a sample until it overflows.
So each weight j whose variance P[j, j] passes `ceiling` is observed at its present value, with that variance:

    c = P[:, j],   P <- P - c c' / (P[j, j] + ceiling)

This bounds P, leaves the weights alone, and lets the excited directions go on forgetting. Should rounding
still cost P its definiteness (x.u < 0), P restarts at `initial` * I. Until then, this is textbook RLS.
"""

from typing import Any

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, aligned, fma, load, padded, splat, store, store_four, total

_LARGEST_FACTOR = 1e6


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
        store_four(product, i, LANES, a, b, c, d)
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


@jit(inline="always")
def _downdate_and_multiply(
    covariance: np.ndarray,
    u: np.ndarray,
    s: float,
    growth: float,
    root: np.ndarray,
    line: np.ndarray,
    at: int,
) -> None:
    """`downdate`, then `multiply` into `u` for the next sample: the same bits from one pass over P."""
    size, width = covariance.shape
    scale, grow, grouped = splat(1.0 / np.sqrt(s)), splat(growth), width - width % (4 * LANES)
    for i in range(0, width, LANES):
        store(root, i, load(u, i) * scale)
    for i in range(0, grouped, 4 * LANES):
        a = b = c = d = splat(0.0)
        first, second = load(root, i), load(root, i + LANES)
        third, fourth = load(root, i + 2 * LANES), load(root, i + 3 * LANES)
        for row in range(size):
            r, x, start = splat(-root[row]), splat(line[np.uint64(at + row)]), row * width + i
            a = fma(_renew(covariance, start, first, r, grow), x, a)
            b = fma(_renew(covariance, start + LANES, second, r, grow), x, b)
            c = fma(_renew(covariance, start + 2 * LANES, third, r, grow), x, c)
            d = fma(_renew(covariance, start + 3 * LANES, fourth, r, grow), x, d)
        store_four(u, i, LANES, a, b, c, d)
    for i in range(grouped, width, LANES):
        a, part = splat(0.0), load(root, i)
        for row in range(size):
            renewed = _renew(covariance, row * width + i, part, splat(-root[row]), grow)
            a = fma(renewed, splat(line[np.uint64(at + row)]), a)
        store(u, i, a)


@jit(inline="always")
def _renew(covariance: np.ndarray, at: int, part: Any, minus_root: Any, grow: Any) -> Any:
    renewed = fma(part, minus_root, load(covariance, at)) * grow
    store(covariance, at, renewed)
    return renewed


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
    factor: np.ndarray,
    channels: int,
    forgetting: float,
    keep: float,
    initial: float,
    ceiling: float,
    error: np.ndarray,
) -> None:
    """Fill `error` (time,). Where `adapt`, advances `weights` (size,) and `covariance` (size, size).

    With a `factor` (1,), P is factor * covariance and grows through that one number, which spares a third of
    the work. With an empty one, `covariance` is P itself, as the adjoint needs it.
    """
    size, width = len(weights), padded(len(weights))
    w, u, root = aligned(weights, width), aligned(weights, width), aligned(weights, width)
    p = pad_matrix(covariance)
    columns, growth = np.empty_like(p), 1.0 / forgetting
    scale = factor[0] if len(factor) else 1.0
    # The diagonal of `p` stays under `bound`, so the guard need not look until that passes the ceiling.
    has_u, bound = False, np.inf
    for t in range(len(primary)):
        at = (t + 1) * channels
        e = primary[t] - dot(w, line, at)
        error[t] = e
        if not adapt[t]:
            has_u = False
            continue
        if not has_u:
            multiply(p, line, at, u)
        spread = scale * dot(u, line, at)
        if spread < 0.0:
            restart(p, initial)
            has_u, bound, scale = False, np.inf, 1.0
            continue
        s = forgetting + spread
        for i in range(0, width, LANES):
            store(w, i, fma(splat(scale * e / s), load(u, i), splat(keep) * load(w, i)))
        ahead, has_u = min(t + 2, len(primary)) * channels, True
        if len(factor) and scale < _LARGEST_FACTOR:
            _downdate_and_multiply(p, u, s / scale, 1.0, root, line, ahead)
            scale *= growth
        else:
            _downdate_and_multiply(p, u, s / scale, scale * growth, root, line, ahead)
            bound, scale = bound * (scale * growth), 1.0
        if bound > ceiling / scale:
            has_u, bound = not limit_variance(p, ceiling / scale, columns, root), 0.0
            for j in range(size):
                bound = max(bound, p[j, j])
    for i in range(size):
        weights[i] = w[i]
    unpad_matrix(p, covariance)
    factor[:] = scale
