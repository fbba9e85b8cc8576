from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.stats import ortho_group

from fpcg_ml.baselines.bss import MultiLagSeparator
from fpcg_ml.catalog import instantiate
from fpcg_ml.datasets import load_dataset
from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.joint_diagonal import joint_diagonalizer
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.metrics.signal import snr_db
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.stages import Signals, process_whole

TIME_S = np.arange(40_000) / 1000
MIXING = np.array([[1.0, 0.7, 0.5], [0.3, 1.0, 0.9], [0.8, 0.2, 1.0], [-0.5, 0.6, 0.4]])


def heart(bpm, systole_s, hz):
    per_beat_s = 60 / np.broadcast_to(bpm, TIME_S.shape)
    since_s = np.cumsum(0.001 / per_beat_s) % 1 * per_beat_s
    sounds = np.exp(-(((since_s - 0.06) / 0.02) ** 2)) + 0.6 * np.exp(
        -(((since_s - 0.06 - systole_s) / 0.02) ** 2)
    )
    return sounds * np.cos(2 * np.pi * hz * since_s)


@cache
def sources(decelerating=False):
    fetal_bpm = np.interp(TIME_S, (22, 25, 35, 38), (140, 65, 65, 140)) if decelerating else 140
    return np.array([heart(fetal_bpm, 0.17, 47), 3 * heart(83, 0.3, 28), 2 * np.sin(1.6 * TIME_S)])


def mixed(mixing=MIXING, **options):
    return mixing @ sources(**options) + 0.002 * np.random.default_rng(0).standard_normal((4, len(TIME_S)))


def separated(channels, name="bursts"):
    stage, signals = instantiate("model", name), Signals.of(channels)
    return stage.process(stage.start(signals[:0]), signals, final=True)


def worst_second_db(truth, estimate, start_s=3):
    seconds = zip(truth.reshape(-1, 1000), estimate.reshape(-1, 1000), strict=True)
    return min([snr_db(*second) for second in seconds][start_s:])


def test_multi_lag_solves_the_papers_generalised_eigenproblem():
    x = mixed()[:3] - mixed()[:3].mean(axis=1, keepdims=True)
    summed = sum(x[:, lag:] @ x[:, :-lag].T for lag in range(1, 7))
    expected = eigh(summed + summed.T, x @ x.T / x.shape[1])[1].T
    np.testing.assert_allclose(np.abs(MultiLagSeparator().unmixing(x)), np.abs(expected), rtol=1e-5)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_joint_diagonalizer_finds_a_shared_basis(size):
    basis = ortho_group.rvs(size, random_state=size)
    matrices = np.array([basis * d @ basis.T for d in np.random.default_rng(0).standard_normal((5, size))])
    np.testing.assert_allclose(np.abs(joint_diagonalizer(matrices) @ basis).max(axis=1), 1, atol=1e-9)


@pytest.mark.parametrize("name", ["bss", "sobi", "fastica", "bursts"])
def test_sources_are_named_and_keep_the_first_sensors_sign_and_scale(name):
    output = separated(mixed(), name)
    for source, gain, row in zip(
        sources(), MIXING[0], (output.abdominal, output.thoracic, output.breathing), strict=True
    ):
        assert worst_second_db(gain * source, row[0]) > 10


def test_pca_separates_an_orthogonal_mixing():
    fetal, maternal, _ = sources()
    assert snr_db(fetal, separated(np.array([maternal + fetal, maternal - fetal]), "pca").abdominal[0]) > 15


def test_a_fetus_louder_than_the_mother_is_still_the_fetus():
    output = separated(mixed(MIXING * [10, 1, 1]))
    assert worst_second_db(10 * sources()[0], output.abdominal[0], start_s=6) > 15


def test_a_deceleration_below_the_mothers_rate_does_not_swap_the_hearts():
    output = separated(mixed(decelerating=True))
    assert worst_second_db(sources(decelerating=True)[0], output.abdominal[0]) > 15


def test_losing_and_regaining_the_first_sensor_changes_neither_sign_nor_scale():
    channels = mixed(MIXING[::-1])
    channels[0, 15_000:25_000] = 0.0
    assert worst_second_db(-0.5 * sources()[0], separated(channels).abdominal[0]) > 10


def test_the_gate_drops_a_window_that_no_two_channels_share():
    assert not separated(np.random.default_rng(0).standard_normal((3, 5000)), "bss").valid.any()


def test_one_channel_is_refused_with_advice():
    with pytest.raises(FpcgError, match="--abdominal"):
        separated(sources()[0])


def test_the_default_pipeline_reports_the_mothers_rate():
    recording = simulate_pcg(3, 30, sensor="piezo", maternal_bpm=80, loose_sensor=True)
    output = build_pipeline(recording.layout).run(recording)
    true_bpm = 60 / np.median(np.diff(recording.truth.maternal_beats_s))
    assert np.nanmedian(output.maternal_rates.bpm) == pytest.approx(true_bpm, abs=2)


@pytest.mark.parametrize("model", ["pca", "pca+wavelet"])
def test_a_fetus_that_is_left_in_the_mothers_source_is_not_taken_for_her(model):
    recordings = [simulate_pcg(seed, 20, -6.0, sensor="piezo") for seed in range(500, 506)]
    pipeline = build_pipeline(recordings[0].layout, model)
    f1 = [score_beats(each.truth.beats_s, pipeline.run(each).beats.time_s).f1 for each in recordings]
    assert np.mean(f1) > 90


def test_a_fast_adult_passes_less_often_for_a_fetus_if_the_mothers_source_is_doubted(real_data):
    rng, layout, recordings = np.random.default_rng(0), Layout(1000, tuple("abcd"), (0, 1, 2, 3)), []
    for adult in load_dataset("after_running", real_data)[::2]:
        sound = build_pipeline(adult.layout).run(adult).fetal
        heard = rng.uniform(0.3, 1, (4, 1)) * sound / sound.std() + rng.normal(0, 0.1, (4, len(sound)))
        recordings.append(Recording(heard, layout))
    pipelines = (
        build_pipeline(layout, "bursts", {"use": "learned", "doubts_chest": it}) for it in (False, True)
    )
    trusting, doubting = (
        np.mean([np.isfinite(pipeline.run(each).rates.bpm).mean() for each in recordings])
        for pipeline in pipelines
    )
    assert doubting < min(0.13, 0.7 * trusting)


def test_the_detector_still_hears_a_real_chest_behind_a_separator():
    recording = simulate_pcg(1, 12, -6.0, sensor="piezo")
    chest = simulate_pcg(1, 12, -6.0, fs=recording.layout.fs).signals[:1]
    layout = Layout(recording.layout.fs, tuple("abcdt"), (0, 1, 2, 3), (4,), "piezo")
    pipeline = replace(build_pipeline(layout, "bursts"), check=None)
    output = pipeline.run(Recording(np.vstack([recording.signals, chest]), layout))
    assert len(output.beats.quality) > 15
    np.testing.assert_allclose(
        output.beats.quality, process_whole(pipeline.detector, output.signals).quality, atol=1e-4
    )
