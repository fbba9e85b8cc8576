"""The beam, and the learned detector's second hearing of an array through it."""

import pickle
from functools import cache

import numpy as np
import pytest

from data_modules.real_paths import RealPathsDataModule
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.metrics.scoring import score_output, summarize
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.rhythm.again import array
from fpcg_ml.rhythm.beam import Beam
from fpcg_ml.runtime.daemon.workers import trial
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.simulate.body import across_array
from fpcg_ml.studies import array_beam

FRAMES = 1000
BEATS = np.arange(FRAMES) % 43 < 5
VALID = np.ones(FRAMES, dtype=bool)
PLAIN = {"use": "learned", "steers_beam": False, "hears_again": False}


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def contrast(size):
    """The power at the beats over that between them."""
    return np.square(size[BEATS]).mean() / np.square(size[~BEATS]).mean()


def source_in_noise(sensors, seed=0):
    """At the beats, a source that each sensor hears twice as loud as its own noise."""
    rng = np.random.default_rng(seed)
    direction = np.exp(2j * np.pi * rng.random((sensors, 1, 10)))
    source = np.sqrt(2) * BEATS[:, None] * gaussian(rng, FRAMES, 10)
    return direction * source + gaussian(rng, sensors, FRAMES, 10)


@pytest.mark.parametrize("sensors", [2, 4, 8])
def test_the_gain_is_near_that_of_the_ideal_beam(sensors):
    size = Beam(source_in_noise(sensors), VALID).size(1.0 * BEATS)
    assert contrast(size) == pytest.approx(1 + 2 * sensors, rel=0.15)


@pytest.mark.parametrize("sensors", [2, 4, 8])
def test_a_guess_does_not_prove_itself_in_noise(sensors):
    size = Beam(gaussian(np.random.default_rng(1), sensors, FRAMES, 10), VALID).size(1.0 * BEATS)
    assert contrast(size) == pytest.approx(1, abs=0.08)


def test_neither_the_order_nor_the_gains_of_the_sensors_count():
    bands = source_in_noise(4)
    other = bands[[2, 0, 3, 1]] * np.array([1e-60, -3, 1e40, 1j])[:, None, None]
    np.testing.assert_allclose(*(Beam(each, VALID).size(1.0 * BEATS) for each in (bands, other)), rtol=1e-3)


def test_dead_and_copied_sensors_and_gaps_do_not_spoil_it():
    bands, valid = source_in_noise(4), np.arange(FRAMES) % 500 < 400
    bands[:, ~valid] = 1e6
    size = Beam(np.concatenate([0 * bands[:1], bands, bands[:1]]), valid).size(1.0 * BEATS)
    assert not size[~valid].any()
    assert contrast(size) == pytest.approx(9, rel=0.2)


@cache
def faint_fetus(sensors=4, chest=False):
    """A fetus and a mother under each sensor's own hiss."""
    rng, heard = np.random.default_rng(0), simulate_pcg(3, 20, artefacts_per_min=0)
    fetal, maternal = noise.unit_rms(heard.truth.fetal), noise.unit_rms(heard.signals[0])
    abdomen = across_array(rng, fetal, 1000, sensors) + 3 * across_array(rng, maternal, 1000, sensors)
    signals = np.vstack([abdomen + 3.7 * rng.standard_normal(abdomen.shape), *[maternal] * chest])
    layout = Layout(1000, tuple(map(str, range(len(signals)))), tuple(range(sensors)), (sensors,) * chest)
    return Recording(signals, layout, truth=heard.truth)


@pytest.mark.parametrize(("sensors", "chest"), [(4, False), (4, True), (10, True)])
def test_the_beam_finds_a_fetus_that_the_first_hearing_misses(sensors, chest):
    recording = faint_fetus(sensors, chest)
    plain, steered = (
        score_beats(recording.truth.beats_s, output.beats.time_s).f1
        for output in (
            build_pipeline(recording.layout, "none", each).run(recording) for each in (PLAIN, None)
        )
    )
    assert steered > max(87, plain + 8)


@pytest.mark.parametrize("offline", [False, True])
@pytest.mark.parametrize("samples", [300, 2710, 13_333])
def test_a_stream_that_is_cut_up_and_copied_gives_the_beats_of_the_whole(samples, offline):
    recording = faint_fetus()
    signals = recording.signals[:, :samples].copy()
    signals[:, 9000:9700] = np.nan
    pipeline = build_pipeline(recording.layout, "none", offline=offline)
    stream, outputs, sent = pipeline.start(recording.layout), [], 0
    for chunk in np.split(signals, np.sort(np.random.default_rng(0).integers(0, samples, 25)), axis=1):
        outputs.append(stream.push(chunk))
        stream, sent = pickle.loads(pickle.dumps(stream)), sent + chunk.shape[1]
        assert offline or outputs[-1].beats.until_s >= sent / 1000 - 3
    whole = pipeline.run(Recording(signals, recording.layout)).beats
    np.testing.assert_allclose(Output.join([*outputs, stream.finish()]).beats.time_s, whole.time_s, atol=1e-6)
    assert len(whole.time_s) > 10 or samples < 3000


@pytest.mark.parametrize("level", [0.0, np.nan, 1.0])
def test_silence_a_gap_and_hiss_show_no_rate(level):
    signals = level * np.random.default_rng(0).standard_normal((8, 24_000))
    recording = Recording(signals, Layout(1000, tuple("abcdefgh"), tuple(range(8))))
    assert np.isnan(build_pipeline(recording.layout, "none").run(recording).rates.bpm).all()


def test_the_daemon_tries_an_arrays_cost_with_the_beam_at_work(monkeypatch):
    layout, beams = Layout(1000, tuple("abcd"), (0, 1, 2, 3), (), "piezo"), []
    monkeypatch.setattr(array, "Beam", lambda *heard: beams.append(heard) or Beam(*heard))
    monkeypatch.setattr(trial, "_CROWD", 1)
    monkeypatch.setattr(trial, "_TRIES", 1)
    trial.measure_cost(build_pipeline(layout), layout)
    assert sum(len(valid) > 500 for _, valid in beams) >= 10


def scored(recordings):
    pipeline = build_pipeline(recordings[0].layout)
    return summarize([score_output(each, pipeline.run(each)) for each in recordings])


def test_the_default_finds_the_fetus_on_real_arrays_and_none_without_it(real_data):
    assert scored(RealPathsDataModule(real_data, "array").load())["f1"] > 94.5
    assert scored(RealPathsDataModule(real_data, "array", records=6, fetus=False).load())["false_rate"] == 0


def test_a_real_adult_alone_shows_no_rate_with_a_chest_sensor_and_an_array(real_data):
    recordings = RealPathsDataModule(real_data, "chest_and_array", records=24, fetus=False).load()
    assert scored(recordings)["false_rate"] == 0


def test_the_trace_ends_soon_after_a_fetus_falls_silent(real_data):
    recordings = array_beam._cases(real_data)["fetus falls silent"]
    assert array_beam._scores(recordings, steers_beam=True)["false_rate"] < 6
