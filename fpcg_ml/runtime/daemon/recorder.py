"""A stream's log. A failing disk is reported, and never stops the monitoring."""

import logging
import secrets
import threading
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from fpcg_ml.formats.daemon_log import SUFFIX, LogWriter
from fpcg_ml.runtime.daemon.protocol import Hello

_log = logging.getLogger(__name__)


class Recorder:
    """`failure` says why the last write failed. Each write tries again, so recording can resume."""

    def __init__(self, folder: Path, hello: Hello, model: str) -> None:
        started = datetime.now(UTC)
        # The stream's name is a client's text: it goes inside the file, never into the path.
        self.path = folder / f"{started:%Y%m%dT%H%M%SZ}-{secrets.token_hex(4)}{SUFFIX}"
        about = {"stream": hello.stream, "started": started.isoformat(), "model": model}
        self.failure: str | None = None
        self._writer = LogWriter(self.path, hello.layout, hello.dtype, about)
        self._sync_failure: OSError | None = None
        self._closing = threading.Lock()

    def write_samples(self, first_sample: int, samples: np.ndarray) -> None:
        """The first write of each frame: it alone clears `failure`."""
        if self._attempt(lambda: self._writer.write_samples(first_sample, samples)):
            self.failure = None

    def write_events(self, events_json: str) -> None:
        self._attempt(lambda: self._writer.write_events(events_json))

    def sync(self, close: bool = False) -> None:
        """Blocks on the disk, so call it from another thread."""
        with self._closing:
            try:
                self._writer.sync()
            except OSError as error:
                self._sync_failure = error
                _log.error("Cannot flush %s: %s", self.path, error.strerror)
            if close:
                self._writer.close()

    def _attempt(self, write: Callable[[], None]) -> bool:
        # Some file systems tell of a full disk only when they flush.
        error, self._sync_failure = self._sync_failure, None
        try:
            write()
        except OSError as write_error:
            error = write_error
        if error:
            self.failure = error.strerror or str(error)
        return error is None
