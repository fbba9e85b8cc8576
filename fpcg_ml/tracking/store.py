"""The MLflow store: opening it safely, and finding runs in it."""

import json
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import mlflow
from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag, ViewType

from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.cache import local_folder
from fpcg_ml.tracking.choice import best_run, has_model, is_dev_run
from fpcg_ml.tracking.database import create_database, database_path, follow_a_move, sqlite_uri
from fpcg_ml.tracking.processes import has_ended, say

UNSENT = "unsent.json"
PARENT_TAG = "mlflow.parentRunId"
_BUSY_ATTEMPTS = 6
_METRICS_PER_BATCH = 1000
_NAMES_PER_BATCH = 100

T = TypeVar("T")


class StoreError(FpcgError):
    """The store cannot be reached, or refused a request."""


class ServerDownError(StoreError):
    """The same request may succeed later."""


def tracking_uri() -> str:
    """`MLFLOW_TRACKING_URI`, or else mlruns/mlflow.db."""
    return os.environ.get("MLFLOW_TRACKING_URI") or sqlite_uri(local_folder() / "mlflow.db")


def open_store(create: bool = True) -> "Store":
    """The store at `tracking_uri`. Closes the runs that dead processes left open."""
    store = Store(tracking_uri(), create)
    store.close_abandoned()
    return store


def without_password(uri: str) -> str:
    return re.sub(r"(?<=://)[^/]*@", "", uri)


class Store:
    """A tracking store whose failures are `StoreError`s. It pickles as its address.

    Registered models are those of `MLFLOW_REGISTRY_URI`, or else of the store itself.
    """

    def __init__(self, uri: str, create: bool = True) -> None:
        self.database = database_path(uri)
        if self.database:
            uri = sqlite_uri(self.database)
        elif uri.startswith("file:") or ("://" not in uri and not uri.startswith("databricks")):
            raise FpcgError(f"MLflow no longer keeps runs in a plain folder ({uri}). Use sqlite:///FILE.db.")
        self.uri = uri
        self.shown_uri = without_password(uri)
        self.registry_uri = os.environ.get("MLFLOW_REGISTRY_URI") or uri
        if self.database and not self.database.exists():
            if not create:
                raise FpcgError(
                    f"There is no run store at {self.database}. Make a run with 'fpcg run', change to the "
                    "folder that holds mlruns/, or set MLFLOW_TRACKING_URI."
                )
            create_database(self.database)
        elif self.database:
            follow_a_move(self.database)
        self.client = self.call(MlflowClient, uri, self.registry_uri)
        _point_mlflow_at(uri, self.registry_uri)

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
                    raise self._explain(error) from error
                time.sleep(0.1 * 2**attempt)

    def transfer(self, request: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        """Make a request that moves files. Each kind of artifact root fails with errors of its own."""
        try:
            return self.call(request, *arguments, **keywords)
        except StoreError:
            raise
        except ImportError as error:
            package = {"botocore": "boto3", "google": "google-cloud-storage", "azure": "azure-storage-blob"}
            module = (error.name or "").partition(".")[0]
            fix = f"pip install {package.get(module, module)}" if module else str(error)
            raise StoreError(f"The store's artifact root needs a missing package: {fix}.") from error
        except Exception as error:
            raise StoreError(
                f"The store's artifact root failed ({_first_line(str(error))}). Check its address, and your "
                "right to use it."
            ) from error

    def _explain(self, error: Exception) -> StoreError:
        text = str(error).replace(self.uri, self.shown_uri)
        if re.search("Max retries exceeded|Connection (refused|aborted)|timeout exception", text):
            return ServerDownError(
                f"The MLflow server at {self.shown_uri} does not answer. Start it, or unset "
                "MLFLOW_TRACKING_URI to track in ./mlruns."
            )
        return StoreError(f"The run store {self.shown_uri} failed: {_first_line(text)}")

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
        experiments = self._pages(self.client.search_experiments, max_results=1000)
        if ids := [found.experiment_id for found in experiments if experiment in (None, found.name)]:
            query = " and ".join(conditions)
            yield from self._pages(self.client.search_runs, ids, query, ViewType.ACTIVE_ONLY, 500)

    def _pages(self, search: Callable[..., Any], *arguments: Any, **keywords: Any) -> Iterator[Any]:
        token = None
        while True:
            page = self.call(search, *arguments, page_token=token, **keywords)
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
            found = sorted((run for run in runs if run.info.run_name == reference), key=is_dev_run)[:1]
            found = found or [
                run for run in runs if len(reference) > 3 and run.info.run_id.startswith(reference)
            ]
        if len(found) != 1:
            count = len(found) or "No"
            raise FpcgError(f"{count} runs in {self.shown_uri} match {reference!r}. See 'fpcg ui' for ids.")
        return found[0]

    def resolve_run(self, reference: str, to_export: bool = False) -> Run:
        """A run by `find_run`, or the `latest`, `best` or `best:METRIC` finished one that has a model.

        With `to_export`, `best` passes over the runs whose model cannot be exported.
        """
        choice, _, metric = reference.partition(":")
        if choice not in ("latest", "best"):
            return self.find_run(reference)
        runs = filter(has_model, self.runs("attributes.status = 'FINISHED'"))
        if choice == "best":
            return best_run(list(runs), metric.removeprefix("val/"), to_export)
        if (latest := next(runs, None)) is None:
            raise FpcgError(f"No finished run in {self.shown_uri} has a model. Make one with 'fpcg run'.")
        return latest

    def download(self, run_id: str, artifact: str, folder: str | Path) -> Path:
        """Copy one artifact of a run into `folder`, also if it still waits here to be sent."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        work = local_folder() / "work" / run_id
        if (work / UNSENT).exists() and (kept := work / "artifacts" / artifact).is_file():
            return Path(shutil.copy(kept, folder))
        listed = self.transfer(self.client.list_artifacts, run_id, artifact.rpartition("/")[0] or None)
        if artifact not in [entry.path for entry in listed]:
            raise FpcgError(f"Run {run_id} has no {artifact}. See its artifacts in 'fpcg ui'.")
        return Path(self.transfer(self.client.download_artifacts, run_id, artifact, str(folder)))

    def send_metrics(self, run_id: str, metrics: Sequence[Sequence[Any]]) -> None:
        """Send rows of (key, value, time in ms, step)."""
        for batch in _batches([Metric(*row) for row in metrics], _METRICS_PER_BATCH):
            self.call(self.client.log_batch, run_id, batch)

    def send_tags(self, run_id: str, tags: Mapping[str, str]) -> None:
        for batch in _batches([RunTag(*tag) for tag in tags.items()], _NAMES_PER_BATCH):
            self.call(self.client.log_batch, run_id, tags=batch)

    def send_params(self, run_id: str, params: Mapping[str, str]) -> None:
        for batch in _batches([Param(*param) for param in params.items()], _NAMES_PER_BATCH):
            self.call(self.client.log_batch, run_id, params=batch)

    def send_files(self, run_id: str, folder: Path, subfolder: str | None = None) -> None:
        if folder.is_dir():
            self.transfer(self.client.log_artifacts, run_id, str(folder), subfolder)

    def forget_error(self, run_id: str) -> None:
        with suppress(StoreError):  # most runs have no such tag
            self.call(self.client.delete_tag, run_id, "error")

    def close_abandoned(self) -> None:
        """Send what a lost connection held back, and mark KILLED the runs whose process is gone."""
        for unsent in local_folder().glob(f"work/*/{UNSENT}"):
            try:
                self._send_late(unsent)
            except (OSError, ValueError, KeyError, TypeError) as error:
                if unsent.exists():  # or else another process has just sent it
                    cause = error if isinstance(error, StoreError) else f"Its {UNSENT} is damaged."
                    say(
                        f"Warning: run {unsent.parent.name} is still not sent. {cause} Its results stay in "
                        f"{unsent.parent}; delete that folder to give them up."
                    )
        for run in list(self.runs("attributes.status = 'RUNNING'")):
            owner, run_id = run.data.tags.get("fpcg.process"), run.info.run_id
            # Look again: it may have finished, and its process ended, since the search.
            if owner and has_ended(owner) and self.call(self.client.get_run, run_id).info.status == "RUNNING":
                self.call(self.client.set_terminated, run_id, "KILLED")

    def _send_late(self, path: Path) -> None:
        unsent, run_id = json.loads(path.read_text(encoding="utf-8")), path.parent.name
        if unsent["store"] != self.shown_uri or not any(self.runs(f"attributes.run_id = '{run_id}'")):
            return
        self.send_params(run_id, unsent.get("params", {}))
        self.send_metrics(run_id, unsent["metrics"])
        self.send_files(run_id, path.parent / "artifacts")
        self.forget_error(run_id)
        self.send_tags(run_id, unsent["tags"])
        self.call(self.client.set_terminated, run_id, unsent["status"])
        shutil.rmtree(path.parent, ignore_errors=True)
        say(f"Sent the results of run {run_id}, which the store could not take before.")


def _batches(entries: list[T], size: int) -> list[list[T]]:
    return [entries[start : start + size] for start in range(0, len(entries), size)]


def _first_line(text: str) -> str:
    return text.strip().partition("\n")[0][:300]


def _point_mlflow_at(uri: str, registry_uri: str) -> None:
    """Aim MLflow's global functions, but undo their export: it would pin later calls to this folder."""
    before = {name: os.environ.get(name) for name in ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI")}
    mlflow.set_tracking_uri(uri)
    mlflow.set_registry_uri(registry_uri)
    for name, value in before.items():
        os.environ.pop(name, None)
        if value is not None:
            os.environ[name] = value
