"""A `FrameNetwork` in ONNX, with the state that it carries along a stream."""

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.onnx_session import session_for

_FRAMES_PER_RUN = 1000
"""A long chunk is cut to this, which keeps the memory flat and the work in the cache."""


class NetworkStream:
    """Runs `rows` independent streams through `network`, which must take one of these numbers of `inputs`."""

    def __init__(self, network: bytes, name: str, inputs: tuple[int, ...], rows: int = 1) -> None:
        self._session = session_for(network)
        shapes = {port.name: port.shape for port in self._session.get_inputs()}
        if list(shapes) != ["features", "state"] or shapes["features"][-1] not in inputs:
            raise FpcgError(f"This ONNX model is not a {name} network. Check the config's network.")
        self.inputs: int = shapes["features"][-1]
        self._state = np.zeros((rows, *shapes["state"][1:]), dtype=np.float32)

    def push(self, features: np.ndarray) -> np.ndarray:
        """Logits (rows, frames, outputs) from `features` (rows, frames, inputs); frames come in pairs."""
        parts = []
        for start in range(0, features.shape[1], _FRAMES_PER_RUN):
            piece = np.ascontiguousarray(features[:, start : start + _FRAMES_PER_RUN])
            logits, self._state = self._session.run(None, {"features": piece, "state": self._state})
            parts.append(logits)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
