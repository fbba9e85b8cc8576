"""How the ONNX file of a `FrameNetwork` tells the kernels its layers, and where its weights lie in it.

The plan is an entry of the file's metadata, with a hash of itself and the graph. If either was changed, the
graph runs in ONNX Runtime as any other does. Reading a plan needs no `onnx`, whose import takes a second.
"""

import hashlib
import json
import math
from functools import lru_cache
from typing import Any

import numpy as np

from fpcg_ml.kernels import frame_layers
from fpcg_ml.kernels.dense import joined, pack
from fpcg_ml.kernels.frame_layers import FRAMES_PER_STEP
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.kernels.simd import SINGLE_LANES

PLAN_KEY = "fpcg_frame_plan_1"


def write_plan(graph: bytes, width: int, layers: list[list[int]], tensors: list[np.ndarray]) -> str:
    """The plan for a serialised `graph` that has no metadata yet.

    `tensors` are its matrices (inputs, outputs) and biases, in the order in which a step meets them.
    """
    places = [graph.find(tensor.astype("<f4").tobytes()) for tensor in tensors]
    return _signed(graph, {"graph_bytes": len(graph), "width": width, "layers": layers, "places": places})


def _signed(model: bytes, plan: dict[str, Any]) -> str:
    text = json.dumps(plan)
    return f"{hashlib.sha256(model[: plan['graph_bytes']] + text.encode()).hexdigest()} {text}"


class PlannedNetwork:
    """The weights of a network as the kernels read them. All its streams share it."""

    def __init__(self, model: bytes, plan: dict[str, Any]) -> None:
        session = session_for(model)
        (features, state), logits = session.get_inputs(), session.get_outputs()[0]
        self.inputs, self.outputs = (FRAMES_PER_STEP * int(port.shape[2]) for port in (features, logits))
        self._model, self._width = model, int(plan["width"])
        self._layers = np.array(plan["layers"], dtype=np.int64).reshape(-1, 4)
        needs = [frame_layers.needs(layer, self._width) for layer in self._layers.tolist()]
        inner = [shape for shapes, _ in needs for shape in shapes]
        shapes = [(self.inputs, self._width), *inner, (self._width, self.outputs)]
        self.past_size = sum(size for _, size in needs)
        # The kernels check no bounds, so every size follows from these few numbers.
        is_positive = np.min(shapes) > 0 and self._layers.min() >= 0 and self._layers[:, 1].min() > 0
        is_small = 4 * sum(map(math.prod, shapes)) < len(model) and self.past_size < 2 * state.shape[1]
        if not (is_positive and is_small) or self._width % SINGLE_LANES:
            raise ValueError("The kernels cannot take these sizes.")
        places = np.reshape(plan["places"], (len(shapes), 2)).tolist()
        packed = [
            pack(_tensor(model, matrix, shape), _tensor(model, bias, shape[1:]))
            for shape, (matrix, bias) in zip(shapes, places, strict=True)
        ]
        self._weights, self._widest = joined(packed), int(np.max(shapes))

    def __reduce__(self) -> tuple[Any, ...]:
        return planned_network, (self._model,)

    def run(self, inputs: np.ndarray, pasts: np.ndarray, step: int) -> np.ndarray:
        """(rows, steps, outputs) from `inputs` (rows, steps, inputs). It advances `pasts` (rows, size)."""
        outputs = np.empty((*inputs.shape[:2], self.outputs), dtype=np.float32)
        frame_layers.run(inputs, outputs, self._width, self._widest, self._layers, self._weights, pasts, step)
        return outputs


@lru_cache(maxsize=16)
def planned_network(model: bytes) -> PlannedNetwork | None:
    """None unless the ONNX `model` has a sound plan for its present graph."""
    try:
        text = session_for(model).get_modelmeta().custom_metadata_map[PLAN_KEY]
        plan = json.loads(text.partition(" ")[2])
        return PlannedNetwork(model, plan) if _signed(model, plan) == text else None
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        return None


def _tensor(model: bytes, place: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.frombuffer(model, "<f4", math.prod(shape), place).reshape(shape)
