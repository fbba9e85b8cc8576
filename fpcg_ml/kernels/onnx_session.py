"""ONNX Runtime sessions for the neural parts of a pipeline."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.lockstep import is_in_lockstep, meet, outcome_of

_ONLY_FATAL_LOGS = 4


_Call = tuple[list[str] | None, dict[str, np.ndarray]]


class OnnxSession:
    """The parts of `onnxruntime.InferenceSession` that stages use. Its failures become FpcgError.

    Under `run_in_lockstep`, calls with inputs of equal shapes are joined along the first axis and run once.
    A stream's result must not depend on its neighbours, so the first batch of each size, and the 2nd, 4th,
    8th... of all, is checked against single calls. A graph that fails, or differs by one bit, is never
    batched again.
    """

    def __init__(self, model_bytes: bytes) -> None:
        self._model_bytes = model_bytes
        self._session = _load(model_bytes)
        self.get_inputs, self.get_outputs = self._session.get_inputs, self._session.get_outputs
        self.get_modelmeta = self._session.get_modelmeta
        self.can_batch = True
        self.batches: Counter[int] = Counter()
        """How many batches of each size it has run."""

    def __reduce__(self) -> tuple[Any, ...]:
        return session_for, (self._model_bytes,)

    def run(self, output_names: list[str] | None, inputs: dict[str, np.ndarray]) -> list[np.ndarray]:
        if self.can_batch and is_in_lockstep():
            kind = tuple(output_names or ()), *[(name, value.shape) for name, value in inputs.items()]
            return meet(self._run_all, kind, (output_names, inputs))
        return self._run_one(output_names, inputs)

    def _run_one(self, output_names: list[str] | None, inputs: dict[str, np.ndarray]) -> list[np.ndarray]:
        try:
            return self._session.run(output_names, inputs)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            raise FpcgError(f"ONNX Runtime cannot run this model ({error}). Export it again.") from error

    def _run_all(self, calls: list[_Call]) -> list[Any]:
        if len(calls) == 1 or not self.can_batch:
            return [outcome_of(self._run_one, *call) for call in calls]
        self.batches[len(calls)] += 1
        together = outcome_of(self._run_batch, calls)
        is_checked = self.batches[len(calls)] == 1 or self.batches.total().bit_count() == 1
        if not (is_checked or isinstance(together, Exception)):
            return together
        singly = [outcome_of(self._run_one, *call) for call in calls]
        if not any(isinstance(outputs, Exception) for outputs in singly):
            self.can_batch = not isinstance(together, Exception) and _bits(together) == _bits(singly)
        return singly

    def _run_batch(self, calls: list[_Call]) -> list[list[np.ndarray]]:
        output_names, first = calls[0]
        joined = {name: np.concatenate([inputs[name] for _, inputs in calls]) for name in first}
        outputs = self._batch_session.run(output_names, joined)
        shares = [output.reshape(len(calls), -1, *output.shape[1:]) for output in outputs]
        # A view would keep the whole batch alive in each stream's state.
        return [[share[index].copy() for share in shares] for index in range(len(calls))]

    @cached_property
    def _batch_session(self) -> Any:
        """The same graph with a free first axis. Most that were exported for a batch of one can take it."""
        if not any(isinstance(port.shape[0], int) for port in self.get_inputs()):
            return self._session
        import onnx

        model = onnx.ModelProto.FromString(self._model_bytes)
        del model.graph.value_info[:]
        names = {port.name for port in (*self.get_inputs(), *self.get_outputs())}
        for port in (*model.graph.input, *model.graph.output):
            if port.name in names:
                port.type.tensor_type.shape.dim[0].dim_param = f"rows_of_{port.name}"
        return _load(model.SerializeToString())


def _bits(results: list[list[np.ndarray]]) -> list[tuple[tuple[int, ...], bytes]]:
    return [(output.shape, output.tobytes()) for outputs in results for output in outputs]


@lru_cache(maxsize=16)
def session_for(model_bytes: bytes) -> OnnxSession:
    """The session of a serialised model. It computes on the caller's thread, and all streams share it."""
    refuse_external_data(model_bytes)
    return OnnxSession(model_bytes)


def _load(model_bytes: bytes) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = _ONLY_FATAL_LOGS
    options.add_session_config_entry("session.load_model_format", "ONNX")
    try:
        return onnxruntime.InferenceSession(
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
