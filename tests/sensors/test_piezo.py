import numpy as np
import pytest

from fpcg_ml.recording import Layout
from fpcg_ml.rhythm.breathing import BreathingMeter
from fpcg_ml.sensors.gate import correlated_channels
from fpcg_ml.sensors.piezo import PiezoFrontEnd


def conditioned(raw, fs=1000.0, **settings):
    names = tuple(f"Ch{row + 1}" for row in range(len(raw)))
    front_end = PiezoFrontEnd(**settings)
    return front_end.process(front_end.start(Layout(fs, names, tuple(range(len(raw))))), raw, final=True)


def noise(channels, samples=20_000):
    return np.random.default_rng(channels).standard_normal((channels, samples))


def test_the_gate_is_the_papers_rule():
    rng = np.random.default_rng(0)
    for _ in range(50):
        signals = rng.standard_normal((4, 15)) * 10.0 ** rng.uniform(-6, 6, (4, 1))
        expected = (np.abs(np.corrcoef(signals) - np.eye(4)) >= 0.3).any(axis=1)
        np.testing.assert_array_equal(correlated_channels(np.cov(signals), 0.3), expected)


def test_a_sensor_is_left_out_only_while_it_is_loose():
    raw = noise(1) + 0.3 * noise(4)
    raw[2, 5000:12_000] = 3 * noise(2)[0, :7000]
    signals = conditioned(raw)
    assert not signals.abdominal[2, 7000:12_000].any()
    assert signals.abdominal[2, 14_000:].all()
    assert signals.abdominal[[0, 1, 3], 1:].all()
    assert signals.valid.all()
    assert [(notice.code, notice.message[:3]) for notice in signals.notices] == [("loose_sensor", "Ch3")]


def test_sensors_that_share_loudness_but_no_waveform_pass_the_loudness_gate():
    raw = noise(4)
    raw[:3] *= 0.1 + (np.arange(20_000) % 400 < 100)
    assert not conditioned(raw).abdominal[:, 2000:].any()
    passed = conditioned(raw, loudness_gate=0.5).abdominal[:, 2000:]
    assert passed[:3].all()
    assert not passed[3].any()


def test_a_sensor_that_alone_hears_a_heart_passes_the_rhythm_gate():
    raw = noise(4)
    raw[2] *= 0.3 + (np.arange(20_000) % 430 < 80)
    raw[3, 6000:6100] *= 50  # two knocks are no rhythm
    raw[3, 6500:6600] *= 50
    assert not conditioned(raw, loudness_gate=0.5).valid[2000:].any()
    signals = conditioned(raw, loudness_gate=0.5, rhythm_gate=0.22)
    assert signals.abdominal[2, 1:].all()
    assert not signals.abdominal[[0, 1, 3], 3000:].any()
    assert sorted(notice.message[:3] for notice in signals.notices) == ["Ch1", "Ch2", "Ch4"]


def test_sensors_that_share_only_hum_are_signal_loss():
    signals = conditioned(noise(4) + 3 * np.sin(2 * np.pi * 0.06 * np.arange(20_000)))
    assert not signals.valid[3500:].any()
    assert [notice.code for notice in signals.notices] == ["uncorrelated_sensors"]


def test_one_film_at_8_khz_keeps_the_sound_and_loses_hum_breathing_and_aliases():
    def tones(fs, *parts):
        return sum(size * np.sin(2 * np.pi * hz * np.arange(10 * fs) / fs) for hz, size in parts)

    raw = tones(8000, (35, 1), (50, 3), (0.3, 30), (1040, 3))
    signals = conditioned(raw[None] + 0.01 * noise(1, 80_000), fs=8000.0)
    assert (signals.abdominal[0] - tones(1000, (35, 1)))[3000:-200].std() < 0.05


@pytest.mark.parametrize("per_min", [8.0, 14.4, 31.0])
@pytest.mark.parametrize("duration_s", [20, 70])
def test_breathing_rate_for_any_chunking(per_min, duration_s):
    phase = 2 * np.pi * per_min / 60 * np.arange(duration_s * 1000) / 1000
    signals = conditioned(5 * (np.sin(phase) + 0.4 * np.sin(2 * phase)) + noise(2, len(phase)))
    whole, chunked = BreathingMeter(), BreathingMeter()
    whole.push(signals)
    for start in range(0, len(signals), 333):
        chunked.push(signals[start : start + 333])
    assert whole.per_min == chunked.per_min == pytest.approx(per_min, abs=8 / duration_s)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_no_breathing_rate_in_silence_or_noise(level):
    meter = BreathingMeter()
    meter.push(conditioned(level * noise(1, 120_000)))
    assert meter.per_min is None
