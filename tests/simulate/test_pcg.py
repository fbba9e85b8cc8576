import numpy as np
import pytest
from scipy.signal import welch

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.signal import sdr_db, snr_db
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.simulate.body import through_body
from fpcg_ml.simulate.sounds import Sound, render_sound


def unexplained_db(source, heard, taps=80):
    """What the best fixed causal filter leaves of `heard`."""
    delayed = np.lib.stride_tricks.sliding_window_view(np.pad(source, (taps - 1, 0)), taps)
    left = (heard - delayed @ np.linalg.lstsq(delayed, heard, rcond=None)[0])[taps:]
    return 10 * np.log10(left @ left / (heard @ heard))


@pytest.mark.parametrize("seed", range(20))
def test_the_input_snr_is_exact_for_any_settings(seed):
    rng = np.random.default_rng(seed)
    wanted_db = rng.uniform(-40, 40)
    recording = simulate_pcg(
        seed, rng.uniform(2, 12), wanted_db, "random", rng.uniform(20, 42), fs=rng.choice([333, 1000, 4000])
    )
    assert snr_db(recording.truth.fetal, recording.signals[1]) == pytest.approx(wanted_db, abs=1e-6)


def test_a_seed_fixes_the_recording():
    first, again, other = (simulate_pcg(seed, 10) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.signals, again.signals)
    assert first.subject != other.subject
    assert abs(np.corrcoef(first.signals[1], other.signals[1])[0, 1]) < 0.2


def test_the_snr_leaves_the_fetus_as_it_was():
    loud, quiet = (simulate_pcg(3, 10, level_db).truth for level_db in (0, -20))
    np.testing.assert_allclose(noise.unit_rms(loud.fetal), noise.unit_rms(quiet.fetal))


@pytest.mark.parametrize("seed", range(4))
def test_sounds_are_centred_on_their_times_and_differ(seed):
    times_s = np.arange(1, 30) + 0.0
    sound = render_sound(np.random.default_rng(seed), Sound(45, 0.085), times_s, 31_000, 1000)
    beats = sound[500:29_500].reshape(29, 1000)
    centres = np.square(beats) @ np.arange(1000) / np.square(beats).sum(axis=1)
    np.testing.assert_allclose(centres, 500, atol=0.51)
    assert 0.3 < np.abs(np.corrcoef(beats)[np.triu_indices(29, 1)]).mean() < 0.97


def test_a_younger_fetus_sounds_higher():
    def pitch_hz(week):
        hz, power = welch(simulate_pcg(0, 20, week=week).truth.fetal, 1000)
        return hz @ power / power.sum()

    assert pitch_hz(22) > 1.2 * pitch_hz(35) > 1.2 * pitch_hz(41)


def test_a_still_path_is_a_causal_filter_and_each_fault_spoils_that():
    source = np.random.default_rng(0).standard_normal(8000)
    still = {"nonlinearity": 0.0, "drift": 0.0, "breath_depth": 0.0}

    def left_db(**faults):
        breath = np.sin(np.arange(8000) / 600)
        heard = through_body(np.random.default_rng(1), source, 1000, breath, **still | faults)
        return unexplained_db(source, heard)

    assert left_db() < -100
    assert left_db(nonlinearity=0.1) == pytest.approx(-20, abs=1.5)
    assert left_db(breath_depth=0.1) == pytest.approx(20 * np.log10(0.1 / np.sqrt(2)), abs=1)
    assert -70 < left_db(drift=0.1) < -10
    assert left_db(moves_s=[4.0]) > -12


def test_dropouts_hit_all_channels_and_spare_the_truth():
    recording = simulate_pcg(0, 60, dropouts_per_min=6)
    missing = np.isnan(recording.signals)
    assert 0 < missing.mean() < 0.5 and (missing[0] == missing[1]).all()
    assert np.isfinite(recording.truth.fetal).all()


def test_the_interferometers_phase_holds_the_fetal_signal():
    recording = simulate_pcg(0, 20, 20, sensor="interferometer")
    light = recording.signals[3:]
    low, high = light.min(axis=1, keepdims=True), light.max(axis=1, keepdims=True)
    fringes = (2 * light - low - high) / (high - low)
    phase = np.unwrap(np.angle(np.exp(-2j * np.pi * np.arange(3) / 3) @ fringes))
    assert np.ptp(phase) > 2 * np.pi
    assert sdr_db(recording.truth.fetal, phase) > 15


@pytest.mark.parametrize("seed", range(3))
def test_a_loose_disc_is_unlike_the_others(seed):
    def weakest_link(loose_sensor):
        signals = simulate_pcg(seed, 20, sensor="piezo", loose_sensor=loose_sensor).signals
        return np.abs(np.corrcoef(signals) - np.eye(4)).max(axis=1).min()

    assert weakest_link(True) < 0.3 < weakest_link(False)


def test_the_film_picks_up_the_given_mains():
    recording = simulate_pcg(0, 10, sensor="pvdf", mains_hz=60)
    hz, power = welch(recording.signals[0], recording.layout.fs, nperseg=16_000)
    assert recording.layout.fs == 8000
    assert power[hz == 180][0] > 10 * np.median(power[(hz > 170) & (hz < 190)])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"seed": -1}, "seed"),
        ({"duration_s": 0}, "duration"),
        ({"duration_s": 1e9}, "duration"),
        ({"duration_s": np.nan}, "duration"),
        ({"snr_db": np.nan}, "SNR"),
        ({"week": 12}, "week"),
        ({"position": "up"}, "position"),
        ({"sensor": "radar"}, "sensor"),
        ({"moves_per_min": -1}, "Moves"),
        ({"baseline_bpm": 400}, "baseline"),
        ({"mains_hz": np.nan}, "mains"),
        ({"fs": 10}, "rate"),
    ],
)
def test_bad_settings_are_named(options, cause):
    with pytest.raises(FpcgError, match=cause):
        simulate_pcg(**options)
