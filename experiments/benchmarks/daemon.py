"""`fpcg serve` runs a bundle of `model=nlms` with the default detector in its own process, and the Python
client feeds it from another, on loopback, with simulated two-channel 1 kHz recordings as float32.

- **Load:** 200 streams with recording on send 100 ms frames for 15 s, each on its own clock with a random
  phase, all beginning together. Latency runs from the moment a frame is due to its reply, so a client that
  falls behind counts too. A stream is whole if every frame is acknowledged as recorded and its beats are
  those of the offline pipeline.
- **Start:** from starting the process to the reply to the first frame, with a warm kernel cache.
- **Endurance:** one stream sends 24 hours in 10 s frames, as fast as they are answered. Growth is the
  resident memory at the end less that after the first hour.
"""

import asyncio
import gc
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from experiments.benchmarks import Row
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.bundle import save_bundle
from fpcg_ml.runtime.client import AsyncClient, Client
from fpcg_ml.runtime.daemon import event_loop
from fpcg_ml.runtime.pipeline import Pipeline, build_pipeline
from fpcg_ml.simulate import simulate_pcg

TITLE = "The daemon"

STREAMS = 200
FRAME_SAMPLES = 100
FRAME_S = 0.1
LOAD_FRAMES = 150
ENDURANCE_HOURS = 24
ENDURANCE_FRAME_SAMPLES = 10_000


@contextmanager
def serving(bundle: Path, *options: str) -> Iterator[tuple[str, psutil.Process]]:
    command = [sys.executable, "-m", "fpcg_ml", "serve", str(bundle), "--port", "0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as daemon:
        try:
            assert daemon.stdout is not None
            yield daemon.stdout.readline().split()[-1], psutil.Process(daemon.pid)
        finally:
            daemon.terminate()


def resident_mb(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6


def cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def start(bundle: Path, recording: Recording) -> list[Row]:
    timings_s = []
    for _ in range(3):
        started = time.perf_counter()
        with (
            serving(bundle) as (url, daemon),
            Client(url, "one", recording.layout, dtype="float32") as client,
        ):
            client.send(recording.signals[:, :FRAME_SAMPLES])
            timings_s.append(time.perf_counter() - started)
            client.send(recording.signals[:, FRAME_SAMPLES:60_000])
            memory_mb = resident_mb(daemon)
    return [
        Row("Start to the first reply", min(timings_s), "s", at_most=3.0),
        Row("Memory with one stream", memory_mb, "MB", at_most=300.0),
    ]


async def load(url: str, daemon: psutil.Process, pipeline: Pipeline, recording: Recording) -> list[Row]:
    random = np.random.default_rng(0)
    length = LOAD_FRAMES * FRAME_SAMPLES
    firsts = random.integers(recording.signals.shape[1] - length, size=STREAMS)
    signals = [recording.signals[:, first : first + length] for first in firsts]
    latencies_s: list[float] = []

    async def feed(client: AsyncClient, samples: np.ndarray, due: float) -> tuple[list[float], bool]:
        beats_s, is_recorded = [], True
        for frame in np.split(samples, LOAD_FRAMES, axis=1):
            due += FRAME_S
            await asyncio.sleep(due - time.perf_counter())
            events = await client.send(frame)
            latencies_s.append(time.perf_counter() - due)
            is_recorded &= client.last_ack["recorded"]
            beats_s += [event["time_s"] for event in events if event["type"] == "beat"]
        return beats_s, is_recorded

    async with AsyncExitStack() as stack:
        clients = [
            await stack.enter_async_context(AsyncClient(url, f"bed {bed}", recording.layout, dtype="float32"))
            for bed in range(STREAMS)
        ]
        gc.freeze()  # or the collections of this process would count as the daemon's latency
        dues, before_s = time.perf_counter() + FRAME_S * random.random(STREAMS), cpu_s(daemon)
        results = await asyncio.gather(*map(feed, clients, signals, dues))
        used_s, memory_mb = cpu_s(daemon) - before_s, resident_mb(daemon)
        whole = 0
        for client, samples, (beats_s, is_recorded) in zip(clients, signals, results, strict=True):
            beats_s += [event["time_s"] for event in await client.finish() if event["type"] == "beat"]
            offline_s = pipeline.run(replace(recording, signals=samples)).beats.time_s.tolist()
            whole += is_recorded and beats_s == [round(time_s, 6) for time_s in offline_s]
    median_ms, p99_ms = 1000 * np.quantile(latencies_s, [0.5, 0.99])
    return [
        Row(f"{STREAMS} streams: frame to reply, p99", p99_ms, "ms", at_most=50.0),
        Row(f"{STREAMS} streams: frame to reply, median", median_ms, "ms"),
        Row(f"{STREAMS} streams: whole", whole, "streams", at_least=STREAMS),
        Row(f"{STREAMS} streams: load on one core", 100 * used_s / (LOAD_FRAMES * FRAME_S), "%"),
        Row(f"{STREAMS} streams: memory", memory_mb, "MB"),
    ]


def endurance(url: str, daemon: psutil.Process, recording: Recording) -> list[Row]:
    frames = np.split(recording.signals, recording.signals.shape[1] // ENDURANCE_FRAME_SAMPLES, axis=1)
    frames_per_hour = round(3600 * recording.layout.fs / ENDURANCE_FRAME_SAMPLES)
    hourly_mb, started = [], time.perf_counter()
    with Client(url, "day", recording.layout, dtype="float32") as client:
        for _ in range(ENDURANCE_HOURS):
            for index in range(frames_per_hour):
                client.send(frames[index % len(frames)])
            hourly_mb.append(resident_mb(daemon))
    speed = ENDURANCE_HOURS * 3600 / (time.perf_counter() - started)
    return [
        Row(f"{ENDURANCE_HOURS} hours: memory growth", hourly_mb[-1] - hourly_mb[0], "MB", at_most=5.0),
        Row(f"{ENDURANCE_HOURS} hours: speed", speed, "x real time"),
    ]


def measure() -> list[Row]:
    recording = simulate_pcg(seed=0, duration_s=600.0)
    recording = replace(recording, signals=recording.signals.astype(np.float32))
    pipeline = build_pipeline(recording.layout, "nlms")
    with tempfile.TemporaryDirectory() as folder:
        bundle = Path(folder) / "nlms.fpcg"
        save_bundle(pipeline, recording.layout, bundle)
        rows = start(bundle, recording)
        with serving(bundle, "--record", folder) as (url, daemon):
            rows += event_loop.run(load(url, daemon, pipeline, recording))
        with serving(bundle) as (url, daemon):
            return rows + endurance(url, daemon, recording)
