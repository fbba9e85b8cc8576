"""A pipeline's dry run on made-up hearts, before any live frame has to wait for it."""

import math
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from fpcg_ml.kernels.lockstep import run_in_lockstep
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon.workers.monitor import Monitor
from fpcg_ml.runtime.pipeline import Pipeline

_STEP_S = 0.25
_STEPS = 40
_SETTLED_STEPS = 20
_IN_A_CROWD = 1.6
"""A trial has the CPU's caches to itself. Streams that arrive together are admitted on its word alone."""


def warm_up(pipeline: Pipeline, layout: Layout) -> None:
    """Compile or load every kernel, and try each network on a batch."""
    monitors = Monitor(pipeline, layout), Monitor(pipeline, layout)
    for chunks in zip(_hearts(layout, 0), _hearts(layout, 1), strict=True):
        works = [partial(monitor.advance, raw) for monitor, raw in zip(monitors, chunks, strict=True)]
        for outcome in run_in_lockstep(works):
            if isinstance(outcome, Exception):
                raise outcome
    monitors[0].finish(chunks[0])


def measure_cost(pipeline: Pipeline, layout: Layout) -> float:
    """Seconds of CPU to expect for a second of signal, once the stages' look-ahead has filled."""
    monitor, spent_s = Monitor(pipeline, layout), []
    for raw in _hearts(layout, 0):
        started_s = time.thread_time()
        monitor.advance(raw)
        spent_s.append(time.thread_time() - started_s)
    return _IN_A_CROWD * sum(spent_s[-_SETTLED_STEPS:]) / (_SETTLED_STEPS * _STEP_S)


def _hearts(layout: Layout, seed: int) -> Iterator[np.ndarray]:
    """Chunks with a mother in every channel and a fetus in the abdomen. Some kernels run only on a beat."""
    random, samples = np.random.default_rng(seed), math.ceil(_STEP_S * layout.fs)
    for step in range(_STEPS):
        time_s = (step * samples + np.arange(samples)) / layout.fs
        raw = 0.05 * random.standard_normal((len(layout.names), samples)) + _heart(time_s, 0.77, 0.31, 30.0)
        raw[list(layout.abdominal)] += _heart(time_s, 0.43, 0.18, 48.0)
        yield raw


def _heart(time_s: np.ndarray, period_s: float, systole_s: float, pitch_hz: float) -> np.ndarray:
    cycles = pitch_hz * ((time_s - np.array([[0.0], [systole_s]])) % period_s - period_s / 2)
    return np.array([1.0, 0.5]) @ (np.exp(-2 * cycles**2) * np.cos(2 * np.pi * cycles))
