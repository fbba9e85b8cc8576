"""A `FrameNetwork` in ONNX, with the state that it carries along a stream."""

from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.frame_plan import planned_network
from fpcg_ml.kernels.lockstep import is_in_lockstep, meet, outcome_of
from fpcg_ml.kernels.onnx_session import session_for

_FRAMES_PER_RUN = 1000
"""A long chunk is cut to this for ONNX Runtime, which keeps the memory flat and the work in the cache."""


class NetworkStream:
    """Runs `rows` independent streams through `network`, which must take one of these numbers of `inputs`.

    A network with a plan runs in the kernels, and any other in ONNX Runtime.
    """

    def __init__(self, network: bytes, name: str, inputs: tuple[int, ...], rows: int = 1) -> None:
        self._session, self._planned = session_for(network), planned_network(network)
        shapes = {port.name: port.shape for port in self._session.get_inputs()}
        if list(shapes) != ["features", "state"] or shapes["features"][-1] not in inputs:
            raise FpcgError(f"This ONNX model is not a {name} network. Check the config's network.")
        self.inputs: int = shapes["features"][-1]
        size = (self._planned.past_size,) if self._planned else shapes["state"][1:]
        self._state = np.zeros((rows, *size), dtype=np.float32)
        self._steps = 0

    def push(self, features: np.ndarray) -> np.ndarray:
        """Logits (rows, frames, outputs) from `features` (rows, frames, inputs); frames come in pairs."""
        if self._planned:
            pairs = features.reshape(len(self._state), -1, self._planned.inputs)
            call = self._planned.run, pairs, self._state, self._steps
            self._steps += pairs.shape[1]
            logits = meet(_run_all, self._planned, call) if is_in_lockstep() else call[0](*call[1:])
            return logits.reshape(*features.shape[:2], -1)
        parts = []
        for start in range(0, features.shape[1], _FRAMES_PER_RUN):
            piece = np.ascontiguousarray(features[:, start : start + _FRAMES_PER_RUN])
            logits, self._state = self._session.run(None, {"features": piece, "state": self._state})
            parts.append(logits)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _run_all(calls: list[tuple[Any, ...]]) -> list[Any]:
    """All streams that are due, while the weights are in the cache. Their chunks may differ in length."""
    return [outcome_of(*call) for call in calls]
