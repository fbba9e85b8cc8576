import numpy as np
import pytest
import torch

from fpcg_ml.catalog import instantiate
from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.anfis.hybrid import premise_gradient, regressors
from fpcg_ml.extractors.anfis.membership import SHAPES, grades, initial_functions
from fpcg_ml.extractors.anfis.rule_base import RuleBase
from fpcg_ml.models import ANFIS


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def predicted(model, x):
    return model.predict(x).detach().numpy()


def surface(samples=600, inputs=2, seed=0):
    x = np.random.default_rng(seed).uniform(-2, 3, (samples, inputs))
    return x, np.tanh(x[:, 0]) * x[:, 1]


@pytest.mark.parametrize(
    ("preset", "linear", "nonlinear", "rules"),
    [(1, 12, 12, 4), (2, 48, 24, 16), (3, 108, 36, 36), (4, 192, 48, 64), (5, 300, 60, 100)],
)
def test_presets_have_the_counts_of_table_2(preset, linear, nonlinear, rules):
    model = ANFIS.from_stage(instantiate("model", f"anfis{preset}"))
    assert (model.consequents.numel(), model.premises.numel()) == (linear, nonlinear)
    assert sum(parameter.numel() for parameter in model.parameters()) == linear + nonlinear
    assert len(model.rules().splitlines()) == rules


def mackey_glass():
    """Jang's task: x(t + 6) from x(t - 18), x(t - 12), x(t - 6) and x(t), for t from 118 to 1117."""
    step, lag = 0.1, 170
    x = [0.0] * lag + [1.2]
    for _ in range(11300):
        drive = [0.2 * v / (1 + v**10) for v in (x[-1 - lag], x[-lag])]
        first = drive[0] - 0.1 * x[-1]
        x.append(x[-1] + step / 2 * (first + drive[1] - 0.1 * (x[-1] + step * first)))
    series, t = np.array(x[lag::10]), np.arange(118, 1118)
    return series[t[:, None] + [-18, -12, -6, 0]], series[t + 6]


def test_mackey_glass_is_predicted_as_well_as_jang_did():
    x, y = mackey_glass()
    model = ANFIS(inputs=4, functions=2, ridge=1e-10).double().fit(x[:500], y[:500], epochs=100)
    assert sum(parameter.numel() for parameter in model.parameters()) == 104
    assert rms(predicted(model, x[500:]) - y[500:]) < 0.002


def test_a_peer_library_computes_the_same_system():
    peer = pytest.importorskip("anfis_toolbox")
    from anfis_toolbox.membership import BellMF
    from anfis_toolbox.model import TSKANFIS

    x, y = surface()
    x = 2 * (x - x.min(axis=0)) / np.ptp(x, axis=0) - 1
    ours = ANFIS(inputs=2, functions=3, ridge=1e-9).double().fit(x, y, epochs=10)
    bells = [BellMF(a=np.exp(a), b=np.exp(b), c=c) for c, a, b in ours.premises.detach().numpy()]
    theirs = TSKANFIS({"x1": bells[:3], "x2": bells[3:]})
    theirs.consequent_layer.parameters = np.roll(ours.consequents.numpy(), -1, axis=1)
    np.testing.assert_allclose(y.mean() + y.std() * theirs.predict(x).ravel(), predicted(ours, x), atol=1e-5)

    rival = peer.ANFISRegressor(n_mfs=3, mf_type="bell", optimizer="hybrid", epochs=20)
    rival.fit(x, y)
    ours = ANFIS(inputs=2, functions=3, ridge=1e-9).double().fit(x, y, epochs=20)
    assert rms(predicted(ours, x) - y) <= rms(rival.predict(x) - y)


@pytest.mark.parametrize("shape", SHAPES)
def test_functions_start_at_one_on_their_centre_and_a_half_at_their_width(shape):
    functions = initial_functions(shape, np.array([0.2]), np.array([0.5]))
    np.testing.assert_allclose(
        grades(shape, functions, np.array([[-0.3, 0.2, 0.7]])), [[0.5, 1, 0.5]], atol=1e-9
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("order", "clusters"), [(0, None), (1, None), (1, 4)])
def test_the_written_gradient_equals_autograd(shape, order, clusters):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1.2, 1.2, (3, 1500)), rng.standard_normal((1, 1500))
    base = RuleBase.of(3, (2, 3, 2), clusters, shape, order)
    premises = base.initial_premises(x) + 0.05 * rng.standard_normal(base.premise_shape)
    consequents = rng.standard_normal(base.consequent_shape)
    model = ANFIS(3, (2, 3, 2), clusters=clusters, membership=shape, order=order).double()
    model.premises.data, model.consequents.data = torch.tensor(premises), torch.tensor(consequents)
    output = model.predict(x.T)
    np.testing.assert_allclose(
        output.detach(), consequents.ravel() @ regressors(base, premises, x), atol=1e-9
    )
    (output - torch.tensor(y[0])).square().sum().backward()
    written = premise_gradient(base, premises, consequents.reshape(-1, 1), x, y)
    np.testing.assert_allclose(written, model.premises.grad, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("learning", "epochs", "share"), [("hybrid", 20, 0.05), ("backprop", 150, 0.2)])
def test_both_ways_of_learning_fit_a_surface(shape, learning, epochs, share):
    x, y = surface()
    model = ANFIS(inputs=2, functions=3, membership=shape, learning=learning).fit(x, y, epochs, lr=0.05)
    assert rms(predicted(model, x) - y) < share * y.std()


def test_clustered_rules_take_many_inputs():
    x, y = surface(2000, inputs=12)
    model = ANFIS(inputs=12, clusters=8).fit(x, y, epochs=30)
    assert rms(predicted(model, x) - y) < 0.25 * y.std()


def test_long_records_fit_as_well_as_short_ones():
    x, y = surface(60_000)
    long, short = (ANFIS(inputs=2, functions=3).fit(x[:n], y[:n], epochs=5) for n in (None, 5000))
    assert rms(predicted(long, x) - y) < 1.1 * rms(predicted(short, x) - y)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_unscaled_constant_and_far_out_inputs_give_no_nan(shape, scale):
    x, y = surface(inputs=3)
    x[:, 2] = 7.0
    model = ANFIS(inputs=3, functions=3, membership=shape).fit(scale * x, scale * y, epochs=3)
    assert rms(predicted(model, scale * x) / scale - y) < 0.15 * y.std()
    far = model.predict(np.array([[1e30, -1e30, 0.0], [0.0, 0.0, 0.0]]))
    (far / scale).sum().backward()
    assert far.isfinite().all()
    assert model.premises.grad.isfinite().all()


@pytest.mark.parametrize("learning", ["hybrid", "backprop"])
def test_silent_records_and_a_last_chunk_of_one_sample_give_no_nan(learning):
    torch.manual_seed(0)
    model, state = ANFIS(functions=4, membership="gaussian", learning=learning), None
    primary, reference = torch.randn(3, 201), torch.randn(3, 1, 201)
    primary[1], reference[1], reference[2, 0, 150] = 0, 0, 1e20
    model.solve(primary[:1, :1], reference[:1, :, :1])
    for piece in (slice(0, 100), slice(100, 200), slice(200, None)):
        error, state = model(primary[:, piece], reference[:, :, piece], state)
        error.square().mean().backward()
        assert error.isfinite().all()
        assert model.premises.grad.isfinite().all()


def test_the_layer_cancels_a_nonlinear_path_that_no_line_can():
    reference = torch.rand(2, 1, 2000, generator=torch.Generator().manual_seed(0)) * 2 - 1
    primary = reference[:, 0] ** 2 * torch.tensor([[1.0], [-50.0]])
    error, _ = ANFIS(functions=4)(primary, reference)
    assert (error.std(dim=1) < 0.1 * primary.std(dim=1)).all()


def test_the_hybrid_layer_s_gradient_includes_the_answer_of_least_squares():
    generator, model = torch.Generator().manual_seed(0), ANFIS(ridge=1e-3).double()
    primary, reference = torch.randn(1, 2, 60, generator=generator, dtype=torch.float64).split(1, dim=1)

    def error(premises):
        return torch.func.functional_call(model, {"premises": premises}, (primary[:, 0], reference))[0]

    assert torch.autograd.gradcheck(error, (model.premises.detach() + 0.01).requires_grad_())


def test_rules_are_in_the_units_of_the_data():
    x, _ = surface()
    model = ANFIS(inputs=2, functions=1, ridge=0).double().fit(x, 5 + 2 * x[:, 0] - 3 * x[:, 1], epochs=0)
    assert model.rules().endswith("THEN y = 5 + 2 * x1 - 3 * x2\n")


def test_a_saved_model_predicts_the_same():
    x, y = surface()
    fitted, loaded = ANFIS(inputs=2, clusters=4).fit(x, y, epochs=2), ANFIS(inputs=2, clusters=4)
    loaded.load_state_dict(fitted.state_dict())
    np.testing.assert_array_equal(predicted(loaded, x), predicted(fitted, x))


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"inputs": 20, "functions": 10}, "clusters=12"),
        ({"inputs": 2, "functions": 10**12}, "clusters=12"),
        ({"inputs": 10**12}, "1 to 32 inputs"),
        ({"inputs": 0}, "1 to 32 inputs"),
        ({"inputs": 2, "functions": (2, 2, 2)}, "each of the 2 inputs"),
        ({"membership": "square"}, "bell, gaussian"),
        ({"delays": (0, -1)}, "delays"),
        ({"delays": 4}, "delays"),
        ({"ridge": "small"}, "ridge"),
        ({"learning": "pso"}, "hybrid or backprop"),
    ],
)
def test_bad_settings_are_refused_with_advice(settings, advice):
    with pytest.raises(FpcgError, match=advice):
        ANFIS(**settings)


def test_samples_with_gaps_are_refused():
    x, y = surface()
    y[3] = np.nan
    with pytest.raises(FpcgError, match="finite"):
        ANFIS(inputs=2).fit(x, y)
