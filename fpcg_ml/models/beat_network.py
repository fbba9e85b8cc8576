"""Two small streaming networks: one hears S1, S2 and whether there is a fetus; one masks the mother."""

from collections.abc import Sequence
from typing import Any, Self

import onnx
import torch
from onnx import numpy_helper
from torch import Tensor, nn

from fpcg_ml.errors import FpcgError
from fpcg_ml.models.onnx_export import to_onnx
from fpcg_ml.rhythm.envelopes import BANDS
from fpcg_ml.rhythm.features import BEAT_FEATURES, MASK_FEATURES

_FRAMES_PER_STEP = 2


def _ahead(*dilations: int) -> list[tuple[int, bool]]:
    return [(dilation, True) for dilation in dilations]


def _behind(*dilations: int) -> list[tuple[int, bool]]:
    return [(dilation, False) for dilation in dilations]


def _delayed(hidden: Tensor, steps: int, dropped: int) -> Tensor:
    """`hidden` (batch, time, width) after `steps` of zeros, without its last `dropped` steps."""
    return nn.functional.pad(hidden, (0, 0, steps, -dropped))


class _Gate(nn.Linear):
    def __init__(self, width: int) -> None:
        super().__init__(width // 2, width)

    def forward(self, input: Tensor) -> Tensor:
        # torch's own `glu` is several times slower on a CPU.
        value, gate = input.chunk(2, dim=-1)
        return super().forward(value * gate.sigmoid())


class FrameNetwork(nn.Module):
    """Residual dilated convolutions of width 3 (Bai et al. 2018) over pairs of frames.

    `logits, state = network(features, state)`: `features` is (batch, frames, inputs) with an even number of
    frames, and `logits` (batch, frames, outputs) come `delay_frames` late. `state` (batch, steps, width)
    holds each layer's past inputs. `network.whole(features)` gives the same logits from the start of a
    stream, and trains several times faster.

    Args:
        shape: Each layer's dilation in pairs of frames, and whether it also looks ahead.
        is_gated: Each layer gives W (a * sigmoid(b)), where a and b are the halves of its convolution
            (Dauphin et al. 2017). Otherwise it gives the convolution of its rectified input.
    """

    def __init__(
        self, inputs: int, outputs: int, width: int, shape: Sequence[tuple[int, bool]], is_gated: bool = False
    ) -> None:
        super().__init__()
        self.inputs, self.outputs, self.width, self.shape = inputs, outputs, width, tuple(shape)
        self.delay_frames = _FRAMES_PER_STEP * sum(dilation for dilation, centred in shape if centred)
        self.entry = nn.Linear(_FRAMES_PER_STEP * inputs, width)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in shape)
        self.gates = nn.ModuleList(_Gate(width) if is_gated else nn.Identity() for _ in shape)
        self.rectify = nn.Identity() if is_gated else nn.ReLU()
        self.head = nn.Linear(width, _FRAMES_PER_STEP * outputs)

    def initial_state(self, batch: int = 1) -> Tensor:
        return torch.zeros(batch, sum(2 * dilation for dilation, _ in self.shape), self.width)

    def forward(self, features: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        hidden = self._enter(features)
        state = self.initial_state(len(features)).to(hidden) if state is None else state
        pasts = state.split([2 * dilation for dilation, _ in self.shape], dim=1)
        kept = []
        for layer, gate, past, (dilation, centred) in zip(
            self.layers, self.gates, pasts, self.shape, strict=True
        ):
            line = torch.cat([past, hidden], dim=1)
            kept.append(line[:, -2 * dilation :])
            middle = line[:, dilation:-dilation]
            mixed = gate(layer(self.rectify(torch.cat([line[:, : -2 * dilation], middle, hidden], dim=2))))
            hidden = (middle if centred else hidden) + mixed
        return self._leave(hidden), torch.cat(kept, dim=1)

    def whole(self, features: Tensor) -> Tensor:
        hidden = self._enter(features)
        for layer, gate, (dilation, centred) in zip(self.layers, self.gates, self.shape, strict=True):
            # As images of height 1 with the channels last, for which CPUs have their fastest convolutions.
            kernel = layer.get_parameter("weight").view(self.width, 1, 3, self.width).permute(0, 3, 1, 2)
            line = _delayed(self.rectify(hidden), 2 * dilation, 0)[:, None].permute(0, 3, 1, 2)
            mixed = nn.functional.conv2d(line, kernel, layer.get_parameter("bias"), dilation=(1, dilation))
            hidden = gate(mixed.permute(0, 2, 3, 1)[:, 0]) + (
                _delayed(hidden, dilation, dilation) if centred else hidden
            )
        return self._leave(hidden)

    def _enter(self, features: Tensor) -> Tensor:
        return self.entry(features.reshape(features.shape[0], -1, _FRAMES_PER_STEP * self.inputs))

    def _leave(self, hidden: Tensor) -> Tensor:
        return self.head(hidden.relu()).reshape(hidden.shape[0], -1, self.outputs)

    def to_onnx(self) -> bytes:
        """The streaming form, for any batch and any even number of frames."""
        inputs = {"features": torch.zeros(2, 40, self.inputs), "state": self.initial_state(2)}
        graph = to_onnx(self, inputs, ["logits", "next_state"], {"features": (0, 1), "state": (0,)})
        model = onnx.ModelProto.FromString(graph)
        # One name tells the daemon that it may run many streams as one batch.
        for port in (*model.graph.input, *model.graph.output):
            port.type.tensor_type.shape.dim[0].dim_param = "batch"
        del model.graph.value_info[:]
        return model.SerializeToString()

    @classmethod
    def from_stage(cls, stage: Any) -> Self:
        """The network whose weights `stage.network` holds."""
        graph = onnx.ModelProto.FromString(stage.network).graph
        tensors = {each.name: torch.tensor(numpy_helper.to_array(each)) for each in graph.initializer}
        # The exporter keeps the names of biases. It transposes the matrices, and keeps only their order.
        matrices = [tensors[node.input[1]].T for node in graph.node if node.op_type == "MatMul"]
        try:
            network = cls(width=len(matrices[0]))  # type: ignore[call-arg]
            inner = (f"{part}.{n}" for n in range(len(network.shape)) for part in ("layers", "gates"))
            names = [f"{name}.weight" for name in ("entry", *inner, "head") if f"{name}.bias" in tensors]
            biases = {name: tensor for name, tensor in tensors.items() if name.endswith("bias")}
            network.load_state_dict(dict(zip(names, matrices, strict=True)) | biases)
        except (LookupError, RuntimeError, ValueError) as error:
            raise FpcgError(
                f"This stage's ONNX model is no {cls.__name__}. Train with init_from=scratch."
            ) from error
        return network


class BeatNetwork(FrameNetwork):
    """From `BeatFeatures` to logits for S1, S2, a fetal heart, and a second one. It hears 9 s back."""

    def __init__(self, width: int = 64) -> None:
        shape = (
            _ahead(1, 2, 4, 8) + _behind(13, 21, 34, 55) + _ahead(15) + _behind(23, 47, 5, 11) + _ahead(3, 1)
        )
        super().__init__(BEAT_FEATURES, 4, width, shape, is_gated=True)


class MaskNetwork(FrameNetwork):
    """From `MaskFeatures` to a logit for the gain of each band. It hears 1.8 s back."""

    def __init__(self, width: int = 48) -> None:
        super().__init__(MASK_FEATURES, BANDS, width, _ahead(1, 2) + _behind(5, 11, 21) + _ahead(3, 1))
