from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfilt

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.ftf import FtfCanceller
from fpcg_ml.stages import Signals

PATH = [0, 0.5, -0.3]


def cancel(stage, signals):
    state = stage.start(signals[:0])
    return stage.process(state, signals, final=True).abdominal[0], state.filters[0]


@pytest.mark.parametrize(("channels", "taps"), [(1, 1), (1, 7), (3, 4)])
def test_it_solves_the_normal_equations_at_every_sample(channels, taps):
    rng, forgetting = np.random.default_rng(0), 0.99
    reference, primary = rng.standard_normal((channels, 500)), rng.standard_normal(500)
    delayed = np.array([np.pad(row, (tap, 0))[:500] for row in reference for tap in range(taps)]).T
    gram, moment = (
        np.diag(np.tile(forgetting ** (taps - np.arange(taps)), channels)),
        np.zeros(channels * taps),
    )
    expected = []
    for x, wanted in zip(delayed, primary, strict=True):
        expected.append(wanted - x @ np.linalg.solve(gram, moment))
        gram, moment = forgetting * gram + np.outer(x, x), forgetting * moment + x * wanted
    error, _ = cancel(FtfCanceller(taps, forgetting=forgetting, delta=1.0), Signals.of(primary, reference))
    np.testing.assert_allclose(error, expected, atol=1e-10)


def test_the_feedback_keeps_it_exact_for_thousands_of_memories_without_a_restart():
    reference = lfilter([1], [1, -0.7], np.random.default_rng(0).standard_normal(500_000))
    _, state = cancel(FtfCanceller(16, forgetting=0.99), Signals.of(lfilter(PATH, 1, reference), reference))
    assert state.counters[1] == 0
    np.testing.assert_allclose(state.weights[::-1], np.pad(PATH, (0, 13)), atol=1e-9)


def poorly_exciting(kind, seed):
    """A fetal signal, and the signals that hold it."""
    rng, samples = np.random.default_rng(seed), np.arange(200_000)
    white, fetal = rng.standard_normal((2, len(samples))) * [[1], [0.1]]
    reference = {
        "tone": np.sin(0.3 * (1 + seed) * samples),
        "constant": np.ones(len(samples)),
        "narrow band": 5 * sosfilt(butter(8, (20, 40), "bandpass", fs=1000, output="sos"), white),
        "long silence": white * ((samples < 5000) | (samples > 190_000)),
    }[kind]
    return fetal, Signals.of(fetal + lfilter(PATH, 1, reference), reference)


@pytest.mark.parametrize("stage", [FtfCanceller(forgetting=0.995), FtfCanceller(51, forgetting=0.9993)])
@pytest.mark.parametrize(
    ("kind", "limit"), [("tone", 0.025), ("constant", 0.02), ("narrow band", 0.03), ("long silence", 0.05)]
)
def test_restarts_carry_it_through_a_reference_that_excites_little(kind, limit, stage):
    for seed in range(4):
        fetal, signals = poorly_exciting(kind, seed)
        error, state = cancel(stage, signals)
        assert state.counters[1] > 0
        assert (error - fetal).reshape(-1, 5000)[1:].std(axis=1).max() < limit
        assert np.abs(state.weights).max() < 50


@pytest.mark.parametrize("kind", ["tone", "constant", "narrow band"])
def test_rounding_does_not_decide_when_it_restarts(kind):
    stage, (_, signals) = FtfCanceller(forgetting=0.995), poorly_exciting(kind, 0)
    nudged = replace(signals, thoracic=np.nextafter(signals.thoracic, np.inf))
    np.testing.assert_allclose(cancel(stage, nudged)[0], cancel(stage, signals)[0], atol=1e-6)


def test_dither_keeps_a_lead_that_falls_off_from_ringing():
    white, fetal = np.random.default_rng(0).standard_normal((2, 30_000)) * [[1], [0.1]]
    reference = 5 * sosfilt(butter(8, (20, 40), "bandpass", fs=1000, output="sos"), white)
    reference[-1000:] = 0
    signals = Signals.of(fetal + lfilter(PATH, 1, reference), reference)
    error, _ = cancel(FtfCanceller(forgetting=0.995, dither=0.01), signals)
    assert np.abs(error - fetal)[1000:].max() < 5
    assert np.std((error - fetal)[1000:-1000]) < 0.04


def test_it_learns_nothing_from_a_gap():
    reference = np.random.default_rng(0).standard_normal(3000)
    primary, valid = lfilter(PATH, 1, reference), np.arange(3000) // 1000 != 1
    signals = replace(Signals.of(np.where(valid, primary, 9.0), reference), valid=valid)
    assert np.abs(cancel(FtfCanceller(8, delta=1e-3), signals)[0][2000:]).max() < 1e-4


def test_a_memory_too_short_for_stability_is_refused():
    with pytest.raises(FpcgError, match=r"0\.98438"):
        FtfCanceller(32, forgetting=0.98)
    with pytest.raises(FpcgError, match="forgetting"):
        FtfCanceller(32, forgetting=0.99).start(Signals.of(np.empty(0), np.empty((2, 0))))
