"""What `resume` and `init_from` take from an earlier run."""

import json

import fpcg_ml
from fpcg_ml.cli.main import main
from tests.training.test_tasks import DETECTOR, EASY, QUICK

SHORT = (*DETECTOR, "data.records=6", "data.duration_s=4")


def test_each_fold_resumes_its_own_training(project, without_onnx):
    folds = ("run", *SHORT, "protocol=kfold", "protocol.folds=2")
    project.fpcg(*folds, "trainer.max_epochs=1", "tracking.name=first")
    project.fpcg(*folds, "trainer.max_epochs=2", "resume=latest", "tracking.name=second")
    project.fpcg(*folds, "trainer.max_epochs=2", "resume=first", "tracking.name=third")
    for fold in "01":
        first, *later = project.runs(f"params.`protocol.fold` = '{fold}'")
        assert [run.data.tags["resumed_from"] for run in later] == [first.info.run_id] * 2
    assert "fold and seed" in project.fpcg(*folds, "trainer.max_epochs=2", "resume=first", "seed=1", code=1)


def test_each_point_of_a_grid_resumes_its_own_training(project, without_onnx):
    grid = ("run", "-m", *SHORT, "fit.clip_norm=0.01,5")
    assert main([*grid, *QUICK, "trainer.max_epochs=1", "tracking.name=first"]) == 0
    assert main([*grid, *QUICK, "trainer.max_epochs=2", "resume=first"]) == 0
    for value in ("0.01", "5"):
        first, later = project.runs(f"params.`fit.clip_norm` = '{value}'")
        assert later.data.tags["resumed_from"] == first.info.run_id


def test_a_resume_keeps_the_weights_of_its_loss(project, without_onnx):
    project.fpcg("run", *SHORT, "trainer.max_epochs=1", "loss=bce", "loss.pos_weight=5")
    again = ("run", *SHORT, "trainer.max_epochs=2", "resume=latest", "loss=bce")
    assert "loss.pos_weight=5.0" in project.fpcg(*again, "loss.pos_weight=50", code=1)


def test_stages_and_front_end_pass_down_several_runs(project, without_onnx):
    data = ["data.records=6", "data.sensor=piezo", *QUICK, "trainer.max_epochs=1"]
    run = first = fpcg_ml.run([*DETECTOR, "model=bandpass", "sensor=acoustic", *data])
    for seed in (1, 2):
        run = fpcg_ml.run([*data, f"data.seed={seed}", f"init_from={run.run_id}"])
    assert run.pipeline.extractors == first.pipeline.extractors
    assert run.pipeline.front_end == first.pipeline.front_end


def test_a_resume_names_its_run_and_never_tests_on_its_women(project, without_onnx):
    project.fpcg("run", *SHORT, "trainer.max_epochs=1", "tracking.name=first")
    again = ("run", "data.records=6", "data.duration_s=4", "trainer.max_epochs=2", "resume=first")
    assert "women who are tested here" in project.fpcg(*again, "protocol.split_seed=3", code=1)
    project.fpcg(*again, "seed=5", "protocol.test_fraction=0.2")
    assert "Resuming first" in project.stderr
    assert "it had seed=0" in project.stderr
    first, _, resumed = project.runs()
    before, after = (
        json.loads(project.artifact(r, "trained/women.json").read_text()) for r in (first, resumed)
    )
    assert set(before) < set(after)


def test_init_from_scores_as_the_run_did(project, without_onnx):
    own = ("sensor.band_hz=[30,120]", "fit.lookahead_s=0.5", "fit.stiffness=0", "trainer.max_steps=30")
    first = fpcg_ml.run([*DETECTOR, *EASY, *QUICK, *own])
    start = [*EASY, *QUICK, f"init_from={first.run_id}", "trainer.max_epochs=0"]
    again = fpcg_ml.run(start)
    assert again.pipeline.lookahead_s == first.pipeline.lookahead_s
    assert (again.pipeline.detector.stiffness, again.metrics["test/f1"]) == (0, first.metrics["test/f1"])
    everyone = fpcg_ml.run([*start, "protocol=test_only"]).pipeline
    assert everyone.detector.threshold == first.pipeline.detector.threshold != 0.5
    assert everyone.front_end == first.pipeline.front_end


def test_init_from_leaves_another_sensor_its_front_end(project):
    first = fpcg_ml.run(
        ["model=nlms", "sensor.band_hz=[30,120]", "data.records=4", "trainer.max_epochs=1", *QUICK]
    )
    other = [
        f"init_from={first.run_id}",
        "data.sensor=interferometer",
        "data.records=4",
        "trainer.max_epochs=0",
    ]
    assert fpcg_ml.run([*other, *QUICK]).pipeline.front_end.band_hz == (0.75, 400.0)
