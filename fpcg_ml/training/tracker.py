"""One tracked run. Results go to disk first, so a store that goes down cannot lose them."""

import getpass
import json
import math
import re
import shutil
import subprocess
import time
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mlflow.entities import Dataset, DatasetInput, Param, RunTag

import fpcg_ml
from fpcg_ml.atomic import atomic_path, write_text
from fpcg_ml.errors import FpcgError
from fpcg_ml.training.cache import local_folder, source_digest
from fpcg_ml.training.processes import process_token, say, termination_as_interrupt
from fpcg_ml.training.store import UNSENT, Store, StoreError

# Within MLflow's limits: keys of 250 characters, values of 6,000, and 100 parameters and tags a request.
_KEY_LENGTH = 250
_VALUE_LENGTH = 500
_PER_BATCH = 100
_RETRY_AFTER_S = 60.0


class Tracker:
    """Logs to one run. Files under `artifacts` are sent when the run ends."""

    def __init__(self, store: Store, run_id: str, is_reopened: bool = False) -> None:
        self.store = store
        self.is_reopened = is_reopened
        self.run_id = run_id
        self.folder = local_folder() / "work" / run_id
        self.artifacts = self.folder / "artifacts"
        self._metrics: list[tuple[str, float, int, int]] = []
        self._tags: dict[str, str] = {}
        self._quiet_until_s = 0.0

    def log_params(self, params: Mapping[str, Any]) -> None:
        entries = [Param(_key(key), _value(value)) for key, value in params.items()]
        for start in range(0, len(entries), _PER_BATCH):
            self.store.call(self.store.client.log_batch, self.run_id, params=entries[start:][:_PER_BATCH])

    def log_dataset(self, name: str, fingerprint: str) -> None:
        """Fill the UI's Dataset column and filter. The tags say the same, so a refusal loses nothing."""
        dataset = DatasetInput(Dataset(name[:_KEY_LENGTH], fingerprint, "fpcg", "{}"))
        for _ in range(2):  # of two jobs that add a new data set at once, one is refused
            with suppress(StoreError):
                return self.store.call(self.store.client.log_inputs, self.run_id, [dataset])

    def set_tags(self, tags: Mapping[str, Any]) -> None:
        """Tags wait for `sync` or the end of the run, as metrics do."""
        self._tags |= {_key(key): _value(value) for key, value in tags.items()}

    def log_metrics(self, metrics: Mapping[str, float], step: int = 0, prefix: str = "") -> None:
        """Values that are not finite are left out."""
        now_ms = round(1000 * time.time())
        finite = {key: float(value) for key, value in metrics.items() if math.isfinite(value)}
        self._metrics += [(_key(prefix + key), value, now_ms, step) for key, value in finite.items()]

    def log_file(self, name: str, content: Any) -> None:
        """Keep text, or a matplotlib figure, as the artifact `name`."""
        if isinstance(content, str):
            write_text(self.artifacts / name, content)
        else:
            with atomic_path(self.artifacts / name) as path:
                content.savefig(path, dpi=110)

    def sync(self, subfolder: str | None = None) -> bool:
        """Send what is waiting, and one folder of artifacts. A store that is down does not stop the work."""
        if time.monotonic() < self._quiet_until_s:
            return False
        try:
            self._send()
            if subfolder:
                folder = str(self.artifacts / subfolder)
                self.store.call(self.store.client.log_artifacts, self.run_id, folder, subfolder)
        except StoreError as error:
            self._quiet_until_s = time.monotonic() + _RETRY_AFTER_S
            say(f"{error} The run goes on, and keeps its results on disk.")
            return False
        return True

    def close(self, status: str) -> None:
        try:
            self._send(self.artifacts)
            self.store.call(self.store.client.set_terminated, self.run_id, status)
        except StoreError as error:
            unsent = {"store": self.store.shown_uri, "status": status, "metrics": self._metrics}
            write_text(self.folder / UNSENT, json.dumps(unsent | {"tags": self._tags}))
            raise StoreError(
                f"{error} The results of this run, with any model, are safe in {self.artifacts}. "
                "The next command here that reaches the store sends them."
            ) from error
        shutil.rmtree(self.folder, ignore_errors=True)

    def _send(self, artifacts: Path | None = None) -> None:
        self.store.deliver(self.run_id, self._metrics, artifacts)
        self._metrics = []
        tags = [RunTag(key, value) for key, value in self._tags.items()]
        for start in range(0, len(tags), _PER_BATCH):
            self.store.call(self.store.client.log_batch, self.run_id, tags=tags[start:][:_PER_BATCH])
        self._tags = {}


@contextmanager
def tracked_run(
    store: Store, experiment: str, name: str, tags: Mapping[str, Any], reopen: str | None = None
) -> Iterator[Tracker]:
    """A run that ends FINISHED, FAILED or KILLED. `reopen` is the id of an earlier attempt to carry on."""
    tags = {_key(str(key)): _value(value) for key, value in tags.items() if value is not None}
    tags |= _provenance() | {"fpcg.process": process_token()}
    with termination_as_interrupt():
        if reopen:
            run_id = reopen
            store.call(store.client.log_batch, run_id, tags=[RunTag(*tag) for tag in tags.items()])
            store.call(store.client.update_run, run_id, "RUNNING")
            with suppress(StoreError):  # most attempts left no such tag
                store.call(store.client.delete_tag, run_id, "error")
        else:
            experiment_id = store.experiment_id(experiment)
            run_id = store.call(
                store.client.create_run, experiment_id, None, tags, name[:_KEY_LENGTH]
            ).info.run_id
        tracker = Tracker(store, run_id, bool(reopen))
        try:
            yield tracker
        except BaseException as error:
            has_failed = not isinstance(error, KeyboardInterrupt)
            if has_failed:
                tracker.set_tags({"error": describe(error)})
                with suppress(OSError):  # a full disk may be the very cause
                    tracker.log_file("error.txt", traceback.format_exc())
            with suppress(StoreError):  # the first error is the one to report
                tracker.close("FAILED" if has_failed else "KILLED")
            raise
        tracker.close("FINISHED")


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, FpcgError) else f"{type(error).__name__}: {error}"


def _key(key: str) -> str:
    parts = (re.sub(r"[^\w.\- ]", "_", part) for part in key.split("/"))
    return "/".join(part for part in parts if part.strip("."))[:_KEY_LENGTH]


def _value(value: Any) -> str:
    text = str(value)
    return text if len(text) <= _VALUE_LENGTH else text[: _VALUE_LENGTH - 3] + "..."


@cache
def _provenance() -> dict[str, str]:
    tags = {"mlflow.source.name": "fpcg", "fpcg.version": fpcg_ml.__version__, "fpcg.code": source_digest()}
    with suppress(OSError, KeyError):
        tags["mlflow.user"] = getpass.getuser()
    checkout = Path(fpcg_ml.__file__).parents[1]
    if (checkout / ".git").exists():
        with suppress(OSError, subprocess.SubprocessError):
            command = ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch", "-uno"]
            lines = subprocess.run(command, cwd=checkout, capture_output=True, text=True, check=True).stdout
            tags["mlflow.source.git.commit"] = lines.split()[2]
            tags["fpcg.uncommitted_changes"] = str(
                any(not line.startswith("#") for line in lines.splitlines())
            )
    return tags
