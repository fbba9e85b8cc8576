"""`fpcg serve default --record` gets simulated chest and abdomen signals at 1 kHz, in float32 frames of
100 ms, on loopback. The sender runs on the same cores. All streams of a trial begin within 100 ms, which is
the hard case: their heavy steps fall due together. A trial lasts 20 s, on a new daemon.

Latency runs from the moment a frame is due to its reply, which holds every beat that is due by then.
A beat's wait runs from the beat itself to that reply, so it includes the models' look-ahead.
The most streams are found by a staircase, since a shared machine's pace changes by the second. The versions
take turns at 13 trials. If the p99 was 100 ms or more, the next trial offers 5 % fewer streams. If not, and
none was refused, it offers 5 % more. The first three move more, and the median taken in the last 10 counts.
A stream is whole if every frame was acknowledged as recorded and its beats are those of `Pipeline.run`.
CPU time and memory are those of the daemon and its workers together.
"""

import os
import statistics
import sys
import time
from dataclasses import replace

import numpy as np

from experiments.benchmarks import Row
from experiments.benchmarks._load import FRAME_SAMPLES, Trial, memory_mb, run_trial, serving
from experiments.benchmarks._versions import Version, both
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.client import Client
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import simulate_pcg

TITLE = "The daemon"

_TRIAL_SAMPLES = 20_000
"""A stream costs less in its first seconds, so shorter trials would find more room than there is."""
_SIGNALS = 10
_FEW_STREAMS = 50
_P99_MS = 100.0
_FIRST_STEPS, _LATER_STEPS = (1.3, 1.15, 1.1), (1.05,) * 10
_UNLIMITED = ("--max-streams", "100000")


def measure() -> list[Row]:
    recording = simulate_pcg(duration_s=_SIGNALS * _TRIAL_SAMPLES / 1000, snr_db=-5)
    signals = np.split(recording.signals.astype(np.float32), _SIGNALS, axis=1)
    (start_s, one_mb), (release_start_s, release_one_mb) = (_start(each, recording) for each in both())
    few, release_few = (run_trial(version, _FEW_STREAMS, signals) for version in both())
    stairs, release_stairs = _staircases((few, release_few), signals)
    (streams, most), (release_streams, release_most) = _middle(stairs), _middle(release_stairs)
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
            streams,
            "streams",
            f"{_spread(stairs)}. The release: {_spread(release_stairs)}",
            release=release_streams,
        ),
        Row("At that load: p99", most.p99_ms, "ms", f"The release's was {release_most.p99_ms:.0f} ms"),
        Row(
            "At that load: a beat's wait, p99",
            _wait_s(most, 0.99),
            "s",
            f"The median is {_wait_s(most, 0.5):.2f} s, and the release's {_wait_s(release_most, 0.5):.2f} s",
            release=_wait_s(release_most, 0.99),
        ),
        Row("At that load: whole streams", whole, "streams", f"Of {_taken(most)}"),
        Row("At that load: CPU for a second of one stream", most.cpu_ms, "ms", release=release_most.cpu_ms),
        Row(
            "At that load: memory", most.memory_mb, "MB", f"The release's was {release_most.memory_mb:.0f} MB"
        ),
        Row(
            f"{offered}: taken",
            _taken(flood),
            "streams",
            f"The release took {_taken(release_flood)}",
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


def _taken(trial: Trial) -> int:
    return len(trial.latencies_ms)


def _wait_s(trial: Trial, share: float) -> float:
    return float(np.quantile(trial.beat_waits_s, share))


def _staircases(few: tuple[Trial, Trial], signals: list[np.ndarray]) -> list[list[Trial]]:
    """The later trials of each version. The cost of a few streams tells where to begin."""
    offers = [600 * cores / trial.cpu_ms for cores, trial in zip((os.cpu_count() or 1, 1), few, strict=True)]
    stairs: list[list[Trial]] = [[], []]
    for step in (*_FIRST_STEPS, *_LATER_STEPS):
        for index, version in enumerate(both()):
            trial = run_trial(version, round(offers[index]), signals, *_UNLIMITED)
            print(f"  {version.name}: {_taken(trial)} streams, p99 {trial.p99_ms:.0f} ms", file=sys.stderr)
            if trial.p99_ms >= _P99_MS:
                offers[index] = _taken(trial) / step
            elif _taken(trial) == len(trial.beats_s):
                offers[index] *= step
            stairs[index].append(trial)
    return [trials[len(_FIRST_STEPS) :] for trials in stairs]


def _middle(trials: list[Trial]) -> tuple[int, Trial]:
    """The median load, and the trial nearest to it that was on time, if any was."""
    streams = round(statistics.median(map(_taken, trials)))
    return streams, min(trials, key=lambda each: (each.p99_ms >= _P99_MS, abs(_taken(each) - streams)))


def _spread(trials: list[Trial]) -> str:
    on_time = sum(trial.p99_ms < _P99_MS for trial in trials)
    return f"{min(map(_taken, trials))} to {max(map(_taken, trials))}, {on_time} of {len(trials)} on time"
