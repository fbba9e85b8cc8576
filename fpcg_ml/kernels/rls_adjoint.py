"""The adjoint of `fpcg_ml.kernels.rls`. `a_bar` is dL/da, and P's adjoint is kept symmetric.

The forward pass keeps w and P once a segment. The backward pass replays one segment at a time, so with
segments of sqrt(time) samples it holds 2 sqrt(time) matrices in place of one a sample.
"""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.rls import dot, downdate, limit_variance, multiply, pad_matrix, restart, unpad_matrix
from fpcg_ml.kernels.simd import LANES, aligned, fma, head, load, padded, splat, store, total


@jit
def rls_segment_backward(
    error: np.ndarray,
    line: np.ndarray,
    weights: np.ndarray,
    covariance: np.ndarray,
    channels: int,
    forgetting: float,
    keep: float,
    initial: float,
    ceiling: float,
    tape: np.ndarray,
    signal_bar: np.ndarray,
    line_bar: np.ndarray,
    weights_bar: np.ndarray,
    covariance_bar: np.ndarray,
    settings_bar: np.ndarray,
) -> None:
    """The adjoint of the segment of `rls_forward` that made `error` from `weights` and `covariance`.

    Turns `signal_bar` from the error's adjoint into the primary's, and `weights_bar` and `covariance_bar`
    from the adjoints of the segment's end into those of its start. Adds to `line_bar` unless that is empty,
    and to `settings_bar`: forgetting, keep, initial, ceiling. `tape` is from `new_tape`.
    """
    size, width = len(weights), padded(len(weights))
    w_tape, u_tape, guarded = _replay(
        error, line, weights, covariance, channels, forgetting, keep, initial, ceiling, tape
    )
    w_bar, p_bar = aligned(weights_bar, width), pad_matrix(covariance_bar)
    x, u_bar, work = aligned(weights, width), aligned(weights, width), aligned(weights, width)
    for t in range(len(error) - 1, -1, -1):
        at, e, p, w, u = (t + 1) * channels, error[t], tape[t], w_tape[t], u_tape[t]
        for i in range(0, width, LANES):
            store(x, i, head(load(line, at + i), size - i))
        spread, e_bar, s_bar, kept = dot(u, x, 0), signal_bar[t], 0.0, 1.0
        if spread < 0.0:
            for j in range(size):
                settings_bar[2] += p_bar[j, j]
            restart(p_bar, 0.0)
            u_bar[:] = 0.0
        else:
            s, kept = forgetting + spread, keep
            if guarded[t]:
                settings_bar[3] += _guard_backward(p, u, s, forgetting, ceiling, p_bar)
            multiply(p_bar, u, 0, work)
            curvature, pull = dot(work, u, 0) / forgetting, dot(w_bar, u, 0)
            e_bar += pull / s
            s_bar = (curvature - pull * e) / (s * s)
            for i in range(0, width, LANES):
                bar = fma(splat(e / s), load(w_bar, i), splat(s_bar) * load(x, i))
                store(u_bar, i, fma(splat(-2.0 / (s * forgetting)), load(work, i), bar))
            overlap = _spread_back(p_bar, p, 1.0 / forgetting, x, u_bar)
            settings_bar[0] += s_bar - (overlap - curvature / s) / forgetting
            settings_bar[1] += dot(w_bar, w, 0)
        signal_bar[t] = e_bar
        for i in range(0, width, LANES):
            store(w_bar, i, fma(splat(-e_bar), load(x, i), splat(kept) * load(w_bar, i)))
        if len(line_bar):
            multiply(p, u_bar, 0, work)
            for i in range(0, width, LANES):
                x_bar = fma(splat(s_bar), load(u, i), fma(splat(-e_bar), load(w, i), load(work, i)))
                store(line_bar, at + i, load(line_bar, at + i) + x_bar)
    for i in range(size):
        weights_bar[i] = w_bar[i]
    unpad_matrix(p_bar, covariance_bar)


def new_tape(segment: int, size: int) -> np.ndarray:
    """Room for P at every sample of one segment."""
    return aligned(np.empty(0), segment * size * padded(size)).reshape(segment, size, padded(size))


@jit
def _replay(
    error: np.ndarray,
    line: np.ndarray,
    weights: np.ndarray,
    covariance: np.ndarray,
    channels: int,
    forgetting: float,
    keep: float,
    initial: float,
    ceiling: float,
    tape: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fill `tape` with P before each sample. Returns w and u there, and where the guard acted."""
    samples, width = len(error), padded(len(weights))
    p, root = pad_matrix(covariance), aligned(weights, width)
    columns, guarded = np.empty_like(p), np.zeros(samples, dtype=np.bool_)
    w_tape = aligned(weights, (samples + 1) * width).reshape(samples + 1, width)
    u_tape = aligned(weights, samples * width).reshape(samples, width)
    for t in range(samples):
        for i in range(0, p.size, LANES):
            store(tape, t * p.size + i, load(p, i))
        u = u_tape[t]
        multiply(p, line, (t + 1) * channels, u)
        spread = dot(u, line, (t + 1) * channels)
        s = forgetting + spread
        step, kept = (0.0, 1.0) if spread < 0.0 else (error[t] / s, keep)
        for i in range(0, width, LANES):
            moved = fma(splat(step), load(u, i), splat(kept) * load(w_tape, t * width + i))
            store(w_tape, (t + 1) * width + i, moved)
        if spread < 0.0:
            restart(p, initial)
        else:
            downdate(p, u, s, 1.0 / forgetting, root)
            guarded[t] = limit_variance(p, ceiling, columns, root)
    return w_tape, u_tape, guarded


@jit(inline="always")
def _spread_back(p_bar: np.ndarray, p: np.ndarray, growth: float, a: np.ndarray, b: np.ndarray) -> float:
    """p_bar <- growth * p_bar + (a b' + b a') / 2. Returns the sum of growth * p_bar * p, from before."""
    size, width = p_bar.shape
    overlap = 0.0
    for i in range(0, width, LANES):
        half_a, half_b, products = splat(0.5) * load(a, i), splat(0.5) * load(b, i), splat(0.0)
        for row in range(size):
            grown = splat(growth) * load(p_bar, row * width + i)
            products = fma(grown, load(p, row * width + i), products)
            store(p_bar, row * width + i, grown + (half_a * splat(b[row]) + half_b * splat(a[row])))
        overlap += total(products)
    return overlap


@jit
def _guard_backward(
    p: np.ndarray, u: np.ndarray, s: float, forgetting: float, ceiling: float, p_bar: np.ndarray
) -> float:
    """Carry `p_bar` back through the guard of the sample that began with `p`. Returns ceiling's adjoint."""
    after, columns, work = p.copy(), np.empty_like(p), np.empty(len(u))
    downdate(after, u, s, 1.0 / forgetting, work)
    limit_variance(after, ceiling, columns, work)
    ceiling_bar = 0.0
    for j in range(len(p) - 1, -1, -1):
        if columns[j, j] == 0.0:
            continue
        variance = columns[j, j] + ceiling
        multiply(p_bar, columns[j], 0, work)
        variance_bar = dot(work, columns[j], 0) / (variance * variance)
        for i in range(len(p)):
            p_bar[j, i] -= work[i] / variance
            p_bar[i, j] -= work[i] / variance
        p_bar[j, j] += variance_bar
        ceiling_bar += variance_bar
    return ceiling_bar
