"""The Kalman canceller: its kernels against its torch definition, and what the shipped ones achieve."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy.signal import butter, lfilter, sosfilt

from fpcg_ml.catalog import build_extractors
from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.kalman import KalmanCanceller, LearnedCanceller
from fpcg_ml.metrics.signal import sdr_db
from fpcg_ml.models import KalmanLayer
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.simulate.remix import fetal_donors, maternal_donors, remix
from fpcg_ml.stages import RATE_HZ, Signals

both_models = pytest.mark.parametrize("name", ["kalman", "learned_canceller"])
PATHS = np.pad(np.random.default_rng(0).normal(size=(2, 12)), ((0, 0), (10, 0)))


def shipped(name):
    return build_extractors(name)[0]


def run(stage, signals):
    return stage.process(stage.start(signals[:0]), signals, final=True).abdominal


@cache
def hearts():
    """A simulated fetal and maternal heart of 20 s, each at unit RMS."""
    recording = simulate_pcg(seed=3, duration_s=20, artefacts_per_min=0)
    return tuple(
        x / x.std() for x in (recording.truth.fetal, recording.signals[recording.layout.thoracic[0]])
    )


def mother_in_abdomen(path):
    heard = lfilter(PATHS[path], 1, hearts()[1])
    return 10**0.5 * heard / heard.std()


def mixture(channels=1, samples=None):
    fetal, chest = hearts()
    second = sosfilt(
        butter(2, 100, fs=RATE_HZ, output="sos"), np.random.default_rng(0).normal(size=len(chest))
    )
    references = np.stack([chest, second])[:channels]
    return Signals.of(fetal + mother_in_abdomen(0) + 5 * references[1:].sum(0), references)[:samples]


def tensors(signals):
    return torch.tensor(signals.abdominal), torch.tensor(signals.thoracic[None])


@both_models
@pytest.mark.parametrize("channels", [1, 2])
def test_the_stage_equals_the_layer(name, channels):
    signals, layer = mixture(channels, 5000), KalmanLayer.from_stage(shipped(name))
    with torch.no_grad():
        defined = layer(*tensors(signals))[0][:, layer.delay :]
    for stage in (shipped(name), layer.to_stage()):
        np.testing.assert_allclose(run(stage, signals)[:, : -layer.delay], defined, atol=2e-4)


@torch.no_grad()
def test_the_layer_skips_a_knock_and_restarts_at_a_new_level_as_the_stage_does():
    plain, knocked, louder = (mixture(samples=7000) for _ in range(3))
    knocked.thoracic[0, 3000:3100] += 50 * np.random.default_rng(0).normal(size=100)
    louder.abdominal[0, :3000] *= 1e-3
    stage, batch = shipped("learned_canceller"), (plain, knocked, louder)
    layer = KalmanLayer.from_stage(stage)
    defined, state = layer(*map(torch.cat, zip(*map(tensors, batch), strict=True)))
    streamed = np.vstack([run(stage, signals) for signals in batch])
    np.testing.assert_allclose(streamed[:, : -layer.delay], defined[:, layer.delay :], atol=2e-4)
    every, skipped, restarted = state.filters.blocks[:, 0]
    assert every - 3 <= skipped < every
    assert restarted < every / 2


@torch.no_grad()
def test_the_layer_carries_its_state():
    layer, state, parts = KalmanLayer.from_stage(shipped("learned_canceller")), None, []
    for start, end in [(0, 1), (1, 700), (700, 700), (700, 3000)]:
        part, state = layer(*tensors(mixture()[start:end]), state)
        parts.append(part)
    torch.testing.assert_close(torch.cat(parts, 1), layer(*tensors(mixture()[:3000]))[0], atol=1e-4, rtol=0)


def test_training_reaches_every_parameter_and_lowers_the_loss():
    torch.manual_seed(0)
    layer, losses = KalmanLayer(), []
    target = torch.tensor(hearts()[0][: 4000 - layer.delay])
    optimizer = torch.optim.Adam(layer.parameters(), 0.02)
    # Some rules act only when the error surges, so the path changes on the way.
    mother = np.concatenate([mother_in_abdomen(0)[:2000], mother_in_abdomen(1)[2000:4000]])
    signals = Signals.of(hearts()[0][:4000] + mother, hearts()[1][:4000])
    for _ in range(4):
        optimizer.zero_grad()
        losses.append((layer(*tensors(signals))[0][0, layer.delay :] - target).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    assert [name for name, parameter in layer.named_parameters() if not parameter.grad.abs().sum() > 0] == []


def test_untrained_networks_leave_the_rules_alone():
    signals = mixture(samples=4000)
    np.testing.assert_allclose(
        run(KalmanLayer().to_stage(), signals), run(KalmanCanceller(), signals), atol=1e-9
    )


@both_models
@pytest.mark.parametrize(("abdomen", "chest"), [(1e-9, 1e-9), (1e6, 1e-6), (1e-6, -1e6)])
def test_the_gain_of_each_channel_changes_only_the_gain_of_the_output(name, abdomen, chest):
    signals = mixture(samples=6000)
    scaled = Signals.of(abdomen * signals.abdominal, chest * signals.thoracic)
    np.testing.assert_allclose(run(shipped(name), scaled) / abdomen, run(shipped(name), signals), atol=1e-3)


@both_models
def test_it_follows_a_path_change_and_breathing_far_better_than_rls(name):
    (fetal, chest), time_s = hearts(), np.arange(20 * RATE_HZ) / RATE_HZ
    mother = np.where(time_s < 12, mother_in_abdomen(0), mother_in_abdomen(1))
    signals = Signals.of(fetal + mother * (1 + 0.15 * np.sin(2 * np.pi * time_s / 4)), chest)
    ours, classical = (
        sdr_db(fetal, run(shipped_or_rls, signals)[0])
        for shipped_or_rls in (shipped(name), build_extractors("rls")[-1])
    )
    assert ours > max(13, classical + 5)


@both_models
@pytest.mark.parametrize("reference", ["silent", "noise", "another heart"])
def test_a_useless_reference_leaves_the_fetus_alone(name, reference):
    fetal, chest = hearts()
    useless = {"silent": 0 * chest, "noise": np.random.default_rng(0).normal(size=len(chest))}.get(
        reference, chest
    )
    assert sdr_db(fetal, run(shipped(name), Signals.of(fetal, useless))[0]) > 20


@both_models
@pytest.mark.parametrize(
    "fault", ["gap", "dead chest", "dead abdomen", "tone", "blow", "knock", "not yet on"]
)
def test_it_recovers_from_a_fault(name, fault):
    whole, (fetal, _) = mixture(), hearts()
    faulty = {
        "gap": replace(Signals.of(0 * fetal, 0 * fetal), valid=~whole.valid),
        "dead chest": Signals.of(whole.abdominal, 0 * fetal),
        "dead abdomen": Signals.of(0 * fetal, whole.thoracic),
        "tone": Signals.of(*2 * [np.sin(0.3 * np.arange(len(fetal)))]),
        "blow": Signals.of(*1e4 * np.random.default_rng(0).normal(size=(2, 500))),
        "not yet on": Signals.of(fetal[:700], 4 * np.random.default_rng(0).normal(size=700)),
        "knock": Signals.of(fetal[:200], 50 * np.random.default_rng(0).normal(size=200)),
    }[fault]
    for parts in ([faulty, whole], [whole, faulty, whole]):
        output = run(shipped(name), Signals.join(parts))[0]
        assert np.isfinite(output).all()
        assert sdr_db(fetal, output[-len(fetal) :]) > 13


def test_each_abdominal_channel_has_its_own_filters():
    first, stage = mixture(samples=3000), shipped("learned_canceller")
    rows = np.stack([first.abdominal[0], mother_in_abdomen(1)[:3000]])
    expected = np.vstack([run(stage, first.with_abdominal(row[None])) for row in rows])
    np.testing.assert_array_equal(run(stage, first.with_abdominal(rows)), expected)


@pytest.mark.parametrize("samples", [0, 1, 255, 1200])
def test_a_short_stream_comes_out_whole(samples):
    assert run(shipped("learned_canceller"), mixture(samples=samples)).shape == (1, samples)


def test_it_meets_its_target_on_real_remixes_of_held_out_women(real_data):
    mothers = {donor.subject: donor for donor in maternal_donors(real_data)}
    scores = []
    for seed, fetus in enumerate(2 * fetal_donors(real_data)[:3]):
        mother = mothers[f"sufhsdb/{(19, 27, 47)[seed % 3]}"]
        recording = remix(100 + seed, fetus, mother, path_change=seed % 2 == 1)
        rows = (recording.signals[row] for row in recording.layout.abdominal + recording.layout.thoracic)
        scores.append(sdr_db(recording.truth.fetal, run(shipped("learned_canceller"), Signals.of(*rows))[0]))
    assert np.mean(scores) >= 11.5


def swapped_networks():
    stage = shipped("learned_canceller")
    return replace(stage, steering=stage.mixing, mixing=stage.steering)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KalmanCanceller(memory_s=0), "memory_s must be a positive number"),
        (lambda: KalmanCanceller(noise_share="some"), "noise_share must be"),
        (lambda: LearnedCanceller(), "needs ONNX files"),
        (lambda: run(LearnedCanceller(steering=b"x", mixing=b"x"), mixture()), "cannot load"),
        (lambda: run(swapped_networks(), mixture()), "not the learned canceller's steering"),
        (lambda: KalmanLayer.from_stage(swapped_networks()), "not a steering network"),
        (lambda: run(KalmanCanceller(), Signals.of(np.zeros(5))), "--thoracic"),
        (lambda: run(KalmanCanceller(), Signals.of(np.zeros(5), np.zeros((9, 5)))), "at most 8 chest"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(FpcgError, match=message):
        call()
