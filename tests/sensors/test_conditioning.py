import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from fpcg_ml.catalog import build_stage
from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.bandpass import BandPass
from fpcg_ml.extractors.scaling import ReferenceScaler
from fpcg_ml.recording import Layout
from fpcg_ml.sensors.conditioning import Conditioner
from fpcg_ml.sensors.resample import LOOKAHEAD_S, Resampler
from fpcg_ml.stages import FrontEnd, Signals

RATES_HZ = [100, 333, 500, 2048, 8000, 44100, 50000.00000000001]


def tone(hz, fs, duration_s=1.0):
    return np.sin(2 * np.pi * hz * np.arange(round(fs * duration_s)) / fs)[None]


def resample(samples, fs):
    return Resampler(fs, 1000, len(samples)).push(samples, np.ones(samples.shape[1], bool), final=True)[0]


@pytest.mark.parametrize("fs", RATES_HZ)
def test_resampling_keeps_a_tone_in_place(fs):
    hz = 0.25 * min(fs, 1000)
    np.testing.assert_allclose(resample(tone(hz, fs), fs)[:, 100:900], tone(hz, 1000)[:, 100:900], atol=5e-4)


@pytest.mark.parametrize("hz", [600, 950, 3050])
def test_resampling_lets_no_alias_in(hz):
    assert np.abs(resample(tone(hz, 8000), 8000)[:, 50:950]).max() < 2e-4


@pytest.mark.parametrize("fs", RATES_HZ)
def test_resampling_streams(fs):
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((2, round(fs)))
    resampler, parts, received = Resampler(fs, 1000, 2), [], 0
    for chunk in np.split(samples, [0, 1, *np.sort(rng.integers(1, fs, 40))], axis=1):
        parts.append(resampler.push(chunk, np.ones(chunk.shape[1], bool))[0])
        received += chunk.shape[1]
        assert received / fs - sum(part.shape[1] for part in parts) / 1000 <= LOOKAHEAD_S
    parts.append(resampler.push(samples[:, :0], np.ones(0, bool), final=True)[0])
    np.testing.assert_array_equal(np.concatenate(parts, axis=1), resample(samples, fs))
    assert resample(samples, fs).shape == (2, 1000)


def test_conditioning_is_the_papers_butterworth():
    samples = np.random.default_rng(0).standard_normal((1, 3000)) + 50
    expected = sosfilt(butter(2, (0.75, 400), "bandpass", fs=1000, output="sos"), samples - samples[0, 0])
    np.testing.assert_allclose(
        Conditioner(1000, 1, 0, (0.75, 400)).push(samples).abdominal, expected, atol=1e-9
    )


@pytest.mark.parametrize("missing", [np.nan, np.inf, 1e300])
def test_a_gap_is_marked_and_a_step_across_it_does_not_ring(missing):
    samples = np.concatenate([np.zeros(8000), np.full(4000, missing), np.full(8000, 100.0)])[None]
    signals = Conditioner(8000, 1, 0, (0.75, 400)).push(samples, final=True)
    assert not signals.abdominal.any()
    assert not signals.valid[1000:1500].any()
    assert signals.valid.sum() >= 1998


def test_a_short_gap_in_sound_ends_without_a_click():
    samples = np.sin(2 * np.pi * 12.5 * np.arange(2000) / 1000)[None]
    samples[:, 1000:1020] = np.nan
    sound, ecg = (
        Conditioner(1000, 1, 0, (0.75, 400), is_sound=each).resample(samples)[0] for each in (True, False)
    )
    assert np.abs(np.diff(sound)).max() < 0.1 < 0.9 < np.abs(np.diff(ecg)).max()
    np.testing.assert_allclose(sound[:, 1300:], samples[:, 1300:], atol=1e-6)


@pytest.mark.parametrize("sensor", ["acoustic", "piezo", "interferometer", "ecg"])
@pytest.mark.parametrize("chunk", [77, 6000])
def test_the_others_go_on_without_a_missing_chest_but_not_without_the_abdomen(sensor, chunk):
    front_end = build_stage("sensor", sensor, FrontEnd)
    state = front_end.start(Layout(1000, ("belly", "chest"), (0,), (1,), sensor))
    raw = 0.1 * np.random.default_rng(0).standard_normal((2, 6000))
    raw[1, 1000:4000] = raw[0, 4500:] = np.nan
    signals = Signals.join([front_end.process(state, raw[:, n : n + chunk]) for n in range(0, 6000, chunk)])
    np.testing.assert_array_equal(np.flatnonzero(np.diff(signals.valid)), [999, 1999, 4499])
    assert [(n.code, n.message[:5], n.time_s) for n in signals.notices] == [("missing_channel", "chest", 2.0)]


@pytest.mark.parametrize("fs", [1.0, 1e7])
def test_a_rate_out_of_range_names_the_fix(fs):
    with pytest.raises(FpcgError, match="--fs"):
        Conditioner(fs, 1, 0, (0.75, 400))


def run(stage, signals):
    return stage.process(stage.start(signals[:0]), signals, final=True)


def test_bandpass_keeps_its_band_in_place_and_drops_the_rest():
    kept = tone(60, 1000, 3)
    passed = run(BandPass(), Signals.of(kept + tone(5, 1000, 3) + tone(300, 1000, 3))).abdominal
    np.testing.assert_allclose(passed[:, 200:-200], kept[:, 200:-200], atol=0.01)


def test_scaler_holds_its_gain_still_and_follows_a_real_change():
    reference = np.random.default_rng(0).standard_normal(90_000) * np.repeat([1e-4, 1e-2, 1e-2], 30_000)
    scaled = run(ReferenceScaler(), Signals.of(reference, reference)).thoracic[0]
    assert np.ptp((scaled / reference)[5000:30_000]) < 1e-6
    assert scaled[5000:30_000].std() == pytest.approx(1, abs=0.05)
    assert 0.6 < scaled[60_000:].std() < 1.6
