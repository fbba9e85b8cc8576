"""The HTTP side of the daemon: routes, checks, start and drain."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from aiohttp import WSCloseCode, web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST

from fpcg_ml import __version__
from fpcg_ml.errors import FpcgError
from fpcg_ml.runtime.daemon.access import Access, tls_context
from fpcg_ml.runtime.daemon.connection import Connection, serve_connection
from fpcg_ml.runtime.daemon.hub import Hub
from fpcg_ml.runtime.daemon.producer import serve_producer
from fpcg_ml.runtime.daemon.protocol import STREAM_PATH, ProtocolError, parse_hello
from fpcg_ml.runtime.daemon.settings import Settings
from fpcg_ml.runtime.daemon.viewer import serve_viewer

_log = logging.getLogger(__name__)

_TIDY_S = 1.0
_SYNC_S = 5.0
_PAGE_DIR = Path(__file__).parent / "page"
_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/live.css": ("live.css", "text/css"),
    "/live.js": ("live.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Daemon:
    """Checks the settings; `start` then loads the model and listens, and `stop` drains."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._access = Access(settings)
        self._tls = tls_context(settings)
        self.hub = Hub(settings)
        self._viewers: set[Connection] = set()
        self._chores: list[asyncio.Task[None]] = []
        self._started_at = time.monotonic()

    async def start(self) -> str:
        """Returns the URL of the live page."""
        try:
            await self.hub.start()
            return await self._listen()
        except BaseException:
            await self.hub.pool.close()
            raise

    async def _listen(self) -> str:
        application = web.Application(middlewares=[self._guard])
        application.add_routes(
            [
                web.get(STREAM_PATH, self._stream),
                web.get("/v1/watch", self._watch),
                web.get("/v1/streams", self._streams),
                web.get("/health", self._health),
                web.get("/metrics", self._metrics),
                *(web.get(path, self._page) for path in _PAGE_FILES),
            ]
        )
        self._runner = web.AppRunner(application, access_log=None, shutdown_timeout=1.0)
        await self._runner.setup()
        host, port = self.settings.host, self.settings.port
        self._site = web.TCPSite(self._runner, host, port, ssl_context=self._tls, backlog=1024)
        try:
            await self._site.start()
        except (OSError, OverflowError) as error:
            await self._runner.cleanup()
            raise FpcgError(
                f"Cannot listen on {host} port {port} ({error}). Choose another --port or --host."
            ) from error
        if not self._access.is_loopback and not self._tls:
            _log.warning("Without --tls-cert, the token and the signals cross the network unencrypted.")
        hub = self.hub
        chores = ((hub.tidy, _TIDY_S), (hub.pool.tidy, _TIDY_S), (hub.sync_logs, _SYNC_S))
        self._chores = [asyncio.create_task(_repeat(chore, pause_s)) for chore, pause_s in chores]
        self._chores.append(asyncio.create_task(hub.stalls.watch()))
        name = f"[{host}]" if ":" in host else host
        return f"{'https' if self._tls else 'http'}://{name}:{self._runner.addresses[0][1]}"

    async def stop(self) -> None:
        """Take no new streams, let clients end theirs for a moment, then end the rest and flush the logs."""
        hub = self.hub
        hub.is_closing = True
        await self._site.stop()
        connections = [session.connection for session in hub.sessions.values() if session.connection]
        with suppress(TimeoutError):
            async with asyncio.timeout(self.settings.drain_s):
                notices = (each.socket.send_str('{"type":"closing"}') for each in connections)
                await asyncio.gather(*notices, return_exceptions=True)
                while any(session.connection for session in hub.sessions.values()):
                    await asyncio.sleep(0.02)
        await asyncio.gather(*(hub.end(session, "shutdown") for session in list(hub.sessions.values())))
        await asyncio.gather(*(viewer.part(code=WSCloseCode.GOING_AWAY) for viewer in list(self._viewers)))
        for chore in self._chores:
            chore.cancel()
        await hub.pool.close()
        await self._runner.cleanup()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        if not self._access.accepts_host(host):
            self.hub.metrics.errors.labels("bad_host").inc()
            raise web.HTTPForbidden(text="This host name is not allowed. Add it with --allow-host.\n")
        if not self._access.accepts_origin(request.headers.get("Origin"), host):
            self.hub.metrics.errors.labels("bad_origin").inc()
            raise web.HTTPForbidden(text="This origin is not allowed. Add it with --allow-origin.\n")
        response = await handler(request)
        if not response.prepared:
            response.headers.update(_HEADERS)
        return response

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        async with serve_connection(request, self.hub) as connection:
            greeting = await connection.greeting(self._access, self.settings.patience_s)
            await serve_producer(connection, self.hub, parse_hello(greeting, self.hub.model.layout))
        return connection.socket

    async def _watch(self, request: web.Request) -> web.StreamResponse:
        async with serve_connection(request, self.hub) as connection:
            wish = await connection.greeting(self._access, self.settings.patience_s)
            if len(self._viewers) >= self.settings.max_viewers:
                raise ProtocolError(
                    "too_many_viewers", f"The daemon has {len(self._viewers)} viewers. Close one."
                )
            self._viewers.add(connection)
            try:
                with self.hub.metrics.viewers.track_inprogress():
                    await serve_viewer(connection, self.hub, wish)
            finally:
                self._viewers.remove(connection)
        return connection.socket

    async def _streams(self, request: web.Request) -> web.Response:
        self._require_token(request)
        return web.json_response(self.hub.summaries())

    async def _metrics(self, request: web.Request) -> web.Response:
        self._require_token(request)
        body = self.hub.metrics.render(self.hub.summaries())
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _health(self, request: web.Request) -> web.Response:
        """Anyone gets the status; the details need the token."""
        hub = self.hub
        running = [session for session in hub.sessions.values() if not session.ended]
        failures = sorted(
            {each.recorder.failure for each in running if each.recorder and each.recorder.failure}
        )
        streams = hub.summaries()
        late = [stream["stream"] for stream in streams if stream["state"] == "late"]
        status = "closing" if hub.is_closing else "recording_failed" if failures else "late" if late else "ok"
        details = {
            "version": __version__,
            "model": hub.model.label,
            "streams": len(running),
            "late_streams": late,
            "late_s": max((stream["late_s"] for stream in streams), default=0.0),
            "workers": len(hub.pool.links),
            "load": round(hub.pool.load, 3),
            "uptime_s": round(time.monotonic() - self._started_at, 1),
            "reload_error": hub.reload_error,
            "recording_errors": failures,
        }
        is_trusted = self._access.accepts_token(request.headers.get("Authorization"))
        return web.json_response(
            {"status": status} | (details if is_trusted else {}), status=200 if status == "ok" else 503
        )

    async def _page(self, request: web.Request) -> web.Response:
        name, content_type = _PAGE_FILES[request.path]
        return web.Response(body=(_PAGE_DIR / name).read_bytes(), content_type=content_type, charset="utf-8")

    def _require_token(self, request: web.Request) -> None:
        if not self._access.accepts_token(request.headers.get("Authorization")):
            self.hub.metrics.errors.labels("unauthorized").inc()
            raise web.HTTPUnauthorized(
                text="The token is missing or wrong.\n", headers={"WWW-Authenticate": "Bearer"}
            )


async def _repeat(chore: Callable[[], Awaitable[None]], pause_s: float) -> None:
    while True:
        await asyncio.sleep(pause_s)
        try:
            await chore()
        except Exception:
            _log.exception("Housekeeping failed; it will run again.")
