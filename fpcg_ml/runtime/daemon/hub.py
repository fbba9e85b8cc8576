"""All streams of a daemon, and the model that serves them."""

import asyncio
import itertools
import logging
import os
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon.access import same_secret
from fpcg_ml.runtime.daemon.metrics import Metrics
from fpcg_ml.runtime.daemon.monitor import Monitor, warm_up
from fpcg_ml.runtime.daemon.protocol import Hello, ProtocolError
from fpcg_ml.runtime.daemon.recorder import Recorder
from fpcg_ml.runtime.daemon.session import Session
from fpcg_ml.runtime.daemon.settings import Settings
from fpcg_ml.runtime.model_source import DEFAULT, ModelSource

_log = logging.getLogger(__name__)

_COMMONEST_LAYOUT = Layout(1000.0, ("thoracic", "abdominal"), (1,), (0,))
_MAX_WARM_LAYOUTS = 256


class Hub:
    """Raises FpcgError if the bundle or the folder for logs is unusable."""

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
        self._numbers = itertools.count()
        self._warm: set[tuple[str, Layout]] = set()
        self._loaded_stamp = self._seen_stamp = self._bundle_stamp()
        self.model = self._load()
        self._reloading = asyncio.Lock()
        self._switching = asyncio.Lock()

    async def open(self, hello: Hello) -> Session:
        """A new stream, or with a resume key the old one. The caller connects it before its next await."""
        self._refuse_if_closing()
        if hello.resume_key is not None:
            return self._resumed(hello, hello.resume_key)
        self._refuse_if_no_room(hello.stream)
        model = self.model
        try:
            monitor = await asyncio.to_thread(self._start, model, hello.layout)
        except FpcgError as error:
            raise ProtocolError("bad_hello", str(error)) from error
        if (previous := self.sessions.get(hello.stream)) and previous.connection is None:
            await self.end(previous, "replaced")
        # Other clients may have come in the meantime.
        self._refuse_if_closing()
        self._refuse_if_no_room(hello.stream)
        self._forget_ended(hello.stream)
        folder = self.settings.record_dir
        recorder = Recorder(folder, hello, model.label) if folder else None
        session = self.sessions[hello.stream] = Session(hello, monitor, model, recorder, self.metrics)
        _log.info("Stream %r began%s.", hello.stream, f", recorded in {recorder.path}" if recorder else "")
        return session

    async def keep_current(self, session: Session) -> None:
        """Streams move to a new model one at a time, so that a reload does not delay them all at once."""
        if session.offered_model is not self.model and not self._switching.locked():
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
        silent = [each for each in self.sessions.values() if now - each.heard_at > self.settings.timeout_s]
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
                model = await asyncio.to_thread(self._load)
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
        return [self.sessions[name].summary(self.settings.stale_s) for name in sorted(self.sessions)]

    def _load(self) -> ModelSource:
        model = ModelSource(self.settings.bundle)
        self._start(model, model.layout or _COMMONEST_LAYOUT)
        return model

    def _start(self, model: ModelSource, layout: Layout) -> Monitor:
        pipeline = model.pipeline_for(layout)
        kind = (model.label, replace(layout, names=("",) * len(layout.names), units=()))
        if kind not in self._warm:
            warm_up(pipeline, layout)
            if len(self._warm) >= _MAX_WARM_LAYOUTS:
                self._warm.clear()
            self._warm.add(kind)
        return Monitor(pipeline, layout, next(self._numbers))

    def _bundle_stamp(self) -> tuple[int, ...] | None:
        if self.settings.bundle == DEFAULT:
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
        others = sum(not each.ended for other, each in self.sessions.items() if other != name)
        if others >= self.settings.max_streams:
            raise ProtocolError("too_many_streams", f"The daemon has {others} streams. Raise --max-streams.")

    def _forget_ended(self, name: str) -> None:
        """Ended streams stay on the page for a while, but only as long as there is room."""
        self.sessions.pop(name, None)
        if len(self.sessions) >= self.settings.max_streams:
            del self.sessions[next(other for other, each in self.sessions.items() if each.ended)]
