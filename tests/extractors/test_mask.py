"""The learned mask: its filter against closed forms, and its worth on real and on linear paths."""

import numpy as np
import pytest

from data_modules.real_paths import RealPathsDataModule
from fpcg_ml.catalog import build_extractors, build_stage
from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors import mask
from fpcg_ml.extractors.bypass import Bypass
from fpcg_ml.metrics.scoring import score_output, summarize
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate.remix import fetal_donors, maternal_donors, remix
from fpcg_ml.stages import Detector, Signals, process_whole


def masked(monkeypatch, gains_at, signal, canceller="none", share=0.0):
    """`signal` through the gains `gains_at(frames)`, of shape (frames, bands)."""
    (stage,) = build_extractors({"use": "learned_mask", "canceller": canceller})

    def late_gains(self, abdomen, cancelled, chest, valid):
        gains = gains_at(np.arange(len(valid)) - stage.network_delay_frames)[None]
        return np.full(gains.shape, share), gains

    monkeypatch.setattr(mask.MaskStream, "push", late_gains)
    return process_whole(stage, Signals.of(signal, signal)).abdominal[0]


def test_equal_gains_only_scale_the_sound_at_their_own_time(monkeypatch):
    signal = np.random.default_rng(0).standard_normal(1237)
    output = masked(monkeypatch, lambda frames: np.outer(frames / 100, np.ones(10)), signal)
    np.testing.assert_allclose(output, signal * np.arange(1237) / 1000, atol=1e-12)


def test_shut_bands_remove_one_tone_and_keep_another(monkeypatch):
    low, high = np.sin(2 * np.pi * np.outer([30, 170], np.arange(2000) / 1000))
    output = masked(monkeypatch, lambda frames: np.outer(np.ones(len(frames)), np.arange(10) > 3), low + high)
    np.testing.assert_allclose(output[100:-100], high[100:-100], atol=0.01)


def test_the_bypassed_share_of_the_abdomen_goes_around_the_canceller(monkeypatch):
    signal = np.random.default_rng(0).standard_normal(3000)
    cancelled = process_whole(build_extractors("kalman")[0], Signals.of(signal, signal)).abdominal[0]
    output = masked(monkeypatch, lambda frames: np.ones((len(frames), 10)), signal, "kalman", 0.3)
    np.testing.assert_allclose(output, 0.3 * signal + 0.7 * cancelled, atol=1e-9)


@pytest.mark.parametrize(("mother_left", "share"), [(0.0, 0.0), (0.2, 0.0), (0.9, 1.0)])
def test_the_bypass_opens_only_if_the_canceller_leaves_most_of_the_mother(mother_left, share):
    frames = np.arange(1500)[:, None]
    mother, fetus = ((frames % period < 8) * np.ones(10, dtype=complex) for period in (80, 43))
    abdomen, cancelled = mother + 0.3j * fetus, mother_left * mother + 0.3j * fetus
    _, shares = Bypass().push(abdomen, cancelled, mother, np.ones(1500, dtype=bool))
    np.testing.assert_array_equal(shares[-1], [0, *[share] * 7, 1, 1])


def test_each_abdominal_channel_is_masked_alone():
    (stage,) = build_extractors({"use": "learned_mask", "canceller": "none"})
    *abdomen, chest = np.random.default_rng(0).standard_normal((3, 3000))
    together = process_whole(stage, Signals.of(abdomen, chest)).abdominal
    np.testing.assert_allclose(together[1:], process_whole(stage, Signals.of(abdomen[1], chest)).abdominal)


def test_refuses_no_chest_and_another_network():
    with pytest.raises(FpcgError, match="--thoracic"):
        build_extractors("learned_mask")[0].start(Signals.of(np.empty(0)))
    other = mask.LearnedMask(build_stage("detector", "learned", Detector).network)
    with pytest.raises(FpcgError, match="not a mask network"):
        other.start(Signals.of(np.empty(0), np.empty(0)))


def scores(recordings):
    return summarize([score_output(r, build_pipeline(r.layout, "learned_mask").run(r)) for r in recordings])


def test_real_paths(real_data):
    metrics = scores(RealPathsDataModule(real_data, records=12).load())
    assert metrics["sdr"] > -3
    assert metrics["f1"] > 75


def test_leaves_a_good_cancellation_alone(real_data):
    assert scores([remix(0, fetal_donors(real_data)[2], maternal_donors(real_data)[0], 30)])["sdr"] > 18
