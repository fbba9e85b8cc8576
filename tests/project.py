"""The `project` fixture: a working folder with a run store."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from fpcg_ml.cli.main import main

ROOT = Path(__file__).parents[1]
SMALL = (
    "data.records=4",
    "data.duration_s=8",
    "fit.window_s=8",
    "fit.truncation_s=2",
    "tracking.plots=false",
)


class Project:
    """A working folder with a run store. Commands get small data, and run in this process if they can."""

    def __init__(self, capture):
        self._capture = capture

    def fpcg(self, *arguments, code=0, small=True):
        """What the command printed, or its stderr if it is to fail."""
        self._capture.readouterr()
        actual = main(self._with_small_data(*arguments) if small else [*arguments, "tracking.plots=false"])
        printed, self.stderr = self._capture.readouterr()
        assert actual == code, self.stderr
        return self.stderr if code else printed

    def fpcg_in_new_process(self, *arguments):
        command = [sys.executable, "-m", "fpcg_ml", *self._with_small_data(*arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)

    @staticmethod
    def _with_small_data(command, *arguments):
        return [command, *(SMALL if command in ("run", "tune") else ()), *map(str, arguments)]

    @property
    def store(self):
        from fpcg_ml.tracking.store import open_store

        return open_store()

    def runs(self, *conditions):
        """Oldest first."""
        return list(self.store.runs(*conditions))[::-1]

    def artifact(self, run, name):
        return self.store.download(run.info.run_id, name, "downloads")


@pytest.fixture
def without_onnx(monkeypatch):
    """The exporter takes seconds, so tests of other things score the torch module."""
    from fpcg_ml.training import export

    def refuse(*_):
        raise export.NotExportableError("Not in this test.")

    monkeypatch.setattr(export, "to_onnx", refuse)


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    """Building MLflow's schema takes seconds, so the tests copy one."""
    from fpcg_ml.tracking.store import Store, sqlite_uri

    path = tmp_path_factory.mktemp("empty") / "mlflow.db"
    Store(sqlite_uri(path))
    return path


@pytest.fixture
def project(tmp_path, monkeypatch, capsys, empty_database):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("MLFLOW_TRACKING_URI", "FPCG_CACHE"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "mlruns").mkdir()
    shutil.copy(empty_database, tmp_path / "mlruns")
    # A shell starts its background jobs with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield Project(capsys)
    signal.signal(signal.SIGINT, inherited)
