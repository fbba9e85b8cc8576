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
from fpcg_ml.models.beat_network import BeatNetwork, MaskNetwork, TwinNetwork
from fpcg_ml.rhythm.envelopes import BAND_SHARES, subbands
from fpcg_ml.rhythm.features import BeatFeatures
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.stages import Signals
from fpcg_ml.training.corpora import twins
from fpcg_ml.training.corpora.bodies import draw_mixture
from fpcg_ml.training.corpora.clips import Clip, Labels, Pool, Track
from fpcg_ml.training.corpora.donors import SETS, Donors, real_recordings
from fpcg_ml.training.corpora.scenes import Scene, Scenes, drawn_example
from fpcg_ml.training.examples import Example
from fpcg_ml.training.quality import calibrated
from fpcg_ml.training.tasks.learned_detector import LearnedDetectorTask, TwinTask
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


def fetus_at(bpm, seed):
    truth = simulate_pcg(seed, 14, baseline_bpm=bpm, artefacts_per_min=0).truth
    return Track(noise.unit_rms(truth.fetal), Labels(truth.beats_s, truth.beats_s + 0.18))


@pytest.mark.parametrize("order", [1, -1])
def test_the_twin_network_is_taught_the_heart_that_the_detector_does_not_follow(order):
    loud, faint = fetus_at(130, 0), fetus_at(160, 1)
    first, second = [(each.labels.s1_s, each.labels.s2_s) for each in (loud, faint)][::order]
    always = np.ones(1400, dtype=bool)
    bands = subbands(loud.samples + 0.2 * faint.samples)[None]
    scene = Scene(bands, None, always, always, always, *first, twin_s=second)
    task = TwinTask(TwinNetwork(), SimpleNamespace(stage=instantiate("detector", "learned")))
    item = task.item(drawn_example(lambda *_: scene, None, 0))
    late_s = faint.labels.s1_s[(faint.labels.s1_s > 3) & (faint.labels.s1_s < 13)]
    assert item["targets"][np.round(100 * late_s).astype(int), 0].min() > 0.9
    alone = task.item(drawn_example(lambda *_: replace(scene, twin_s=None), None, 0))
    assert not alone["targets"].any()


@pytest.mark.parametrize(("has_chest", "taught"), [(False, 1), (True, 0)])
def test_a_fetus_is_taught_as_missed_but_no_twin_while_the_detector_follows_the_mother(has_chest, taught):
    mother, fetus = fetus_at(130, 0), fetus_at(160, 1)
    always, bands = np.ones(1400, dtype=bool), subbands(mother.samples + 0.2 * fetus.samples)
    chest = np.zeros_like(bands) if has_chest else None
    scene = Scene(bands[None], chest, always, always, always, fetus.labels.s1_s, has_adult=True)
    task = TwinTask(TwinNetwork(), SimpleNamespace(stage=instantiate("detector", "learned")))
    targets = task.item(drawn_example(lambda *_: scene, None, 0))["targets"]
    assert targets[300:, 2].mean() == pytest.approx(taught, abs=0.2)
    assert not targets[:, 3].any()


def test_a_single_fetus_is_at_times_joined_by_the_sounds_of_a_twin_out_of_rhythm():
    def ticking(rng):
        frames = np.arange(rng.integers(40), 1400, 40)
        bands = np.zeros((1400, 10), dtype=np.complex64)
        bands[frames] = 1
        return Clip(bands, Labels(frames / 100, frames / 100 + 0.18))

    def phases(seed, has_twins):
        labels, bands, _ = twins.clip(np.random.default_rng(seed), Pool("", 9, ticking, 0), 1400, has_twins)
        assert (labels.twin_s is not None) == has_twins
        return len(set(np.flatnonzero(bands[:, 0]) % 40))

    assert max(phases(seed, True) for seed in range(12)) == 2
    assert {min(phases(seed, False), 10) for seed in range(12)} == {1, 10}


def test_a_new_twin_network_answers_as_the_beat_network_that_it_copies():
    beats, features = BeatNetwork(), torch.randn(1, 200, TwinNetwork().inputs)
    twin = TwinNetwork.from_beat_network(beats)
    torch.testing.assert_close(twin.whole(features), beats.whole(features[..., : beats.inputs]))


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
