"""One WebSocket, with waits that end: no client can hold the daemon by not reading or not speaking."""

import asyncio
import json
import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from aiohttp import WSCloseCode, WSMsgType, web

from fpcg_ml.runtime.daemon.access import Access
from fpcg_ml.runtime.daemon.hub import Hub
from fpcg_ml.runtime.daemon.protocol import MAX_FRAME_BYTES, ProtocolError, parse_message

_log = logging.getLogger(__name__)

_PARTING_S = 1.0
_PING_S = 5.0


class Connection:
    def __init__(self, request: web.Request) -> None:
        self.socket = web.WebSocketResponse(
            max_msg_size=MAX_FRAME_BYTES + 1, compress=False, timeout=_PARTING_S
        )
        self._request = request
        self._transport = request.transport
        self._parting: asyncio.Task[None] | None = None

    async def greeting(self, access: Access, patience_s: float) -> dict[str, Any]:
        """The first message, from a client that has shown the token."""
        try:
            async with asyncio.timeout(patience_s):
                message = await self.socket.receive()
        except TimeoutError:
            raise ProtocolError("bad_hello", f"No hello came within {patience_s:g} s.") from None
        if message.type in (WSMsgType.CLOSE, WSMsgType.CLOSING, WSMsgType.CLOSED):
            raise ConnectionResetError
        if message.type is not WSMsgType.TEXT:
            raise ProtocolError("bad_hello", "The first message must be a JSON hello, sent as text.")
        greeting = parse_message(message.data)
        if not access.accepts_token(self._request.headers.get("Authorization"), greeting.get("token")):
            raise ProtocolError("unauthorized", "The token is missing or wrong.")
        return greeting

    @contextmanager
    def kept_waiting(self) -> Iterator[None]:
        """Ping the client, so that it does not give up while kernels compile for a new kind of stream."""

        async def ping() -> None:
            with suppress(ConnectionError):
                while True:
                    await asyncio.sleep(_PING_S)
                    await self.socket.ping()

        pinging = asyncio.create_task(ping())
        try:
            yield
        finally:
            pinging.cancel()

    async def part(self, last_words: str | None = None, code: int = WSCloseCode.OK) -> None:
        """Close once, however many ask, and cut the line if the client does not take its last words."""
        self._parting = self._parting or asyncio.create_task(self._part(last_words, code))
        await asyncio.wait([self._parting])

    async def _part(self, last_words: str | None, code: int) -> None:
        # Closing a transport waits for its buffer to empty, which may be never.
        asyncio.get_running_loop().call_later(2 * _PARTING_S, self.cut)
        with suppress(TimeoutError, ConnectionError):
            async with asyncio.timeout(_PARTING_S):
                if last_words:
                    await self.socket.send_str(last_words)
                await self.socket.close(code=code)

    def cut(self) -> None:
        # A TLS transport that was closed twice has dropped what `abort` needs, and needs no aborting.
        with suppress(AttributeError):
            if self._transport:
                self._transport.abort()


@asynccontextmanager
async def serve_connection(request: web.Request, hub: Hub) -> AsyncIterator[Connection]:
    """Accept a WebSocket. A ProtocolError inside is told to the client, and ends this connection alone."""
    connection = Connection(request)
    await connection.socket.prepare(request)
    try:
        yield connection
    except ProtocolError as error:
        hub.metrics.errors.labels(error.code).inc()
        _log.warning("Closed a connection from %s: %s %r", request.remote, error.code, str(error)[:200])
        message = json.dumps({"type": "error", "code": error.code, "message": str(error)})
        await connection.part(message, WSCloseCode.POLICY_VIOLATION)
    except ConnectionError:
        pass
    finally:
        await connection.part()
