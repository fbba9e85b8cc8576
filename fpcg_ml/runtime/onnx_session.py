"""ONNX Runtime sessions for the neural parts of a pipeline."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from fpcg_ml.errors import FpcgError

_ONLY_FATAL_LOGS = 4


@lru_cache(maxsize=16)
def session_for(model_bytes: bytes) -> Any:
    """The `onnxruntime.InferenceSession` of a serialised model: one CPU thread, shared by all streams."""
    refuse_external_data(model_bytes)
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = _ONLY_FATAL_LOGS
    options.add_session_config_entry("session.load_model_format", "ONNX")
    try:
        return onnxruntime.InferenceSession(
            model_bytes, options, providers=["CPUExecutionProvider"], enable_fallback=False
        )
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise FpcgError(f"ONNX Runtime cannot load this model ({error}). Export it again.") from error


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
