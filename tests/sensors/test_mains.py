import numpy as np
import pytest
from scipy.signal import iirnotch, lfilter

from fpcg_ml.errors import FpcgError
from fpcg_ml.sensors.mains import MainsNotch

TIME_S = np.arange(20_000) / 1000
VALID = np.ones(len(TIME_S), dtype=bool)


def noise(seed=0, channels=2):
    return np.random.default_rng(seed).standard_normal((channels, len(TIME_S)))


def hum(hz):
    return 5 * np.sin(2 * np.pi * hz * TIME_S + 1) + 2 * np.sin(2 * np.pi * 3 * hz * TIME_S)


@pytest.mark.parametrize("hz", [50.0, 49.8, 60.0, 60.3])
@pytest.mark.parametrize("gain", [1e-9, 1e9])
def test_finds_the_mains_frequency_and_removes_its_harmonics(hz, gain):
    notch = MainsNotch(2)
    left = notch.push(gain * (noise() + hum(hz)), VALID) / gain - noise()
    assert notch.frequency_hz == pytest.approx(hz, abs=0.02)
    assert left[:, 1000:].std() < 0.15


def test_is_a_notch_of_quality_60():
    signal = noise(channels=1) + 50 * np.sin(2 * np.pi * 50 * TIME_S)
    expected = lfilter(*iirnotch(50, 60, fs=1000), signal)
    assert (MainsNotch(1).push(signal, VALID) - expected)[:, 8000:].std() < 0.02


def test_leaves_a_steady_heart_without_hum_untouched():
    since_beat_s = TIME_S % 0.4
    heart = np.exp(-(((since_beat_s - 0.1) / 0.02) ** 2)) * np.cos(2 * np.pi * 50 * since_beat_s)
    signal = heart + 0.01 * noise()
    np.testing.assert_array_equal(MainsNotch(2).push(signal, VALID), signal)


def test_follows_hum_that_comes_and_goes():
    notch = MainsNotch(2)
    found = []
    for seed, level in enumerate([0, 0.3, 0, 0, 0, 0]):
        notch.push(noise(seed) + level * hum(60), VALID)
        found.append(notch.frequency_hz is not None)
    assert (found[0], found[1], found[-1]) == (False, True, False)


def test_any_chunking_gives_the_same_samples():
    signal, notch = noise() + hum(50), MainsNotch(2)
    cuts = np.sort(np.random.default_rng(1).integers(0, len(TIME_S), 60))
    parts = [notch.push(part, VALID[: part.shape[1]]) for part in np.split(signal, cuts, axis=1)]
    np.testing.assert_array_equal(np.hstack(parts), MainsNotch(2).push(signal, VALID))


def test_keeps_its_lock_through_a_gap():
    signal, valid = 0.1 * noise() + hum(50), (TIME_S < 10) | (TIME_S >= 10.3)
    assert MainsNotch(2).push(signal * valid, valid)[:, 10_300:].std() < 0.15


def test_refuses_a_frequency_that_is_not_mains():
    with pytest.raises(FpcgError, match="45 to 65"):
        MainsNotch(1, mains_hz=(5.0,))
