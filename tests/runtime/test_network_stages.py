"""The sliding window around a plain network, with networks whose right answer is known."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.runtime.network_detector import NetworkDetector
from fpcg_ml.runtime.network_rate import NetworkRate
from fpcg_ml.runtime.network_stages import Network, NetworkExtractor
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.stages import MAX_LOOKAHEAD_S, Signals, process_whole

BEATS_S = np.cumsum(np.random.default_rng(0).uniform(0.38, 0.46, 22))
LAYOUT = Layout(1000.0, ("x",), (0,))


@dataclass(frozen=True, kw_only=True)
class Formula(Network):
    function: object

    def compute(self, x):
        return self.function(x[0])


def network(function, frame=1, window=4000):
    shape = {"window_samples": window, "frame_samples": frame, "hop_samples": frame}
    return Formula(graph=b"", name="Formula", abdominal=1, thoracic=0, function=function, **shape)


def loudness(frame):
    def logits(x):
        return np.log(gaussian_filter1d(x[0] ** 2, 15).reshape(-1, frame).mean(axis=1) + 1e-9)

    return NetworkDetector(network(logits, frame).within(3.0))


def clicks(seconds=9.5, beats_s=BEATS_S):
    since_s = np.arange(round(1000 * seconds)) / 1000 - beats_s[:, None]
    return (np.exp(-((since_s / 0.02) ** 2)) * np.sin(2 * np.pi * 100 * since_s)).sum(axis=0)


@pytest.mark.parametrize("budget_s", [0.1, 1.0, 9.0])
def test_an_extractor_is_aligned_unscaled_and_sees_the_future_it_claims(budget_s):
    signal, stage = 1e-6 * clicks(), NetworkExtractor(network(lambda x: x[0]).within(budget_s))
    np.testing.assert_allclose(process_whole(stage, Signals.of(signal)).abdominal[0], signal, atol=1e-12)
    ahead = stage.network.future_samples
    assert ahead == {0.1: 60, 1.0: 600, 9.0: 1500}[budget_s]
    early = NetworkExtractor(replace(stage.network, function=lambda x: np.roll(x[0], -ahead)))
    output = process_whole(early, Signals.of(signal)).abdominal[0]
    np.testing.assert_allclose(output[:-ahead], signal[ahead:], atol=1e-12)


@pytest.mark.parametrize("frame", [1, 8, 20])
def test_a_detector_places_beats_finer_than_its_frames(frame):
    found_s = process_whole(loudness(frame), Signals.of(clicks())).time_s
    np.testing.assert_allclose(found_s, BEATS_S, atol=0.002)


@pytest.mark.parametrize("seed", range(4))
def test_any_chunking_gives_the_same_beats_and_rates_in_time(seed):
    rng = np.random.default_rng(seed)
    model = NetworkExtractor(network(lambda x: x[0], window=2000).within(1.2))
    rate = NetworkRate(network(lambda x: np.array([140 + x[0, 2000]])).within(3.0))
    pipeline = build_pipeline(LAYOUT, model, loudness([1, 10][seed % 2]), rate)
    signals = (clicks() + 0.01 * rng.standard_normal(9500))[None]
    signals[:, 4000:6100] = np.nan
    whole = pipeline.run(Recording(signals, LAYOUT))
    chunks = np.split(signals, np.sort(rng.integers(0, 9500, 80)), axis=1)
    outputs = list(pipeline.stream(LAYOUT, chunks))
    joined = Output.join(outputs)
    np.testing.assert_array_equal(joined.beats.time_s, whole.beats.time_s)
    np.testing.assert_array_equal(joined.rates.bpm, whole.rates.bpm)
    np.testing.assert_array_equal(whole.rates.time_s, np.arange(0, 9.5, 0.25))
    assert np.isfinite(whole.rates.bpm[4:12]).all()
    assert np.isnan(whole.rates.bpm[17:24]).all()
    final_s = np.array([output.beats.until_s for output in outputs[:-1]])
    assert (np.cumsum([c.shape[1] for c in chunks]) / 1000 - final_s).max() <= pipeline.lookahead_s + 1e-9
    assert pipeline.lookahead_s <= MAX_LOOKAHEAD_S + 1e-9
    assert all(
        (later.beats.time_s >= until_s).all() for until_s, later in zip(final_s, outputs[1:], strict=True)
    )


@pytest.mark.parametrize(("signal", "logit"), [(np.zeros(9500), None), (clicks(), 5.0)])
def test_silence_or_a_constant_answer_shows_no_rate(signal, logit):
    detector = NetworkDetector(network(lambda x: np.full(400, logit), 10).within(2.0))
    rate = NetworkRate(network(lambda x: np.array([140.0])).within(3.0))
    output = build_pipeline(LAYOUT, "none", detector, rate).run(Recording(signal[None], LAYOUT))
    assert len(output.beats.time_s) <= 1
    assert np.isnan(output.rates.bpm).all()


@pytest.mark.parametrize(
    ("answer_bpm", "is_shown"), [(90.0, True), (100.0, True), (142.0, False), (45.0, False)]
)
def test_a_rate_shows_only_where_the_beats_bear_it_out(answer_bpm, is_shown):
    rate = NetworkRate(network(lambda x: np.array([answer_bpm])).within(3.0))
    recording = Recording(clicks(9.5, 0.3 + np.arange(14) / 1.5)[None], LAYOUT)
    bpm = build_pipeline(LAYOUT, "none", loudness(10), rate).run(recording).rates.bpm[4:32]
    np.testing.assert_array_equal(np.isfinite(bpm), is_shown)


def test_other_channels_are_refused():
    stage = NetworkExtractor(replace(network(lambda x: x[0]), abdominal=2, thoracic=1))
    with pytest.raises(FpcgError, match="2 abdominal and 1 thoracic channels; this input has 2 and 0"):
        stage.start(Signals.of(np.empty((2, 0))))


def test_the_rhythm_neither_hides_an_early_beat_nor_adds_a_dropped_one():
    beats_s = np.delete(0.3 + 0.43 * np.arange(40) - 0.11 * (np.arange(40) % 5 == 3), [11, 26])
    found_s = process_whole(loudness(10), Signals.of(clicks(17.3, beats_s))).time_s
    np.testing.assert_allclose(found_s, beats_s, atol=0.002)
