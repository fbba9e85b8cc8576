"""Runs a task on many items in worker processes. An item whose worker dies fails alone.

The standard library's pools fail every item when one worker dies, and carry no progress.
"""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from fpcg_ml.errors import FpcgError

Task = Callable[[Any, Callable[[float], object]], Any]
"""Takes an item, and a function to call with the share of it that is done. Its result must pickle."""


def map_in_workers(
    task: Task, items: Sequence[Any], jobs: int, progress: Callable[[float], object]
) -> Generator[Any, None, None]:
    """Yield each item's result in order, or an FpcgError where its worker died.

    `progress` gets the number of items done, fractions included. Closing the iterator ends the workers.
    """
    waiting = list(reversed(range(len(items))))
    workers: dict[Connection, BaseProcess] = {}
    busy: dict[Connection, int] = {}
    results: dict[int, Any] = {}
    shares = [0.0] * len(items)

    def assign(pipe: Connection) -> None:
        busy[pipe] = waiting.pop()
        with suppress(OSError):  # a dead worker is noticed when its answer is read
            pipe.send(items[busy[pipe]])

    try:
        for wanted in range(len(items)):
            while wanted not in results:
                while waiting and len(busy) < jobs:
                    assign(_start_worker(task, workers))
                ready = wait(list(busy))
                for pipe in [pipe for pipe in busy if pipe in ready]:
                    index = busy[pipe]
                    try:
                        is_done, value = pipe.recv()
                    except (EOFError, OSError):
                        is_done, value = True, _death(workers[pipe])
                    shares[index] = 1.0 if is_done else value
                    if is_done:
                        results[busy.pop(pipe)] = value
                        if waiting and workers[pipe].is_alive():
                            assign(pipe)
                progress(sum(shares))
            yield results.pop(wanted)
    finally:
        for pipe, worker in workers.items():
            worker.kill()
            worker.join()
            pipe.close()


def _start_worker(task: Task, workers: dict[Connection, BaseProcess]) -> Connection:
    # A forked worker starts with the libraries already imported, which takes longer than a short file does.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    ours, theirs = context.Pipe()
    worker = context.Process(target=_work, args=(task, theirs, [ours, *workers]), daemon=True)
    worker.start()
    workers[ours] = worker
    theirs.close()
    return ours


def _work(task: Task, pipe: Connection, parents_pipes: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends the workers and cleans up
    for inherited in parents_pipes:  # left open, they would hide the parent's death
        inherited.close()
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send((True, task(pipe.recv(), lambda share: pipe.send((False, share)))))


def _death(worker: BaseProcess) -> FpcgError:
    worker.join()
    return FpcgError(
        f"Its worker process died (exit code {worker.exitcode}). If memory ran out, lower --jobs."
    )
