import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import periodogram

from fpcg_ml.catalog import build_stage
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.alignment import condition, conditioned_truth
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.sensors.acoustic import AcousticFrontEnd
from fpcg_ml.sensors.tones import ToneNotch
from fpcg_ml.simulate.real_paths import chest_array_files, read_chest_array
from fpcg_ml.stages import FrontEnd, Signals
from fpcg_ml.studies import interference

TIME_S = np.arange(20_000) / 1000
VALID = np.ones(len(TIME_S), dtype=bool)


def noise(seed=0):
    return 0.1 * np.random.default_rng(seed).standard_normal((2, len(TIME_S)))


def tone(hz, drift_hz=0.0):
    cycles = hz * TIME_S + drift_hz * 10 / (2 * np.pi) * np.sin(2 * np.pi * TIME_S / 10)
    return np.array([[1.0], [0.4]]) * np.sin(2 * np.pi * cycles + np.array([[0.0], [2.0]]))


def heart(period_s, pitch_hz=45.0, cycles_wide=1.0):
    cycles = pitch_hz * (TIME_S % period_s - period_s / 2)
    return np.exp(-((cycles / cycles_wide) ** 2)) * np.cos(2 * np.pi * cycles)


def left_of(added, wanted):
    return ToneNotch(2).push(wanted + added, VALID) - wanted


@pytest.mark.parametrize("seed", range(8))
def test_any_drifting_tones_go(seed):
    rng = np.random.default_rng(seed)
    pitches_hz = rng.uniform([21, 70, 200], [60, 190, 450])
    added = sum(rng.uniform(0.3, 1) * tone(hz, 0.02) for hz in pitches_hz)
    breathing = 30 * np.sin(2 * np.pi * 0.3 * TIME_S)
    assert left_of(added, noise(seed) + breathing)[:, 5000:].std() < 0.04 * added.std()


@pytest.mark.parametrize("seed", range(8))
def test_hearts_and_noise_pass_untouched(seed):
    """A heart as steady as a clock is nothing but lines, so it is the hardest case."""
    rng = np.random.default_rng(seed)
    fetus = heart(rng.uniform(0.3, 0.55), rng.uniform(30, 70), rng.uniform(0.7, 2))
    sound = fetus + rng.uniform(0, 5) * heart(rng.uniform(0.5, 1.2), 25.0) + noise(seed) * 10.0 ** -(seed % 4)
    np.testing.assert_array_equal(ToneNotch(2).push(sound, VALID), sound)


def test_a_loud_heart_at_the_tones_pitch_hardly_rings():
    sound = 10 * heart(0.8, 50.0) + noise()
    # A linear notch of this width leaves an error of 0.36 here.
    assert left_of(tone(50), sound)[:, 5000:].std() < 0.025


def test_a_tone_that_comes_and_goes_is_followed():
    left = left_of(tone(37) * ((TIME_S > 5) & (TIME_S < 11)), noise())
    assert not left[:, :5000].any()
    assert left[:, 9000:11_000].std() < 0.03
    np.testing.assert_array_equal(left[:, 18_000:], 0)


def test_a_tone_that_stops_is_not_played_on():
    left = left_of(100 * tone(73) * (TIME_S < 10), noise())
    assert np.abs(left[:, 10_700:]).max() < 0.1


def test_a_gap_teaches_nothing_and_a_silent_channel_stays_silent():
    valid = (TIME_S < 8) | (TIME_S > 10)
    signal = (noise() + tone(60)) * np.array([valid, TIME_S < 6])
    output = ToneNotch(2).push(signal, valid)
    assert (output[0] - noise()[0])[11_500:].std() < 0.03
    assert not output[1, 6000:].any()


def test_chunks_gains_and_pickling_change_nothing():
    signal, notch, parts = noise() + tone(50, 0.02) + tone(133), ToneNotch(2), []
    gains = np.array([[2.0**-20], [2.0**25]])
    for span in np.split(np.arange(len(TIME_S)), np.sort(np.random.default_rng(0).integers(0, 20_000, 70))):
        notch = pickle.loads(pickle.dumps(notch))
        parts.append(notch.push(gains * signal[:, span], VALID[span]) / gains)
    np.testing.assert_allclose(np.hstack(parts), ToneNotch(2).push(signal, VALID), atol=1e-6)


@pytest.mark.parametrize("sensor", ["acoustic", "piezo", "interferometer"])
def test_each_sound_sensor_removes_a_tone_and_offline_from_the_start(sensor):
    layout, front_end = Layout(1000, ("a", "c"), (0,), (1,), sensor), build_stage("sensor", sensor, FrontEnd)
    clean, humming = (Recording(noise() + each * tone(43), layout) for each in (0, 1))
    wanted, offline = condition(clean, front_end).abdominal[0], front_end.offline()
    assert (condition(humming, front_end).abdominal[0] - wanted)[5000:].std() < 0.02
    whole = condition(humming, offline).abdominal[0]
    assert (whole - wanted)[500:2000].std() < 0.05
    state = offline.start(layout)
    parts = [offline.process(state, raw) for raw in np.array_split(humming.signals, 33, axis=1)]
    parts.append(offline.process(state, np.empty((2, 0)), final=True))
    np.testing.assert_array_equal(Signals.join(parts).abdominal[0], whole)
    assert condition(humming, replace(front_end, removes_tones=False)).abdominal[0].std() > 0.6


@pytest.mark.parametrize("samples", [0, 3, 700, 5999])
def test_offline_takes_a_record_shorter_than_its_priming(samples):
    recording = Recording((noise() + tone(50))[:, :samples], Layout(1000, ("a", "c"), (0,), (1,)))
    assert len(condition(recording, AcousticFrontEnd(removes_tones=True).offline())) == samples


def test_the_truth_keeps_its_own_tones():
    fetal = tone(50)[0] + noise()[0]
    recording = Recording(fetal[None], Layout(1000, ("a",), (0,), ()), truth=Truth(fetal))
    assert conditioned_truth(recording, AcousticFrontEnd(removes_tones=True), 20_000)[5000:].std() > 0.6


def test_no_tone_is_played_into_a_missing_channel():
    signals = noise() + tone(37)[::-1]
    signals[1, 10_000:] = np.nan
    recording = Recording(signals, Layout(1000, ("a", "c"), (0,), (1,)))
    cleaned = condition(recording, AcousticFrontEnd(removes_tones=True))
    assert np.abs(cleaned.thoracic[0, 11_100:]).max() < 0.1
    assert cleaned.abdominal[0, 12_000:].std() < 0.11


def test_a_subclass_may_take_the_state_for_a_pair_and_have_its_own_constructor():
    class Inverted(AcousticFrontEnd):
        def __init__(self):
            pass

        def process(self, state, raw, final=False):
            rows, conditioner = state
            return conditioner.push(-raw[rows], final)

    recording = Recording(noise()[:1], Layout(1000, ("a",), (0,), ()), truth=Truth(noise()[0]))
    wanted = -conditioned_truth(recording, AcousticFrontEnd(), 20_000)
    np.testing.assert_array_equal(conditioned_truth(recording, Inverted(), 20_000), wanted)


def test_priming_needs_the_notch():
    with pytest.raises(FpcgError, match="removes_tones"):
        AcousticFrontEnd(tone_prime_s=4.0)


def test_the_tones_of_a_real_sensor_go(real_data):
    hearts = [read_chest_array(path).sounds for path in chest_array_files(real_data, ["a", "b"])]
    quiet, humming = (ToneNotch(6).push(each, np.ones(each.shape[1], dtype=bool)) for each in hearts)
    np.testing.assert_array_equal(quiet, hearts[0])
    (hz, before), (_, after) = (
        periodogram(each[5, 5000:9000], 1000, "hann") for each in (hearts[1], humming)
    )
    for line_hz in (76.4, 150):
        near = np.abs(hz - line_hz) < 0.5
        assert after[near].sum() < 0.1 * before[near].sum()


def test_the_study_finds_the_fetus_under_hum(real_data):
    metrics = interference.run(1, root=str(real_data)).metrics
    assert metrics["test/fan/plain_f1"] < 40
    assert min(metrics[f"test/{case}/cleaned_f1"] for case in ("faint_hum", "loud_hum", "fan")) > 85
