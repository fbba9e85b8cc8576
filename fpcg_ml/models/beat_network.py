"""Small streaming networks: one hears a fetus, one a second fetus, and one masks the mother."""

from collections.abc import Iterable
from typing import Any, Self, cast

import numpy as np
import onnx
import torch
from onnx import numpy_helper
from torch import Tensor, nn
from torch.nn.functional import pad

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.frame_layers import FRAMES_PER_STEP
from fpcg_ml.kernels.frame_plan import PLAN_KEY, planned_network, write_plan
from fpcg_ml.models.frame_layers import Comb, Context, Convolution, Layer, Past
from fpcg_ml.models.onnx_export import to_onnx
from fpcg_ml.rhythm.envelopes import BANDS
from fpcg_ml.rhythm.features import BEAT_FEATURES, MASK_FEATURES, TWIN_FEATURES
from fpcg_ml.rhythm.network_stream import NetworkStream

_PROBE_FRAMES, _PROBE_TOLERANCE = 1000, 1e-3


class FrameNetwork(nn.Module):
    """`layers` over pairs of frames.

    `logits, state = network(features, state)`: `features` is (batch, frames, inputs) with an even number of
    frames, and `logits` (batch, frames, outputs) come `delay_frames` late. `state` (batch, size) holds the
    layers' past. `network.whole(features)` gives the same logits from the start of a stream, and trains
    several times faster.
    """

    def __init__(self, inputs: int, outputs: int, width: int, layers: Iterable[Layer]) -> None:
        super().__init__()
        self.inputs, self.outputs, layers = inputs, outputs, list(layers)
        self.delay_frames = FRAMES_PER_STEP * sum(layer.delay_steps for layer in layers)
        self.entry = nn.Linear(FRAMES_PER_STEP * inputs, width)
        self.layers = nn.ModuleList(layers)
        self.head = nn.Linear(width, FRAMES_PER_STEP * outputs)

    def forward(self, features: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        past = Past(state)
        return self._logits(features, past), past.next_state()

    def whole(self, features: Tensor) -> Tensor:
        return self._logits(features, None)

    def _logits(self, features: Tensor, past: Past | None) -> Tensor:
        hidden = self.entry(features.reshape(features.shape[0], -1, FRAMES_PER_STEP * self.inputs))
        for layer in self.layers:
            hidden = layer(hidden, past)
        return self.head(hidden.relu()).reshape(hidden.shape[0], -1, self.outputs)

    def to_onnx(self) -> bytes:
        """The streaming form, for any batch and any even number of frames."""
        features = torch.zeros(2, 40, self.inputs)
        inputs = {"features": features, "state": torch.zeros_like(self(features)[1])}
        graph = to_onnx(self, inputs, ["logits", "next_state"], {"features": (0, 1), "state": (0,)})
        model = onnx.ModelProto.FromString(graph)
        # One name tells the daemon that it may run many streams as one batch.
        for port in (*model.graph.input, *model.graph.output):
            port.type.tensor_type.shape.dim[0].dim_param = "batch"
        del model.graph.value_info[:]
        return self._with_plan(model)

    def _with_plan(self, model: onnx.ModelProto) -> bytes:
        """The serialised `model`, with a plan if the kernels compute what it does. A subclass may differ."""
        plain, layers = model.SerializeToString(), [getattr(layer, "plan", []) for layer in self.layers]
        linears = [module for module in self.modules() if isinstance(module, nn.Linear)]
        tensors = [each.detach().cpu().numpy().T for linear in linears for each in linear.parameters()]
        model.metadata_props.add(
            key=PLAN_KEY, value=write_plan(plain, self.entry.out_features, layers, tensors)
        )
        planned = model.SerializeToString()
        probe = np.random.default_rng(0).standard_normal((1, _PROBE_FRAMES, self.inputs), dtype=np.float32)
        wanted, got = (NetworkStream(each, "frame", (self.inputs,)).push(probe) for each in (plain, planned))
        is_same = np.abs(got - wanted).mean() < _PROBE_TOLERANCE * wanted.std()
        return planned if is_same and planned_network(planned) else plain

    @classmethod
    def from_stage(cls, stage: Any) -> Self:
        """The network whose weights `stage.network` holds."""
        return cls.from_onnx(stage.network)

    @classmethod
    def from_onnx(cls, content: bytes) -> Self:
        """The inverse of `to_onnx`."""
        graph = onnx.ModelProto.FromString(content).graph
        tensors = {each.name: torch.tensor(numpy_helper.to_array(each)) for each in graph.initializer}
        # The exporter keeps the names of biases. It transposes the matrices, and keeps only their order.
        factors = (node.input[1] for node in graph.node if node.op_type == "MatMul")
        matrices = [tensors[name].T for name in factors if name in tensors]
        try:
            network = cls(width=len(matrices[0]))  # type: ignore[call-arg]
            names = [name for name in network.state_dict() if name.endswith("weight")]
            biases = {name: tensor for name, tensor in tensors.items() if name.endswith("bias")}
            network.load_state_dict(dict(zip(names, matrices, strict=True)) | biases)
        except (LookupError, RuntimeError, ValueError) as error:
            raise FpcgError(
                f"This stage's ONNX model is no {cls.__name__}. Train with init_from=scratch."
            ) from error
        return network


def _convolutions(width: int, dilations: Iterable[int], is_gated: bool = True) -> list[Layer]:
    """A positive dilation also looks ahead, and a negative one only back."""
    return [Convolution(width, abs(dilation), dilation > 0, is_gated) for dilation in dilations]


class BeatNetwork(FrameNetwork):
    """From `BeatFeatures` to logits for S1, S2, a fetal heart, a second one, and an adult with no fetus."""

    _INPUTS = BEAT_FEATURES

    def __init__(self, width: int = 64) -> None:
        layers = [*_convolutions(width, (1, 2, 4, 8)), Context(width), *_convolutions(width, (-5,))]
        layers += [Comb(width), *_convolutions(width, (-13, -21, 15)), Context(width)]
        layers += _convolutions(width, (-34, 3, 1))
        super().__init__(self._INPUTS, 5, width, layers)

    def lag_scores(self) -> Tensor:
        """(batch, steps, lags): the `Comb`'s scores in the last call of `whole`, less their delay."""
        late_steps = 0
        for layer in self.layers:
            if isinstance(layer, Comb):
                return layer.take_scores()[:, late_steps:]
            late_steps += cast(Layer, layer).delay_steps
        raise LookupError("The network has no Comb.")


class TwinNetwork(BeatNetwork):
    """From `TwinFeatures` to logits for the S1, the S2 and the presence of a fetus that the beat network
    does not follow, and for there being twins. The fifth logit is unused.
    """

    _INPUTS = TWIN_FEATURES

    @classmethod
    def from_stage(cls, stage: Any) -> Self:
        """The network whose weights `stage.twin_network` holds."""
        return cls.from_onnx(stage.twin_network)

    @classmethod
    def from_beat_network(cls, beats: BeatNetwork) -> Self:
        """A copy that is deaf to the further inputs. It already passes over what a chest channel hears."""
        network, weights = cls(beats.entry.out_features), beats.state_dict()
        entry = weights["entry.weight"].unflatten(1, (FRAMES_PER_STEP, -1))
        weights["entry.weight"] = pad(entry, (0, TWIN_FEATURES - BEAT_FEATURES)).flatten(1)
        network.load_state_dict(weights)
        return network


class MaskNetwork(FrameNetwork):
    """From `MaskFeatures` to a logit for the gain of each band."""

    def __init__(self, width: int = 48) -> None:
        early, late = (_convolutions(width, each, is_gated=False) for each in ((1, 2, -5), (-11, -21, 3, 1)))
        super().__init__(MASK_FEATURES, BANDS, width, [*early, Context(width), *late])
