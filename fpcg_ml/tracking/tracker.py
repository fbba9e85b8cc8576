"""One tracked run. Results go to disk first, so a store that goes down cannot lose them."""

import json
import math
import re
import shutil
import time
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from mlflow.entities import Dataset, DatasetInput

from fpcg_ml.atomic import atomic_path, write_text
from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.cache import local_folder
from fpcg_ml.tracking.processes import process_token, say, termination_as_interrupt
from fpcg_ml.tracking.provenance import provenance_tags
from fpcg_ml.tracking.store import UNSENT, ServerDownError, Store, StoreError

# Within MLflow's limits: keys of 250 characters and values of 6,000.
_KEY_LENGTH = 250
_VALUE_LENGTH = 500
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
        self._params: dict[str, str] = {}
        self._tags: dict[str, str] = {}
        self._quiet_until_s = 0.0

    def log_params(self, params: Mapping[str, Any]) -> None:
        """They are sent at once, or wait as metrics do if the server is down."""
        entries = {_key(key): _value(value) for key, value in params.items()}
        try:
            self.store.send_params(self.run_id, entries)
        except ServerDownError:
            self._params |= entries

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
        """Keep text, bytes or a matplotlib figure as the artifact `name`."""
        with atomic_path(self.artifacts / name) as path:
            if isinstance(content, str | bytes):
                path.write_bytes(content.encode() if isinstance(content, str) else content)
            else:
                content.savefig(path, dpi=110)

    def sync(self, subfolder: str | None = None) -> bool:
        """Send what is waiting, and one folder of artifacts. A store that is down does not stop the work."""
        if time.monotonic() < self._quiet_until_s:
            return False
        try:
            self._send()
            if subfolder:
                self.store.send_files(self.run_id, self.artifacts / subfolder, subfolder)
        except StoreError as error:
            self._quiet_until_s = time.monotonic() + _RETRY_AFTER_S
            say(f"{error} The run goes on, and keeps its results on disk.")
            return False
        return True

    def close(self, status: str) -> None:
        """Send all and end the run. What the store does not take stays on disk, for a later command."""
        own_error = {key: value for key, value in self._tags.items() if key == "error"}
        try:
            self._send()
            self.store.send_files(self.run_id, self.artifacts)
            self.store.call(self.store.client.set_terminated, self.run_id, status)
        except StoreError as error:
            unsent = {"store": self.store.shown_uri, "status": status, "metrics": self._metrics}
            names = {"params": self._params, "tags": self._tags | own_error}
            write_text(self.folder / UNSENT, json.dumps(unsent | names))
            message = (
                f"{error} The results of this run, with any model, are safe in {self.artifacts}. "
                "The next command here sends them, once the store takes them."
            )
            with suppress(StoreError):  # it may be the files alone that the store cannot take
                self.store.send_tags(self.run_id, own_error or {"error": _value(message)})
                ending = "FAILED" if status == "FINISHED" else status
                self.store.call(self.store.client.set_terminated, self.run_id, ending)
            raise StoreError(message) from error
        shutil.rmtree(self.folder, ignore_errors=True)

    def _send(self) -> None:
        self.store.send_params(self.run_id, self._params)
        self._params = {}
        self.store.send_metrics(self.run_id, self._metrics)
        self._metrics = []
        self.store.send_tags(self.run_id, self._tags)
        self._tags = {}


@contextmanager
def tracked_run(
    store: Store, experiment: str, name: str, tags: Mapping[str, Any], reopen: str | None = None
) -> Iterator[Tracker]:
    """A run that ends FINISHED, FAILED or KILLED. `reopen` is the id of an earlier attempt to carry on."""
    tags = {_key(str(key)): _value(value) for key, value in tags.items() if value is not None}
    tags |= provenance_tags() | {"fpcg.process": process_token()}
    with termination_as_interrupt():
        if reopen:
            run_id = reopen
            store.send_tags(run_id, tags)
            store.call(store.client.update_run, run_id, "RUNNING")
            store.forget_error(run_id)
            # Sent later, the earlier attempt's ending would close this one.
            (local_folder() / "work" / run_id / UNSENT).unlink(missing_ok=True)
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
