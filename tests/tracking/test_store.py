"""Registries, artifact roots and large stores. No test here opens a socket."""

import shutil
import sqlite3
import sys
from pathlib import Path

import mlflow
import numpy as np
import pytest
from mlflow import MlflowClient

from fpcg_ml.errors import FpcgError
from fpcg_ml.runtime.bundle import load_bundle
from fpcg_ml.tracking.store import Store, sqlite_uri
from fpcg_ml.tracking.tracker import tracked_run


def crown(store, model_uri):
    client = MlflowClient(store.uri, store.uri)
    client.create_registered_model("fetal")
    version = client.create_model_version("fetal", model_uri, model_id=model_uri.removeprefix("models:/"))
    client.set_registered_model_alias("fetal", "champion", version.version)


def exported_name(project, reference):
    project.fpcg("export", reference)
    return load_bundle("model.fpcg").manifest["source"]["run_name"]


def test_export_reads_the_registry_that_is_named(project, make_run, monkeypatch, empty_database):
    crown(local := project.store, make_run("local", store=local))
    Path("lab").mkdir()
    lab = Store(sqlite_uri(Path(shutil.copy(empty_database, "lab"))))
    crown(lab, make_run("of the lab", store=lab))
    assert exported_name(project, "models:/fetal@champion") == "local"

    monkeypatch.setenv("MLFLOW_REGISTRY_URI", lab.uri)
    assert exported_name(project, "models:/fetal@champion") == "of the lab"
    assert exported_name(project, "latest") == "local"
    assert "lab/mlflow.db" in project.fpcg("export", "models:/fetal@nobody", code=1)
    shutil.rmtree("mlruns")
    assert exported_name(project, "models:/fetal@champion") == "of the lab"

    monkeypatch.setenv("MLFLOW_REGISTRY_URI", "sqlite:///typo.db")
    assert "typo.db" in project.fpcg("export", "models:/fetal@champion", code=1)
    assert not Path("typo.db").exists()


def test_a_logged_model_predicts_and_holds_nothing_of_the_users_project(make_run, shipped):
    for name in ("pyproject.toml", "uv.lock"):
        Path(name).write_text("# private")
    *_, probe = shipped
    for name in ("first", "second"):
        folder = Path(mlflow.artifacts.download_artifacts(make_run(name), dst_path=name))
        assert not [*folder.rglob("*.toml"), *folder.rglob("*.pkl")]
        assert "fpcg-ml==" in (folder / "requirements.txt").read_text()
        assert load_bundle(folder / "data/model.fpcg").manifest["source"]["run_name"] == name
        served = mlflow.pyfunc.load_model(str(folder))
        assert served.metadata.metadata["channels"] == ["belly"]
        np.testing.assert_array_equal(served.predict(probe["raw"].T.astype(float))["fetal"], probe["fetal"])


def score_into(store, root):
    store.client.create_experiment("far", root)
    with (
        pytest.raises(FpcgError, match="are safe in") as caught,
        tracked_run(store, "far", "stuck", {}) as run,
    ):
        run.log_metrics({"f1": 90.0})
        run.log_file("checkpoints/a.txt", "epoch")
        assert not run.sync("checkpoints")
        run.log_file("scores.json", "[]")
    return run, str(caught.value)


@pytest.mark.parametrize(("root", "cause"), [("s3://bucket/runs", "pip install boto3"), ("a file", "a file")])
def test_a_root_that_takes_no_files_ends_the_run_and_keeps_its_results(project, monkeypatch, root, cause):
    for module in ("boto3", "botocore"):
        monkeypatch.setitem(sys.modules, module, None)
    Path("a file").touch()
    run, message = score_into(project.store, root if "://" in root else Path(root).absolute().as_uri())
    assert cause in message.replace("%20", " ")
    (stored,) = project.runs()
    assert (stored.info.status, stored.data.metrics) == ("FAILED", {"f1": 90.0})
    assert project.store.download(run.run_id, "scores.json", "copy").read_text() == "[]"


def test_an_undelivered_run_blocks_nothing_and_is_sent_when_it_can_be(project, make_run):
    Path("share").touch()
    run, _ = score_into(project.store, Path("share").absolute().as_uri())
    make_run("next")
    assert exported_name(project, "latest") == "next"
    assert run.run_id in project.stderr
    assert str(run.folder) in project.stderr

    Path("share").unlink()
    stored = project.store.find_run("stuck")
    assert (stored.info.status, stored.data.tags.get("error")) == ("FINISHED", None)
    assert Path(f"share/{run.run_id}/artifacts/scores.json").exists()
    assert not run.folder.exists()


@pytest.mark.parametrize("text", ['{"store": ', "[]", "{}"])
def test_a_damaged_note_of_unsent_results_is_named_and_blocks_nothing(project, capsys, text):
    Path("mlruns/work/abc").mkdir(parents=True)
    Path("mlruns/work/abc/unsent.json").write_text(text)
    assert project.runs() == []
    assert "unsent.json" in capsys.readouterr().err


def test_runs_are_found_behind_a_thousand_newer_experiments(project):
    with tracked_run(project.store, "old", "mine", {}):
        pass
    with sqlite3.connect("mlruns/mlflow.db") as database:
        database.executemany(
            "INSERT INTO experiments (name, artifact_location, lifecycle_stage, creation_time, "
            "last_update_time) VALUES (?, 'elsewhere', 'active', 9e12, 9e12)",
            [(f"newer {n}",) for n in range(1100)],
        )
    assert [run.info.run_name for run in project.runs()] == ["mine"]
    assert len(list(project.store.runs(experiment="old"))) == 1
    assert not list(project.store.runs(experiment="absent"))
