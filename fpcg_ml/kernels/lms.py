"""The LMS and NLMS recursion, and its adjoint. Vectors are in the order of `delay_line`.

    w[t] = keep * w[t-1] + g[t-1] * mu * x[t-1]
    e[t] = d[t] - w[t].x[t]
    g[t] = e[t] / (delta + x[t].x[t])   if normalised, else e[t]

Each update is made at the start of the next sample, so the line holds one more sample of history. The output
is summed as keep * w[t-1].x[t] + g[t-1] * (mu * x[t-1]).x[t]: neither product waits for the last error, and
the processor works on two samples at once.
"""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, aligned, fma, head, load, padded, splat, store, total

_SEGMENT = 64
"""Samples between the weights that the adjoint keeps."""


@jit
def lms_forward(
    primary: np.ndarray,
    line: np.ndarray,
    adapt: np.ndarray,
    weights: np.ndarray,
    pending: np.ndarray,
    channels: int,
    mu: np.ndarray,
    keep: float,
    delta: float,
    normalised: bool,
    error: np.ndarray,
) -> None:
    """Fill `error` (time,). Advances `weights` (size,) and `pending`, the g and keep of the next update.

    A sample where `adapt` is false leaves no update behind.
    """
    size = len(weights)
    w, steps = aligned(weights, padded(size)), aligned(mu, padded(size))
    plain = keep == 1.0
    for i in range(size):
        plain &= mu[i] == mu[0]
    # Constant flags let the compiler drop the work that the two common cases do not need.
    if not plain:
        _run(primary, line, adapt, w, size, pending, channels, steps, keep, delta, normalised, False, error)
    elif normalised:
        _run(primary, line, adapt, w, size, pending, channels, steps, keep, delta, True, True, error)
    else:
        _run(primary, line, adapt, w, size, pending, channels, steps, keep, delta, False, True, error)
    for i in range(size):
        weights[i] = w[i]


@jit(inline="always")
def _run(
    primary: np.ndarray,
    line: np.ndarray,
    adapt: np.ndarray,
    w: np.ndarray,
    size: int,
    pending: np.ndarray,
    channels: int,
    steps: np.ndarray,
    keep: float,
    delta: float,
    normalised: bool,
    plain: bool,
    error: np.ndarray,
) -> None:
    last = len(w) - LANES
    g, kept = pending[0], pending[1]
    common_step = steps[0] if plain else 1.0
    for t in range(len(primary)):
        before, now, gain = t * channels, (t + 1) * channels, g * common_step
        x, old = head(load(line, now + last), size - last), load(w, last)
        move = head(load(line, before + last), size - last) if plain else load(line, before + last)
        move = move if plain else move * load(steps, last)
        output, other, overlap, energy = splat(0.0), old * x, move * x, x * x
        store(w, last, fma(splat(gain), move, old if plain else splat(kept) * old))
        for i in range(0, last, LANES):
            x, old = load(line, now + i), load(w, i)
            move = load(line, before + i) if plain else load(line, before + i) * load(steps, i)
            # Two sums take turns, which halves the wait for the output.
            output, other = other, fma(old, x, output)
            overlap, energy = fma(move, x, overlap), fma(x, x, energy)
            store(w, i, fma(splat(gain), move, old if plain else splat(kept) * old))
        filtered = total(output + other)
        e = primary[t] - (filtered if plain else kept * filtered) - gain * total(overlap)
        error[t] = e
        g = e * (1.0 / (delta + total(energy))) if normalised else e
        g, kept = (g, keep) if adapt[t] else (0.0, 1.0)
    pending[0], pending[1] = g, kept


@jit
def lms_backward(
    line: np.ndarray,
    error: np.ndarray,
    weights: np.ndarray,
    first_gain: float,
    channels: int,
    mu: np.ndarray,
    keep: float,
    delta: float,
    normalised: bool,
    signal_bar: np.ndarray,
    line_bar: np.ndarray,
    weights_bar: np.ndarray,
    gain_bar: float,
    mu_bar: np.ndarray,
    replays: bool,
) -> tuple[float, float, float]:
    """The adjoint of `lms_forward` from `weights` and `first_gain`, adapting throughout. `a_bar` is dL/da.

    Turns `signal_bar` from the error's adjoint into the primary's, and `weights_bar` from that of the last
    weights into that of the first. Fills `mu_bar`, and adds to `line_bar` unless that is empty. Returns the
    adjoints of `first_gain`, `keep` and `delta`. Those of the line and `keep` need the weights at each
    sample, and are right only with `replays`.
    """
    size, width, samples = len(weights), padded(len(weights)), len(error)
    steps, w_bar, steps_bar = aligned(mu, width), aligned(weights_bar, width), aligned(mu[:0], width)
    scales, gains = _gains(line, error, first_gain, channels, size, delta, normalised)
    tape = aligned(weights, (_SEGMENT + 1) * width).reshape(_SEGMENT + 1, width)
    checkpoints = np.empty((samples // _SEGMENT + 1, width))
    for start in range(0, samples if replays else 0, _SEGMENT):
        for i in range(width):
            checkpoints[start // _SEGMENT, i] = tape[_SEGMENT if start else 0, i]
        _replay(line, gains, steps, keep, channels, checkpoints, start, tape)
    keep_bar, delta_bar = splat(0.0), 0.0
    for start in range((samples - 1) // _SEGMENT * _SEGMENT, -1, -_SEGMENT):
        if replays:
            _replay(line, gains, steps, keep, channels, checkpoints, start, tape)
        for t in range(min(start + _SEGMENT, samples) - 1, start - 1, -1):
            before, now, row = t * channels, (t + 1) * channels, (t - start) * width
            e_bar = signal_bar[t] + gain_bar * scales[t]
            energy_bar = -gain_bar * gains[t + 1] * scales[t] if normalised else 0.0
            signal_bar[t] = e_bar
            delta_bar += energy_bar
            gain, moved, overlap = splat(gains[t]), splat(0.0), splat(0.0)
            for i in range(0, width, LANES):
                # Lanes past `size` gather rubbish, which meets only zeros in `steps` and `tape`.
                x, x_before = load(line, now + i), load(line, before + i)
                # As in the forward pass, neither sum waits for this sample's error.
                later, move = load(w_bar, i), load(steps, i) * x_before
                moved, overlap = fma(later, move, moved), fma(x, move, overlap)
                bar = fma(splat(-e_bar), x, later)
                if replays:
                    keep_bar = fma(bar, load(tape, row + i), keep_bar)
                store(steps_bar, i, fma(bar, gain * x_before, load(steps_bar, i)))
                store(w_bar, i, splat(keep) * bar)
                if len(line_bar):
                    w = load(tape, row + width + i)
                    x_bar = splat(2 * energy_bar) * head(x, size - i) - splat(e_bar) * w
                    store(line_bar, now + i, load(line_bar, now + i) + x_bar)
                    store(line_bar, before + i, fma(bar, gain * load(steps, i), load(line_bar, before + i)))
            gain_bar = total(moved) - e_bar * total(overlap)
    for i in range(size):
        weights_bar[i], mu_bar[i] = w_bar[i], steps_bar[i]
    return gain_bar, total(keep_bar), delta_bar


@jit
def _gains(
    line: np.ndarray,
    error: np.ndarray,
    first: float,
    channels: int,
    size: int,
    delta: float,
    normalised: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """g[t] / e[t], and g[t - 1] for t from 0 to the length of `error`."""
    scales, gains = np.ones(len(error)), np.empty(len(error) + 1)
    gains[0] = first
    for t in range(len(error)):
        if normalised:
            energy = splat(0.0)
            for i in range(0, size, LANES):
                x = head(load(line, (t + 1) * channels + i), size - i)
                energy = fma(x, x, energy)
            scales[t] = 1.0 / (delta + total(energy))
        gains[t + 1] = error[t] * scales[t]
    return scales, gains


@jit
def _replay(
    line: np.ndarray,
    gains: np.ndarray,
    steps: np.ndarray,
    keep: float,
    channels: int,
    checkpoints: np.ndarray,
    start: int,
    tape: np.ndarray,
) -> None:
    """Row n of `tape` becomes w[start + n - 1]."""
    width = len(steps)
    for i in range(0, width, LANES):
        w = load(checkpoints, start // _SEGMENT * width + i)
        store(tape, i, w)
        for t in range(start, min(start + _SEGMENT, len(gains) - 1)):
            w = fma(splat(gains[t]), load(steps, i) * load(line, t * channels + i), splat(keep) * w)
            store(tape, (t - start + 1) * width + i, w)
