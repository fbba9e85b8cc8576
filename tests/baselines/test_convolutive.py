from functools import cache

import numpy as np
import pytest
from scipy.signal import istft, stft

from fpcg_ml.baselines.convolutive import ConvolutiveSeparator, auxiva, spectra
from fpcg_ml.baselines.convolutive.steering import steered_filter
from fpcg_ml.catalog import instantiate
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.scoring import score_output
from fpcg_ml.metrics.signal import sdr_db
from fpcg_ml.rhythm.beam import power
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.simulate.body import across_array
from fpcg_ml.simulate.hard_body import through_hard_body
from fpcg_ml.simulate.remix import fetal_donors, maternal_donors, remix
from fpcg_ml.stages import Signals, process_whole
from fpcg_ml.studies import array_fallback


@cache
def hearts(seed=3, **settings):
    recording = simulate_pcg(seed, 16, artefacts_per_min=0, **settings)
    return noise.unit_rms(recording.truth.fetal), noise.unit_rms(recording.signals[0])


def with_echoes(fetal, maternal, snr_db=-10):
    rng = np.random.default_rng(0)
    mother = 10 ** (-snr_db / 20) * across_array(rng, maternal, 1000, 4)
    return across_array(rng, fetal, 1000, 4) + mother + 0.02 * rng.standard_normal(mother.shape)


def separated(channels, **settings):
    return process_whole(instantiate("model", {"use": "convolutive"} | settings), Signals.of(channels))


def test_a_round_of_auxiva_is_that_of_pyroomacoustics():
    peer = pytest.importorskip("pyroomacoustics")
    mixed = spectra.to_spectra(np.random.default_rng(0).laplace(size=(3, 3200)))
    _, expected = peer.bss.auxiva(
        mixed.transpose(2, 0, 1).astype(complex), n_iter=4, model="gauss", return_filters=True
    )
    unmixing = np.tile(np.eye(3, dtype=complex), (len(mixed), 1, 1))
    for _ in range(4):
        loudness = power(unmixing @ mixed).mean(axis=0)
        unmixing = auxiva.project(spectra.outer_products(mixed), unmixing, 1 / loudness)
    np.testing.assert_allclose(unmixing, expected, atol=1e-3)


def test_streaming_blind_matches_the_best_source_of_offline_pyroomacoustics():
    peer = pytest.importorskip("pyroomacoustics")
    fetal, maternal = hearts()
    channels = with_echoes(fetal, maternal)
    found = peer.bss.auxiva(stft(channels, nperseg=64)[2].transpose(2, 1, 0), n_iter=30)
    best = max(sdr_db(fetal, source) for source in istft(found.transpose(2, 1, 0))[1])
    output = separated(channels)
    assert sdr_db(fetal, output.abdominal[0]) > max(best, 17)
    assert sdr_db(maternal, output.thoracic[0]) > 20


@pytest.mark.parametrize(
    ("settings", "snr_db"), [({"rhythm": "bradycardia"}, -5), ({"maternal_bpm": 125}, -5), ({}, 8)]
)
def test_a_slow_or_loud_fetus_and_a_fast_mother_keep_their_names(settings, snr_db):
    fetal, maternal = hearts(**settings)
    assert sdr_db(fetal, separated(with_echoes(fetal, maternal, snr_db)).abdominal[0]) > 15


@pytest.mark.parametrize(("fetal_bpm", "maternal_bpm"), [(200, 125), (75, 120), (90, 130)])
def test_the_judge_finds_a_fetus_whose_pace_passes_for_the_mothers(fetal_bpm, maternal_bpm):
    fetal, maternal = hearts(2, baseline_bpm=fetal_bpm, maternal_bpm=maternal_bpm)
    heard = through_hard_body(np.random.default_rng(2), maternal, fetal, 4, hardness=0.3)
    channels = heard.maternal + heard.noise + 0.7 * heard.fetal
    assert sdr_db(fetal, separated(channels, judge=None).abdominal[0]) < -15
    assert sdr_db(fetal, separated(channels).abdominal[0]) > 8


def test_a_filter_that_removes_the_fetus_gives_way_to_no_filter_and_no_mother():
    fetal, maternal = hearts(1, baseline_bpm=90, maternal_bpm=130)
    channels = with_echoes(fetal, maternal, -3)
    assert sdr_db(fetal, separated(channels, judge=None).abdominal[0]) < -15
    output = separated(channels)[8000:]
    np.testing.assert_allclose(output.abdominal[0], channels[0, 8000:], atol=1e-9)
    assert not output.thoracic.any()


def test_another_network_is_refused_as_judge_at_the_start():
    with pytest.raises(FpcgError, match="not a beat network"):
        separated(np.zeros((4, 0)), judge=instantiate("model", "learned_mask").network)


def test_a_mother_of_many_sources_is_turned_down_by_the_fetal_rhythm():
    gains = []
    for seed in range(2, 6):
        fetal, maternal = hearts(seed)
        heard = through_hard_body(np.random.default_rng(seed), maternal, fetal, 4, hardness=1.0)
        channels = heard.maternal + heard.noise + 0.3 * heard.fetal
        gains.append(sdr_db(fetal, separated(channels).abdominal[0]) - sdr_db(fetal, channels[0]))
    assert np.mean(gains) > 2.5
    assert min(gains) > 0


def test_without_a_fetus_the_first_channel_passes_unfiltered():
    heard = through_hard_body(np.random.default_rng(3), hearts()[1], sensors=4, hardness=1.0)
    channels = heard.maternal + heard.noise
    np.testing.assert_allclose(separated(channels).abdominal[0], channels[0], atol=1e-9)


def test_a_fetus_alone_is_not_taken_for_its_own_mother():
    heard = through_hard_body(np.random.default_rng(1), hearts()[0], sensors=3, hardness=1.0)
    assert not separated(heard.maternal + heard.noise).thoracic[:, 4000:].any()


def test_with_nothing_to_steer_by_the_first_channel_passes_even_on_a_large_offset():
    mixed, even = np.random.default_rng(0).normal(3000, 1, (4, 8000)), np.ones(2000)
    expected = np.zeros((4, 21))
    expected[0, 10] = 1
    np.testing.assert_allclose(steered_filter(mixed, even, even, 21), expected, atol=1e-5)


def test_the_shortest_memory_still_gives_a_filter():
    fetal, maternal = hearts()
    assert sdr_db(fetal, separated(with_echoes(fetal, maternal), memory_s=3).abdominal[0]) > 15


def test_dead_copied_and_lost_channels_are_survived():
    fetal, maternal = hearts()
    channels = with_echoes(fetal, maternal)
    channels[3, 8000:] = 0
    output = separated(np.vstack([0 * fetal, channels, channels[1]])).abdominal[0]
    assert sdr_db(fetal, output) > 14


@pytest.mark.parametrize(
    "settings",
    [{"taps": 10}, {"taps": 3.0}, {"past_s": 0}, {"iterations": 0}, {"memory_s": 2}, {"judge": "a.onnx"}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(FpcgError, match="separator"):
        ConvolutiveSeparator(**settings)


def test_the_default_gains_on_real_arrays(real_data):
    from data_modules.real_paths import RealPathsDataModule

    recordings = list(RealPathsDataModule(real_data, layout="array", hearts=["a", "b"], records=6).load())
    pipeline = build_pipeline(recordings[0].layout)
    assert np.mean([sdr_db(r.truth.fetal, pipeline.run(r).fetal) for r in recordings]) > -3.5


def test_the_judge_leaves_few_records_worse_than_unfiltered(real_data):
    none, no_judge, default = array_fallback.run(8, root=str(real_data)).tables["fallback"]
    assert default["harmed"] < no_judge["harmed"]
    assert default["sdr"] > none["sdr"] + 4.5


def test_a_clean_split_that_keeps_the_mother_is_not_used(real_data):
    fetus = [donor for donor in fetal_donors(real_data) if donor.beats_s is not None][2]
    recording = remix(2, fetus, maternal_donors(real_data)[2], 30, -10, False, "piezo")
    output = build_pipeline(recording.layout, offline=True).run(recording)
    assert score_output(recording, output).metrics["sdr"] > 17
