"""`fpcg analyze` with its default model, on a simulated two-channel WAV at 1 kHz and -10 dB, report included.
Start-up times are of a new process with a warm kernel cache. Memory is the peak resident size of a process.
Long files repeat a 12-minute simulation.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from experiments.benchmarks import Row, best_seconds
from fpcg_ml.formats import open_input
from fpcg_ml.runtime.analysis import analyze
from fpcg_ml.simulate import simulate_pcg

TITLE = "analyze"
_ROLES = ("--thoracic", "1", "--abdominal", "2")
# A child's peak starts from its parent's size, so a small process in between does the measuring.
_PEAK_SCRIPT = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure() -> list[Row]:
    signals = simulate_pcg(duration_s=720, snr_db=-10).signals
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        wavs = {minutes: _write(out / f"{minutes}.wav", signals, minutes) for minutes in (1, 6, 20, 60, 180)}

        def in_process(minutes: int) -> None:
            analyze(open_input(wavs[minutes], thoracic=1, abdominal=2), out)

        def command(minutes: int) -> list[str]:
            return [sys.executable, "-m", "fpcg_ml", "analyze", str(wavs[minutes]), *_ROLES, "--out", scratch]

        help_s, one_minute_s = best_seconds(
            lambda: _run([sys.executable, "-m", "fpcg_ml", "--help"]), lambda: _run(command(1)), repeats=2
        )
        short_s, usual_s, long_s = best_seconds(
            lambda: in_process(6), lambda: in_process(20), lambda: in_process(60), repeats=1
        )
        short_mb, long_mb, longest_mb = (_peak_mb(command(minutes)) for minutes in (6, 60, 180))
    return [
        Row("`fpcg --help`", help_s, "s", at_most=0.3),
        Row("A one-minute file, from start to exit", one_minute_s, "s", at_most=3),
        Row("A 20-minute record, once started", 1200 / usual_s, "x real time", at_least=300),
        Row("Time for 60 minutes over that for 6", long_s / short_s, "x", at_most=11),
        Row("Memory for 60 minutes over that for 6", long_mb / short_mb, "x", at_most=1.2),
        Row("Memory for 3 hours", longest_mb, "MB", at_most=500),
    ]


def _write(path: Path, signals: np.ndarray, minutes: int) -> Path:
    samples, period = 60_000 * minutes, signals.shape[1]
    with soundfile.SoundFile(path, "w", 1000, len(signals)) as wav:
        for start in range(0, samples, period):
            wav.write(signals[:, : samples - start].T)
    return path


def _run(command: list[str]) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _peak_mb(command: list[str]) -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return int(_run([sys.executable, "-c", _PEAK_SCRIPT, *command])) * bytes_per_unit / 1e6
