"""Python clients of `fpcg serve`."""

import asyncio
import json
import os
import ssl
import threading
import time
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import urlsplit

import aiohttp
import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon import protocol
from fpcg_ml.runtime.daemon.protocol import ProtocolError

__all__ = ["AsyncClient", "Client", "ProtocolError"]

_Result = TypeVar("_Result")
_Events = list[dict[str, Any]]
_LINE_FAULTS = (aiohttp.ClientError, ConnectionError, TimeoutError)


class AsyncClient:
    """One stream to the daemon at `url`. If the line drops, it reconnects and loses no sample and no event.

    Args:
        url: The address that `fpcg serve` prints, such as `http://127.0.0.1:8765`.
        stream: A name that no connected stream has. The live page shows it.
        layout: The sampling rate, the sensor, and the channels with their roles.
        dtype: How samples travel: `float64`, `float32`, `int32` or `int16`.
        token: The daemon's token, if it has one. The default is the variable FPCG_TOKEN.
        ca_file: A certificate to trust, for `https`.
        timeout_s: The longest wait for a reply, and the longest time spent on reconnecting.

    Raises:
        ProtocolError: If the daemon refuses. Its `code` is a stable name, such as `too_many_streams`.

    Example:
        >>> async with AsyncClient("http://127.0.0.1:8765", "bed 1", recording.layout) as client:
        ...     events = await client.send(recording.signals[:, :100])
    """

    def __init__(
        self,
        url: str,
        stream: str,
        layout: Layout,
        *,
        dtype: str = "float64",
        token: str | None = None,
        ca_file: str | Path | None = None,
        timeout_s: float = 60.0,
    ) -> None:
        if dtype not in protocol.DTYPES:
            raise FpcgError(f"The dtype must be one of: {', '.join(protocol.DTYPES)}.")
        self.ready: dict[str, Any] = {}
        """The daemon's answer to the hello: `model`, `lookahead_s`, `mother_checked` and `log`."""
        self.last_ack: dict[str, Any] = {}
        """Its answer to the last frame: `recorded` and `late_s`, among others."""
        self._url = _stream_url(url)
        self._tls: ssl.SSLContext | bool = ssl.create_default_context(cafile=ca_file) if ca_file else True
        self._timeout_s = timeout_s
        self._dtype, self._channels = dtype, len(layout.names)
        self._hello = {
            "type": "hello",
            "protocol": protocol.PROTOCOL,
            "stream": stream,
            "fs": float(layout.fs),
            "channels": [name or f"channel {row + 1}" for row, name in enumerate(layout.names)],
            "abdominal": [int(row) + 1 for row in layout.abdominal],
            "thoracic": [int(row) + 1 for row in layout.thoracic],
            "sensor": layout.sensor,
            "dtype": dtype,
            "token": token or os.environ.get("FPCG_TOKEN"),
        }
        self._http: aiohttp.ClientSession | None = None
        self._socket: Any = None
        self._events: _Events = []
        self._next_frame = self._next_sample = self._events_seen = 0
        self._is_closing = False
        self._end_reason: str | None = None

    async def __aenter__(self) -> Self:
        self._http = aiohttp.ClientSession()
        try:
            await self._connect()
        except BaseException as error:
            await self._http.close()
            if isinstance(error, _LINE_FAULTS):
                raise FpcgError(
                    f"Cannot reach the daemon at {self._url} ({str(error) or 'no answer'}). "
                    "Start it with `fpcg serve`, or check the URL."
                ) from error
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        assert self._http is not None
        try:
            if kind is None:
                await self.finish()
        finally:
            await self._http.close()

    async def send(self, chunk: np.ndarray) -> _Events:
        """Send samples, and wait for the daemon to acknowledge them.

        Args:
            chunk: Shape (channels, time), of any length, with NaN for missing samples.

        Returns:
            The events that have become final, as dictionaries with `type` and `time_s`.
        """
        chunk = np.atleast_2d(chunk)
        if self._end_reason:
            raise ProtocolError(self._end_reason, f"The stream has ended ({self._end_reason}).")
        if chunk.ndim != 2 or len(chunk) != self._channels:
            raise FpcgError(f"A chunk must have shape ({self._channels}, time), not {chunk.shape}.")
        if self._dtype.startswith("int") and not np.can_cast(chunk.dtype, self._dtype):
            raise FpcgError(
                f"{chunk.dtype} samples do not fit {self._dtype}. Convert them, or choose another dtype."
            )
        step = (protocol.MAX_FRAME_BYTES - protocol.HEADER.size) // (8 * self._channels)
        for start in range(0, chunk.shape[1], step):
            part = chunk[:, start : start + step]
            await self._exchange(protocol.pack_frame(self._next_frame, self._next_sample, part, self._dtype))
            self._next_frame += 1
            self._next_sample += part.shape[1]
        return await self.finish() if self._is_closing else self._take_events()

    def skip(self, samples: int) -> None:
        """Tell the daemon, with the next frame, that this many samples were lost."""
        self._next_sample += samples

    async def finish(self) -> _Events:
        """End the stream. Returns the events that the pipeline's look-ahead held back."""
        await self._exchange('{"type":"end"}')
        return self._take_events()

    async def _exchange(self, message: bytes | str) -> None:
        give_up_at = None
        while not self._end_reason:
            try:
                if give_up_at:
                    await self._connect()
                # A daemon that has closed may have left its last words to be read.
                if not self._socket.closed:
                    send = self._socket.send_bytes if isinstance(message, bytes) else self._socket.send_str
                    with suppress(*_LINE_FAULTS):
                        await send(message)
                await self._reply()
                return
            except _LINE_FAULTS as error:
                if give_up_at is None:
                    give_up_at = time.monotonic() + self._timeout_s
                elif time.monotonic() < give_up_at:
                    await asyncio.sleep(0.25)
                else:
                    raise FpcgError(f"Lost the daemon at {self._url}, and cannot reach it again.") from error

    async def _connect(self) -> None:
        assert self._http is not None
        async with asyncio.timeout(self._timeout_s):
            previous, self._socket = self._socket, await self._http.ws_connect(self._url, ssl=self._tls)
        resuming = {"resume_key": self.ready.get("resume_key"), "events_seen": self._events_seen}
        await self._socket.send_str(json.dumps(self._hello | resuming))
        await self._reply()
        if previous:
            await previous.close()

    async def _reply(self) -> None:
        while True:
            received = await self._socket.receive(self._timeout_s)
            if received.type is not aiohttp.WSMsgType.TEXT:
                raise ConnectionResetError("the connection closed")
            reply = json.loads(received.data)
            events = reply.get("events", ())
            self._events += events
            self._events_seen = reply.get("event_count", self._events_seen + len(events))
            match reply["type"]:
                case "ack":
                    self.last_ack = reply
                case "ready":
                    self.ready = reply
                case "end":
                    self._end_reason = reply["reason"]
                    await self._socket.close()
                case "error":
                    self._end_reason = reply["code"]
                    raise ProtocolError(reply["code"], reply["message"])
                case kind:
                    self._is_closing |= kind == "closing"
                    continue
            return

    def _take_events(self) -> _Events:
        events, self._events = self._events, []
        return events


class Client:
    """`AsyncClient` for plain code and notebooks.

    Args:
        url: The address that `fpcg serve` prints.
        stream: A name that no connected stream has.
        layout: The sampling rate, the sensor, and the channels with their roles.
        **options: `dtype`, `token`, `ca_file` and `timeout_s`, as for `AsyncClient`.

    Example:
        >>> with Client("http://127.0.0.1:8765", "bed 1", recording.layout) as client:
        ...     events = client.send(recording.signals) + client.finish()
    """

    def __init__(self, url: str, stream: str, layout: Layout, **options: Any) -> None:
        self._client = AsyncClient(url, stream, layout, **options)

    @property
    def ready(self) -> dict[str, Any]:
        return self._client.ready

    @property
    def last_ack(self) -> dict[str, Any]:
        return self._client.last_ack

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self._wait(self._client.__aenter__())
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            self._wait(self._client.__aexit__(kind, *details))
        finally:
            self._stop()

    def send(self, chunk: np.ndarray) -> _Events:
        """Send samples of shape (channels, time), NaN where missing. Returns the events now final."""
        return self._wait(self._client.send(chunk))

    def skip(self, samples: int) -> None:
        """Tell the daemon, with the next frame, that this many samples were lost."""
        self._client.skip(samples)

    def finish(self) -> _Events:
        """End the stream. Returns the events that the pipeline's look-ahead held back."""
        return self._wait(self._client.finish())

    def _wait(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    def _stop(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def _stream_url(url: str) -> str:
    """The page's address will do."""
    try:
        parts = urlsplit(url if "://" in url else f"ws://{url}")
        scheme = {"http": "ws", "ws": "ws", "https": "wss", "wss": "wss"}[parts.scheme]
    except (KeyError, ValueError):
        raise FpcgError(f"{url!r} is no daemon's address. Write it as http://127.0.0.1:8765.") from None
    prefix = parts.path.removesuffix(protocol.STREAM_PATH).rstrip("/")
    return f"{scheme}://{parts.netloc}{prefix}{protocol.STREAM_PATH}"
