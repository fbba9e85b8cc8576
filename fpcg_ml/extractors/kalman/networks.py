"""The learned canceller's two networks in a stream. `fpcg_ml.models.kalman._networks` is the definition.

They are so small that ONNX Runtime spends most of a call around them, so a file that holds this version's
graph runs in kernels, whatever its weights. Any other graph with the same ports runs in ONNX Runtime.
A kernel reads its `weights` from their start, and its activations are (cells, channels) in float32.
"""

import hashlib
import math
import re
from functools import lru_cache
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.kalman.kalman_constants import (
    BLOCK_FEATURES,
    CANDIDATES,
    CELL_FEATURES,
    CONTROLS,
    MEMORY,
    MIX_FEATURES,
)
from fpcg_ml.extractors.kalman.kalman_state import Row, new_row
from fpcg_ml.extractors.kalman.spectra import BINS, FRAMES
from fpcg_ml.kernels.dense import dense, joined, new_block, pack, rectify
from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.kernels.simd import SINGLE_LANES, eight_of, fma_eight, load, splat, store, store_eight

WIDTH = SINGLE_LANES
_CELLS, _SEEN = FRAMES * BINS, 2 * WIDTH + BLOCK_FEATURES + MEMORY

Shapes = dict[str, tuple[int, int, int, int]]
"""Each convolution's (outputs, inputs, frames, bins), in the order in which a block meets them."""
STEERING: Shapes = {
    "local": (WIDTH, CELL_FEATURES, 3, 3),
    "gate": (MEMORY, _SEEN, 1, 1),
    "write": (MEMORY, _SEEN, 1, 1),
    "context": (WIDTH, MEMORY, 1, 1),
    "cell": (WIDTH, WIDTH, 1, 1),
    "out_noise": (1, WIDTH, 3, 3),
    "out_controls": (CONTROLS, MEMORY, 1, 1),
}
MIXING: Shapes = {
    "cell": (WIDTH, MIX_FEATURES, 1, 1),
    "frame": (WIDTH, WIDTH, 3, 1),
    "block": (WIDTH, WIDTH, 1, 1),
    "local": (WIDTH, WIDTH, 3, 3),
    "out_steps": (CANDIDATES + 1, WIDTH, 1, 1),
}
_KNOWN_GRAPHS = {"bfff1b3e668424df": STEERING, "07a8544bca0b1841": MIXING}
"""By the hash of a file without its weights."""


class Networks:
    """Runs both ONNX models on a row's buffers."""

    def __init__(self, steering: bytes, mixing: bytes) -> None:
        self._models, self._steering, self._mixing = (steering, mixing), *map(session_for, (steering, mixing))
        row = new_row(1)
        _require_fit(self._steering, "steering", _steering_inputs(row), _steering_outputs(row))
        _require_fit(self._mixing, "mixing", {"features": row.features}, (row.mix_steps,))
        self._steering_weights, self._mixing_weights = map(_packed_weights, self._models)

    def __reduce__(self) -> tuple[Any, ...]:
        return Networks, self._models

    def steer(self, row: Row) -> None:
        if self._steering_weights is None:
            results = self._steering.run(None, _steering_inputs(row))
            row.log_factor[:], row.steps[:], row.memory[:] = results
        else:
            _steer(self._steering_weights, row.cells, row.summary, *_steering_outputs(row))

    def mix(self, row: Row) -> None:
        if self._mixing_weights is None:
            row.mix_steps[:] = self._mixing.run(None, {"features": row.features})[0]
        else:
            _mix(self._mixing_weights, row.features, row.mix_steps)


def _steering_inputs(row: Row) -> dict[str, np.ndarray]:
    return {"cells": row.cells, "summary": row.summary, "memory": row.memory}


def _steering_outputs(row: Row) -> tuple[np.ndarray, ...]:
    return row.log_factor, row.steps, row.memory


def _require_fit(
    session: Any, name: str, inputs: dict[str, np.ndarray], outputs: tuple[np.ndarray, ...]
) -> None:
    # The first axis is the batch, which older files fix at 1.
    takes = {port.name: (1, *port.shape[1:]) for port in session.get_inputs()}
    gives = [(1, *port.shape[1:]) for port in session.get_outputs()]
    if takes != {key: value.shape for key, value in inputs.items()} or gives != [x.shape for x in outputs]:
        raise FpcgError(f"This ONNX model is not the learned canceller's {name} network. Check the config.")


@lru_cache(maxsize=16)
def _packed_weights(model: bytes) -> np.ndarray | None:
    """None for an unknown graph. This needs no `onnx`, whose import takes a second."""
    for digest, shapes in _KNOWN_GRAPHS.items():
        graph, packed = bytearray(model), []
        try:
            for name, shape in shapes.items():
                kernel, bias = _take(graph, f"{name}_w", shape), _take(graph, f"{name}_b", shape[:1])
                packed.append(pack(kernel.transpose(2, 3, 1, 0).reshape(-1, len(bias)), bias))
        except ValueError:
            continue
        if hashlib.sha256(graph).hexdigest().startswith(digest):
            return joined(packed)
    return None


def _take(graph: bytearray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Cut a tensor's values out. In protobuf they follow its name, the tag 0x4a and their length."""
    found = re.search(name.encode() + rb"\x4a[\x80-\xff]*[\x00-\x7f]", graph)
    if not found:
        raise ValueError(name)
    place = slice(found.end(), found.end() + 4 * math.prod(shape))
    values, graph[place] = np.frombuffer(graph[place], "<f4").reshape(shape), b""
    return values


@jit
def _steer(
    weights: np.ndarray,
    cells: np.ndarray,
    summary: np.ndarray,
    log_factor: np.ndarray,
    steps: np.ndarray,
    memory: np.ndarray,
) -> None:
    local, hidden = new_block(_CELLS, WIDTH), _by_cell(cells)
    weights = _convolve(weights, hidden, CELL_FEATURES, BINS, local)
    rectify(local, WIDTH, _CELLS)
    frames, seen = _means(local, FRAMES, BINS), new_block(1, _SEEN)
    a, b = new_block(1, MEMORY), new_block(1, MEMORY)
    for i in range(WIDTH):
        for frame in range(FRAMES):
            seen[0, i] += frames[frame, i] / FRAMES
            seen[0, WIDTH + i] = max(seen[0, WIDTH + i], frames[frame, i])
    for i in range(BLOCK_FEATURES):
        seen[0, 2 * WIDTH + i] = summary[0, i, 0, 0]
    for i in range(MEMORY):
        seen[0, _SEEN - MEMORY + i] = memory[0, i, 0, 0]
    weights = dense(dense(weights, seen, _SEEN, a, MEMORY, 1), seen, _SEEN, b, MEMORY, 1)
    for i in range(MEMORY):
        memory[0, i, 0, 0] += (np.tanh(b[0, i]) - memory[0, i, 0, 0]) / (1 + np.exp(-a[0, i]))
        seen[0, i] = memory[0, i, 0, 0]
    weights = dense(dense(weights, seen, MEMORY, a, WIDTH, 1), local, WIDTH, hidden, WIDTH, _CELLS)
    for at in range(0, _CELLS * WIDTH, WIDTH):
        store(hidden, at, load(hidden, at) + load(a, 0))
    rectify(hidden, WIDTH, _CELLS)
    dense(_convolve(weights, hidden, WIDTH, BINS, local), seen, MEMORY, a, CONTROLS, 1)
    _by_channel(local, log_factor)
    for i in range(CONTROLS):
        steps[0, i, 0, 0] = a[0, i]


@jit
def _mix(weights: np.ndarray, features: np.ndarray, steps: np.ndarray) -> None:
    cell, hidden = new_block(_CELLS, WIDTH), _by_cell(features)
    weights = dense(weights, hidden, MIX_FEATURES, cell, WIDTH, _CELLS)
    rectify(cell, WIDTH, _CELLS)
    frames, by_frame, block = _means(cell, FRAMES, BINS), new_block(FRAMES, WIDTH), new_block(1, WIDTH)
    weights = _convolve(weights, frames, WIDTH, 1, by_frame)
    weights = dense(weights, _means(frames, 1, FRAMES), WIDTH, block, WIDTH, 1)
    weights = _convolve(weights, cell, WIDTH, BINS, hidden)
    for n in range(_CELLS):
        context = load(by_frame, n // BINS * WIDTH) + load(block, 0)
        store(hidden, n * WIDTH, load(hidden, n * WIDTH) + context)
    rectify(hidden, WIDTH, _CELLS)
    dense(weights, hidden, WIDTH, cell, CANDIDATES + 1, _CELLS)
    _by_channel(cell, steps)


@jit
def _convolve(weights: np.ndarray, x: np.ndarray, inputs: int, bins: int, y: np.ndarray) -> np.ndarray:
    """Over three frames, and three bins if there are as many, with zeros around. Up to `WIDTH` outputs."""
    reach = int(bins > 1)
    stride, taps = (bins + 2 * reach) * WIDTH, 1 + 2 * reach
    grid = new_block(FRAMES + 2, stride).ravel()
    for n in range(FRAMES * bins):
        store(grid, (1 + n // bins) * stride + (reach + n % bins) * WIDTH, load(x, n * WIDTH))
    for n in range(0, FRAMES * bins, 8):
        sums, weight = eight_of(load(weights, 0)), WIDTH
        for frame in range(n // bins, n // bins + 3):
            for band in range(n % bins, n % bins + taps):
                cell = frame * stride + band * WIDTH
                for i in range(inputs):
                    sums = fma_eight(load(weights, weight), grid, cell + i, WIDTH, sums)
                    weight += WIDTH
        store_eight(y, n * WIDTH, WIDTH, sums)
    return weights[(1 + 3 * taps * inputs) * WIDTH :]


@jit
def _means(x: np.ndarray, groups: int, size: int) -> np.ndarray:
    """Of each `size` consecutive rows."""
    means = new_block(groups, WIDTH)
    for row in range(groups * size):
        at = row // size * WIDTH
        store(means, at, load(means, at) + load(x, row * WIDTH) * splat(np.float32(1 / size)))
    return means


@jit
def _by_cell(port: np.ndarray) -> np.ndarray:
    """From (1, channels, FRAMES, BINS). The further channels are zero."""
    x = new_block(_CELLS, WIDTH)
    for channel in range(port.shape[1]):
        for n in range(_CELLS):
            x[n, channel] = port[0, channel, n // BINS, n % BINS]
    return x


@jit
def _by_channel(x: np.ndarray, port: np.ndarray) -> None:
    for channel in range(port.shape[1]):
        for n in range(_CELLS):
            port[0, channel, n // BINS, n % BINS] = x[n, channel]
