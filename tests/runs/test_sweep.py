import csv
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from fpcg_ml.runs import replay
from fpcg_ml.tracking.store import Store, sqlite_uri
from fpcg_ml.training.callbacks import TrackEpochs
from tests.runs.faults import FAULTY

GRID = ("run", "-m", FAULTY, "model.gain=1,2,3", "model.from_gain=2")
LOGGER = """
from fpcg_ml.tracking.store import open_store
from fpcg_ml.tracking.tracker import tracked_run
print(flush=True), input()
with tracked_run(open_store(), "race", "run", {}) as tracker:
    for step in range(30):
        tracker.log_metrics({"x": step}, step)
        assert tracker.sync()
"""


def ends(runs):
    return [(run.info.run_id, run.info.end_time) for run in runs]


def test_one_failure_does_not_end_a_sweep_and_is_all_that_runs_again(project):
    assert "gain=2: RuntimeError: the stage broke" in project.fpcg(*GRID, "model.fault=crash", code=1)
    parent, *before = project.runs()
    assert [run.info.status for run in before] == ["FINISHED", "FAILED", "FINISHED"]
    assert [run.info.run_name for run in before] == ["Faulty gain=1", "Faulty gain=2", "Faulty gain=3"]
    assert {run.data.tags["mlflow.parentRunId"] for run in before} == {parent.info.run_id}
    assert {run.data.tags["sweep"] for run in before} == {parent.info.run_name}

    project.fpcg(*GRID, "model.fault=crash")
    parent, *after = project.runs()
    assert {run.info.status for run in (parent, *after)} == {"FINISHED"}
    assert ends(after[::2]) == ends(before[::2])
    assert project.artifact(parent, "leaderboard.md").read_text().count("gain=") >= 3


@pytest.mark.parametrize("plots", [False, True])
def test_a_sweep_draws_its_leaderboard_only_if_plots_are_wanted(project, plots):
    project.fpcg("run", "-m", "model=none", "detector=peaks", f"tracking.plots={plots}")
    parent = project.runs()[0]
    assert bool(project.store.client.list_artifacts(parent.info.run_id, "plots")) == plots
    assert ("<img" in project.artifact(parent, "leaderboard.html").read_text()) == plots


def test_a_sweep_killed_outright_goes_on_where_it_was(project):
    assert project.fpcg_in_new_process(*GRID, "model.fault=SIGKILL").returncode == -signal.SIGKILL
    before = project.runs()
    assert [run.info.status for run in before] == ["KILLED", "FINISHED", "KILLED"]
    project.fpcg(*GRID, "model.fault=SIGKILL")
    assert "2 of 3 runs to make" in project.stderr
    after = project.runs()
    assert [run.info.status for run in after] == ["FINISHED"] * 4
    assert ends(after)[1] == ends(before)[1]


def test_a_stopped_fit_goes_on_from_its_last_epoch(project, monkeypatch):
    epochs = []

    def interrupt_once(_, trainer, *__):
        epochs.append(trainer.current_epoch)
        if epochs == [0, 1]:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(TrackEpochs, "on_train_batch_end", interrupt_once)
    sweep = ("run", "-m", "model=nlms", "trainer.max_epochs=2", "tracking.name=grid")
    project.fpcg(*sweep, code=130)
    project.fpcg(*sweep)
    assert epochs == [0, 1, 1]
    assert [run.info.status for run in project.runs()] == ["FINISHED"] * 2


def test_folds_test_every_woman_once_and_are_pooled(project):
    project.fpcg("run", "model=none", "protocol=loso")
    parent, *folds = project.runs()
    tested = [
        row["subject"]
        for fold in folds
        for row in csv.DictReader(project.artifact(fold, "test/records.csv").read_text().splitlines())
    ]
    assert len(folds) == len(tested) == len(set(tested)) == 4
    (row,) = csv.DictReader(project.artifact(parent, "leaderboard.csv").read_text().splitlines())
    assert (row["women"], row["runs"]) == ("4", "4")


def test_a_second_source_is_the_test_set(project):
    other = ("test_data=synthetic_pcg", "test_data.seed=5", "test_data.records=2", "test_data.duration_s=7")
    project.fpcg("run", "model=none", *other)
    (run,) = project.runs()
    rows = csv.DictReader(project.artifact(run, "test/records.csv").read_text().splitlines())
    assert [float(row["duration_s"]) for row in rows] == [7, 7]


def test_processes_that_start_together_share_one_new_store_and_lose_nothing(project):
    database = Path("mlruns/mlflow.db").resolve()
    database.unlink()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    racers = [subprocess.Popen([sys.executable, "-c", LOGGER], **pipes) for _ in range(2)]
    for racer in racers:
        racer.stdout.readline()
    for racer in racers:
        print(file=racer.stdin, flush=True)
    for racer in racers:
        racer.communicate(timeout=600)
    assert [racer.returncode for racer in racers] == [0, 0]
    store = Store(sqlite_uri(database))
    assert [len(store.client.get_metric_history(run.info.run_id, "x")) for run in store.runs()] == [30, 30]


def test_an_edit_to_a_helper_of_the_users_model_makes_its_runs_new(project):
    Path("lab_helpers").mkdir()
    Path("lab_helpers/numbers.py").write_text("GAIN = 1\n")
    Path("lab_stage.py").write_text(
        "from tests.runs.faults import Faulty\n"
        "class Own(Faulty):\n"
        "    def unused(self):\n"
        "        from lab_helpers import numbers\n"
    )
    sweep = ("run", "-m", "model._target_=lab_stage.Own", "detector=peaks", "tracking.name=grid")
    project.fpcg(*sweep)
    project.fpcg(*sweep)
    assert "0 of 1 runs to make" in project.stderr
    Path("lab_helpers/numbers.py").write_text("GAIN = 2\n")
    project.fpcg(*sweep)
    assert "1 of 1 runs to make" in project.stderr


@pytest.mark.parametrize("offline", ["false", "true"])
def test_a_sweep_over_detectors_fits_and_runs_the_model_once(project, monkeypatch, offline):
    model = ("model=nlms", "trainer.max_epochs=1", f"offline={offline}")
    project.fpcg("run", *model, "detector=tracker")
    computed, stream = [], replay.ExtractorStream
    monkeypatch.setattr(replay, "ExtractorStream", lambda *given: computed.append(given) or stream(*given))
    project.fpcg("run", "-m", *model, "detector=peaks,tracker")
    alone, _, first, second = project.runs()
    assert len(computed) == 2 * 2  # stages times scored records
    assert "val/loss" in first.data.metrics.keys() - second.data.metrics.keys()
    scores = [{k: v for k, v in run.data.metrics.items() if k.startswith("test/")} for run in (alone, second)]
    assert scores[0] == scores[1]
