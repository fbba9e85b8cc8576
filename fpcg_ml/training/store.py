"""The MLflow store: opening it safely, and finding runs in it."""

import json
import os
import re
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar

import mlflow
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Run, ViewType

from fpcg_ml.atomic import atomic_path
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import is_lower_better
from fpcg_ml.training.cache import local_folder
from fpcg_ml.training.processes import has_ended, say

UNSENT = "unsent.json"
PARENT_TAG = "mlflow.parentRunId"
_BUSY_ATTEMPTS = 6
_METRICS_PER_BATCH = 1000
_RANKINGS = (("f1", "sdr"), ("sdr",), ("fhr_mae",))
_LOCATION_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "storage_location"),
)

T = TypeVar("T")


class StoreError(FpcgError):
    """The store cannot be reached, or refused a request."""


def sqlite_uri(path: Path) -> str:
    return "sqlite:///" + path.as_posix().replace("%", "%25").replace("?", "%3F")


def open_store(create: bool = True) -> "Store":
    """`MLFLOW_TRACKING_URI`, or else mlruns/mlflow.db. Closes the runs that dead processes left open."""
    store = Store(os.environ.get("MLFLOW_TRACKING_URI") or sqlite_uri(local_folder() / "mlflow.db"), create)
    store.close_abandoned()
    return store


class Store:
    """A tracking store whose failures are `StoreError`s. It pickles as its address."""

    def __init__(self, uri: str, create: bool = True) -> None:
        self.database = None
        if uri.startswith("sqlite:///") and "?" not in uri:
            text = uri.removeprefix("sqlite:///").replace("%3F", "?").replace("%25", "%")
            self.database = Path(text).absolute()
            uri = sqlite_uri(self.database)
        elif uri.startswith("file:") or ("://" not in uri and not uri.startswith("databricks")):
            raise FpcgError(f"MLflow no longer keeps runs in a plain folder ({uri}). Use sqlite:///FILE.db.")
        self.uri = uri
        self.shown_uri = re.sub(r"(?<=://)[^/]*@", "", uri)
        if self.database and not self.database.exists():
            if not create:
                raise FpcgError(
                    f"There is no run store at {self.database}. Make a run with 'fpcg run', change to the "
                    "folder that holds mlruns/, or set MLFLOW_TRACKING_URI."
                )
            _create_database(self.database)
        elif self.database:
            _follow_a_move(self.database)
        self.client = self.call(MlflowClient, uri, uri)
        _point_mlflow_at(uri)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Store, (self.uri,)

    def call(self, request: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        """Make a request, again while another process has the database locked."""
        attempt = 0
        while True:
            try:
                return request(*arguments, **keywords)
            except Exception as error:
                if not type(error).__module__.startswith(("mlflow", "sqlalchemy", "requests", "alembic")):
                    raise
                attempt += 1
                if "database is locked" not in str(error) or attempt == _BUSY_ATTEMPTS:
                    raise StoreError(self._explain(error)) from error
                time.sleep(0.1 * 2**attempt)

    def _explain(self, error: Exception) -> str:
        text = str(error).replace(self.uri, self.shown_uri)
        if re.search("Max retries exceeded|Connection (refused|aborted)|timeout exception", text):
            return (
                f"The MLflow server at {self.shown_uri} does not answer. Start it, or unset "
                "MLFLOW_TRACKING_URI to track in ./mlruns."
            )
        return f"The run store {self.shown_uri} failed: {text.strip().partition(chr(10))[0][:300]}"

    def experiment_id(self, name: str) -> str:
        """The id of an MLflow experiment, which is made if it is new."""
        experiment = self.call(self.client.get_experiment_by_name, name)
        if experiment is None:
            artifacts = (self.database.parent / "artifacts").as_uri() if self.database else None
            # The tag opens the UI on its table of runs, not on its pages for language models.
            tags = {"mlflow.experimentKind": "custom_model_development"}
            try:
                return self.call(self.client.create_experiment, name, artifacts, tags)
            except StoreError:
                experiment = self.call(self.client.get_experiment_by_name, name)
                if experiment is None:  # so it was not another process that made it first
                    raise
        if experiment.lifecycle_stage != "active":
            raise FpcgError(f"The MLflow experiment {name!r} was deleted. Set another tracking.experiment.")
        return experiment.experiment_id

    def runs(self, *conditions: str, experiment: str | None = None) -> Iterator[Run]:
        """The runs that meet all conditions, in MLflow's filter syntax; newest first."""
        experiments = self.call(self.client.search_experiments)
        ids = [found.experiment_id for found in experiments if experiment in (None, found.name)]
        token = None
        while ids:
            query = " and ".join(conditions)
            page = self.call(self.client.search_runs, ids, query, ViewType.ACTIVE_ONLY, 500, None, token)
            yield from page
            if not (token := page.token):
                return

    def children(self, run_id: str) -> list[Run]:
        return list(self.runs(f"tags.`{PARENT_TAG}` = '{run_id}'"))

    def find_run(self, reference: str) -> Run:
        """The run with that id, the newest with that name, or the only one whose id starts so."""
        if re.fullmatch("[0-9a-f]{32}", reference):
            found = list(self.runs(f"attributes.run_id = '{reference}'"))
        else:
            runs = list(self.runs())
            found = [run for run in runs if run.info.run_name == reference][:1]
            found = found or [
                run for run in runs if len(reference) > 3 and run.info.run_id.startswith(reference)
            ]
        if len(found) != 1:
            count = len(found) or "No"
            raise FpcgError(f"{count} runs in {self.shown_uri} match {reference!r}. See 'fpcg ui' for ids.")
        return found[0]

    def resolve_run(self, reference: str) -> Run:
        """A run by `find_run`, or the `latest` or `best` finished one that left a bundle.

        `best` ranks by val/f1, then val/sdr, among the runs that share the newest validation data.
        `best:METRIC` ranks by val/METRIC. Test metrics never choose.
        """
        choice, _, metric = reference.partition(":")
        if choice not in ("latest", "best"):
            return self.find_run(reference)
        runs = self.runs("attributes.status = 'FINISHED'", "tags.`fpcg.bundle` = 'true'")
        if choice == "best":
            return _best(list(runs), [(metric.removeprefix("val/"),)] if metric else _RANKINGS)
        if (latest := next(runs, None)) is None:
            raise FpcgError(f"No finished run in {self.shown_uri} has a model. Make one with 'fpcg run'.")
        return latest

    def download(self, run_id: str, artifact: str, folder: str | Path) -> Path:
        """Copy one artifact of a run into `folder`."""
        listed = self.call(self.client.list_artifacts, run_id, artifact.rpartition("/")[0] or None)
        if artifact not in [entry.path for entry in listed]:
            raise FpcgError(f"Run {run_id} has no {artifact}. See its artifacts in 'fpcg ui'.")
        Path(folder).mkdir(parents=True, exist_ok=True)
        return Path(self.call(self.client.download_artifacts, run_id, artifact, str(folder)))

    def deliver(self, run_id: str, metrics: Sequence[Sequence[Any]], artifacts: Path | None = None) -> None:
        """Send rows of (key, value, time in ms, step), and a folder of artifacts."""
        for start in range(0, len(metrics), _METRICS_PER_BATCH):
            batch = [Metric(*row) for row in metrics[start : start + _METRICS_PER_BATCH]]
            self.call(self.client.log_batch, run_id, batch)
        if artifacts and artifacts.is_dir():
            self.call(self.client.log_artifacts, run_id, str(artifacts))

    def close_abandoned(self) -> None:
        """Send what a lost connection held back, and mark KILLED the runs whose process is gone."""
        for unsent in local_folder().glob(f"work/*/{UNSENT}"):
            with suppress(FileNotFoundError):  # another process is sending it
                self._send_late(unsent)
        for run in list(self.runs("attributes.status = 'RUNNING'")):
            owner, run_id = run.data.tags.get("fpcg.process"), run.info.run_id
            # Look again: it may have finished, and its process ended, since the search.
            if owner and has_ended(owner) and self.call(self.client.get_run, run_id).info.status == "RUNNING":
                self.call(self.client.set_terminated, run_id, "KILLED")

    def _send_late(self, path: Path) -> None:
        unsent, run_id = json.loads(path.read_text(encoding="utf-8")), path.parent.name
        if unsent["store"] != self.shown_uri or not any(self.runs(f"attributes.run_id = '{run_id}'")):
            return
        self.deliver(run_id, unsent["metrics"], path.parent / "artifacts")
        for key, value in unsent["tags"].items():
            self.call(self.client.set_tag, run_id, key, value)
        self.call(self.client.set_terminated, run_id, unsent["status"])
        shutil.rmtree(path.parent, ignore_errors=True)
        say(f"Sent the results of run {run_id}, which were kept while the store was down.")


def _point_mlflow_at(uri: str) -> None:
    """Aim MLflow's global functions, but undo their export: it would pin later calls to this folder."""
    before = {name: os.environ.get(name) for name in ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI")}
    mlflow.set_tracking_uri(uri)
    mlflow.set_registry_uri(uri)
    for name, value in before.items():
        os.environ.pop(name, None)
        if value is not None:
            os.environ[name] = value


def _create_database(path: Path) -> None:
    """Build it under another name, so that nobody meets, and no kill leaves, half of a schema."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(f".{path.name}.lock")):
        if not path.exists():
            from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

            say(f"Creating the run store {path}")
            with atomic_path(path) as temporary:
                SqlAlchemyStore(sqlite_uri(temporary), (path.parent / "artifacts").as_uri()).engine.dispose()


def _follow_a_move(database: Path) -> None:
    """MLflow stores absolute paths, and has no call to change them when mlruns/ is moved or copied."""
    folder = database.parent / "artifacts"
    # MLflow reports a damaged database in its own words, and a read-only one stays as it is.
    with suppress(sqlite3.Error), closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        for experiment_id, old in connection.execute(
            "SELECT experiment_id, artifact_location FROM experiments WHERE artifact_location != ?",
            [folder.as_uri()],
        ).fetchall():
            runs = connection.execute("SELECT run_uuid FROM runs WHERE experiment_id = ?", [experiment_id])
            if old.startswith("file:") and any((folder / run_id).is_dir() for (run_id,) in runs.fetchall()):
                for table, column in _LOCATION_COLUMNS:
                    statement = f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1)"
                    statement += f" WHERE instr({column} || '/', :old || '/') = 1"
                    connection.execute(statement, {"old": old, "new": folder.as_uri()})


def _best(runs: list[Run], rankings: Sequence[tuple[str, ...]]) -> Run:
    runs = [run for run in runs if any(f"val/{names[0]}" in run.data.metrics for names in rankings)]
    if not runs:
        wanted = " or ".join(f"val/{names[0]}" for names in rankings)
        raise FpcgError(f"No finished run has a model and {wanted}. Name a run by its id, or use 'latest'.")
    newest = runs[0].data
    names = next(names for names in rankings if f"val/{names[0]}" in newest.metrics)
    rivals = [run for run in runs if run.data.tags.get("fpcg.val_data") == newest.tags.get("fpcg.val_data")]

    def merit(run: Run, name: str) -> float:
        value = run.data.metrics.get(f"val/{name}")
        return float("-inf") if value is None else -value if is_lower_better(name) else value

    best = max(rivals, key=lambda run: [merit(run, name) for name in names])
    say(
        f"Best of {len(rivals)} on the newest validation data: {best.info.run_name} "
        f"(val/{names[0]} {best.data.metrics[f'val/{names[0]}']:.4g})"
    )
    return best
