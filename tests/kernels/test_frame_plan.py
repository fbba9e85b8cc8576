"""The kernels of a planned network, against its torch module and against ONNX Runtime on the same file."""

import json

import numpy as np
import onnx
import pytest
import torch

from fpcg_ml.catalog import instantiate
from fpcg_ml.kernels.frame_plan import _signed, planned_network
from fpcg_ml.models.beat_network import FrameNetwork
from fpcg_ml.models.frame_layers import Comb, Context, Convolution, Layer
from fpcg_ml.rhythm.network_stream import NetworkStream

SHIPPED = [
    ("detector", "learned", "network", 60),
    ("detector", "learned", "twin_network", 67),
    ("model", "learned_mask", "network", 90),
]


def noise(inputs, frames=1200, scale=1.0):
    return scale * np.random.default_rng(0).standard_normal((2, frames, inputs), dtype=np.float32)


def streamed(model, features, cuts=()):
    stream = NetworkStream(model, "test", (features.shape[2],), rows=len(features))
    return np.concatenate([stream.push(part) for part in np.split(features, cuts, axis=1)], axis=1)


def edited(model, edit):
    parsed = onnx.ModelProto.FromString(model)
    edit(parsed)
    return parsed.SerializeToString()


@pytest.mark.parametrize(("group", "name", "field", "inputs"), SHIPPED)
@pytest.mark.parametrize("scale", [0.0, 1.0, 4.0])
def test_shipped_networks_give_onnx_runtimes_logits_for_any_chunking(group, name, field, inputs, scale):
    model, features = getattr(instantiate(group, name), field), noise(inputs, scale=scale)
    plain = edited(model, lambda parsed: parsed.ClearField("metadata_props"))
    assert (planned_network(plain), bool(planned_network(model))) == (None, True)
    logits, wanted = streamed(model, features), streamed(plain, features)
    # A term that lies between two points of the grid may round either way.
    assert np.abs(logits - wanted).mean() < 5e-4 * np.abs(wanted).mean()
    assert np.abs(logits - wanted).max() < 0.01 * np.abs(wanted).max()
    cuts = 2 * np.unique(np.random.default_rng(1).integers(1, 600, 60))
    np.testing.assert_array_equal(streamed(model, features, cuts), logits)


@torch.no_grad()
def test_layers_of_other_sizes_follow_torch():
    torch.manual_seed(0)
    layers = [
        Convolution(16, 30, True, True),
        Comb(16, 3, 2, 7),
        Context(16, 1),
        Convolution(16, 1, False, False),
    ]
    network, features = FrameNetwork(3, 9, 16, layers), noise(3)
    model = network.to_onnx()
    assert planned_network(model)
    np.testing.assert_allclose(streamed(model, features), network(torch.tensor(features))[0], atol=3e-3)


class Unbiased(Layer):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(16, 16, bias=False)

    def forward(self, hidden, past):
        return self.linear(hidden)


class Negated(Convolution):
    def forward(self, hidden, past):
        return -super().forward(hidden, past)


@pytest.mark.parametrize(
    ("width", "layer"), [(16, Unbiased), (16, lambda: Negated(16, 2, True, True)), (10, lambda: Context(10))]
)
@torch.no_grad()
def test_what_the_kernels_cannot_compute_runs_in_onnx_runtime(width, layer):
    torch.manual_seed(0)
    network = FrameNetwork(3, 2, width, [Convolution(width, 1, True, False), layer()])
    model, features = network.to_onnx(), noise(3, 100)
    assert planned_network(model) is None
    np.testing.assert_allclose(streamed(model, features), network(torch.tensor(features))[0], atol=1e-4)


def test_a_graph_that_was_edited_is_not_run_by_its_old_plan():
    def swap_activations(parsed):
        for node in parsed.graph.node:
            node.op_type = {"Relu": "Tanh"}.get(node.op_type, node.op_type)

    assert planned_network(edited(instantiate("model", "learned_mask").network, swap_activations)) is None


def with_plan(rewrite):
    model = instantiate("model", "learned_mask").network

    def edit(parsed):
        (entry,) = parsed.metadata_props
        entry.value = rewrite(entry.value, model)

    return edited(model, edit)


@pytest.mark.parametrize(
    "change",
    [
        {"width": 40},
        {"width": -48},
        {"layers": [[0, 0, 0, 0]], "places": [0] * 6},
        {"layers": [[0, 4096, 0, 0]], "places": [0] * 6},
        {"layers": [[0, 1, 0, 0]] * 50, "places": [0] * 104},
        {"layers": [[2, 1, 8, -1]], "places": [0] * 10},
        {"layers": [[0, 1, 0, 0]]},
        {"layers": []},
        {"places": [10**9] * 22},
        {"places": [-8] * 22},
    ],
)
def test_a_plan_with_impossible_sizes_is_not_used(change):
    def sign(change):
        return with_plan(lambda text, model: _signed(model, json.loads(text.partition(" ")[2]) | change))

    assert planned_network(sign({}))
    assert planned_network(sign(change)) is None


@pytest.mark.parametrize(
    "damage",
    [
        lambda: with_plan(lambda text, _: text.replace("[0, 1, 1, 0]", "[0, 2, 1, 0]", 1)),
        lambda: with_plan(lambda *_: "0 " + "[" * 5000),
        lambda: with_plan(lambda text, _: text).replace(b'"places"', b'"pl\xffces"'),
    ],
)
def test_with_a_damaged_plan_the_graph_still_gives_the_right_logits(damage):
    model, features = damage(), noise(90, 100)
    assert planned_network(model) is None
    wanted = streamed(instantiate("model", "learned_mask").network, features)
    np.testing.assert_allclose(streamed(model, features), wanted, atol=1e-3)


def test_a_missing_feature_is_not_hidden():
    features = noise(90, 100)
    features[:, 50, 0] = np.nan
    assert np.isnan(streamed(instantiate("model", "learned_mask").network, features)[:, 50:]).any()
