import csv
import signal
from pathlib import Path

import pytest

from tests.runs.faults import FAULTY

TRIALS = "tags.trial != ''"


def table(project, method):
    text = project.artifact(project.runs()[0], f"{method}/trials.csv").read_text()
    return list(csv.DictReader(text.splitlines()))


def test_a_search_tests_only_its_winner_and_leaves_a_config_that_repeats_it(project):
    search = ("model=nlms", "model.delta=1.0", "model.mu=0.9", "tune.trials=14", "data.records=8")
    printed = project.fpcg("tune", *search, "protocol.val_fraction=0.4", "tracking.plots=true")
    parent, *trials, winner = project.runs()
    rows = table(project, "nlms")
    assert len(trials) == len(rows) == 14
    assert (rows[0]["model.mu"], rows[0]["model.delta"]) == ("0.9", "1.0")
    assert {row["state"] for row in rows} == {"complete", "pruned"}
    assert not any(key.startswith("test/") for trial in trials for key in trial.data.metrics)
    best_db = max(float(row["val/sdr"]) for row in rows if row["val/sdr"])
    assert winner.data.metrics["val/sdr"] == pytest.approx(best_db)
    assert best_db > float(rows[0]["val/sdr"]) + 3
    for name in ("history.png", "importance.png", "best.yaml"):
        assert project.artifact(parent, f"nlms/{name}").stat().st_size

    assert "fpcg run experiment=mlruns/tuned/nlms.yaml" in printed
    project.fpcg("run", "experiment=mlruns/tuned/nlms.yaml", small=False)
    assert project.runs()[-1].data.metrics["test/sdr"] == winner.data.metrics["test/sdr"]


def test_a_search_killed_outright_ends_with_exactly_its_trials(project):
    Path("space.yaml").write_text("space:\n  model.gain: {low: 0.1, high: 2.0}\n")
    search = (
        "tune",
        FAULTY,
        "search=space.yaml",
        "model.gain=0.1",
        "tune.trials=6",
        "tune.objectives=snr_out",
    )
    search += ("model.fault=SIGKILL", "model.from_gain=0.11")
    assert project.fpcg_in_new_process(*search).returncode == -signal.SIGKILL
    assert [run.info.status for run in project.runs(TRIALS)] == ["FINISHED", "KILLED"]
    project.fpcg(*search)
    trials = project.runs(TRIALS)
    assert [(run.data.tags["trial"], run.info.status) for run in trials] == [
        (f"{n}", "FINISHED") for n in range(6)
    ]
    assert len({run.data.params["model.gain"] for run in trials}) == 6

    project.fpcg(*search, "tune.trials=7")
    assert len(project.runs(TRIALS)) == 7
    assert len(project.runs("tags.`fpcg.test_data` != ''", "metrics.`test/sdr` < 99")) == 1


def test_diverging_trials_are_counted_and_the_search_goes_on(project):
    Path("space.yaml").write_text("space:\n  model.mu: {choices: [1.0e-4, 1.0]}\n")
    project.fpcg("tune", "model=lms", "model.mu=1.0", "search=space.yaml", "tune.trials=6")
    rows = table(project, "lms")
    assert len(rows) == 6
    assert {(row["model.mu"], row["state"]) for row in rows} == {("1.0", "failed"), ("0.0001", "complete")}


def test_several_objectives_give_a_pareto_front(project):
    objectives = "tune.objectives=[fhr_mae,f1]"
    project.fpcg("tune", "detector=peaks", "model=none", "data.snr_db=10", "tune.trials=6", objectives)
    rows = [row for row in table(project, "peaks") if row["state"] == "complete"]
    points = [(float(row["val/fhr_mae"]), -float(row["val/f1"])) for row in rows]
    for row, (error, loss) in zip(rows, points, strict=True):
        is_beaten = any(e <= error and f <= loss and (e, f) != (error, loss) for e, f in points)
        assert (row["optimal"] == "True") != is_beaten
