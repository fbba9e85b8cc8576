"""A plain module in each slot, from its YAML file to its bundle."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import fpcg_ml
from data_modules.synthetic_pcg import SyntheticPcgDataModule
from fpcg_ml.recording import Truth
from fpcg_ml.runtime.bundle import load_bundle
from fpcg_ml.simulate import simulate_pcg
from tests.runtime.wire import of_type

OWN = "tests.training.networks"
EASY = ("data.snr_db=15", "data.artefacts_per_min=0", "data.rhythm=normal", "data.records=8", "data.week=36")
DETECTOR = (
    "model=none",
    f"detector._target_={OWN}.Energy",
    "fit.window_s=2",
    "fit.batch_size=4",
    "augment=none",
)
QUICK = ("data.duration_s=8", "tracking.plots=false")


def history(project, run, name):
    return {m.step: m.value for m in project.store.client.get_metric_history(run.info.run_id, name)}


def test_a_detector_is_trained_exported_streamed_and_fine_tuned(project):
    run = fpcg_ml.run([*DETECTOR, *EASY, *QUICK, "trainer.max_steps=150", "optimizer.lr=0.02"])
    assert run.metrics["test/f1"] > 85
    project.fpcg("export", run.run_id, "--out", "own.fpcg")

    recording = simulate_pcg(seed=99, duration_s=12, snr_db=15, artefacts_per_min=0)
    recording = replace(recording, signals=recording.signals.astype(np.float32))
    soundfile.write("a.wav", recording.signals.T, 1000, subtype="FLOAT")
    roles = ("--thoracic", "1", "--abdominal", "2")
    printed = project.fpcg("stream", "own.fpcg", "a.wav", *roles, "--chunk", "73")
    project.fpcg("analyze", "a.wav", *roles, "--model", "own.fpcg", "--out", "results")
    streamed_s = of_type(map(json.loads, printed.splitlines()), "beat")
    assert len(streamed_s) > 15
    np.testing.assert_allclose(streamed_s, run.pipeline.run(recording).beats.time_s, atol=1e-6)
    analysed_s = np.loadtxt("results/a/beats.csv", delimiter=",", skiprows=1, usecols=0)
    np.testing.assert_allclose(streamed_s, analysed_s, atol=1e-3)

    x = torch.randn(1, 2, 2000)
    shipped = load_bundle("own.fpcg").pipeline.detector.network.compute(x.numpy())
    np.testing.assert_allclose(fpcg_ml.load_module(run)(x).detach(), shipped, atol=1e-3)
    scored = fpcg_ml.run(["model=own.fpcg", *EASY, *QUICK])
    assert scored.metrics["test/f1"] == run.metrics["test/f1"]


def test_init_from_takes_the_runs_stage_and_weights_and_warns_of_its_women(project, without_onnx):
    project.fpcg("run", *DETECTOR, *EASY, "trainer.max_epochs=3", "tracking.name=first")
    same = ("fit.window_s=2", "fit.batch_size=4", "trainer.max_epochs=1", "init_from=first")
    project.fpcg("run", *EASY, *same)
    project.fpcg("run", *EASY, *same, "protocol.split_seed=1")
    assert "women who are tested here" in project.stderr
    first, tuned, _ = project.runs()
    assert history(project, tuned, "val/loss")[0] == pytest.approx(
        min(history(project, first, "val/loss").values())
    )


def test_keep_start_takes_the_fine_tuned_weights_that_share_of_the_way_back(project, without_onnx):
    short = [*EASY, *QUICK, "fit.batch_size=4", "trainer.max_steps=4", "trainer.limit_val_batches=0"]
    first = fpcg_ml.run([*DETECTOR, *short])
    tuning = [*short, f"init_from={first.run_id}"]
    tuned, kept = (fpcg_ml.run([*tuning, f"fit.keep_start={share}"]) for share in (0, 0.25))
    resumed = fpcg_ml.run([*tuning, "fit.keep_start=0.25", f"resume={kept.run_id}"])
    start, end, between, after_resuming = (
        torch.nn.utils.parameters_to_vector(fpcg_ml.load_module(run).parameters())
        for run in (first, tuned, kept, resumed)
    )
    torch.testing.assert_close(after_resuming, between)
    assert (end - start).abs().max() > 1e-3
    torch.testing.assert_close(between, 0.25 * start + 0.75 * end)


def test_a_waveform_model_and_a_rate_module_train_in_one_run(project):
    modules = (f"model._target_={OWN}.Filter", f"rate._target_={OWN}.Constant", "detector=tracker")
    recipe = ("fit.window_s=2", "fit.batch_size=4", "trainer.max_steps=120", "optimizer.lr=0.01")
    run = fpcg_ml.run([*modules, *recipe, *EASY, *QUICK, "trainer.precision=64-true"])
    assert run.metrics["test/snr_out"] > 8  # so the scaling was undone
    assert run.metrics["test/fhr_mae"] < 20
    assert run.metrics["test/coverage"] > 50
    assert "agrees with the model" in project.fpcg("export", run.run_id)
    assert fpcg_ml.load_module(run, "rate").head.bias.dtype == torch.float32
    with pytest.raises(ValueError, match="model, rate"):
        fpcg_ml.load_module(run)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ("flat", "returned shape (4, 200) for x of shape (4, 2, 2000)"),
        ("uneven", "must divide the window evenly"),
        ("pair", "returned a tuple"),
        ("broken", "(in networks.py, line"),
    ],
)
def test_a_wrong_module_gets_one_message_before_any_training(project, shape, message):
    (line,) = project.fpcg("run", *DETECTOR, f"detector.shape={shape}", code=1).splitlines()
    assert message in line
    assert "val/loss" not in project.runs()[0].data.metrics


def test_what_onnx_cannot_take_is_still_trained_and_scored(project):
    project.fpcg("run", *DETECTOR, "detector.shape=branching", "trainer.max_epochs=1")
    assert project.stderr.index("not exportable") < project.stderr.index("epoch 1")
    (run,) = project.runs()
    assert "test/f1" in run.data.metrics
    assert "ONNX" in project.fpcg("export", run.info.run_id, code=1)


def test_the_loop_takes_every_group(project, without_onnx):
    Path("conf/metrics").mkdir(parents=True)
    Path("conf/metrics/count.yaml").write_text(f"_target_: {OWN}.beat_count\noffset: 1000\n")
    groups = (
        "optimizer=muon",
        "scheduler=plateau",
        "augment=[gain,speed]",
        "logger=tensorboard",
        "metrics=count",
    )
    stopping = ("callbacks=[early_stopping,lr_monitor]", "callbacks.early_stopping.min_delta=9")
    more = ("callbacks.early_stopping.patience=1", "trainer.accumulate_grad_batches=2", "fit.num_workers=1")
    project.fpcg("run", *DETECTOR[:-1], *groups, *stopping, *more, f"loss._target_={OWN}.seven")
    (run,) = project.runs()
    losses = history(project, run, "val/loss")
    assert sorted(losses) == [0, 1, 2]
    assert all(7 < loss < 8 for loss in losses.values())
    assert run.data.metrics["test/count"] >= 1000
    assert "lr-MuonWithAdamW" in run.data.metrics
    assert list(Path("mlruns/logs").rglob("events.out.tfevents*"))
    assert "count" in project.fpcg("compare", "--metric", "count")


def test_a_search_trains_each_trial_and_takes_a_users_metric(project, without_onnx):
    metric = (f"metrics.count._target_={OWN}.beat_count", "tune.objectives=count")
    printed = project.fpcg("tune", *DETECTOR, *metric, "trainer.max_epochs=1", "tune.trials=2")
    assert "val/count" in printed
    first, second = (run.data.params["optimizer.lr"] for run in project.runs("tags.trial != ''"))
    assert first == "0.003" != second


@pytest.mark.parametrize("scheduler", ["cosine", "one_cycle"])
def test_a_schedule_spans_the_steps(project, without_onnx, scheduler):
    project.fpcg("run", *DETECTOR, f"scheduler={scheduler}", "trainer.max_epochs=100", "trainer.max_steps=20")
    rates = list(history(project, project.runs()[0], "train/lr").values())
    assert max(rates) > 0.002
    assert rates[-1] < 1e-4


@pytest.mark.parametrize(
    "limit", [("trainer.max_steps=6",), ("trainer.max_epochs=2", "trainer.check_val_every_n_epoch=5")]
)
def test_weights_that_no_validation_saw_are_judged_and_kept(project, limit):
    poor = (
        "model=nlms",
        "model.mu=0.5",
        "model.delta=1.0",
        "fit.batch_size=1",
        "fit.lr=0.1",
        "detector=peaks",
    )
    project.fpcg("run", *poor, *limit)
    (run,) = project.runs()
    assert run.data.metrics["trained/mu"] < 0.45
    assert run.data.metrics["best_epoch"] > 0


def test_a_modules_own_loss_picks_the_best_epoch(project, without_onnx):
    project.fpcg("run", f"model._target_={OWN}.Contrary", "fit.lr=0.1", "detector=peaks")
    assert fpcg_ml.load_module(project.runs()[0].info.run_id).gain > 1.2


def test_muting_is_never_rewarded(project, without_onnx, monkeypatch):
    project.fpcg(
        "run", f"model._target_={OWN}.Filter", "model.gain=0", "trainer.max_epochs=0", "detector=peaks"
    )
    assert project.runs()[0].data.metrics["test/sdr"] == project.runs()[0].data.metrics["test/snr_out"] == -60

    load, volume = SyntheticPcgDataModule.load, (f"model._target_={OWN}.Volume", "tracking.cache=false")
    for truth in (lambda r: Truth(beats_s=r.truth.beats_s), lambda _: Truth()):
        monkeypatch.setattr(
            SyntheticPcgDataModule, "load", lambda self, t=truth: [replace(r, truth=t(r)) for r in load(self)]
        )
        project.fpcg("run", *volume, "fit.lr=0.05", "detector=peaks")
        assert fpcg_ml.load_module(project.runs()[-1].info.run_id).gain >= 0.5
    assert project.runs()[1].data.tags["loss"] == "beats"
    assert "learn to mute" in project.stderr


def test_a_fast_dev_run_is_no_result(project, without_onnx):
    project.fpcg("run", *DETECTOR, "trainer.fast_dev_run=true")
    assert "finished" in project.fpcg("compare", code=1)


def test_one_fold_says_so(project):
    assert "fold 3 alone" in project.fpcg(
        "run", "model=none", "detector=peaks", "protocol=loso", "protocol.fold=3"
    )
    assert "no cross-validation" in project.stderr


def test_bfloat16_weights_come_back_as_float32(project, without_onnx, monkeypatch):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": False}, raising=False)
    project.fpcg("run", "model=none", "detector=tcn", "trainer.precision=bf16-true", "trainer.max_epochs=1")
    assert "no bfloat16 instructions" in project.stderr
    assert {p.dtype for p in fpcg_ml.load_module(project.runs()[0].info.run_id).parameters()} == {
        torch.float32
    }


def test_circor_is_scored_in_its_labelled_stretches(project, real_data, monkeypatch):
    monkeypatch.setenv("FPCG_DATA", str(real_data))
    run = fpcg_ml.run(
        "data=circor detector=tracker protocol=test_only 'data.records=[849*]' tracking.plots=false"
    )
    assert (
        run.metrics["test/ppv"] > 60
    )  # most of each record is unlabelled, and its beats would count as false


def test_a_canceller_learns_from_the_beat_labels_of_real_ecg(project, real_data, monkeypatch, without_onnx):
    monkeypatch.setenv("FPCG_DATA", str(real_data))
    model = [f"model._target_={OWN}.Volume", "model.before=[nlms]", "trainer.max_epochs=1", "fit.lr=0.05"]
    run = fpcg_ml.run([*model, "data=cinc2013", "data.records=[a01,a04,a06]", "tracking.plots=false"])
    assert project.runs()[0].data.tags["loss"] == "beats"
    assert fpcg_ml.load_module(run).gain >= 0.5


@pytest.mark.parametrize(("workers", "left"), [(0, 2), (1, 1)])
def test_the_network_trains_on_the_cores_that_the_loader_leaves(project, monkeypatch, workers, left):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        more = (f"loss._target_={OWN}.thread_count", f"fit.num_workers={workers}", "trainer.max_steps=2")
        run = fpcg_ml.run([*DETECTOR, *EASY, *QUICK, *more])
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
    assert run.metrics["train/loss"] == pytest.approx(left, abs=1e-3)
