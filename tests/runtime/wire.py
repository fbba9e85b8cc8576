"""Daemons on loopback, and a client written from docs/daemon.md alone."""

import asyncio
import struct
import sys
from contextlib import asynccontextmanager

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from fpcg_ml.runtime.client import AsyncClient
from fpcg_ml.runtime.daemon.server import Daemon
from fpcg_ml.runtime.daemon.settings import Settings

HELLO = {"type": "hello", "stream": "bed", "fs": 1000, "channels": ["thoracic", "abdominal"]}


def frame(number, signals, length=100):
    first = number * length
    return struct.pack("<QQ", number, first) + signals[:, first : first + length].T.astype("<f4").tobytes()


async def stream_all(url, name, recording, samples):
    async with AsyncClient(url, name, recording.layout) as client:
        events = []
        for first in range(0, recording.signals.shape[1], samples):
            events += await client.send(recording.signals[:, first : first + samples])
        return events + await client.finish()


def of_type(events, kind, key="time_s"):
    return [event[key] for event in events if event["type"] == kind]


async def until(condition):
    while not condition():
        await asyncio.sleep(0.02)


class Wire:
    def __init__(self, url, http, daemon):
        self.url, self.http, self.daemon = url, http, daemon

    async def greet(self, path="/v1/stream", **changes):
        socket = await self.http.ws_connect(self.url + path)
        await socket.send_json(HELLO | changes)
        return socket, await socket.receive_json()

    async def metrics(self):
        """By (name, label, ...)."""
        families = text_string_to_metric_families((await self.get("/metrics"))[1])
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    async def get(self, path, **headers):
        async with self.http.get(self.url + path, headers=headers) as response:
            is_json = response.content_type == "application/json"
            return response.status, await (response.json() if is_json else response.text())


async def exchange(socket, data):
    await (socket.send_bytes(data) if isinstance(data, bytes) else socket.send_json(data))
    return await socket.receive_json()


async def play(socket, signals, numbers, end=True):
    """All replies to these frames, and all their events."""
    replies = [await exchange(socket, frame(number, signals)) for number in numbers]
    replies += [await exchange(socket, {"type": "end"})] if end else []
    return replies, [event for reply in replies for event in reply["events"]]


@asynccontextmanager
async def serving(bundle, **settings):
    """Unless told otherwise, it starts no process, and however slow the machine, nothing is late."""
    defaults = {"drain_s": 0.05, "workers": 0, "late_s": 1e6, "timeout_s": 1e6, "patience_s": 1e6}
    daemon = Daemon(Settings(str(bundle), port=0, **defaults | settings))
    url = await daemon.start()
    try:
        async with aiohttp.ClientSession() as http:
            yield Wire(url, http, daemon)
    finally:
        await daemon.stop()


@asynccontextmanager
async def serving_process(*arguments, prelude=""):
    """`prelude` is code that the process runs first."""
    script = f"{prelude}\nfrom fpcg_ml.cli.main import main\nraise SystemExit(main())"
    command = [sys.executable, "-c", script, "serve", *map(str, arguments), "--port", "0"]
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    try:
        url = (await process.stdout.readline()).decode().split()[-1]
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
            yield Wire(url, http, process)
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()
