"""ONNX Runtime sessions for the neural parts of a pipeline."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError

_ONLY_FATAL_LOGS = 4


class OnnxSession:
    """The parts of `onnxruntime.InferenceSession` that stages use. Its failures become FpcgError."""

    def __init__(self, session: Any) -> None:
        self._session = session
        self.get_inputs, self.get_outputs = session.get_inputs, session.get_outputs

    def run(self, output_names: list[str] | None, inputs: dict[str, np.ndarray]) -> list[np.ndarray]:
        try:
            return self._session.run(output_names, inputs)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            raise FpcgError(f"ONNX Runtime cannot run this model ({error}). Export it again.") from error


@lru_cache(maxsize=16)
def session_for(model_bytes: bytes) -> OnnxSession:
    """The session of a serialised model. It computes on the caller's thread, and all streams share it."""
    refuse_external_data(model_bytes)
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = _ONLY_FATAL_LOGS
    options.add_session_config_entry("session.load_model_format", "ONNX")
    try:
        session = onnxruntime.InferenceSession(
            model_bytes,
            options,
            providers=["CPUExecutionProvider"],
            enable_fallback=False,  # which prints to standard output, among the JSON lines
        )
    except Exception as error:  # ONNX Runtime's errors share no base class.
        advice = "Export it again, or upgrade onnxruntime."
        if "NOT_IMPLEMENTED" in str(error):
            advice = "Many operators exist for float32 only: keep the model in float32."
        raise FpcgError(f"ONNX Runtime cannot load this model ({error}). {advice}") from error
    return OnnxSession(session)


def refuse_external_data(model_bytes: bytes) -> None:
    """Raise if a tensor names a file, which ONNX Runtime would read from the working directory."""
    # Such a tensor holds this key in plain text; without it, the slow import of `onnx` is spared.
    if b"location" not in model_bytes:
        return
    import onnx
    from google.protobuf.message import DecodeError

    try:
        model = onnx.ModelProto.FromString(model_bytes)
    except DecodeError:
        return
    tensors = (message for message in _messages(model) if isinstance(message, onnx.TensorProto))
    if any(tensor.external_data or tensor.data_location == tensor.EXTERNAL for tensor in tensors):
        raise FpcgError("This ONNX model keeps weights in another file. Export it with external_data=False.")


def _messages(message: Any) -> Iterator[Any]:
    """A protobuf message and all inside it: subgraphs, functions, attributes and sparse tensors too."""
    yield message
    for descriptor, value in message.ListFields():
        if descriptor.message_type is not None:
            for child in [value] if hasattr(value, "ListFields") else value:
                yield from _messages(child)
