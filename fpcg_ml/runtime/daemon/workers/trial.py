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
_CROWD, _TRIES = 8, 3
_PATIENCE_S = 1.5
"""No further try begins after this much CPU time, since the first client waits for the trial."""
_FETUSES = (0.43, 0.18, 48.0), (0.39, 0.17, 48.0)
_MARGIN = 1.5
"""Live steps cost this much more: they look back further, and share the caches with hundreds of streams."""


def warm_up(pipeline: Pipeline, layout: Layout) -> None:
    """Compile or load every kernel, and try each network on a batch."""
    monitors = [Monitor(pipeline, layout), Monitor(pipeline, layout)]
    _step_together(monitors, [_hearts(layout, 0), _hearts(layout, 1, has_twin=True)])
    monitors[0].finish(next(_hearts(layout, 0)))


def measure_cost(pipeline: Pipeline, layout: Layout) -> float:
    """Seconds of CPU to expect for a second of signal, once the stages' look-ahead has filled.

    Streams that arrive together are admitted on this alone. So it is of several streams, which share their
    batches and the CPU's caches as live ones do. Each step counts with the least of its tries, so that a
    hiccup of the machine refuses no stream.
    """
    # An array of sound sensors costs several times more while its beats are unclear.
    is_array = layout.sensor in ("acoustic", "piezo") and len(layout.abdominal) > 1
    tries_s: list[list[float]] = []
    while len(tries_s) < _TRIES and np.sum(tries_s) < _PATIENCE_S:
        monitors = [Monitor(pipeline, layout) for _ in range(_CROWD)]
        tries_s.append(_step_together(monitors, [_hearts(layout, n, is_array) for n in range(_CROWD)]))
    spent_s = float(np.min(tries_s, axis=0)[-_SETTLED_STEPS:].sum())
    return _MARGIN * spent_s / (_CROWD * _SETTLED_STEPS * _STEP_S)


def _step_together(monitors: list[Monitor], signals: list[Iterator[np.ndarray]]) -> list[float]:
    """The seconds of CPU that each step took."""
    spent_s = []
    for chunks in zip(*signals, strict=True):
        works = [partial(monitor.advance, raw) for monitor, raw in zip(monitors, chunks, strict=True)]
        started_s = time.thread_time()
        for outcome in run_in_lockstep(works):
            if isinstance(outcome, Exception):
                raise outcome
        spent_s.append(time.thread_time() - started_s)
    return spent_s


def _hearts(layout: Layout, seed: int, has_twin: bool = False) -> Iterator[np.ndarray]:
    """Chunks with a mother in every channel and a fetus in the abdomen.

    Some kernels run only on a beat, and the twin network and the beam only where the beats are unclear.
    """
    random, samples = np.random.default_rng(seed), math.ceil(_STEP_S * layout.fs)
    for step in range(_STEPS):
        time_s = (step * samples + np.arange(samples)) / layout.fs
        noise = (0.4 if has_twin else 0.05) * random.standard_normal((len(layout.names), samples))
        raw = noise + _heart(time_s, 0.77, 0.31, 30.0)
        raw[list(layout.abdominal)] += sum(_heart(time_s, *fetus) for fetus in _FETUSES[: 1 + has_twin])
        yield raw


def _heart(time_s: np.ndarray, period_s: float, systole_s: float, pitch_hz: float) -> np.ndarray:
    cycles = pitch_hz * ((time_s - np.array([[0.0], [systole_s]])) % period_s - period_s / 2)
    return np.array([1.0, 0.5]) @ (np.exp(-2 * cycles**2) * np.cos(2 * np.pi * cycles))
