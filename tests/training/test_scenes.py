"""The scenes, the two tasks that learn from them, and the fit of the detector's quality."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import fpcg_ml
from experiments.install import install
from fpcg_ml import catalog
from fpcg_ml.catalog import instantiate
from fpcg_ml.errors import FpcgError
from fpcg_ml.models.beat_network import BeatNetwork, MaskNetwork
from fpcg_ml.rhythm.envelopes import BAND_SHARES
from fpcg_ml.rhythm.features import BeatFeatures
from fpcg_ml.stages import Signals
from fpcg_ml.training.corpora.bodies import draw_mixture
from fpcg_ml.training.corpora.donors import SETS, Donors, real_recordings
from fpcg_ml.training.corpora.scenes import Scene, Scenes, drawn_example
from fpcg_ml.training.examples import Example
from fpcg_ml.training.quality import calibrated
from fpcg_ml.training.tasks.learned_detector import LearnedDetectorTask
from fpcg_ml.training.tasks.mask import MaskTask


def as_batch(item):
    return {name: torch.tensor(values[None]).float() for name, values in item.items()}


def test_a_scene_follows_from_its_seed_alone():
    used, fresh = Scenes(Donors([])), Scenes(Donors([]))
    used.for_detector(np.random.default_rng(9), 4000)
    for seed in range(4):
        first, second = (each.for_detector(np.random.default_rng(seed), 4000) for each in (used, fresh))
        np.testing.assert_array_equal(first.abdominal, second.abdominal)
        assert np.isfinite(BeatFeatures().push(first.abdominal, first.chest, first.valid)).all()
    with pytest.raises(FpcgError, match=r"fit\.window_s"):
        used.for_detector(np.random.default_rng(0), 20_000)


@pytest.mark.parametrize("seed", range(3))
def test_a_fetus_that_fades_is_silent_exactly_where_it_is_said_to_be_absent(seed):
    mixture = draw_mixture(np.random.default_rng(seed), Donors([]), 1, 1.0, fades=True)
    present, loudness = mixture.labels.present, np.abs(mixture.fetal[0]).reshape(-1, 10).max(axis=1)
    far_from_it = np.convolve(present, np.ones(101), "same") == 0
    assert 0 < far_from_it.sum() < (~present).sum()
    assert loudness[far_from_it].max() < 0.01 * loudness[present].max()


def test_no_woman_is_both_heard_and_held_out(real_data):
    heard, held_out = ({each.subject for each in part} for part in real_recordings(real_data, list(SETS)))
    assert not heard & held_out
    assert {subject.split("/")[0] for subject in held_out} == set(SETS)


def test_unlabelled_stretches_and_s2_give_no_loss():
    labelled = np.arange(4000) < 2000
    signals = np.random.default_rng(0).standard_normal((1, 4000))
    example = Example(
        signals, 1, np.ones(4000, dtype=bool), beats_s=np.arange(0.3, 2, 0.4), labelled=labelled
    )
    task = LearnedDetectorTask(BeatNetwork(), None)
    item = task.item(example)
    np.testing.assert_array_equal(np.flatnonzero(item["targets"][:, 0] > 0.99), [30, 70, 110, 150, 190])
    assert not item["weights"][:, 1].any()
    more_beats = task.item(replace(example, beats_s=np.append(example.beats_s, 2.8)))
    assert task.loss(as_batch(more_beats)) == task.loss(as_batch(item))


def test_the_masks_loss_is_the_error_of_the_masked_subbands():
    example = drawn_example(Scenes(Donors([])).for_mask, np.random.default_rng(1), 4000)
    scene, task = example.extras["scene"], MaskTask(MaskNetwork(), None)
    batch = as_batch(task.item(example))
    delay = task.module.delay_frames
    gains = 0.05 + 0.95 * task.module.whole(batch["features"])[0, delay:].sigmoid().detach().numpy()
    fetal, valid = scene.fetal[0, :-delay], scene.valid[:-delay, None]
    error, wanted = (
        (np.abs(valid * x) ** 2).sum(axis=0) * BAND_SHARES
        for x in (gains * scene.abdominal[0, :-delay] - fetal, fetal)
    )
    floor = 1e-3 * (wanted + 0.03 * wanted.mean())
    overall = np.log10((error + floor).sum() / (wanted + floor).sum())
    expected = overall + 0.3 * np.log10((error + floor) / (wanted + floor)).mean()
    assert task.loss(batch).item() == pytest.approx(expected, abs=1e-3)


def heard(has_fetus):
    """The same perfect logits, for a heart that is there or is not."""
    frames, beats = np.ones(1200, dtype=bool), np.arange(30, 1100, 43)
    logits = np.full((1200, 5), -6.0)
    logits[beats + 68, 0], logits[:, 2] = 2.0, 4.0
    return Scene(np.empty((1, 1200, 10)), None, frames, frames & has_fetus, frames, beats / 100), logits


def test_quality_is_fitted_to_the_share_of_right_beats_and_needs_wrong_ones():
    detector = instantiate("detector", "learned")
    assert calibrated(detector, [heard(True)] * 8) is detector
    fitted = calibrated(detector, [heard(True)] * 6 + [heard(False)] * 14)
    assert fitted._quality(heard(True)[1], np.arange(98, 1100, 43), 12) == pytest.approx(0.3, abs=0.05)


def test_a_beat_shown_for_an_adult_counts_twenty_times():
    scene, logits = heard(False)
    adult = replace(scene, has_adult=True), logits
    fitted = calibrated(instantiate("detector", "learned"), [heard(True)] * 20 + [adult] * 3)
    assert fitted._quality(logits, np.arange(98, 1100, 43), 12) == pytest.approx(20 / 80, abs=0.03)


def test_the_comb_is_taught_the_running_interval_and_not_an_early_beat():
    beats_s = np.arange(0.3, 6, 0.44)
    beats_s[6] -= 0.11
    signals = np.random.default_rng(0).standard_normal((1, 6000))
    item = LearnedDetectorTask(BeatNetwork(), None).item(
        Example(signals, 1, np.ones(6000, bool), None, beats_s)
    )
    np.testing.assert_allclose(item["lags"][50:], 22)


def test_a_training_from_scratch_can_be_resumed(project):
    small = "model=learned_mask init_from=scratch data.records=4 data.duration_s=8 tracking.plots=false"
    first = fpcg_ml.run(f"{small} fit.window_s=8 trainer.max_epochs=1")
    again = fpcg_ml.run(f"{small} fit.window_s=8 trainer.max_epochs=1 resume=latest")
    assert torch.equal(*(fpcg_ml.load_module(run).head.weight for run in (first, again)))


def test_extras_of_a_recording_hold_the_cancellers_output():
    task = MaskTask(
        MaskNetwork(),
        SimpleNamespace(stage=instantiate("model", {"use": "learned_mask", "canceller": "subtraction"})),
    )
    chest, fetal = np.random.default_rng(0).standard_normal((2, 2000))
    extras = task.extras(None, Signals.of(fetal + chest, chest))
    example = Example(np.array([fetal + chest, chest]), 1, np.ones(2000, dtype=bool), fetal, extras=extras)
    _, _, left, wanted = task.item(example)["powers"]
    assert left.sum() < 1e-12 * wanted.sum()


def test_a_run_fine_tunes_the_shipped_detector_on_labelled_recordings(project):
    small = "data.records=4 data.duration_s=8 fit.window_s=8 tracking.plots=false"
    short = "trainer.max_steps=3 +trainer.limit_val_batches=0"
    run = fpcg_ml.run(f"model=none detector=learned init_from=shipped {small} {short}")
    before, after = (
        BeatNetwork.from_stage(each) for each in (instantiate("detector", "learned"), run.pipeline.detector)
    )
    assert 0 < (after.head.weight - before.head.weight).abs().max() < 0.01
    assert torch.equal(fpcg_ml.load_module(run).head.weight, after.head.weight)


def test_a_trained_mask_installs_as_the_shipped_one(project, tmp_path, monkeypatch):
    small = "data.records=4 data.duration_s=8 fit.window_s=8 tracking.plots=false"
    run = fpcg_ml.run(f"model=learned_mask {small} trainer.max_steps=2 +trainer.limit_val_batches=0")
    shipped = instantiate("model", "learned_mask")
    for name in ("CONF_DIR", "WEIGHTS_DIR"):
        monkeypatch.setattr(catalog, name, shutil.copytree(getattr(catalog, name), tmp_path / name))
    install("latest", "model", "learned_mask")
    assert instantiate("model", "learned_mask") == run.pipeline.extractors[0] != shipped
