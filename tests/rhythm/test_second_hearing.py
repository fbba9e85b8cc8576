"""The learned detector hears unclear beats again, in the sound that the extractors lend it."""

import pickle
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from data_modules.real_paths import RealPathsDataModule
from fpcg_ml.catalog import build_extractors
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.metrics.scoring import score_output, summarize
from fpcg_ml.recording import Recording
from fpcg_ml.rhythm.again import pair
from fpcg_ml.rhythm.again.overheard import Overheard
from fpcg_ml.rhythm.envelopes import subbands
from fpcg_ml.rhythm.sharpness import sharpness
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.stages import Signals
from fpcg_ml.studies import second_hearing

ONCE = {"use": "learned", "hears_again": False}
KEEPS_INPUT = {"use": "learned_mask", "lends_input": False}


@cache
def faint_fetus():
    recording = simulate_pcg(3, 16, artefacts_per_min=0, snr_db=-5)
    hiss = np.random.default_rng(0).standard_normal(recording.signals.shape[1])
    level = 1.8 * noise.band_rms(recording.truth.fetal, 1000) / noise.band_rms(hiss, 1000)
    recording.signals[list(recording.layout.abdominal)] += level * hiss
    return recording


@pytest.fixture
def hearings(monkeypatch):
    """The frame at which each second hearing's lead-in ended."""
    known, hearing = [], pair._Hearing
    monkeypatch.setattr(pair, "_Hearing", lambda *given: known.append(given[-1]) or hearing(*given))
    return known


def test_sharpness_is_that_of_its_closed_form():
    assert sharpness(np.zeros((50, 5))) == pytest.approx(0.5)
    logits = np.full((400, 5), -50.0)
    logits[::40, 0], logits[1::40, 0] = np.log(9), 0
    assert sharpness(logits) == pytest.approx((0.9**2 + 0.5**2) / 1.4)


def test_overheard_sound_has_the_subbands_of_the_whole():
    rng = np.random.default_rng(0)
    whole = replace(Signals.of(*rng.standard_normal((2, 2, 3003))), valid=rng.random(3003) < 0.8)
    sound, cuts = Overheard(whole[:0]), [0, *np.sort(rng.integers(0, 3003, 20)), 3003]
    for start, stop in pairwise(cuts):
        sound.push(whole[start:stop])
    sound.forget(120)
    bands, valid = sound.bands(120, 320)
    expected = subbands(np.vstack([whole.abdominal, whole.thoracic[:1]]))
    np.testing.assert_array_equal(bands[:, :181], expected[:, 120:])
    np.testing.assert_array_equal(valid, np.pad(whole.valid[1200::10], (0, 19)))
    assert not sound.bands(0, 50)[0].any()


@pytest.mark.parametrize("canceller", ["learned_canceller", "nlms"])
def test_the_mask_keeps_its_promise_of_a_least_delay(canceller):
    (mask,) = build_extractors({"use": "learned_mask", "canceller": canceller})
    signals = Signals.of(*np.random.default_rng(0).standard_normal((2, 3000)))
    state, given, delays = mask.start(signals[:0]), 0, []
    for sent in range(1, 3001):
        given += len(mask.process(state, signals[sent - 1 : sent]))
        delays += [sent - given] * (given > 0)
    assert 0 <= min(delays) - round(1000 * mask._least_delay_s) < 20


@pytest.mark.parametrize(("model", "offline"), [(None, False), (None, True), ("nlms", False)])
@pytest.mark.parametrize("samples", [300, 2710, 15_333])
def test_a_stream_that_is_cut_up_and_copied_gives_the_beats_of_the_whole(samples, model, offline):
    layout, signals = faint_fetus().layout, faint_fetus().signals[:, :samples].copy()
    signals[:, 11_000:11_700] = np.nan
    pipeline = build_pipeline(layout, model, offline=offline)
    stream, outputs, sent = pipeline.start(layout), [], 0
    for chunk in np.split(signals, np.sort(np.random.default_rng(0).integers(0, samples, 40)), axis=1):
        outputs.append(stream.push(chunk))
        stream, sent = pickle.loads(pickle.dumps(stream)), sent + chunk.shape[1]
        assert offline or outputs[-1].beats.until_s >= sent / 1000 - 3
    whole, cut_up = pipeline.run(Recording(signals, layout)).beats, Output.join([*outputs, stream.finish()])
    np.testing.assert_allclose(cut_up.beats.time_s, whole.time_s, atol=1e-6)
    np.testing.assert_allclose(cut_up.beats.quality, whole.quality, atol=1e-4)
    assert len(whole.time_s) > 10 or samples < 3000


def test_two_threads_give_the_same_beats(hearings):
    recording = faint_fetus()
    pipeline = build_pipeline(recording.layout)
    stream = pipeline.start(recording.layout)
    outputs = [*stream._push_on_two_threads(np.array_split(recording.signals, 9, axis=1)), stream.finish()]
    assert hearings
    np.testing.assert_allclose(Output.join(outputs).beats.time_s, pipeline.run(recording).beats.time_s)


def test_clear_beats_are_heard_once(hearings):
    recording = simulate_pcg(1, 30, artefacts_per_min=0, moves_per_min=0, noise_db=30)
    output = build_pipeline(recording.layout).run(recording)
    assert score_beats(recording.truth.beats_s, output.beats.time_s).f1 > 97
    assert max(hearings, default=0) < 800


def test_sound_that_is_not_lent_is_heard_again_only_at_the_start(hearings):
    recording = simulate_pcg(1, 30, artefacts_per_min=0, moves_per_min=0, noise_db=30)
    recording.signals[list(recording.layout.abdominal), 15_000:] -= recording.truth.fetal[15_000:]
    for model in (KEEPS_INPUT, "learned_mask+bandpass"):
        build_pipeline(recording.layout, model).run(recording)
    assert max(hearings, default=0) < 1000
    build_pipeline(recording.layout).run(recording)
    assert max(hearings) > 1500


def test_what_is_kept_does_not_grow_with_the_stream():
    recording = faint_fetus()
    stream, sizes = build_pipeline(recording.layout).start(recording.layout), []
    for _ in range(6):
        for chunk in np.array_split(recording.signals, 16, axis=1):
            stream.push(chunk)
        sizes.append(len(pickle.dumps(stream)))
    assert sizes[-1] < 1.03 * max(sizes[:3])


def scored(recordings, model=None, detector=None):
    pipeline = build_pipeline(recordings[0].layout, model, detector)
    return summarize([score_output(each, pipeline.run(each)) for each in recordings])


def test_on_real_pairs_the_default_gains_by_it_and_beats_no_filtering(real_data):
    recordings = RealPathsDataModule(real_data, "pair").load()
    again, once, unfiltered = (scored(recordings, *each) for each in ((), (None, ONCE), ("none",)))
    assert again["f1"] > max(86, once["f1"] + 1, unfiltered["f1"])
    assert again["sdr"] == once["sdr"]


def test_a_real_array_with_a_chest_is_heard_as_well_as_unfiltered(real_data):
    recordings = RealPathsDataModule(real_data, "chest_and_array", records=6).load()
    assert scored(recordings)["f1"] > scored(recordings, "none")["f1"] - 0.7


def test_the_trace_of_a_real_pair_ends_soon_after_its_fetus_falls_silent(real_data):
    recordings, shown = RealPathsDataModule(real_data, "pair", records=24).load(), []
    pipeline = build_pipeline(recordings[0].layout)
    for recording in recordings:
        recording.signals[1, 8000:] -= recording.truth.fetal[8000:]
        shown += np.isfinite(pipeline.run(recording).rates.bpm[38:]).tolist()
    assert np.mean(shown) < 0.038  # 0.048 without the doubt of faded beats


def test_the_study_gives_a_rate_where_there_is_a_fetus_and_none_elsewhere(real_data):
    metrics = second_hearing.run(1, root=str(real_data)).metrics
    assert metrics["test/real_paths/default_f1"] > 90
    assert metrics["test/real_adult_alone/default_false_rate"] == 0
