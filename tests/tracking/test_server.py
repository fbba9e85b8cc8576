"""Sweeps in other processes against a real MLflow server on loopback, which also serves the artifacts."""

import os
import shutil
import socket
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import joblib
import psutil
import pytest
from joblib.externals.loky import get_reusable_executor

from fpcg_ml.runs import runner
from fpcg_ml.runtime.bundle import load_bundle
from fpcg_ml.tracking.tracker import tracked_run
from fpcg_ml.tracking.ui import _SERVER_SETTINGS
from tests.runs.faults import FAULTY
from tests.tracking.test_store import crown, exported_name


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.uri = f"http://127.0.0.1:{self.port}"

    def start(self):
        command = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", "--port", str(self.port)]
        command += ["--workers", "1", "--backend-store-uri", "sqlite:///mlflow.db"]
        command += ["--allowed-hosts", f"127.0.0.1:{self.port}", "--artifacts-destination", "artifacts"]
        with (self.folder / "log").open("a") as log:
            settings = os.environ | _SERVER_SETTINGS
            self.process = psutil.Popen(command, cwd=self.folder, env=settings, stdout=log, stderr=log)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for _ in range(1500):
            with suppress(OSError), direct.open(f"{self.uri}/health"):
                return
            time.sleep(0.2)
        raise TimeoutError("The MLflow server did not start")

    def stop(self):
        """MLflow does not pass a signal on to the web server that it starts."""
        with suppress(psutil.NoSuchProcess):
            family = [*self.process.children(recursive=True), self.process]
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.terminate()
            for process in psutil.wait_procs(family, timeout=5)[1]:
                process.kill()


@pytest.fixture(scope="module")
def running_server(tmp_path_factory, empty_database):
    server = Server(tmp_path_factory.mktemp("server"))
    shutil.copy(empty_database, server.folder)
    server.start()
    yield server
    server.stop()


@pytest.fixture
def server(running_server, project, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", running_server.uri)
    return running_server


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_parallel_sweep_tracks_on_the_server(project, server, monkeypatch, launcher):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    grid = ("-m", FAULTY, "model.gain=1,2", f"tracking.name={launcher}")
    printed = project.fpcg("run", *grid, f"hydra/launcher={launcher}")
    get_reusable_executor().shutdown()
    parent, *children = project.runs(f"tags.sweep = '{launcher}'")
    assert [run.info.status for run in (parent, *children)] == ["FINISHED"] * 3
    assert "gain=2" in printed
    assert children[0].info.artifact_uri.startswith("mlflow-artifacts:")
    assert project.artifact(children[0], "test/records.csv").stat().st_size
    assert not Path("mlruns/artifacts").exists()
    threads = {path.name: path.read_text() for path in Path().glob("worker-*")}
    assert f"worker-{os.getpid()}" not in threads
    assert set(threads.values()) == {"1"}


def test_the_ui_of_a_server_gets_a_shared_view(project, server):
    with tracked_run(project.store, "viewed", "a run", {}):
        pass
    assert "viewStateShareKey=fpcg" in project.fpcg("ui")
    assert (
        "test/f1" in project.store.client.get_experiment_by_name("viewed").tags["mlflow.sharedViewState.fpcg"]
    )


def test_a_model_is_exported_from_a_registry_that_is_a_server(project, server, make_run, monkeypatch):
    crown(shared := project.store, make_run("on the server", store=shared))
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    crown(local := project.store, make_run("local", store=local))
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", server.uri)
    assert exported_name(project, "models:/fetal@champion") == "on the server"


def test_a_server_that_is_down_is_named(project, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{free_port()}")
    message = project.fpcg("run", "model=none", code=1)
    assert "does not answer" in message
    assert "secret" not in message


def test_a_model_outlives_the_server_and_is_sent_when_it_is_back(project, server, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    fit = runner.fit_pipeline
    monkeypatch.setattr(runner, "fit_pipeline", lambda *arguments: server.stop() or fit(*arguments))
    assert "are safe in" in project.fpcg(
        "run", "model=nlms", "trainer.max_epochs=1", "tracking.name=late", code=1
    )
    (kept,) = Path("mlruns/work").glob("*/artifacts/model.fpcg")
    load_bundle(kept)

    server.start()
    (run,) = project.runs("attributes.run_name = 'late'")
    assert run.info.status == "FINISHED"
    assert {"test/sdr", "val/loss"} <= run.data.metrics.keys()
    project.fpcg("export", "late", "--out", "late.fpcg")
