"""The two small networks of the learned canceller. Untrained, they output zeros and leave the rules alone.

Each is written twice, in torch and as an ONNX graph with the same weight names. So a stage's graph gives its
weights back for more training, and a stage is made without the exporter's seconds of tracing.
"""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.kalman.kalman_constants import (
    BLOCK_FEATURES,
    CANDIDATES,
    CELL_FEATURES,
    CONTROLS,
    MEMORY,
    MIX_FEATURES,
)
from fpcg_ml.extractors.kalman.networks import MIXING, STEERING, Shapes
from fpcg_ml.extractors.kalman.spectra import BINS, FRAMES

_UNIT = 2.0**-4
"""Weights are trained in this unit, so that one learning rate suits them and the rules."""
_OUTPUT_UNIT = 2.0**-2
_GRID = f"{FRAMES},{BINS}"


class _Network(nn.Module):
    """Convolutions over (frames, bins) in float32. Those named `out_*` start at zero."""

    shapes: ClassVar[Shapes]
    graph: ClassVar[str]

    def __init__(self) -> None:
        super().__init__()
        self.raw = nn.ParameterDict()
        for name, shape in self.shapes.items():
            scale = 0.0 if name.startswith("out_") else np.prod(shape[1:]) ** -0.5 / _UNIT
            self.raw[f"{name}_w"] = nn.Parameter(scale * torch.randn(shape))
            self.raw[f"{name}_b"] = nn.Parameter(torch.zeros(shape[0]))

    def _weight(self, name: str) -> Tensor:
        return self.raw[name].float() * (_OUTPUT_UNIT if name.startswith("out_") else _UNIT)

    def _conv(self, name: str, values: Tensor) -> Tensor:
        weight, bias = self._weight(f"{name}_w"), self._weight(f"{name}_b")
        if weight.shape[2:] == (1, 1):
            return nn.functional.linear(values.movedim(1, 3), weight[:, :, 0, 0], bias).movedim(3, 1)
        return conv2d(values.contiguous(memory_format=torch.channels_last), weight, bias, padding="same")

    def to_onnx(self) -> bytes:
        import onnx

        model = onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["" : 17]> {self.graph}')
        weights = ((name, self._weight(name).detach().cpu().numpy()) for name in sorted(self.raw))
        model.graph.initializer.extend(onnx.numpy_helper.from_array(value, name) for name, value in weights)
        return model.SerializeToString()

    @torch.no_grad()
    def load_onnx(self, model: bytes) -> None:
        import onnx

        stored = onnx.ModelProto.FromString(model).graph.initializer
        weights = {tensor.name: torch.tensor(onnx.numpy_helper.to_array(tensor)) for tensor in stored}
        if {name: w.shape for name, w in weights.items()} != {name: w.shape for name, w in self.raw.items()}:
            raise FpcgError(
                f"This ONNX model is not a {type(self).__name__.lower()} network of this version."
            )
        for name, weight in weights.items():
            self.raw[name].copy_(weight / (_OUTPUT_UNIT if name.startswith("out_") else _UNIT))


class Steering(_Network):
    """From a block's errors: a log factor on each cell's noise, and steps for the filters' controls."""

    shapes = STEERING
    graph = f"""
        steering (float[n,{CELL_FEATURES},{_GRID}] cells, float[n,{BLOCK_FEATURES},1,1] summary,
                  float[n,{MEMORY},1,1] memory)
            => (float[n,1,{_GRID}] log_factor, float[n,{CONTROLS},1,1] steps, float[n,{MEMORY},1,1] next) {{
            local_sum = Conv <pads = [1, 1, 1, 1]> (cells, local_w, local_b)
            local = Relu (local_sum)
            frames = ReduceMean <axes = [3]> (local)
            mean = ReduceMean <axes = [2]> (frames)
            peak = ReduceMax <axes = [2]> (frames)
            seen = Concat <axis = 1> (mean, peak, summary, memory)
            gate_sum = Conv (seen, gate_w, gate_b)
            gate = Sigmoid (gate_sum)
            write_sum = Conv (seen, write_w, write_b)
            write = Tanh (write_sum)
            change = Sub (write, memory)
            gated = Mul (gate, change)
            next = Add (memory, gated)
            context = Conv (next, context_w, context_b)
            cell = Conv (local, cell_w, cell_b)
            hidden_sum = Add (cell, context)
            hidden = Relu (hidden_sum)
            log_factor = Conv <pads = [1, 1, 1, 1]> (hidden, out_noise_w, out_noise_b)
            steps = Conv (next, out_controls_w, out_controls_b)
        }}"""

    def forward(self, cells: Tensor, summary: Tensor, memory: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        local = self._conv("local", cells.float()).relu()
        frames, memory = local.mean(3, keepdim=True), memory.float()[..., None, None]
        pooled = frames.mean(2, keepdim=True), frames.amax(2, keepdim=True)
        seen = torch.cat([*pooled, summary.float()[..., None, None], memory], 1)
        memory = memory.lerp(self._conv("write", seen).tanh(), self._conv("gate", seen).sigmoid())
        hidden = (self._conv("cell", local) + self._conv("context", memory)).relu()
        log_factor, steps = self._conv("out_noise", hidden)[:, 0], self._conv("out_controls", memory)
        return log_factor.to(cells), steps.flatten(1).to(cells), memory.flatten(1).to(cells)


class Mixing(_Network):
    """From the candidates' errors: steps for their logits and the mask's log strength, in each cell."""

    shapes = MIXING
    graph = f"""
        mixing (float[n,{MIX_FEATURES},{_GRID}] features) => (float[n,{CANDIDATES + 1},{_GRID}] steps) {{
            cell_sum = Conv (features, cell_w, cell_b)
            cell = Relu (cell_sum)
            frames = ReduceMean <axes = [3]> (cell)
            mean = ReduceMean <axes = [2]> (frames)
            frame = Conv <pads = [1, 0, 1, 0]> (frames, frame_w, frame_b)
            block = Conv (mean, block_w, block_b)
            context = Add (frame, block)
            local = Conv <pads = [1, 1, 1, 1]> (cell, local_w, local_b)
            hidden_sum = Add (local, context)
            hidden = Relu (hidden_sum)
            steps = Conv (hidden, out_steps_w, out_steps_b)
        }}"""

    def forward(self, features: Tensor) -> Tensor:
        cell = self._conv("cell", features.float()).relu()
        frames = cell.mean(3, keepdim=True)
        context = self._conv("frame", frames) + self._conv("block", frames.mean(2, keepdim=True))
        return self._conv("out_steps", (self._conv("local", cell) + context).relu()).to(features)
