"""Memory is a process's peak resident size for `fpcg analyze`, with its default stages on a two-channel WAV
that repeats a simulation. The daemon gets one such stream in frames of 10 s, as fast as it answers. Its
growth is its resident memory at the end, workers included, less that after the first hour.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from experiments.benchmarks import Row
from experiments.benchmarks._load import memory_mb, serving
from experiments.benchmarks._versions import NOW
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.client import Client
from fpcg_ml.simulate import simulate_pcg

TITLE = "Hours of sound"
_MINUTES = 6
_DAEMON_HOURS = 24


def measure() -> list[Row]:
    recording = simulate_pcg(duration_s=60 * _MINUTES, snr_db=-10)
    return [*(_analyze(recording, minutes) for minutes in (_MINUTES, 60, 180)), *_daemon(recording)]


def _analyze(recording: Recording, minutes: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        with soundfile.SoundFile(path := Path(folder) / "long.wav", "w", 1000, 2, "FLOAT") as wav:
            for _ in range(minutes // _MINUTES):
                wav.write(recording.signals.T)
        started_s = time.perf_counter()
        peak_mb = NOW.peak_mb(path.parent, "analyze", path, "--thoracic", 1, "--abdominal", 2, "--out", "out")
    return Row(
        f"`analyze`, {minutes} minutes: memory", peak_mb, "MB", f"{time.perf_counter() - started_s:.1f} s"
    )


def _daemon(recording: Recording) -> list[Row]:
    frames, hourly_mb = np.split(recording.signals, 6 * _MINUTES, axis=1), []
    with serving(NOW) as (url, daemon), Client(url, "day", recording.layout, dtype="float32") as client:
        started_s = time.perf_counter()
        for _ in range(_DAEMON_HOURS):
            for frame in frames * (60 // _MINUTES):
                client.send(frame)
            hourly_mb.append(memory_mb(daemon))
        speed = _DAEMON_HOURS * 3600 / (time.perf_counter() - started_s)
    return [
        Row(f"The daemon, {_DAEMON_HOURS} hours: memory growth", hourly_mb[-1] - hourly_mb[0], "MB"),
        Row(f"The daemon, {_DAEMON_HOURS} hours: speed", speed, "x real time"),
    ]
