"""`fpcg serve default --record` gets simulated chest and abdomen signals at 1 kHz, in float32 frames of
100 ms, on loopback. The sender runs on the same cores. All streams of a trial begin within 100 ms, which is
the hard case: their heavy steps fall due together. A trial lasts 6 s, on a new daemon.

Latency runs from the moment a frame is due to its reply, which holds the events that the frame made final.
The most streams are found by bisection, to about 5 %, and a refused stream does not count. The versions take
turns at three such searches, and the median counts. A stream is whole if every frame was acknowledged as
recorded and its beats are those of the offline pipeline. CPU time and memory are those of the daemon and its
workers together.
"""

import math
import os
import sys
import time
from dataclasses import replace

import numpy as np

from experiments.benchmarks import Row
from experiments.benchmarks._load import FRAME_SAMPLES, Trial, memory_mb, run_trial, serving
from experiments.benchmarks._versions import NOW, Version, both
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.client import Client
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import simulate_pcg

TITLE = "The daemon"

_TRIAL_SAMPLES = 6000
_SIGNALS = 10
_FEW_STREAMS = 50
_P99_MS = 100.0
_BISECTIONS, _SEARCHES = 5, 3
_UNLIMITED = ("--max-streams", "100000")


def measure() -> list[Row]:
    recording = simulate_pcg(duration_s=_SIGNALS * _TRIAL_SAMPLES / 1000, snr_db=-5)
    signals = np.split(recording.signals.astype(np.float32), _SIGNALS, axis=1)
    (start_s, one_mb), (release_start_s, release_one_mb) = (_start(each, recording) for each in both())
    few, release_few = (run_trial(version, _FEW_STREAMS, signals) for version in both())
    starts = list(zip(both(), (few, release_few), strict=True))
    searches = zip(*([_most(*each, signals) for each in starts] for _ in range(_SEARCHES)), strict=True)
    found, release_found = (sorted(each, key=lambda trial: _carried(trial) or 0) for each in searches)
    most, release_most = found[_SEARCHES // 2], release_found[_SEARCHES // 2]
    streams = len(most.latencies_ms)
    flood, release_flood = (run_trial(version, 3 * streams, signals) for version in both())
    pipeline = build_pipeline(recording.layout)
    offline_s = [pipeline.run(replace(recording, signals=each)).beats.time_s.tolist() for each in signals]
    whole = sum(
        beats_s == [round(time_s, 6) for time_s in offline_s[number % _SIGNALS]]
        for number, beats_s in enumerate(most.beats_s)
    )
    offered = f"Offered {3 * streams} streams"
    return [
        Row(
            f"Most streams with a p99 under {_P99_MS:g} ms",
            _carried(most),
            "streams",
            f"The searches gave {_counts(found)}, and the release's {_counts(release_found)}",
            release=_carried(release_most),
        ),
        Row("At that load: p99", most.p99_ms, "ms", f"The release's was {release_most.p99_ms:.0f} ms"),
        Row("At that load: whole streams", whole, "streams"),
        Row("At that load: CPU for a second of one stream", most.cpu_ms, "ms", release=release_most.cpu_ms),
        Row(
            "At that load: memory", most.memory_mb, "MB", f"The release's was {release_most.memory_mb:.0f} MB"
        ),
        Row(
            f"{offered}: taken",
            len(flood.latencies_ms),
            "streams",
            f"The release took {len(release_flood.latencies_ms)}",
        ),
        Row(f"{offered}: p99 of those taken", flood.p99_ms, "ms", release=release_flood.p99_ms),
        Row(f"{_FEW_STREAMS} streams: p99", few.p99_ms, "ms", release=release_few.p99_ms),
        Row("Start to the first reply", start_s, "s", release=release_start_s),
        Row("Memory with one stream", one_mb, "MB", release=release_one_mb),
    ]


def _start(version: Version, recording: Recording) -> tuple[float, float]:
    """Seconds and megabytes, of the second start: the first may compile kernels."""
    for _ in range(2):
        started_s = time.perf_counter()
        with serving(version) as (url, daemon), Client(url, "one", recording.layout) as client:
            client.send(recording.signals[:, :FRAME_SAMPLES])
            taken_s = time.perf_counter() - started_s
            client.send(recording.signals[:, FRAME_SAMPLES:])
            used_mb = memory_mb(daemon)
    return taken_s, used_mb


def _carried(trial: Trial) -> int | None:
    is_carried = len(trial.latencies_ms) == len(trial.beats_s) and trial.p99_ms < _P99_MS
    return len(trial.latencies_ms) if is_carried else None


def _counts(trials: list[Trial]) -> str:
    return ", ".join(str(_carried(trial) or 0) for trial in trials)


def _most(version: Version, few: Trial, signals: list[np.ndarray]) -> Trial:
    """The largest trial that passed, or else `few`. The cost of a few streams tells where to look."""
    cores = (os.cpu_count() or 1) if version is NOW else 1
    high = 2 * cores * 1000 / few.cpu_ms
    low, best = high / 4, few
    for _ in range(_BISECTIONS):
        streams = round(math.sqrt(low * high))
        trial = run_trial(version, streams, signals, *_UNLIMITED)
        taken = len(trial.latencies_ms)
        print(f"  {version.name}: {taken} of {streams} streams, p99 {trial.p99_ms:.0f} ms", file=sys.stderr)
        if _carried(trial):
            low, best = streams, trial
        else:
            high = streams
            if trial.p99_ms < _P99_MS and taken > (_carried(best) or 0):
                # It refused some and kept the rest on time, so that is all it will take.
                return replace(trial, beats_s=trial.beats_s[:taken])
    return best
