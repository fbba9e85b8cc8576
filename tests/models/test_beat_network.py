"""The training form, the streaming form and the shipped ONNX of a network are one function."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from fpcg_ml.catalog import instantiate
from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.models.beat_network import BeatNetwork, MaskNetwork
from fpcg_ml.rhythm.network_stream import NetworkStream


@pytest.mark.parametrize(
    ("layer", "group", "name"), [(BeatNetwork, "detector", "learned"), (MaskNetwork, "model", "learned_mask")]
)
def test_the_module_read_from_a_shipped_stage_computes_its_onnx(layer, group, name):
    stage = instantiate(group, name)
    network = layer.from_stage(stage)
    features = np.random.default_rng(0).standard_normal((3, 1100, network.inputs)).astype(np.float32)
    stream = NetworkStream(stage.network, name, (network.inputs,), rows=3)
    streamed = np.concatenate([stream.push(part) for part in np.split(features, [4, 44], axis=1)], axis=1)
    with torch.no_grad():
        for logits in (network.whole(torch.tensor(features)), network(torch.tensor(features))[0]):
            if layer is MaskNetwork:
                np.testing.assert_allclose(logits, streamed, atol=2e-3, rtol=1e-4)
            # A stream rounds the terms of the comb's sums, and training does not.
            error = np.abs(logits.numpy() - streamed)
            assert error.max() < 0.15
            assert error.mean() < 0.006
    at_once = NetworkStream(stage.network, name, (network.inputs,), rows=3).push(features)
    np.testing.assert_allclose(at_once, streamed, atol=1e-5)
    assert network.delay_frames == stage.network_delay_frames
    session = session_for(stage.network)
    assert {port.shape[0] for port in session.get_inputs() + session.get_outputs()} == {"batch"}


def test_another_network_is_refused():
    stage = replace(instantiate("detector", "learned"), network=instantiate("model", "learned_mask").network)
    with pytest.raises(FpcgError, match="no BeatNetwork"):
        BeatNetwork.from_stage(stage)
