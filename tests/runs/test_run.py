import csv
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from data_modules.synthetic_pcg import SyntheticPcgDataModule
from fpcg_ml.models import NLMS
from fpcg_ml.recording import Truth
from fpcg_ml.tracking.cache import cached_arrays, fingerprint
from fpcg_ml.training import callbacks
from tests.runs.faults import FAULTY

DESIGN_METRICS = (
    "snr_in snr_out snr_improvement rmse sensitivity ppv f1 fhr_mae coverage "
    "ba_bias ba_loa_low ba_loa_high ba_within spearman"
)
POOR_START = (
    "model=nlms",
    "model.taps=24",
    "model.delay=0",
    "model.mu=0.5",
    "model.delta=1.0",
    "fit.batch_size=1",
)


def results(run):
    return {key: value for key, value in run.data.metrics.items() if not key.startswith("cost/")}


def losses(project, run):
    return [m.value for m in project.store.client.get_metric_history(run.info.run_id, "val/loss")]


def test_a_run_logs_its_metrics_config_provenance_table_and_plots(project):
    easy = ("data.snr_db=5", "data.duration_s=15", "data.artefacts_per_min=0", "data.rhythm=normal")
    printed = project.fpcg("run", "model=rls", "trainer.max_epochs=0", "tracking.plots=true", *easy)
    (run,) = project.runs()
    assert (run.info.status, run.info.run_name) == ("FINISHED", "rls on synthetic_pcg, seed 0")
    assert "simulated" in printed
    assert "fpcg ui" in printed
    assert {f"{part}/{name}" for part in ("val", "test") for name in DESIGN_METRICS.split()} <= set(
        results(run)
    )
    assert {"data_fingerprint", "fpcg.code", "fpcg.version", "dataset"} <= run.data.tags.keys()
    assert run.data.params["model"] == "rls"
    assert max(len(f"{key}={value}") for key, value in run.data.params.items()) < 80
    config = yaml.safe_load(project.artifact(run, "config.yaml").read_text())
    assert config["model"]["taps"] == int(run.data.params["model.taps"])
    assert "_target_" in config["detector"]
    (row,) = csv.DictReader(project.artifact(run, "test/records.csv").read_text().splitlines())
    assert float(row["sdr"]) == run.data.metrics["test/sdr"]
    for plot in ("signals", "spectra", "fhr", "bland_altman"):
        assert project.artifact(run, f"plots/{plot}.png").read_bytes().startswith(b"\x89PNG")
    assert not Path("mlruns/work", run.info.run_id).exists()


@pytest.mark.parametrize("loss", ["supervised", "truth_free"])
def test_training_improves_a_poor_start(project, loss):
    project.fpcg("run", *POOR_START, "trainer.max_epochs=0")
    project.fpcg("run", *POOR_START, "trainer.max_epochs=3", f"fit.loss={loss}", "fit.lr=0.1")
    before, after = project.runs()
    assert after.data.tags["loss"] == loss
    assert after.data.metrics["val/snr_out"] > before.data.metrics["val/snr_out"] + 2
    assert after.data.metrics["trained/delta"] > 1.0
    if loss == "supervised":
        assert -min(losses(project, after)) == pytest.approx(after.data.metrics["val/snr_out"], abs=0.05)


def test_one_seed_gives_one_result_even_across_an_interruption(project, monkeypatch):
    arguments = ("run", *POOR_START, "data.records=6", "trainer.max_epochs=2")
    project.fpcg(*arguments)
    project.fpcg(*arguments, "tracking.cache=false")
    project.fpcg(*arguments, "seed=1")

    def interrupt_second_epoch(_, trainer, *__):
        if trainer.current_epoch == 1:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(callbacks.TrackEpochs, "on_train_batch_end", interrupt_second_epoch)
        project.fpcg(*arguments, code=130)
    project.fpcg(*arguments, "resume=latest")
    first, again, other_seed, interrupted, resumed = project.runs()
    assert results(first) == results(again) == results(resumed) != results(other_seed)
    assert interrupted.info.status == "KILLED"
    assert resumed.data.tags["resumed_from"] == interrupted.info.run_id
    assert len(losses(project, resumed)) < len(losses(project, first))
    assert "another model" in project.fpcg(*arguments, "model.taps=9", "resume=latest", code=1)


def test_a_model_that_needs_the_truth_is_not_trained_without_it(project, monkeypatch):
    monkeypatch.setattr(NLMS, "needs_truth", True, raising=False)
    assert "mute the fetus" in project.fpcg("run", "model=nlms", "fit.loss=truth_free", code=1)
    load = SyntheticPcgDataModule.load
    monkeypatch.setattr(
        SyntheticPcgDataModule, "load", lambda self: [replace(r, truth=Truth()) for r in load(self)]
    )
    project.fpcg("run", "model=nlms", "tracking.cache=false")
    assert "evaluated as configured" in project.stderr
    assert set(results(project.runs()[-1])) == {"val/coverage", "test/coverage"}


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("executed"),)


def test_a_checkpoint_is_never_unpickled(project):
    torch.save({"state_dict": Payload()}, "other.ckpt")
    assert "weights-only" in project.fpcg("run", "model=nlms", "resume=other.ckpt", code=1)
    assert not Path("executed").exists()


def test_a_crash_leaves_failed_with_its_cause(project):
    with pytest.raises(RuntimeError):
        project.fpcg("run", FAULTY, "model.fault=crash")
    (run,) = project.runs()
    assert (run.info.status, run.data.tags["error"]) == ("FAILED", "RuntimeError: the stage broke")
    assert "Traceback" in project.artifact(run, "error.txt").read_text()


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_leaves_killed(project, name):
    project.fpcg("run", FAULTY, f"model.fault={name}", code=130)
    assert [run.info.status for run in project.runs()] == ["KILLED"]


@pytest.mark.parametrize("epochs", [0, 1])
def test_a_diverging_lms_is_named_and_logs_no_nan(project, epochs):
    assert "LMS diverged" in project.fpcg(
        "run", "model=lms", "model.mu=1", f"trainer.max_epochs={epochs}", code=1
    )
    (run,) = project.runs()
    assert run.info.status == "FAILED"
    assert np.isfinite(list(run.data.metrics.values())).all()


def test_generated_data_come_from_the_cache_unchanged(tmp_path, monkeypatch):
    def recordings(**settings):
        return SyntheticPcgDataModule(records=2, duration_s=5, cache_dir=tmp_path, **settings).recordings

    fresh = SyntheticPcgDataModule(records=2, duration_s=5).recordings
    assert fingerprint(recordings()) == fingerprint(fresh) != fingerprint(recordings(seed=1))
    monkeypatch.delattr(SyntheticPcgDataModule, "load")
    assert [r.meta for r in recordings()] == [r.meta for r in fresh]


def test_a_damaged_cache_entry_is_made_again(tmp_path):
    cached_arrays(tmp_path, "key", lambda: {"x": np.zeros(99)})
    (entry,) = tmp_path.glob("*.npz")
    entry.write_bytes(entry.read_bytes()[:300])
    assert cached_arrays(tmp_path, "key", lambda: {"x": np.ones(1)})["x"] == 1


@pytest.mark.parametrize(
    ("source", "metric"),
    [
        (["data=remix", "data.records=3", "data.duration_s=10", "model=nlms"], "test/sdr"),
        (["data=sufhsdb", "data.records=[f1*]"], "test/coverage"),
        (["data=cinc2013", "data.records=[a04]"], "test/f1"),
        (["data=daisy"], "test/coverage"),
    ],
)
def test_real_sources_run(project, real_data, monkeypatch, source, metric):
    monkeypatch.setenv("FPCG_DATA", str(real_data))
    project.fpcg("run", *source, "trainer.max_epochs=1", small=False)
    assert metric in project.runs()[0].data.metrics


def test_two_processes_train_one_run(project):
    done = project.fpcg_in_new_process("run", *POOR_START, "detector=peaks", "trainer=ddp", "fit.lr=0.1")
    assert done.returncode == 0, done.stderr
    (run,) = project.runs()
    assert len(losses(project, run)) == 4
    assert run.data.metrics["trained/mu"] < 0.45
