"""All streams of a daemon, and the model that serves them."""

import asyncio
import logging
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon.access import same_secret
from fpcg_ml.runtime.daemon.lateness import Lateness, Stalls
from fpcg_ml.runtime.daemon.metrics import Metrics
from fpcg_ml.runtime.daemon.open_files import raise_open_files_limit
from fpcg_ml.runtime.daemon.protocol import Hello, ProtocolError
from fpcg_ml.runtime.daemon.recorder import Recorder
from fpcg_ml.runtime.daemon.session import Session
from fpcg_ml.runtime.daemon.settings import Settings
from fpcg_ml.runtime.daemon.workers.feed import Feed
from fpcg_ml.runtime.daemon.workers.messages import Model
from fpcg_ml.runtime.daemon.workers.pool import Pool
from fpcg_ml.runtime.live import DEFAULT_MODEL

_log = logging.getLogger(__name__)

_COMMONEST_LAYOUT = Layout(1000.0, ("thoracic", "abdominal"), (1,), (0,))
_SPARE_FILES = 48
"""For the daemon's own files, its viewers, and the clients that it has to refuse."""
_FILES_OF_A_WORKER = 3
_MANY_LATE = 8


class Hub:
    """Raises FpcgError if the folder for logs is unusable, and in `start` if the bundle is."""

    model: Model

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.metrics = Metrics()
        self.sessions: dict[str, Session] = {}
        self.is_closing = False
        self.reload_error: str | None = None
        if settings.record_dir:
            settings.record_dir.mkdir(parents=True, exist_ok=True)
            if not os.access(settings.record_dir, os.W_OK | os.X_OK):
                raise FpcgError(
                    f"Cannot write logs to {settings.record_dir}. Choose another folder for --record."
                )
        self.pool = Pool(settings.workers, self.metrics)
        self.metrics.workers.set_function(lambda: len(self.pool.links))
        self.metrics.load.set_function(lambda: self.pool.load)
        self.stalls = Stalls()
        self._open_files = raise_open_files_limit()
        self._loaded_stamp = self._seen_stamp = self._bundle_stamp()
        self._reloading = asyncio.Lock()
        self._switching = asyncio.Lock()

    async def start(self) -> None:
        self.model = await self._load()

    async def open(self, hello: Hello) -> Session:
        """A new stream, or with a resume key the old one. The caller connects it before its next await."""
        self._refuse_if_closing()
        if hello.resume_key is not None:
            return self._resumed(hello, hello.resume_key)
        self._refuse_if_no_room(hello.stream)
        model, feed = self.model, None
        try:
            cost = await self.pool.cost(model, hello.layout)
            # A stream that starts afresh takes the place of its old self, even in a full daemon.
            await self._end_if_left(hello.stream)
            feed = Feed(self.pool, model, hello.layout, cost)
            await feed.open()
            await self._end_if_left(hello.stream)
            # Other clients may have come in the meantime.
            self._refuse_if_closing()
            self._refuse_if_no_room(hello.stream)
        except FpcgError as error:
            if feed:
                await feed.close()
            if isinstance(error, ProtocolError):
                raise
            raise ProtocolError("bad_hello", str(error)) from error
        self._forget_ended(hello.stream)
        folder = self.settings.record_dir
        recorder = Recorder(folder, hello, model.label) if folder else None
        session = Session(hello, feed, recorder, Lateness(self.stalls), self.metrics)
        self.sessions[hello.stream] = session
        _log.info("Stream %r began%s.", hello.stream, f", recorded in {recorder.path}" if recorder else "")
        return session

    async def offer_model(self, session: Session) -> None:
        """Streams move to a new model one at a time, so that a reload does not delay them all at once."""
        if not self._switching.locked():
            async with self._switching:
                await session.switch(self.model)

    async def end(self, session: Session, reason: str) -> None:
        """Finish a stream, flush its log, and give its client the last events. Safe to repeat."""
        async with session.lock:
            with suppress(ProtocolError):
                await session.finish(reason)
            events = session.take_events()
            recorder, session.recorder = session.recorder, None
            connection, session.connection = session.connection, None
        if recorder:
            await asyncio.to_thread(recorder.sync, close=True)
        if events != "[]" or connection:
            _log.info(
                "Stream %r ended (%s) after %.1f s.", session.hello.stream, session.ended, session.time_s
            )
        if connection:
            await connection.part(f'{{"type":"end","reason":"{session.ended}","events":{events}}}')

    async def tidy(self) -> None:
        """Once a second: end silent streams, and notice a new bundle."""
        now = time.monotonic()
        silent = [each for each in self.sessions.values() if each.silent_s(now) > self.settings.timeout_s]
        await asyncio.gather(*(self.end(each, "timeout") for each in silent if not each.ended))
        for session in silent:
            name = session.hello.stream
            if now - session.heard_at > 2 * self.settings.timeout_s and self.sessions.get(name) is session:
                del self.sessions[name]
        stamp, before = self._bundle_stamp(), self._seen_stamp
        self._seen_stamp = stamp
        # A file that is still being copied changes between two looks.
        if stamp == before != self._loaded_stamp:
            await self.reload()

    async def sync_logs(self) -> None:
        recorders = [session.recorder for session in self.sessions.values() if session.recorder]
        if recorders:
            await asyncio.to_thread(lambda: [recorder.sync() for recorder in recorders])  # type: ignore[func-returns-value]

    async def reload(self) -> None:
        """Load the bundle again. If it is bad, the old one goes on serving."""
        async with self._reloading:
            self._loaded_stamp = self._bundle_stamp()
            try:
                model = await self._load()
            except Exception as error:  # Nothing in a new file may bring the daemon down.
                self.reload_error = str(error)
                self.metrics.reloads.labels("failed").inc()
                _log.error("%s Still serving %s.", error, self.model.label)
                return
            self.reload_error = None
            self.metrics.reloads.labels("ok").inc()
            if model.label != self.model.label:
                self.model = model
            _log.info("Serving %s.", model.label)

    def summaries(self) -> list[dict[str, Any]]:
        return [self.sessions[name].summary(self.settings) for name in sorted(self.sessions)]

    async def _load(self) -> Model:
        model = await self.pool.load_model(self.settings.bundle)
        await self.pool.cost(model, model.layout or _COMMONEST_LAYOUT)
        return model

    async def _end_if_left(self, name: str) -> None:
        if (session := self.sessions.get(name)) and session.connection is None:
            await self.end(session, "replaced")

    def _bundle_stamp(self) -> tuple[int, ...] | None:
        if self.settings.bundle == DEFAULT_MODEL:
            return None
        try:
            status = Path(self.settings.bundle).stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _resumed(self, hello: Hello, key: str) -> Session:
        session = self.sessions.get(hello.stream)
        if session is None or session.ended or not same_secret(key, session.resume_key):
            raise ProtocolError(
                "cannot_resume", "That stream has ended, or the key is wrong. Start a new stream."
            )
        if (hello.layout, hello.dtype) != (session.hello.layout, session.hello.dtype):
            raise ProtocolError(
                "cannot_resume", "A stream resumes with the rate, channels and dtype it began with."
            )
        return session

    def _refuse_if_closing(self) -> None:
        if self.is_closing:
            raise ProtocolError("closing", "The daemon is shutting down. Connect again when it is back.")

    def _refuse_if_no_room(self, name: str) -> None:
        if name in self.sessions and self.sessions[name].connection is not None:
            raise ProtocolError("name_in_use", f"A stream named {name!r} is connected. Choose another name.")
        others = [each for other, each in self.sessions.items() if other != name and not each.ended]
        if reason := self._why_full(others):
            raise ProtocolError("too_many_streams", f"The daemon has {len(others)} streams{reason}")

    def _why_full(self, running: list[Session]) -> str | None:
        """The pool knows whether its workers have time. These are the other limits."""
        if len(running) >= self.settings.max_streams:
            return ". Raise --max-streams."
        files = (len(running) + 1) * (2 if self.settings.record_dir else 1)
        if files + _SPARE_FILES + _FILES_OF_A_WORKER * self.pool.size > self._open_files:
            return (
                f", all that its limit of {self._open_files} open files allows. Raise the hard limit "
                "(`ulimit -Hn`, or LimitNOFILE in systemd), and start it again."
            )
        now = time.monotonic()
        late = sum(each.lateness.late_s(now) > self.settings.late_s for each in running if each.connection)
        if late >= max(_MANY_LATE, len(running) / 10):
            return f", and is past its capacity: {late} of them are late. End some, or give it more cores."
        return None

    def _forget_ended(self, name: str) -> None:
        """Ended streams stay on the page for a while, but only as long as there is room."""
        self.sessions.pop(name, None)
        if len(self.sessions) >= self.settings.max_streams:
            del self.sessions[next(other for other, each in self.sessions.items() if each.ended)]
