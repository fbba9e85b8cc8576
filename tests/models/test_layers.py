from itertools import pairwise

import numpy as np
import padasip
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from fpcg_ml.errors import DivergenceError, FpcgError
from fpcg_ml.models import LMS, NLMS, RLS
from fpcg_ml.stages import Signals

LAYERS = {
    "lms": lambda taps, **more: LMS(taps, 0.01, **more),
    "lms per tap": lambda taps, **more: LMS(taps, np.linspace(0.02, 0.005, taps), leakage=0.01, **more),
    "nlms": lambda taps, **more: NLMS(taps, 0.5, 0.1, **more),
    "nlms per tap": lambda taps, **more: NLMS(taps, np.linspace(0.7, 0.2, taps), 0.1, leakage=0.01, **more),
    "rls": lambda taps, **more: RLS(taps, 0.98, 0.5, **more),
    "rls guarded": lambda taps, **more: RLS(taps, 0.9, 2.0, windup_limit=0.2, leakage=0.01, **more),
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


def noise(batch, channels, samples, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    signals = torch.randn(batch, channels + 1, samples, generator=generator, dtype=dtype)
    return signals[:, 0], signals[:, 1:]


def warm_state(layer, batch, channels):
    with torch.no_grad():
        return [part.clone().requires_grad_() for part in layer(*noise(batch, channels, 20))[1]]


@every_layer
def test_gradcheck_through_signals_state_and_parameters(make):
    layer = make(3, delay=1, channels=2)
    names = [name for name, _ in layer.named_parameters()]
    signals = [signal.flip(-1).requires_grad_() for signal in noise(2, 2, 9)]
    parameters = [parameter.detach().clone().requires_grad_() for parameter in layer.parameters()]

    def run(primary, reference, *rest):
        values, state = dict(zip(names, rest, strict=False)), rest[len(names) :] or None
        error, state = torch.func.functional_call(layer, values, (primary, reference, state))
        return error, *state

    assert torch.autograd.gradcheck(run, (*signals, *parameters), fast_mode=True)
    assert torch.autograd.gradcheck(run, (*signals, *parameters, *warm_state(layer, 2, 2)), fast_mode=True)


def outputs_and_gradients(layer, signals, state):
    error, after = layer(*signals, state)
    outputs = [error, *after]
    loss = sum((output * torch.arange(output.numel()).cos().view(output.shape)).sum() for output in outputs)
    wanted = [*signals, *layer.parameters(), *(state or ())]
    return outputs + list(torch.autograd.grad(loss, wanted, allow_unused=True, materialize_grads=True))


@every_layer
@pytest.mark.parametrize(("taps", "channels", "samples"), [(1, 1, 1), (8, 1, 128), (13, 3, 150)])
def test_kernel_equals_loop_forward_and_backward(make, taps, channels, samples):
    fused, loop = make(taps), make(taps, fused=False)
    signals = [signal.flip(-1).requires_grad_() for signal in noise(2, channels, samples)]
    for state in (None, warm_state(loop, 2, channels)):
        ours, plain = (outputs_and_gradients(layer, signals, state) for layer in (fused, loop))
        torch.testing.assert_close(ours, plain, rtol=1e-7, atol=1e-8)


@every_layer
def test_parameter_gradients_are_the_same_when_the_signals_need_none(make):
    ours, plain = (
        torch.autograd.grad(layer(*noise(2, 2, 150))[0].square().sum(), list(layer.parameters()))
        for layer in (make(9), make(9, fused=False))
    )
    torch.testing.assert_close(ours, plain)


def test_rls_restarts_from_an_indefinite_matrix_on_both_paths():
    signals = [signal.clone().requires_grad_() for signal in noise(2, 1, 30)]
    state = warm_state(RLS(4, 0.98, 0.5), 2, 1)
    state[1] = torch.stack([state[1][0], -state[1][1]]).detach().requires_grad_()
    ours, plain = (outputs_and_gradients(RLS(4, 0.98, 0.5, fused=on), signals, state) for on in (True, False))
    torch.testing.assert_close(ours, plain)
    assert torch.linalg.eigvalsh(ours[2]).min() > 0


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(
    ("layer", "peer", "options"),
    [
        (LMS(32, 0.005), "FilterLMS", {"mu": 0.005}),
        (NLMS(32, 0.1, 1e-3), "FilterNLMS", {"mu": 0.1, "eps": 1e-3}),
        (RLS(32, 0.99, 1e-3), "FilterRLS", {"mu": 0.99, "eps": 1e-3}),
    ],
)
def test_outputs_equal_padasip(layer, peer, options, channels):
    primary, reference = noise(1, channels, 600)
    regressors = np.hstack([sliding_window_view(np.pad(row, (31, 0)), 32) for row in reference[0].numpy()])
    theirs = getattr(padasip.filters, peer)(32 * channels, w="zeros", **options)
    expected = theirs.run(primary[0].numpy(), regressors)[1]
    np.testing.assert_allclose(layer(primary, reference)[0][0].detach(), expected, atol=1e-8)


@every_layer
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(cuts=st.lists(st.integers(0, 200), max_size=6), dtype=st.sampled_from([torch.float32, torch.float64]))
def test_any_chunking_gives_the_same_bits(make, cuts, dtype):
    layer, (primary, reference) = make(11, delay=3), noise(2, 2, 200, dtype)
    state, parts, edges = None, [], [0, *sorted(cuts), 200]
    for start, end in pairwise(edges):
        part, state = layer(primary[:, start:end], reference[..., start:end], state)
        parts.append(part)
    whole = layer(primary, reference)[0]
    assert whole.dtype == dtype
    assert torch.equal(torch.cat(parts, dim=1), whole)


@pytest.mark.parametrize("layer", [LMS(12, 0.01), NLMS(12, 0.5), RLS(12, 0.99)])
def test_a_known_filter_is_recovered(layer):
    reference = noise(1, 2, 4000)[1]
    response = np.random.default_rng(0).normal(size=(2, 12))
    primary = sum(lfilter(taps, 1, row) for taps, row in zip(response, reference[0].numpy(), strict=True))
    _, state = layer(torch.tensor(primary[None]), reference)
    np.testing.assert_allclose(state.weights[0].detach(), response, atol=1e-8)


@every_layer
def test_a_trained_layer_and_its_stage_agree(make):
    layer, (primary, reference) = make(9, channels=2), noise(1, 2, 300)
    before = layer.settings()
    layer(primary, reference)[0].square().mean().backward()
    torch.optim.Adam(layer.parameters(), lr=0.1).step()
    assert all(layer.settings()[name] != value for name, value in before.items() if value)
    stage, signals = layer.to_stage(), Signals.of(primary.numpy(), reference[0].numpy())
    streamed = stage.process(stage.start(signals[:0]), signals, final=True).abdominal
    np.testing.assert_allclose(streamed, layer(primary, reference)[0].detach(), atol=1e-10)
    np.testing.assert_allclose(streamed, type(layer).from_stage(stage)(primary, reference)[0].detach())


def test_a_delayed_layer_lags_its_stage_by_the_delay():
    layer, (primary, reference) = NLMS(9, delay=4), noise(1, 1, 300)
    stage, signals = layer.to_stage(), Signals.of(primary.numpy(), reference[0].numpy())
    streamed = stage.process(stage.start(signals[:0]), signals, final=True).abdominal
    np.testing.assert_allclose(streamed[:, :-4], layer(primary, reference)[0].detach()[:, 4:], atol=1e-10)


@pytest.mark.parametrize("push", [-1e4, 1e4])
@pytest.mark.parametrize("layer", [LMS(8, leakage=0.1), NLMS(8, leakage=0.1), RLS(8, leakage=0.1)])
def test_parameters_stay_in_their_stable_range(layer, push):
    for parameter in layer.parameters():
        parameter.data.fill_(push)
    limits = {"mu": (0, 2 / 8 if isinstance(layer, LMS) else 2), "delta": (0, np.inf)}
    limits |= {"leakage": (0, 1), "forgetting": (0.5, 1)}
    assert all(limits[name][0] < value < limits[name][1] for name, value in layer.settings().items())
    assert layer.to_stage().taps == 8


def test_per_tap_step_sizes_are_trained_apart():
    layer = NLMS(6, per_tap=True)
    layer(*noise(2, 1, 100))[0].square().mean().backward()
    torch.optim.SGD(layer.parameters(), lr=1.0).step()
    assert len(set(layer.mu.tolist())) == 6


def test_threads_change_nothing():
    layer, signals = RLS(16), [signal.clone().requires_grad_() for signal in noise(3, 1, 2000)]
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            results.append(outputs_and_gradients(layer, signals, None))
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(*results)


def test_rls_keeps_no_matrix_for_each_sample():
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        RLS(32)(*noise(1, 1, 10_000))
    assert sum(kept) < 0.02 * 10_000 * 32**2


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_diverging_lms_is_named(fused, dtype):
    with pytest.raises(DivergenceError, match=r"LMS diverged.*Lower mu"):
        LMS(32, 1.0, fused=fused)(*noise(1, 1, 500, dtype))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NLMS(0), "taps must be"),
        (lambda: NLMS(8, mu=2.0), "mu must be between 0 and 2"),
        (lambda: NLMS(8, mu="fast"), "mu must be"),
        (lambda: NLMS(8, delta=0.0), "delta must be positive"),
        (lambda: RLS(8, forgetting=1.1), "forgetting must be"),
        (lambda: LMS(8, delay=8), "delay must be"),
        (lambda: LMS(8, initial_weights=np.zeros(7)), "initial_weights must be"),
        (lambda: RLS(600)(*noise(1, 2, 5)), "at most 1024 weights"),
        (lambda: LMS(8)(torch.zeros(2, 5), torch.zeros(2, 5)), "takes primary"),
        (lambda: LMS(8)(torch.zeros(1, 5, dtype=torch.int16), torch.zeros(1, 1, 5)), "floating-point"),
        (lambda: LMS(8)(torch.full((1, 5), torch.nan), torch.zeros(1, 1, 5)), "NaN"),
        (lambda: LMS(8, channels=3)(*noise(1, 2, 5)), "3 reference channels"),
        (lambda: LMS(8)(*noise(2, 1, 5), LMS(8)(*noise(1, 1, 5))[1]), "state=None"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(FpcgError, match=message):
        call()
