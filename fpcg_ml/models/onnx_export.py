"""The one way from a torch module to ONNX."""

import io
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout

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
    try:
        with _quiet_exporter():
            program = torch.onnx.export(
                module.eval(),
                tuple(inputs.values()),
                input_names=list(inputs),
                output_names=outputs,
                dynamic_shapes=tuple(shapes) if free_axes else None,
                opset_version=_OPSET,
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = (str(error.__cause__ or error).strip().splitlines() or ["unknown cause"])[0][:200]
        raise NotExportableError(
            f"Cannot export it to ONNX ({cause}). "
            "Use torch operations only, and torch.where for choices that depend on the signal."
        ) from error
    assert program is not None
    model = program.model_proto
    # Stack traces would carry the user's paths and source lines into the bundle.
    for node in model.graph.node:
        node.ClearField("metadata_props")
    return model.SerializeToString()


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
