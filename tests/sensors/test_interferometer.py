from dataclasses import replace

import numpy as np
import pytest

from fpcg_ml.catalog import instantiate
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.signal import sdr_db
from fpcg_ml.recording import Layout
from fpcg_ml.sensors.calibration import calibrate, load_calibration, save_calibration
from fpcg_ml.sensors.coupler import Coupler, fit_coupler
from fpcg_ml.sensors.demodulation import Demodulator, demodulate
from fpcg_ml.sensors.interferometer import InterferometerFrontEnd

TIME_S = np.arange(20_000) / 1000
SOUND = 0.2 * np.sin(2 * np.pi * 41 * TIME_S) * np.sin(2 * np.pi * 1.1 * TIME_S) ** 8
PHASE = 6 * np.sin(2 * np.pi * 0.25 * TIME_S) + 0.1 * TIME_S + SOUND
COUPLER = Coupler((2.0, 2.9, 2.4), (1.2, 1.9, 1.5), (0.0, 134.0, 229.0))
LAYOUT = Layout(1000.0, ("A1", "A2", "A3"), (0, 1, 2), sensor="interferometer")
LATER = TIME_S >= 10.2


def detectors(phase=PHASE, coupler=COUPLER, visibility=1.0, noise=1e-3):
    fringes = np.cos(phase + np.radians(coupler.angles_deg)[:, None]) * visibility
    clean = np.array(coupler.offsets)[:, None] + np.array(coupler.amplitudes)[:, None] * fringes
    return clean + noise * np.random.default_rng(0).standard_normal(clean.shape)


def streamed(raw, **settings):
    demodulator = Demodulator(1000.0, **settings)
    phase = demodulator.push(raw, final=True)
    return phase, [notice.code for notice in demodulator.notices.take()]


def conditioned(raw, layout=LAYOUT, **settings):
    front_end = InterferometerFrontEnd(**settings)
    return front_end.process(front_end.start(layout), raw, final=True)


@pytest.mark.parametrize("seed", range(25))
def test_calibrates_any_coupler_up_to_15_degrees_off(seed):
    rng = np.random.default_rng(seed)
    angles_deg = np.array([0, 120, 240]) + rng.uniform(-15, 15, 3)
    offsets = rng.uniform(2, 4, 3) * (seed % 5 > 0)  # some are AC-coupled
    coupler = Coupler(tuple(offsets), tuple(rng.uniform(0.7, 2, 3)), tuple(angles_deg))
    raw = detectors(PHASE + rng.uniform(0, 7), coupler)
    phase, codes = streamed(raw)
    assert (phase - PHASE).std() < 0.01
    assert codes == []
    np.testing.assert_allclose(fit_coupler(raw).angles_deg, angles_deg - angles_deg[0], atol=0.05)


def test_follows_drift_without_a_jump():
    raw = detectors() * (1 + np.outer([0.004, -0.004, 0], TIME_S)) + np.outer([0.005, 0, -0.005], TIME_S)
    followed = streamed(raw)[0] - PHASE
    fixed = streamed(raw, coupler=COUPLER, follow_drift=False)[0] - PHASE
    assert followed[-4000:].std() < 0.5 * fixed[-4000:].std()
    assert np.abs(np.diff(followed)).max() < 0.02


def test_a_flickering_laser_does_not_move_the_phase():
    flicker = 1 + 0.2 * LATER * np.sin(2 * np.pi * 37 * TIME_S)
    assert (streamed(detectors() * flicker)[0] - PHASE).std() < 0.01


@pytest.mark.parametrize("detector", range(3))
@pytest.mark.parametrize("from_s", [0.0, 10.2])
def test_two_detectors_carry_on_when_one_dies(detector, from_s):
    raw = detectors()
    raw[detector, from_s <= TIME_S] = detectors(visibility=0)[0, from_s <= TIME_S] - 2
    phase, codes = streamed(raw)
    assert "dead_detector" in codes
    assert (phase - PHASE)[12_000:].std() < 0.01


def test_two_dead_detectors_are_signal_loss():
    raw = detectors()
    raw[:2, LATER] = 0.0
    assert not conditioned(raw).valid[11_000:].any()


def test_clipping_is_named_and_bridged():
    phase, codes = streamed(np.minimum(detectors(), 4.2))
    assert codes == ["clipping"]
    assert (phase - PHASE).std() < 0.01


def test_faded_fringes_are_named_and_still_read():
    phase, codes = streamed(detectors(visibility=np.interp(TIME_S, (5, 15), (1, 0.15))))
    assert codes == ["faded_fringes"]
    assert (phase - PHASE)[16_000:].std() < 0.03


def test_fringes_that_vanish_are_signal_loss():
    phase, codes = streamed(detectors(visibility=~LATER))
    assert "faded_fringes" in codes
    assert np.isnan(phase[11_000:]).all()


def test_a_small_swing_is_named_and_a_saved_calibration_mends_it(tmp_path):
    raw = detectors(1 + SOUND)
    assert [notice.code for notice in conditioned(raw).notices] == ["low_phase_swing"]
    with pytest.raises(FpcgError, match="A1, A2, A3 swings too little"):
        calibrate(LAYOUT, [raw])
    path = tmp_path / "rig.json"
    save_calibration(calibrate(LAYOUT, [detectors()]), path)
    signals = conditioned(raw, calibration=load_calibration(path))
    assert signals.notices == ()
    assert signals.abdominal.std() == pytest.approx(SOUND.std(), rel=0.01)
    from_config = instantiate("sensor", {"use": "interferometer", "calibration": {"_file_": str(path)}})
    assert from_config.calibration == load_calibration(path)


def test_steps_too_fast_to_unwrap_are_named_and_lost():
    knock = 14 * np.sin(2 * np.pi * 50 * TIME_S) * np.exp(-(((TIME_S - 10.2) / 0.03) ** 2))
    phase, codes = streamed(detectors(PHASE + knock))
    assert codes == ["phase_too_fast"]
    assert np.isnan(phase[10_200])
    assert (phase - PHASE)[11_000:].std() < 0.01


def test_unwraps_across_chunks_and_short_gaps():
    raw, demodulator = detectors(), Demodulator(1000.0)
    raw[1, 4990:5010] = np.nan
    phase = np.concatenate([demodulator.push(part) for part in np.array_split(raw, 137, axis=1)])
    np.testing.assert_array_equal(phase, streamed(raw)[0])
    assert np.isnan(phase).sum() == 20
    assert np.nanstd(phase - PHASE) < 0.01


@pytest.mark.parametrize("phase", [PHASE, np.angle(np.exp(1j * PHASE)), PHASE % (2 * np.pi)])
def test_takes_demodulated_phase_wrapped_or_not(phase):
    signals = conditioned(phase[None], replace(LAYOUT, names=("phase",), abdominal=(0,)))
    assert sdr_db(SOUND, signals.abdominal[0]) > 30
    assert signals.abdominal[0, 2000:-200].std() == pytest.approx(SOUND.std(), rel=0.03)
    assert signals.breathing.std() > 3


def test_refuses_channels_that_make_no_sensor():
    with pytest.raises(FpcgError, match="2 abdominal"):
        conditioned(detectors(), replace(LAYOUT, abdominal=(0, 1)))
    with pytest.raises(FpcgError, match="calibration is for 2 sensors"):
        conditioned(detectors(), calibration=calibrate(LAYOUT, [detectors()]) * 2)
    with pytest.raises(FpcgError, match="ellipse"):
        demodulate(np.random.default_rng(0).standard_normal((3, 1000)))


@pytest.mark.parametrize(
    "sensors",
    ["", "[]", "[1]", '[{"offsets": [1, 1, 1], "amplitudes": [1, 1, NaN], "angles_deg": [0, 120, 240]}]'],
)
def test_refuses_a_bad_calibration_file(tmp_path, sensors):
    (tmp_path / "rig.json").write_text(f'{{"format": "fpcg-calibration-1", "sensors": {sensors}}}')
    with pytest.raises(FpcgError):
        load_calibration(tmp_path / "rig.json")


def test_matches_the_authors_phase_on_a_real_coupler(real_data):
    folder = real_data / "daq/interferometer_3x3"
    raw = np.loadtxt(folder / "commercial_detectors.csv", delimiter=",", skiprows=1)[:, -3:].T
    theirs = np.unwrap(np.loadtxt(folder / "commercial_authors_phase.csv", delimiter=",", skiprows=1)[:, 1])
    for ours, limit_rad in ((demodulate(raw), 0.01), (Demodulator(1.0).push(raw, final=True), 0.03)):
        assert min((ours - theirs).std(), (ours + theirs).std()) < limit_rad
