"""The one way from a torch module to ONNX."""

import io
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import onnx
import torch

from fpcg_ml.errors import FpcgError

_OPSET = 18
"""Fixed, so that a newer torch does not write bundles that the oldest supported ONNX Runtime refuses."""


class NotExportableError(FpcgError):
    """ONNX cannot hold this module, or ONNX Runtime does not compute what it does."""


def to_onnx(
    module: torch.nn.Module,
    inputs: Mapping[str, torch.Tensor],
    outputs: Sequence[str] | None = None,
    free_axes: Mapping[str, Sequence[int]] | None = None,
) -> bytes:
    """The serialised graph of `module(*inputs.values())`, which is put in eval mode.

    `free_axes` lists, by input, the axes whose size may vary. Give those a size of 2 or more in `inputs`.
    """
    shapes = [dict.fromkeys((free_axes or {}).get(name, ()), torch.export.Dim.DYNAMIC) for name in inputs]
    arguments, dynamic = tuple(inputs.values()), tuple(shapes) if free_axes else None

    def convert(source: Any) -> Any:
        return torch.onnx.export(
            source,
            arguments,
            input_names=list(inputs),
            output_names=outputs,
            dynamic_shapes=dynamic,
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )

    try:
        with _quiet_exporter():
            try:
                program = convert(module.eval())
            except torch.onnx.OnnxExporterError as error:
                if "complex-valued" not in _cause(error):
                    raise
                traced = torch.export.export(module, arguments, dynamic_shapes=dynamic)
                program = convert(traced.run_decompositions(_ON_REAL_PAIRS))
    except torch.onnx.OnnxExporterError as error:
        raise NotExportableError(
            f"Cannot export it to ONNX ({_cause(error)[:200]}). Use operations that ONNX has, and "
            "torch.where for choices that depend on the signal."
        ) from error
    model = program.model_proto
    _widen_scatter_indices(model.graph)
    # Stack traces would carry the user's paths and source lines into the bundle.
    for node in model.graph.node:
        node.ClearField("metadata_props")
    return model.SerializeToString()


def _cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return (str(error).strip().splitlines() or ["unknown cause"])[0]


def _select(z: torch.Tensor, axis: int, index: int) -> Any:
    if not z.is_complex():
        return NotImplemented
    return torch.view_as_complex(torch.view_as_real(z).select(axis % z.ndim, index))


def _unsqueeze(z: torch.Tensor, axis: int) -> Any:
    if not z.is_complex():
        return NotImplemented
    return torch.view_as_complex(torch.view_as_real(z).unsqueeze(axis % (z.ndim + 1)))


_ON_REAL_PAIRS = {torch.ops.aten.select.int: _select, torch.ops.aten.unsqueeze.default: _unsqueeze}
"""The exporter cannot index a complex spectrogram, as in z[:, 0] and z[:, None]."""


def _widen_scatter_indices(graph: onnx.GraphProto) -> None:
    """The exporter gives torch.istft's overlap-add 32-bit indices, which ONNX does not allow."""
    narrow = {
        value.name for value in graph.value_info if value.type.tensor_type.elem_type == onnx.TensorProto.INT32
    } | {value.name for value in graph.initializer if value.data_type == onnx.TensorProto.INT32}
    for index in reversed(range(len(graph.node))):
        node = graph.node[index]
        if node.op_type == "ScatterND" and node.input[1] in narrow:
            given, node.input[1] = node.input[1], f"{node.output[0]}_indices"
            cast = onnx.helper.make_node("Cast", [given], [node.input[1]], to=onnx.TensorProto.INT64)
            graph.node.insert(index, cast)


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """The exporter reports on its own internals, such as optional packages that it misses."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stderr(io.StringIO()),
            redirect_stdout(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(level)
