"""The detector stops listening to a chest sensor that hears no heart."""

import pickle

import numpy as np
import pytest

from fpcg_ml.datasets import load_dataset
from fpcg_ml.rhythm.chest_contact import ChestContact
from fpcg_ml.rhythm.envelopes import subbands
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.simulate.real_paths import chest_array_files, read_chest_array
from fpcg_ml.studies.beat_check_cases import with_loose_chest


def passed(sound, valid=None, cuts=()):
    """(frames,): where the chest is still heard. The watch is copied between the chunks."""
    bands, contact = subbands(sound[None])[0], ChestContact()
    valid = np.ones(len(bands), dtype=bool) if valid is None else valid
    for chunk, is_valid in zip(np.split(bands, cuts), np.split(valid, cuts), strict=True):
        contact.silence(chunk, is_valid)
        contact = pickle.loads(pickle.dumps(contact))
    return bands.any(axis=1)


def heart(bpm=80, seed=0, duration_s=30):
    return noise.unit_rms(simulate_pcg(seed, duration_s, maternal_bpm=bpm).signals[0])


def hiss(duration_s=30, seed=0):
    return noise.background(np.random.default_rng(seed), 1000 * duration_s, 1000)


@pytest.mark.parametrize("bpm", [42, 60, 90, 130, 190])
def test_a_heart_at_any_rate_passes(bpm):
    assert passed(heart(bpm, seed=bpm) + 0.3 * hiss()).all()


@pytest.mark.parametrize("seed", range(5))
def test_noise_passes_only_until_it_can_be_judged(seed):
    heard = passed(hiss(seed=seed))
    assert heard[:399].all()
    assert not heard[600:].any()


def test_a_sensor_that_comes_off_and_is_put_back():
    heard = passed(np.concatenate([heart(), 0.1 * hiss(), heart()]))
    assert heard[:3000].all()
    assert not heard[4100:6000].any()
    assert heard[6400:].all()


def test_gaps_and_exact_silence_do_not_count_against_the_sensor():
    sound = np.concatenate([heart(), np.zeros(20_000), hiss(), heart()])
    assert passed(sound, valid=(np.arange(11_000) < 5000) | (np.arange(11_000) >= 8000))[5000:].all()


@pytest.mark.parametrize("gain", [1e-30, 1.0, -1e30])
def test_neither_chunks_nor_gain_change_it(gain):
    sound = np.concatenate([hiss(10), heart(duration_s=10)])
    cuts = np.sort(np.random.default_rng(0).integers(0, 2000, 40))
    np.testing.assert_array_equal(passed(gain * sound, cuts=cuts), passed(sound))


def test_every_real_chest_sensor_passes_nearly_always(real_data):
    for path in chest_array_files(real_data, ["a", "b", "gated"]):
        assert min(passed(sound).mean() for sound in read_chest_array(path).sounds) > 0.96


def test_a_loose_chest_sensor_does_not_make_a_fast_adult_more_of_a_fetus(real_data):
    recordings = list(with_loose_chest(load_dataset("after_running", real_data)[::6], has_knocks=True))
    trusting, default = (
        np.mean([np.isfinite(pipeline.run(each).rates.bpm[60:]).mean() for each in recordings])
        for pipeline in (
            build_pipeline(recordings[0].layout, detector=detector)
            for detector in ({"use": "learned", "doubts_chest": False}, None)
        )
    )
    assert default < 0.7 * trusting
