"""LMS, NLMS and RLS as streaming stages, on the inputs that break the textbook forms."""

from dataclasses import replace

import numpy as np
import padasip
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import butter, lfilter, sosfilt

from fpcg_ml.errors import DivergenceError, FpcgError
from fpcg_ml.extractors.lms import LmsCanceller, NlmsCanceller
from fpcg_ml.extractors.rls import RlsCanceller
from fpcg_ml.extractors.scaling import ReferenceScaler
from fpcg_ml.stages import RATE_HZ, Signals

MINUTE = 60 * RATE_HZ
PATHS = np.random.default_rng(1).normal(size=(2, 12))
POOR_REFERENCES = {
    "silence": lambda rng, samples: np.zeros(samples),
    "tone": lambda rng, samples: np.sin(2 * np.pi * 50 * np.arange(samples) / RATE_HZ),
    "band": lambda rng, samples: sosfilt(butter(10, 60, fs=RATE_HZ, output="sos"), rng.normal(size=samples)),
}
STAGES = [LmsCanceller(16, 3, mu=0.01), NlmsCanceller(16, 3, mu=0.5), RlsCanceller(16, 3, forgetting=0.99)]
every_stage = pytest.mark.parametrize("stage", STAGES, ids=lambda stage: stage.method)


def run(stage, signals):
    return stage.process(stage.start(signals[:0]), signals, final=True)


def echo(samples=4000, path=PATHS[0]):
    reference = np.random.default_rng(0).normal(size=samples)
    return Signals.of(lfilter(path, 1, reference), reference)


@pytest.mark.parametrize("kind", POOR_REFERENCES)
def test_rls_recovers_after_an_hour_of_a_poor_reference(kind):
    rng, stage = np.random.default_rng(0), RlsCanceller(16, forgetting=0.999)
    reference = POOR_REFERENCES[kind](rng, 60 * MINUTE)
    fetal = 0.1 * rng.normal(size=len(reference))
    hour = Signals.of(lfilter(PATHS[0], 1, reference) + fetal, reference)
    state = stage.start(hour[:0])
    left = stage.process(state, hour).abdominal[0] - fetal
    assert left[-MINUTE:].std() < 0.2 * fetal.std()
    assert np.abs(left[RATE_HZ:]).max() < 5 * fetal.std()
    after = stage.process(state, echo(12_000, PATHS[1])).abdominal[0]
    assert after[-RATE_HZ:].std() < 1e-3


@pytest.mark.parametrize("kind", POOR_REFERENCES)
def test_textbook_rls_breaks_on_those_references(kind):
    """With a shorter memory, so that it takes seconds to happen. Ours has the same settings."""
    rng = np.random.default_rng(0)
    reference = POOR_REFERENCES[kind](rng, 16_000)
    primary = lfilter(PATHS[0], 1, reference) + 0.1 * rng.normal(size=len(reference))
    regressors = sliding_window_view(np.pad(reference, (15, 0)), 16)
    with np.errstate(all="ignore"):
        textbook = padasip.filters.FilterRLS(16, mu=0.95, eps=1e-3, w="zeros").run(primary, regressors)[1]
    ours = run(RlsCanceller(16, forgetting=0.95), Signals.of(primary, reference)).abdominal[0]
    assert not np.abs(textbook[RATE_HZ:]).max() < 2
    assert np.abs(ours[RATE_HZ:]).max() < 2


def test_a_diverging_lms_is_named_with_its_time_in_any_chunking():
    signals, stage = echo(), LmsCanceller(32, mu=0.5)
    with pytest.raises(DivergenceError, match=r"LMS diverged at 0\.\d\d s\. Lower mu") as whole:
        run(stage, signals)
    state = stage.start(signals[:0])
    with pytest.raises(DivergenceError) as chunked:
        for start in range(0, len(signals), 7):
            assert np.isfinite(stage.process(state, signals[start : start + 7]).abdominal).all()
    assert str(chunked.value) == str(whole.value)


@pytest.mark.parametrize("taps", [5, 32, 42, 61])
def test_rls_gives_the_same_bits_sample_by_sample_with_its_guard_and_gaps(taps):
    signals = replace(echo(400), valid=np.arange(400) % 90 < 80)
    stage = RlsCanceller(taps, forgetting=0.98, delta=5.0, windup_limit=0.5)
    state = stage.start(signals[:0])
    singly = Signals.join([stage.process(state, signals[n : n + 1]) for n in range(400)])
    np.testing.assert_array_equal(singly.abdominal, run(stage, signals).abdominal)


@every_stage
def test_a_delay_cancels_a_reference_that_comes_late(stage):
    signals = echo()
    late = replace(signals, thoracic=np.roll(signals.thoracic, 3))
    assert run(stage, late).abdominal[0, -500:-3].std() < 1e-6
    assert run(replace(stage, delay=0), late).abdominal[0, -500:-3].std() > 0.1


@every_stage
def test_nothing_adapts_to_a_gap(stage):
    signals = echo()
    signals.valid[3000:3500], signals.abdominal[0, 3000:3500] = False, 50.0
    assert np.abs(run(stage, signals).abdominal[0, 3500:-3]).max() < 1e-6


@every_stage
def test_each_abdominal_channel_has_its_own_filter(stage):
    alone = [echo(path=path) for path in PATHS]
    both = alone[0].with_abdominal(np.vstack([signals.abdominal for signals in alone]))
    expected = np.vstack([run(stage, signals).abdominal for signals in alone])
    np.testing.assert_array_equal(run(stage, both).abdominal, expected)


@every_stage
def test_a_missing_reference_is_named(stage):
    with pytest.raises(FpcgError, match="--thoracic"):
        stage.start(Signals.of(np.zeros(0)))


@pytest.mark.parametrize("gain", [1e-9, 1.0, 1e9])
def test_the_scaler_gives_unit_power_and_then_holds_its_gain(gain):
    signals = echo(20_000)
    scaled = run(ReferenceScaler(), replace(signals, thoracic=gain * signals.thoracic)).thoracic[0]
    factor = (scaled / signals.thoracic[0])[5000:]
    assert factor == pytest.approx(factor[0], rel=1e-12)
    assert factor[0] == pytest.approx(1, abs=0.05)
