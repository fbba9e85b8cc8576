"""How the ONNX file of a `FrameNetwork` tells the kernels its layers, and where its weights lie in it.

The plan is an entry of the file's metadata. It holds a hash of the graph, so a graph that was changed
afterwards runs in ONNX Runtime as any other does. Reading it needs no `onnx`, whose import takes a second.
"""

import hashlib
import json
from functools import lru_cache
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels import frame_layers
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.kernels.simd import SINGLE_LANES

PLAN_KEY = "fpcg_frame_plan_1"
_LARGEST = 4096


def write_plan(
    graph: bytes, sizes: tuple[int, int, int], layers: list[list[int]], tensors: list[np.ndarray]
) -> str:
    """The plan for a serialised `graph` with no metadata, whose steps have (inputs, width, outputs) values.

    `tensors` are its matrices (inputs, outputs) and biases, in the order in which a step meets them.
    """
    places = [graph.find(tensor.astype("<f4").tobytes()) for tensor in tensors]
    digest = hashlib.sha256(graph).hexdigest()
    return json.dumps({"graph": [len(graph), digest], "sizes": sizes, "layers": layers, "places": places})


class PlannedNetwork:
    """The weights of a network as the kernels read them. All its streams share it."""

    def __init__(self, model: bytes, plan: dict[str, Any]) -> None:
        self._model, self._layers = model, np.array(plan["layers"], dtype=np.int64).reshape(-1, 4)
        self.inputs, self._width, self.outputs = map(int, plan["sizes"])
        # The kernels check no bounds, so every size follows from these few numbers.
        numbers = np.r_[self.inputs, self._width, self.outputs, self._layers[:, 1]]
        is_in_range = all(numbers > 0) and all(0 <= n <= _LARGEST for n in (*numbers, *self._layers.flat))
        if not is_in_range or self._width % SINGLE_LANES:
            raise ValueError("a size is out of range")
        needs = [frame_layers.needs(layer, self._width) for layer in self._layers.tolist()]
        inner = [shape for shapes, _ in needs for shape in shapes]
        shapes = [(self.inputs, self._width), *inner, (self._width, self.outputs)]
        places = np.reshape(plan["places"], (len(shapes), 2)).tolist()
        packed = [
            frame_layers.pack(_tensor(model, matrix, shape), _tensor(model, bias, shape[1:]))
            for shape, (matrix, bias) in zip(shapes, places, strict=True)
        ]
        self._weights, self._widest = _on_cache_line(np.concatenate(packed)), int(np.max(shapes))
        self.past_size = sum(size for _, size in needs)

    def __reduce__(self) -> tuple[Any, ...]:
        return planned_network, (self._model,)

    def run(self, inputs: np.ndarray, pasts: np.ndarray, step: int) -> np.ndarray:
        """(rows, steps, outputs) from `inputs` (rows, steps, inputs). It advances `pasts` (rows, size)."""
        outputs = np.empty((*inputs.shape[:2], self.outputs), dtype=np.float32)
        frame_layers.run(inputs, outputs, self._width, self._widest, self._layers, self._weights, pasts, step)
        return outputs


@lru_cache(maxsize=16)
def planned_network(model: bytes) -> PlannedNetwork | None:
    """None if the ONNX `model` has no plan for its present graph."""
    text = session_for(model).metadata.get(PLAN_KEY)
    if text is None:
        return None
    try:
        plan = json.loads(text)
        length, digest = plan["graph"]
        return PlannedNetwork(model, plan) if hashlib.sha256(model[:length]).hexdigest() == digest else None
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise FpcgError(
            f"This ONNX model's plan of its layers is damaged ({error}). Export it again."
        ) from error


def _tensor(model: bytes, place: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.frombuffer(model, "<f4", int(np.prod(shape)), place).reshape(shape)


def _on_cache_line(values: np.ndarray) -> np.ndarray:
    memory = np.empty(len(values) + SINGLE_LANES, dtype=np.float32)
    start = -memory.ctypes.data // 4 % SINGLE_LANES
    memory[start : start + len(values)] = values
    return memory[start : start + len(values)]
