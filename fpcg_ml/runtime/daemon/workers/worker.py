"""A worker: it holds the pipelines' state for its streams, and steps those that are due together."""

import gc
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.lockstep import outcome_of, timed_in_lockstep
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon.workers.messages import (
    HEAD,
    Answers,
    Failure,
    Model,
    Request,
    Snapshot,
    Step,
    Traits,
    records,
)
from fpcg_ml.runtime.daemon.workers.monitor import Monitor
from fpcg_ml.runtime.daemon.workers.snapshot import restore_snapshot
from fpcg_ml.runtime.daemon.workers.trial import measure_cost, warm_up
from fpcg_ml.runtime.live.model_source import ModelSource
from fpcg_ml.runtime.pipeline import Pipeline

_SLOW_STEP_S = 0.015
_SLOW_STEPS = 100
_MAX_WARM_KINDS = 256


@dataclass
class _Stream:
    monitor: Monitor
    pipeline: Pipeline
    slow_steps_left: int = 0


class Worker:
    """Quick steps run on the thread that calls `serve`. All else would hold them up, and runs beside it."""

    def __init__(self, send: Callable[[Answers], object]) -> None:
        self._send = send
        self._streams: dict[int, _Stream] = {}
        self._warm: set[Any] = set()
        self._warming = threading.Lock()
        self._slow_lane = ThreadPoolExecutor(2, "slow-stream")
        self._chores = ThreadPoolExecutor(3, "stream-chore")

    def serve(self, batches: Iterable[list[Request]]) -> None:
        for batch in batches:
            self._take(batch)
        for lane in (self._slow_lane, self._chores):
            lane.shutdown(wait=False, cancel_futures=True)

    def load(self, _: int, name: str) -> Model:
        source = ModelSource(name)
        return Model(source.label, source.layout, pickle.dumps(source))

    def measure(self, _: int, model: Model, layout: Layout) -> float:
        return measure_cost(self._warm_pipeline(model, layout), layout)

    def open(
        self, number: int, model: Model, layout: Layout, snapshot: Snapshot | None, since: np.ndarray
    ) -> Traits:
        """Begin a stream, or take one over. The events of the samples `since` were told before."""
        pipeline = self._warm_pipeline(model, layout)
        monitor = restore_snapshot(snapshot, pipeline) if snapshot else Monitor(pipeline, layout)
        monitor.advance(since)
        self._streams[number] = _Stream(monitor, pipeline)
        return monitor.traits

    def switch(
        self, number: int, model: Model, layout: Layout, history: np.ndarray, offset_s: float
    ) -> tuple[Traits, Step]:
        stream, pipeline = self._streams[number], self._warm_pipeline(model, layout)
        step = stream.monitor.switch(pipeline, history, offset_s)
        stream.pipeline = pipeline
        return stream.monitor.traits, step

    def finish(self, number: int, raw: np.ndarray) -> Step:
        return self._streams[number].monitor.finish(raw)

    def close(self, number: int) -> None:
        self._streams.pop(number, None)

    def _take(self, batch: list[Request]) -> None:
        started_s, started_cpu_s = time.perf_counter(), time.thread_time()
        groups: dict[int, list[Request]] = {}
        for request in batch:
            number, verb, _ = request
            if verb != "advance":
                self._chores.submit(self._do_chore, *request)
            elif (stream := self._streams[number]).slow_steps_left:
                self._slow_lane.submit(self._advance_slowly, request)
            else:
                groups.setdefault(id(stream.pipeline), []).append(request)
        results = [result for group in groups.values() for result in self._advance(group)]
        self._send(
            Answers(results, True, time.thread_time() - started_cpu_s, time.perf_counter() - started_s)
        )

    def _advance(self, requests: list[Request]) -> Iterator[tuple[int, Step | Failure]]:
        streams = {number: self._streams[number] for number, _, _ in requests}
        works = [partial(streams[number].monitor.advance, *given) for number, _, given in requests]
        for (number, stream), (outcome, cpu_s) in zip(streams.items(), timed_in_lockstep(works), strict=True):
            if isinstance(outcome, Exception):
                yield number, _failure(outcome)
                continue
            outcome.cpu_s = cpu_s
            stream.slow_steps_left = (
                _SLOW_STEPS if cpu_s > _SLOW_STEP_S else max(0, stream.slow_steps_left - 1)
            )
            yield number, outcome

    def _advance_slowly(self, request: Request) -> None:
        self._send(Answers(list(self._advance([request]))))

    def _do_chore(self, number: int, verb: str, arguments: tuple[Any, ...]) -> None:
        outcome = outcome_of(getattr(self, verb), number, *arguments)
        self._send(Answers([(number, _failure(outcome) if isinstance(outcome, Exception) else outcome)]))

    def _warm_pipeline(self, model: Model, layout: Layout) -> Pipeline:
        kind = model.kind(layout)
        if kind not in self._warm:
            with self._warming:
                if kind not in self._warm:
                    warm_up(_source(model).pipeline_for(layout), layout)
                    if len(self._warm) >= _MAX_WARM_KINDS:
                        self._warm.clear()
                    elif not self._warm:
                        # A full collection over the libraries' objects would stall every stream.
                        gc.freeze()
                    self._warm.add(kind)
        return _source(model).pipeline_for(layout)


@lru_cache(maxsize=4)
def _source(model: Model) -> ModelSource:
    return pickle.loads(model.pickled)


def _failure(error: Exception) -> Failure:
    if isinstance(error, FpcgError | OSError):
        return Failure(str(error), "")
    return Failure(f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error)))


def main() -> None:
    """Serve the daemon on standard input and output, and end when it does, however that happens."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        # A terminal and systemd signal the workers too, and the daemon needs them to drain.
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    requests, answers, sending = sys.stdin.buffer, os.fdopen(os.dup(1), "wb"), threading.Lock()
    os.dup2(2, 1)  # what a stage prints must not get among the answers

    def batches() -> Iterator[list[Request]]:
        with suppress(ConnectionError, EOFError, pickle.UnpicklingError):
            while len(head := requests.read(HEAD.size)) == HEAD.size:
                yield pickle.loads(requests.read(HEAD.unpack(head)[0]))

    def send(message: Answers) -> None:
        with sending, suppress(ConnectionError):
            answers.writelines(records(message))
            answers.flush()

    Worker(send).serve(batches())
    os._exit(0)  # without waiting for a thread that is still compiling


if __name__ == "__main__":
    main()
