"""A `FrameNetwork` in a stream. `fpcg_ml.models.frame_layers` is the definition of its layers.

A live chunk has a dozen steps, and the network's past is forty times as large. An ONNX graph must copy all of
that past in every call, where these kernels keep it in rings. Each step takes the same operations in the same
order, so the chunking cannot change a bit.

All is float32. `hidden`, `a` and `b` are blocks (steps, columns) of which the first `count` rows matter, and
`first` is the number of their first step in the stream. A layer reads its `weights` and its `past` from the
start of those arrays, and returns the rest of both.
"""

from typing import Any

import numpy as np

from fpcg_ml.kernels.dense import at_least, dense, new_block, rectify
from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import SINGLE_LANES, fma, load, splat, store, total

FRAMES_PER_STEP = 2
CONVOLUTION, CONTEXT, COMB = range(3)
"""A layer is four numbers: (CONVOLUTION, dilation, looks_ahead, is_gated), (CONTEXT, steps, 0, 0) or
(COMB, steps, size, echoes)."""
LONGEST_LAG, LAGS = 63, 52
"""In steps. A `Comb` weighs the intervals from the longest down, which are 48 to 250 bpm."""
GRID = 1024.0
"""Sums of numbers on this grid are exact in any order."""

_BLOCK = 20
_PRODUCTS = 2 * LONGEST_LAG + 1
_ZERO, _ONE, _TWO, _GRID, _ECHO_GRID = np.array([0, 1, 2, GRID, GRID / 4], dtype=np.float32)
_TAYLOR = tuple(1 / np.array([720, 120, 24, 6, 2, 1, 1], dtype=np.float32))

Rest = tuple[np.ndarray, np.ndarray]


def needs(layer: list[int], width: int) -> tuple[list[tuple[int, int]], int]:
    """The (inputs, outputs) of a layer's matrices, and the size of its past."""
    kind, steps, size, echoes = layer
    if kind == CONVOLUTION:
        return [(3 * width, width), (width // 2, width)][: 1 + bool(layer[3])], 2 * steps * width
    if kind == CONTEXT:
        return [(width, width // 4), (width // 4, 2 * width)], (steps + 1) * (width // 4)
    shapes = [(width, 2 * size), (_PRODUCTS, LAGS), (LAGS + 1 + echoes * size, width)]
    return shapes, (2 + echoes) * LONGEST_LAG * size + (steps + 1) * LAGS


@jit
def run(
    inputs: np.ndarray,
    outputs: np.ndarray,
    width: int,
    widest: int,
    layers: np.ndarray,
    weights: np.ndarray,
    pasts: np.ndarray,
    step: int,
) -> None:
    """Fill `outputs` from `inputs`, both (rows, steps, columns), from `step` on. `pasts` is (rows, size).

    No matrix has a side longer than `widest`.
    """
    hidden, a, b = new_block(_BLOCK, widest), new_block(_BLOCK, widest), new_block(_BLOCK, widest)
    for row in range(len(inputs)):
        for start in range(0, inputs.shape[1], _BLOCK):
            count, first = min(_BLOCK, inputs.shape[1] - start), step + start
            for t in range(count):
                for i in range(inputs.shape[2]):
                    a[t, i] = inputs[row, start + t, i]
            rest = dense(weights, a, inputs.shape[2], hidden, width, count), pasts[row]
            for kind, steps, third, fourth in layers:
                if kind == CONVOLUTION:
                    rest = _convolution(*rest, hidden, a, b, width, count, first, steps, third, fourth)
                elif kind == CONTEXT:
                    rest = _context(*rest, hidden, a, b, width, count, first, steps)
                else:
                    rest = _comb(*rest, hidden, a, b, width, count, first, steps, third, fourth)
            rectify(hidden, width, count)
            dense(rest[0], hidden, width, a, outputs.shape[2], count)
            for t in range(count):
                for i in range(outputs.shape[2]):
                    outputs[row, start + t, i] = a[t, i]


@jit
def _convolution(
    weights: np.ndarray,
    past: np.ndarray,
    hidden: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    width: int,
    count: int,
    first: int,
    dilation: int,
    looks_ahead: int,
    is_gated: int,
) -> Rest:
    for t in range(count):
        oldest, middle = (first + t) % (2 * dilation) * width, (first + t + dilation) % (2 * dilation) * width
        for i in range(0, width, SINGLE_LANES):
            at, now, centre = t * a.shape[1] + i, load(hidden, t * a.shape[1] + i), load(past, middle + i)
            store(a, at, load(past, oldest + i))
            store(a, at + width, centre)
            store(a, at + 2 * width, now)
            store(past, oldest + i, now)
            store(hidden, at, centre if looks_ahead else now)
    rectify(a, 3 * width, 0 if is_gated else count)
    weights = dense(weights, a, 3 * width, b, width, count)
    if is_gated:
        for t in range(count):
            for i in range(0, width // 2, SINGLE_LANES):
                at = t * a.shape[1] + i
                store(a, at, load(b, at) * _sigmoid(load(b, at + width // 2)))
        weights = dense(weights, a, width // 2, b, width, count)
    _add(hidden, b, width, count)
    return weights, past[2 * dilation * width :]


@jit
def _context(
    weights: np.ndarray,
    past: np.ndarray,
    hidden: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    width: int,
    count: int,
    first: int,
    steps: int,
) -> Rest:
    weights = dense(weights, hidden, width, a, width // 4, count)
    rectify(a, width // 4, count)
    past = _moving_mean(past, a, width // 4, count, first, steps)
    weights = dense(weights, a, width // 4, b, 2 * width, count)
    for t in range(count):
        for at in range(t * a.shape[1], t * a.shape[1] + width, SINGLE_LANES):
            store(hidden, at, fma(load(hidden, at), splat(_TWO) * _sigmoid(load(b, at)), load(b, at + width)))
    return weights, past


@jit
def _comb(
    weights: np.ndarray,
    past: np.ndarray,
    hidden: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    width: int,
    count: int,
    first: int,
    steps: int,
    size: int,
    echoes: int,
) -> Rest:
    weights = dense(weights, hidden, width, a, 2 * size, count)
    line, sounds = np.zeros(_PRODUCTS + _BLOCK + SINGLE_LANES, np.float32), a[:, size : 2 * size].copy()
    b[:] = 0
    for channel in range(size):
        for t in range(count):
            line[2 * LONGEST_LAG + t] = np.tanh(a[t, channel])
        past = _after_past(past, line, 2 * LONGEST_LAG, count)
        for t in range(count):
            for lag in range(0, _PRODUCTS, SINGLE_LANES):
                at = t * b.shape[1] + lag
                store(b, at, fma(splat(line[2 * LONGEST_LAG + t]), load(line, t + lag), load(b, at)))
    weights = dense(weights, b, _PRODUCTS, a, LAGS, count)
    past = _moving_mean(past, a, LAGS, count, first, steps)
    _weigh_lags(a, b, count)
    for column in range(echoes * size):
        for t in range(count):
            line[LONGEST_LAG + t] = _on_grid(sounds[t, column % size], _ECHO_GRID)
        past = _after_past(past, line, LONGEST_LAG, count)
        _echoes(a, line, b, LAGS + 1 + column, count)
        for t in range(count):
            sounds[t, column % size] = b[t, LAGS + 1 + column]
    weights = dense(weights, b, LAGS + 1 + echoes * size, a, width, count)
    _add(hidden, a, width, count)
    return weights, past


@jit
def _weigh_lags(means: np.ndarray, heard: np.ndarray, count: int) -> None:
    """Begin `heard` with the softmax and the clarity, and leave the softmax on the grid in `means`."""
    for t in range(count):
        top, summed, weighted, mean = means[t, 0], _ZERO, _ZERO, _ZERO
        for lag in range(LAGS):
            top = max(top, means[t, lag])
        for at in range(t * means.shape[1], t * means.shape[1] + LAGS, SINGLE_LANES):
            store(heard, at, _exp(splat(np.float32(8)) * (load(means, at) - splat(top))))
        for lag in range(LAGS):
            summed += heard[t, lag]
            weighted += heard[t, lag] * means[t, lag]
            mean += means[t, lag]
        for lag in range(LAGS):
            heard[t, lag] /= summed
            means[t, lag] = _on_grid(heard[t, lag], _GRID)
        for lag in range(LAGS, LAGS + -LAGS % SINGLE_LANES):
            means[t, lag] = 0
        heard[t, LAGS] = 0.2 * 8 * (weighted / summed - mean / LAGS)


@jit
def _echoes(shares: np.ndarray, line: np.ndarray, heard: np.ndarray, column: int, count: int) -> None:
    """`shares` is zero from LAGS to a whole vector."""
    for t in range(count):
        products = splat(_ZERO)
        for lag in range(0, LAGS, SINGLE_LANES):
            products = fma(load(shares, t * shares.shape[1] + lag), load(line, t + lag), products)
        heard[t, column] = total(products)


@jit
def _after_past(past: np.ndarray, line: np.ndarray, steps: int, count: int) -> np.ndarray:
    """Put the past of one channel before the `count` values that `line` has from `steps` on."""
    for t in range(steps):
        line[t] = past[t]
    for t in range(steps):
        past[t] = line[np.uint64(count + t)]
    return past[steps:]


@jit
def _moving_mean(
    past: np.ndarray, x: np.ndarray, width: int, count: int, first: int, steps: int
) -> np.ndarray:
    """In place. The past is a row of sums, and then a ring."""
    for t in range(count):
        oldest = (1 + (first + t) % steps) * width
        for i in range(width):
            new, at = _on_grid(x[t, i], _GRID), np.uint64(oldest + i)
            past[i] += new - past[at]
            past[at], x[t, i] = new, past[i] / np.float32(steps)
    return past[(1 + steps) * width :]


@jit
def _add(x: np.ndarray, addend: np.ndarray, width: int, count: int) -> None:
    for t in range(count):
        for at in range(t * x.shape[1], t * x.shape[1] + width, SINGLE_LANES):
            store(x, at, load(x, at) + load(addend, at))


@jit(inline="always")
def _on_grid(value: float, grid: float) -> float:
    return np.rint(value * grid) / grid


@jit
def _exp(vector: Any) -> Any:
    """exp(x / 64) by its series, to the 64th power. It is good to 1e-5, and holds x within 20 of zero."""
    zero, most = splat(_ZERO), np.float32(20)
    x = (zero - at_least(zero - at_least(vector, -most), -most)) * splat(np.float32(1 / 64))
    power = zero
    for coefficient in _TAYLOR:
        power = fma(power, x, splat(coefficient))
    for _ in range(6):
        power = power * power
    return power


@jit
def _sigmoid(vector: Any) -> Any:
    return splat(_ONE) / (splat(_ONE) + _exp(splat(_ZERO) - vector))
