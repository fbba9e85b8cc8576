"""A daemon in a process of its own, and many streams sent to it on the clock."""

import asyncio
import gc
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import aiohttp
import numpy as np
import psutil

from experiments.benchmarks._versions import Version
from fpcg_ml.runtime.daemon import event_loop, protocol
from fpcg_ml.runtime.daemon.open_files import raise_open_files_limit

FRAME_SAMPLES = 100
FRAME_S = 0.1
_GRACE_S = 1.0
_HELLO = {"type": "hello", "fs": 1000, "channels": ["thoracic", "abdominal"]}


@dataclass(frozen=True)
class Trial:
    latencies_ms: np.ndarray
    """(streams taken, frames). A frame that was never answered counts with the time that it had waited."""
    cpu_ms: float
    """Of the daemon and its workers, for one second of one stream."""
    memory_mb: float
    beats_s: list[list[float] | None]
    """Of each stream offered. None unless all its frames were acknowledged as recorded."""
    beat_waits_s: np.ndarray
    """From each beat to the arrival of the reply that held it."""

    @property
    def p99_ms(self) -> float:
        return float(np.quantile(self.latencies_ms, 0.99))


@contextmanager
def serving(version: Version, *options: str) -> Iterator[tuple[str, psutil.Process]]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fpcg_ml", "serve", "default", "--port", "0", *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, cwd=folder, env=version.environment, text=True, **pipes) as daemon:
            try:
                yield daemon.stdout.readline().split()[-1], psutil.Process(daemon.pid)
            finally:
                daemon.kill()


def memory_mb(daemon: psutil.Process) -> float:
    """The resident sizes of the daemon and its workers, added up."""
    return sum(each.memory_info().rss for each in (daemon, *daemon.children())) / 1e6


def _cpu_s(daemon: psutil.Process) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in (daemon, *daemon.children()))


def run_trial(version: Version, streams: int, signals: Sequence[np.ndarray], *options: str) -> Trial:
    """Offer streams to a new daemon that records them. They take the `signals`, each (2, time), in turn."""
    raise_open_files_limit()
    frames = [
        [
            protocol.pack_frame(number, first, each[:, first : first + FRAME_SAMPLES], "float32")
            for number, first in enumerate(range(0, each.shape[1], FRAME_SAMPLES))
        ]
        for each in signals
    ]
    with serving(version, "--record", "logs", *options) as (url, daemon):
        return event_loop.run(_trial(url, daemon, [frames[n % len(frames)] for n in range(streams)]))


async def _trial(url: str, daemon: psutil.Process, frames: list[list[bytes]]) -> Trial:
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        sockets = {}
        for number in range(len(frames)):
            socket = await http.ws_connect(url + protocol.STREAM_PATH)
            await socket.send_json(_HELLO | {"stream": f"bed {number}"})
            if (await socket.receive_json())["type"] == "ready":
                sockets[number] = socket
            else:
                await socket.close()
        count, phases_s = len(frames[0]), FRAME_S * np.random.default_rng(0).random((len(frames), 1))
        gc.disable()  # or the collections of this process would count as the daemon's latency
        due = time.perf_counter() + phases_s + FRAME_S * np.arange(1, count + 1)
        answered, replies = np.full(due.shape, math.inf), [[] for _ in frames]

        async def feed(number: int) -> None:
            for index, (frame, due_s) in enumerate(zip(frames[number], due[number].tolist(), strict=True)):
                await asyncio.sleep(due_s - time.perf_counter())
                await sockets[number].send_bytes(frame)
                replies[number].append(await sockets[number].receive_str())
                answered[number, index] = time.perf_counter()

        before_s, feeding = _cpu_s(daemon), [asyncio.create_task(feed(number)) for number in sockets]
        done, behind = await asyncio.wait(feeding, timeout=(count + 1) * FRAME_S + _GRACE_S)
        latencies_s = (np.minimum(answered, time.perf_counter()) - due)[list(sockets)]
        cpu_ms = 1000 * (_cpu_s(daemon) - before_s) / (FRAME_S * sum(map(len, replies)))
        used_mb = memory_mb(daemon)
        gc.enable()
        for task in done:
            task.result()
        for task in behind:
            task.cancel()
        for number, socket in () if behind else sockets.items():
            await socket.send_json({"type": "end"})
            replies[number].append(await socket.receive_str())
    parsed = [[json.loads(reply) for reply in each] for each in replies]
    waits_s = [
        answered_s - time_s
        for each, times_s in zip(parsed, answered - due[:, :1] + FRAME_S, strict=True)
        for reply, answered_s in zip(each, times_s, strict=False)
        for time_s in _beats_s([reply])
    ]
    beats_s = [_beats_s(each) if _is_recorded(each) else None for each in parsed]
    return Trial(1000 * latencies_s, cpu_ms, used_mb, beats_s, np.array(waits_s))


def _is_recorded(replies: list[dict[str, Any]]) -> bool:
    *acks, last = replies or [{}]
    return last.get("type") == "end" and all(ack["recorded"] for ack in acks)


def _beats_s(replies: list[dict[str, Any]]) -> list[float]:
    return [event["time_s"] for reply in replies for event in reply["events"] if event["type"] == "beat"]
