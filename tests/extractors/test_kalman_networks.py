import pickle

import numpy as np
import onnx
import pytest
import torch

from fpcg_ml.catalog import instantiate
from fpcg_ml.extractors.kalman import networks
from fpcg_ml.extractors.kalman.kalman_state import new_row
from fpcg_ml.models.kalman._networks import Mixing, Steering


def random_models(seed):
    torch.manual_seed(seed)
    modules = Steering(), Mixing()
    for module in modules:
        for weight in module.parameters():
            torch.nn.init.normal_(weight, std=3.0)
    return [module.to_onnx() for module in modules]


def edited(model, change):
    parsed = onnx.ModelProto.FromString(model)
    change(parsed)
    return parsed.SerializeToString()


def answers(models, seed=0):
    rng, row, pair = np.random.default_rng(seed), new_row(1), networks.Networks(*models)
    for port in (row.cells, row.summary, row.memory, row.features):
        port[:] = rng.standard_normal(port.shape)
    pair = pickle.loads(pickle.dumps(pair))
    pair.steer(row)
    pair.mix(row)
    return row.log_factor, row.steps, row.memory, row.mix_steps


@pytest.mark.parametrize("seed", range(3))
def test_the_kernels_give_what_onnx_runtime_does(seed):
    models = random_models(seed)
    renamed = [edited(model, lambda parsed: setattr(parsed.graph, "name", "mine")) for model in models]
    assert [networks._packed_weights(model) is None for model in models + renamed] == [
        False,
        False,
        True,
        True,
    ]
    for got, wanted in zip(answers(models, seed), answers(renamed, seed), strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-4 * np.abs(wanted).max())


def test_the_shipped_networks_run_in_the_kernels():
    stage = instantiate("model", "learned_canceller")
    assert all(networks._packed_weights(model) is not None for model in (stage.steering, stage.mixing))


def test_an_edit_to_a_graph_takes_effect():
    steering, mixing = random_models(0)
    bent = edited(mixing, lambda parsed: setattr(parsed.graph.node[1], "op_type", "Tanh"))
    assert not np.allclose(answers((steering, bent))[-1], answers((steering, mixing))[-1], atol=0.1)
