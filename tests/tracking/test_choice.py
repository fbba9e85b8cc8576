from types import SimpleNamespace

import pytest

from fpcg_ml.tracking.choice import best_run
from tests.tracking.test_store import exported_name


def run(name, tags=(), **metrics):
    metrics = {f"val/{key}": value for key, value in metrics.items()}
    data = SimpleNamespace(metrics=metrics, tags=dict(tags), params={})
    return SimpleNamespace(info=SimpleNamespace(run_name=name), data=data)


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        ({"f1": 99.5, "sdr": 10}, {"f1": 99.9, "sdr": 8}),
        ({"f1": 99.9, "sdr": 8}, {"f1": 99.1, "sdr": 8.1}),
        ({"f1": 95, "sdr": 5}, {"f1": 85, "sdr": 20}),
        ({"f1": 97, "false_rate": 0.5}, {"f1": 99, "false_rate": 30}),
        ({"f1": 97, "false_rate": 3}, {"f1": 0, "false_rate": 0}),
        ({"f1": 99, "sdr": -3}, {"f1": 98.9}),
        ({"fhr_mae": 4, "coverage": 80}, {"fhr_mae": 1, "coverage": 5}),
        ({"fhr_mae": 4, "coverage": 80}, {"fhr_mae": 4, "coverage": 85, "false_rate": 70}),
        ({"sdr": 3}, {"sdr": 2}),
    ],
)
def test_the_best_run_in_either_order(better, worse):
    runs = [run("better", **better), run("worse", **worse)]
    assert best_run(runs) is best_run(runs[::-1]) is runs[0]


def test_an_offline_score_does_not_compete_with_a_streaming_one():
    runs = [run("newest", f1=90), run("offline", {"mode": "offline"}, f1=99)]
    assert best_run(runs) is runs[0]


def test_a_users_metric_chooses_in_its_own_direction():
    runs = [run(name, {"fpcg.metric.jitter": "lower"}, jitter=value) for name, value in (("a", 5), ("b", 2))]
    assert best_run(runs, "jitter") is runs[1]


def test_export_passes_over_dev_runs_and_says_why_a_model_cannot_leave(project, make_run):
    make_run("real", f1=80)
    make_run("real", {"fpcg.dev_run": "true"}, f1=99)
    for reference in ("latest", "best", "real"):
        assert project.store.resolve_run(reference).data.metrics["val/f1"] == 80

    make_run("exotic", {"fpcg.not_exportable": "ONNX has no such operator"}, f1=95)
    for reference in ("latest", "exotic"):
        assert "no such operator" in project.fpcg("export", reference, code=1)
    assert exported_name(project, "best") == "real"
    assert "no such operator" in project.stderr
