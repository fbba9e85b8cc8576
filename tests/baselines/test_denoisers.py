import numpy as np
import pytest
import pywt
from sklearn.svm import SVR

from fpcg_ml.baselines.line_enhancer import LineEnhancer
from fpcg_ml.baselines.svr import AdaptiveSvr
from fpcg_ml.baselines.wavelets import WaveletThreshold, WtstNst
from fpcg_ml.catalog import instantiate
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.signal import snr_db
from fpcg_ml.stages import Signals

TIME_S = np.arange(4000) / 1000
HISS = np.random.default_rng(0).standard_normal(len(TIME_S))
WHOLE = slice(None)


def heart(hz=40):
    sound = np.exp(-(((TIME_S % 0.43 - 0.2) / 0.025) ** 2)) * np.sin(2 * np.pi * hz * TIME_S)
    return sound / sound.std()


def denoised(stage, samples):
    signals = Signals.of(samples)
    state = stage.start(signals[:0])
    return stage.process(state, signals, final=True).abdominal[0], state.memory


@pytest.mark.parametrize("config", ["svr", "wavelet", "wtst", "line_enhancer"])
def test_each_denoiser_raises_the_snr_from_5_db(config):
    output, _ = denoised(instantiate("model", config), heart() + 10**-0.25 * HISS)
    assert snr_db(heart()[2000:], output[2000:]) > 7


def test_emd_keeps_the_modes_that_correlate_most():
    tone = np.sin(2 * np.pi * 30 * TIME_S)
    rivals = 0.3 * np.sin(2 * np.pi * 170 * TIME_S) + 0.3 * np.sin(2 * np.pi * 5 * TIME_S)
    output, _ = denoised(instantiate("model", {"use": "emd", "kept_share": 0.1}), tone + rivals)
    assert snr_db(tone[500:-500], output[500:-500]) > 20


def test_svr_equals_scikit_learns_own_prediction():
    samples = (heart() + 0.2 * HISS)[:500].round(6) / 5
    stage, time_ms = AdaptiveSvr(c_grid=(1.0,), gamma_grid=(0.01,)), np.arange(500.0)[:, None]
    expected = SVR(C=1.0, gamma=0.01, epsilon=0.1).fit(time_ms, samples.round(6)).predict(time_ms)
    np.testing.assert_allclose(stage.denoise(stage.new_memory(), samples, WHOLE), expected, atol=1e-9)


def test_svr_searches_again_only_when_its_error_passes_theta():
    stage = AdaptiveSvr(epsilon=0.03)
    _, steady = denoised(stage, heart(15) + 0.1 * HISS)
    changing = np.where(TIME_S < 1, heart(15), heart(150))
    output, changed = denoised(stage, changing + 0.1 * HISS)
    assert steady.searches == 1 < changed.searches
    assert changed.choice[1] > steady.choice[1]
    assert snr_db(changing[3000:], output[3000:]) > 10  # the error is back under theta


def test_wavelet_is_minimax_hard_thresholding():
    samples = (heart() + 0.5 * HISS)[:2048]
    approximation, *details = pywt.wavedec(samples, "sym5", level=6)
    count = len(approximation) + sum(map(len, details))
    limit = np.median(np.abs(details[-1])) / 0.6745 * (0.3936 + 0.1829 * np.log2(count))
    expected = pywt.waverec([approximation, *(pywt.threshold(d, limit, "hard") for d in details)], "sym5")
    np.testing.assert_allclose(WaveletThreshold().denoise(None, samples, WHOLE), expected, atol=1e-12)


def test_wtst_equals_the_loop_that_transforms_every_round():
    samples = np.pad((heart() + 0.3 * HISS)[:1024], 1024)  # clear of the edges, the transform is orthogonal
    rest = samples
    for _ in range(50):
        bands = pywt.wavedec(rest, "db4", level=4)
        rest = pywt.waverec([b * (b**2 <= 25 * np.mean(b**2)) for b in bands], "db4")
    output = WtstNst(wavelet="db4", levels=4, factor=5.0, tolerance=0.0).denoise(None, samples, WHOLE)
    np.testing.assert_allclose(output, samples - rest, atol=1e-9)
    assert 0 < rest.std() < 0.5 * samples.std()


def test_line_enhancer_equals_a_plain_loop():
    samples = (heart() + HISS)[:600] / (heart() + HISS)[:600].std()
    stage, weights, expected = LineEnhancer(taps=8, mu=0.01, delay=3), np.zeros(8), []
    for n, sample in enumerate(samples):
        past = np.pad(samples, (10, 0))[n : n + 8]
        expected.append(weights @ past)
        weights += (sample - expected[-1]) * past / (100 + past @ past)
    memory = stage.new_memory()
    halves = [stage.denoise(memory, samples, keep) for keep in (slice(0, 250), slice(250, 600))]
    np.testing.assert_allclose(np.concatenate(halves), expected, atol=1e-12)


def test_a_denoiser_passes_over_a_gated_channel():
    stage = WaveletThreshold()
    np.testing.assert_array_equal(denoised(stage, [0 * HISS, heart()])[0], denoised(stage, heart())[0])


@pytest.mark.parametrize(
    "config",
    [
        {"use": "wavelet", "wavelet": "sym"},
        {"use": "svr", "hop_s": 2.0},
        {"use": "svr", "c_grid": []},
        {"use": "svr", "c_grid": [1e9]},
        {"use": "emd", "kept_share": 0},
        {"use": "line_enhancer", "delay": 0},
        {"use": "bss", "lags": 2.5},
    ],
)
def test_bad_settings_are_refused(config):
    with pytest.raises(FpcgError):
        instantiate("model", config)
