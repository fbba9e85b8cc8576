"""The LMS and NLMS recursion, and its adjoint. Vectors are in the order of `delay_line`.

e = d - w.x
g = e / (delta + x.x)   if normalised, else e
w <- keep * w + g * (mu * x)
"""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, aligned, fma, head, load, padded, splat, store, total


@jit
def lms_forward(
    primary: np.ndarray,
    line: np.ndarray,
    adapt: np.ndarray,
    weights: np.ndarray,
    channels: int,
    mu: np.ndarray,
    keep: float,
    delta: float,
    normalised: bool,
    error: np.ndarray,
) -> None:
    """Fill `error` (time,) and advance `weights` (size,), which hold still where `adapt` is false."""
    size = len(weights)
    w, steps = aligned(weights, padded(size)), aligned(mu, padded(size))
    last = len(w) - LANES
    for t in range(len(primary)):
        at = t * channels
        x = head(load(line, at + last), size - last)
        output, energy = load(w, last) * x, x * x
        for i in range(0, last, LANES):
            x = load(line, at + i)
            output, energy = fma(load(w, i), x, output), fma(x, x, energy)
        scale = 1.0 / (delta + total(energy)) if normalised else 1.0
        e = primary[t] - total(output)
        error[t] = e
        if adapt[t]:
            gain, kept = splat(e * scale), splat(keep)
            # The padding of `steps` is zero, so the padding of the weights stays zero.
            for i in range(0, len(w), LANES):
                store(w, i, fma(gain, load(steps, i) * load(line, at + i), kept * load(w, i)))
    for i in range(size):
        weights[i] = w[i]
