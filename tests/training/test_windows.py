"""Windows, their labels, and the augmentations that must keep the two in step."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from data_modules.base import RecordingDataModule
from fpcg_ml.catalog import config_names, load_config
from fpcg_ml.models import TCN, UNet
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.training import components
from fpcg_ml.training.examples import Example
from fpcg_ml.training.optimizers import MuonWithAdamW
from fpcg_ml.training.windows import Feed

BEATS_S = np.arange(0.3, 9.9, 0.4)


def clicks(beats_s, samples):
    since_s = np.arange(samples) / 1000 - np.asarray(beats_s)[:, None]
    return (np.exp(-((since_s / 0.015) ** 2)) * np.cos(2 * np.pi * 60 * since_s)).sum(axis=0)


class Clicks(RecordingDataModule):
    def load(self):
        truth = Truth(clicks(BEATS_S, 10_000), BEATS_S, unlabelled_s=np.array([[0.0, 4.0]]))
        for woman in "abcd":
            yield Recording(truth.fetal[None], Layout(1000.0, ("x",), (0,)), woman, woman, truth)


@pytest.mark.parametrize("name", [name for name in config_names("augment") if name != "none"])
@pytest.mark.parametrize("seed", range(3))
def test_labels_and_the_clean_signal_stay_in_step(name, seed):
    fetal, rng = clicks(BEATS_S[:9], 4000), np.random.default_rng(seed)
    labelled = np.arange(4000) < 2100
    before = after = Example(
        np.stack([fetal, fetal]), 1, np.ones(4000, bool), fetal, BEATS_S[:9], labelled, 150.0
    )
    for augment in components.build_all("augment", load_config("augment", name)):
        for _ in range(8 if name in ("polarity", "channel_dropout") else 1):
            after = replace(augment, p=1.0)(after, rng)
            if not np.array_equal(after.signals, before.signals):
                break
    assert not np.array_equal(after.signals, before.signals)
    power = after.fetal**2
    assert power[after.distance_s < 0.03].sum() > 0.97 * power.sum()
    assert np.corrcoef(after.signals[0], after.fetal)[0, 1] > (
        0.8 if name in ("noise", "standard") else 0.9999
    )
    assert after.known[(1000 * after.beats_s).astype(int)].tolist() == [True] * 5 + [False] * 4
    assert after.ctg_bpm == pytest.approx(60 / np.diff(after.beats_s).mean())


def test_sliding_windows_keep_their_beats_and_leave_out_unlabelled_time(tmp_path):
    def item(example):
        return {"x": example.signals[0], "distance_s": example.distance_s, "known": example.known}

    feed = Feed(item, lambda example: example.known.any(), slides=True)
    windows = Clicks(cache_dir=tmp_path).configured(feed=feed, window_s=2.0).windows("train", seed=0)
    assert len(windows) == 2 * 3
    for index in range(3 * len(windows)):
        row = windows[index]
        assert row["x"].shape == (2000,)
        assert row["known"].any()
        assert row["distance_s"][row["x"].abs().argmax()] < 0.012
    assert not torch.equal(windows[0]["x"], windows[len(windows)]["x"])


def most_threads(_):
    return {"threads": np.array(max(pool["num_threads"] for pool in threadpool_info()))}


def test_a_loader_worker_computes_on_one_thread(tmp_path):
    feed = Feed(most_threads, slides=True, num_workers=1)
    windows = Clicks(cache_dir=tmp_path).configured(feed=feed, window_s=2.0).windows("train", seed=0)
    with threadpool_limits(2):
        assert windows[0]["threads"] == 2
        assert next(iter(windows.loader(1)))["threads"] == 1


def test_yielded_recordings_are_mapped_and_not_held():
    data = Clicks()
    assert not any(r.signals.flags.owndata or r.truth.fetal.flags.owndata for r in data.recordings)
    np.testing.assert_array_equal(data.recordings[3].truth.fetal, clicks(BEATS_S, 10_000))
    assert set(next(iter(data.train_dataloader()))) == {"primary", "reference", "valid", "fetal"}


def test_a_windows_rate_skips_intervals_that_cross_unlabelled_time():
    labelled = np.abs(np.arange(4000) - 2000) > 300
    beats_s = np.array([0.1, 0.6, 1.1, 1.6, 2.4, 2.9, 3.4, 3.9])
    example = Example(np.ones((1, 4000)), 1, np.ones(4000, bool), None, beats_s, labelled, ctg_bpm=99.0)
    assert example.bpm == pytest.approx(120)
    assert replace(example, beats_s=beats_s[:3]).bpm == 99


@pytest.mark.parametrize("kind", [UNet, TCN])
@pytest.mark.parametrize("channels", [1, 5])
def test_the_reference_networks_take_any_channels_and_an_open_mask_changes_nothing(kind, channels):
    x = torch.randn(2, channels, 1230)
    assert kind("logits")(x).shape == (2, 1, 123)
    model = kind("waveform")
    torch.nn.init.zeros_(model.ends.head.weight)
    torch.nn.init.constant_(model.ends.head.bias, 50.0)
    torch.testing.assert_close(model(x[..., :1003])[..., 60:-60], x[:, :1, 60:943], atol=1e-4, rtol=0)


def test_muon_steps_on_a_kernel_as_torchs_does_on_its_matrix():
    torch.manual_seed(0)
    kernel = torch.nn.Parameter(torch.randn(16, 8, 3))
    matrix = torch.nn.Parameter(kernel.detach().flatten(1).clone())
    ours = MuonWithAdamW([kernel], lr=0.1, weight_decay=0.02)
    theirs = torch.optim.Muon([matrix], lr=0.1, weight_decay=0.02, adjust_lr_fn="match_rms_adamw")
    for _ in range(3):
        kernel.grad = torch.randn_like(kernel)
        matrix.grad = kernel.grad.flatten(1).clone()
        ours.step(), theirs.step()
        ours.load_state_dict(ours.state_dict())
    torch.testing.assert_close(kernel.flatten(1), matrix)
