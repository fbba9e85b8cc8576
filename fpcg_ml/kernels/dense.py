"""A dense layer and its rectifier on float32 blocks (rows, columns), of which the first `count` rows matter.

A layer reads its `weights` from the start of that array, and returns the rest.
"""

from typing import Any

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import (
    HAS_MANY_REGISTERS,
    SINGLE_LANES,
    aligned,
    fma,
    load,
    splat,
    store,
    where_above,
)

_ROWS = 5


def pack(matrix: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """The `bias` above the `matrix` (inputs, outputs), in panels of `SINGLE_LANES` columns, flattened."""
    rows = np.pad(np.vstack([bias, matrix]), ((0, 0), (0, -len(bias) % SINGLE_LANES)))
    return rows.reshape(len(rows), -1, SINGLE_LANES).swapaxes(0, 1).ravel()


def joined(packed: list[np.ndarray]) -> np.ndarray:
    """The packed layers one after the other, starting on a cache line."""
    size = sum(map(len, packed))
    memory = np.empty(size + SINGLE_LANES, dtype=np.float32)
    start = -memory.ctypes.data // 4 % SINGLE_LANES
    return np.concatenate(packed, out=memory[start : start + size])


@jit
def new_block(rows: int, columns: int) -> np.ndarray:
    """Zeros on a cache line, with the further rows and columns that `dense` may touch."""
    rows, columns = rows + -rows % _ROWS, columns + -columns % SINGLE_LANES
    return aligned(np.empty(0), rows * columns // 2).view(np.float32).reshape(rows, columns)


@jit
def dense(
    weights: np.ndarray, x: np.ndarray, inputs: int, y: np.ndarray, outputs: int, count: int
) -> np.ndarray:
    """y = x W + bias, five rows at a time, and two panels at a time where the registers hold their sums."""
    size, stride, flat = (1 + inputs) * SINGLE_LANES, np.uint64(x.shape[1]), x.ravel()
    panels = (outputs + SINGLE_LANES - 1) // SINGLE_LANES
    paired = panels // 2 * 2 if HAS_MANY_REGISTERS else 0
    for panel in range(0, paired, 2):
        for t in range(0, count, _ROWS):
            left, right = _five(load(weights, panel * size)), _five(load(weights, (panel + 1) * size))
            for i in range(inputs):
                factors, at = _column(flat, np.uint64(t * x.shape[1] + i), stride), (1 + i) * SINGLE_LANES
                left = _add_products(left, load(weights, panel * size + at), factors)
                right = _add_products(right, load(weights, (panel + 1) * size + at), factors)
            _store_rows(y, t, panel, left)
            _store_rows(y, t, panel + 1, right)
    for panel in range(paired, panels):
        for t in range(0, count, _ROWS):
            sums = _five(load(weights, panel * size))
            for i in range(inputs):
                factors, at = _column(flat, np.uint64(t * x.shape[1] + i), stride), (1 + i) * SINGLE_LANES
                sums = _add_products(sums, load(weights, panel * size + at), factors)
            _store_rows(y, t, panel, sums)
    return weights[panels * size :]


@jit(inline="always")
def _five(vector: Any) -> Any:
    return vector, vector, vector, vector, vector


@jit(inline="always")
def _column(flat: np.ndarray, at: int, stride: int) -> Any:
    third = at + stride + stride
    a, b, c = splat(flat[at]), splat(flat[at + stride]), splat(flat[third])
    return a, b, c, splat(flat[third + stride]), splat(flat[third + stride + stride])


@jit(inline="always")
def _add_products(sums: Any, w: Any, x: Any) -> Any:
    return (
        fma(w, x[0], sums[0]),
        fma(w, x[1], sums[1]),
        fma(w, x[2], sums[2]),
        fma(w, x[3], sums[3]),
        fma(w, x[4], sums[4]),
    )


@jit(inline="always")
def _store_rows(y: np.ndarray, t: int, panel: int, rows: Any) -> None:
    for n in range(_ROWS):
        store(y, (t + n) * y.shape[1] + panel * SINGLE_LANES, rows[n])


@jit
def rectify(x: np.ndarray, width: int, count: int) -> None:
    for t in range(count):
        for at in range(t * x.shape[1], t * x.shape[1] + width, SINGLE_LANES):
            store(x, at, at_least(load(x, at), np.float32(0)))


@jit(inline="always")
def at_least(vector: Any, least: float) -> Any:
    """NaN stays NaN."""
    return where_above(splat(least), vector, splat(least), vector)
