"""The daemon's end of one worker: it starts the worker, queues requests for it, and notices its death."""

import asyncio
import logging
import os
import pickle
import queue
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fpcg_ml.errors import FpcgError
from fpcg_ml.runtime.daemon.workers.capacity import Load
from fpcg_ml.runtime.daemon.workers.messages import HEAD, Answers, Failure, Request, pack

_log = logging.getLogger(__name__)

ATTEMPTS = 3
"""How many workers in turn may die over one request."""

_BATCH = 8
"""The state of a larger batch leaves the CPU's caches, and its first stream waits for its last."""
_BATCHES_UNDER_WAY = 4
_LINGER_S, _CROWD = 0.03, 24
"""A batch shares its messages and its ONNX calls, so a worker with this many streams waits for one."""
_OVERLOADED_S = 0.5
_LONGEST_HANDICAP_S = 5.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(1 << 25), "MALLOC_TRIM_THRESHOLD_": str(1 << 26)}
"""Else glibc returns each batch's arrays to the system, and the next batch pays a fault for every page."""


class WorkerLostError(FpcgError):
    """The worker ended before it answered."""


@dataclass(slots=True)
class _Asked:
    number: int
    verb: str
    arguments: tuple[Any, ...]
    at: float
    answer: asyncio.Future[Any]


def result_of(answer: Any) -> Any:
    """Raises WorkerLostError, or FpcgError for the worker's own failure."""
    if isinstance(answer, Failure):
        if answer.traceback:
            _log.error("A stage failed:\n%s", answer.traceback)
        raise FpcgError(answer.message)
    if isinstance(answer, WorkerLostError):
        raise answer
    return answer


class Link(ABC):
    """Requests wait here while the worker is busy, or for company, and go to it as one batch."""

    def __init__(self, on_batch: Callable[[int], None]) -> None:
        self.load = Load()
        self.is_alive = True
        self._on_batch = on_batch
        self._asked: dict[int, _Asked] = {}
        self._queue: list[_Asked] = []
        self._room = 0
        self._timer: asyncio.TimerHandle | None = None
        self._loop = asyncio.get_running_loop()

    async def ask(self, number: int, verb: str, *arguments: Any) -> Any:
        """The result of a `Worker` method. Its failure is raised as FpcgError."""
        return result_of(await self.submit(number, verb, *arguments))

    def submit(self, number: int, verb: str, *arguments: Any) -> asyncio.Future[Any]:
        """Ask without waiting. Pass the answer to `result_of`."""
        if not self.is_alive:
            raise WorkerLostError("The worker process has ended.")
        asked = _Asked(number, verb, arguments, time.monotonic(), self._loop.create_future())
        self._asked[number] = asked
        self._queue.append(asked)
        if self._room and (len(self._queue) in (1, _BATCH) or verb != "advance"):
            self._loop.call_soon(self._dispatch)
        return asked.answer

    @property
    def is_crowded(self) -> bool:
        return len(self.load.costs) >= _CROWD

    @property
    def longest_step_s(self) -> float:
        """How long the oldest unanswered step has waited. Other requests may be compiling kernels."""
        steps = (each.at for each in self._asked.values() if each.verb in ("advance", "finish"))
        return time.monotonic() - min(steps, default=time.monotonic())

    @abstractmethod
    def kill(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def _send(self, batch: list[Request]) -> None: ...

    def _begin(self) -> None:
        self._room = _BATCHES_UNDER_WAY
        self._dispatch()

    def _dispatch(self) -> None:
        if self._timer:
            self._timer.cancel()
        while self._room and self._queue:
            if (wait_s := self._time_to_linger_s()) > 0.001:
                self._timer = self._loop.call_later(wait_s, self._dispatch)
                return
            if time.monotonic() - next(iter(self._asked.values())).at > _OVERLOADED_S:
                self._put_newcomers_last()
            batch, self._queue = self._queue[:_BATCH], self._queue[_BATCH:]
            self._room -= 1
            self._send([(each.number, each.verb, each.arguments) for each in batch])

    def _time_to_linger_s(self) -> float:
        if len(self._queue) >= _BATCH or not self.is_crowded:
            return 0.0
        if any(each.verb != "advance" for each in self._queue):
            return 0.0
        return self._queue[0].at + _LINGER_S - time.monotonic()

    def _put_newcomers_last(self) -> None:
        """When not all can be on time, the streams that came first are. None waits for ever."""
        numbers = sorted(self.load.costs)
        handicaps_s = {
            number: _LONGEST_HANDICAP_S * rank / len(numbers) for rank, number in enumerate(numbers)
        }
        self._queue.sort(key=lambda each: each.at + handicaps_s.get(each.number, 0.0))

    def _receive(self, answers: Answers) -> None:
        for number, result in answers.results:
            if (asked := self._asked.pop(number, None)) and not asked.answer.done():
                asked.answer.set_result(result)
        if answers.ends_batch:
            if answers.results:
                self.load.note_batch(answers.cpu_s, answers.wall_s)
                self._on_batch(len(answers.results))
            self._room += 1
            self._dispatch()

    def _end(self, cause: str) -> None:
        self.is_alive, self._room, self._queue = False, 0, []
        for asked in self._asked.values():
            if not asked.answer.done():
                asked.answer.set_result(WorkerLostError(f"The worker process {cause}."))
        self._asked.clear()


class ProcessLink(Link):
    """`on_death` hears of every end but that by `close`."""

    def __init__(self, on_batch: Callable[[int], None], on_death: Callable[[str], None]) -> None:
        super().__init__(on_batch)
        self._on_death = on_death
        self._process: Any = None
        self._is_closing = False
        self._running = asyncio.create_task(self._run())

    def kill(self) -> None:
        if self._process:
            with suppress(ProcessLookupError):
                self._process.kill()

    async def close(self) -> None:
        self._is_closing = True
        self.kill()
        await self._running

    def _send(self, batch: list[Request]) -> None:
        # If the worker has just died, `_run` is about to notice.
        if not self._process.stdin.is_closing():
            self._process.stdin.write(pack(batch))

    async def _run(self) -> None:
        try:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "fpcg_ml.runtime.daemon.workers.worker"),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env=_ONE_THREAD | _KEEP_FREED_MEMORY | os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                limit=1 << 17,
                start_new_session=True,
            )
        except OSError as error:
            cause = f"could not start ({error.strerror})"
        else:
            self._begin()
            with suppress(asyncio.IncompleteReadError, ConnectionError):
                await self._take_answers(self._process.stdout)
            self.kill()
            self._process.stdin.close()
            code = await self._process.wait()
            cause = f"was ended by signal {-code}" if code < 0 else f"ended with exit code {code}"
        self._end(cause)
        if not self._is_closing:
            self._on_death(cause)

    async def _take_answers(self, reader: asyncio.StreamReader) -> None:
        pieces: list[bytes] = []
        while not self._is_closing:
            length, is_pickle = HEAD.unpack(await reader.readexactly(HEAD.size))
            data = await reader.readexactly(length)
            if is_pickle:
                self._receive(pickle.loads(data, buffers=pieces))
                pieces = []
            else:
                pieces.append(data)


class ThreadLink(Link):
    """A worker inside the daemon's own process."""

    def __init__(self, on_batch: Callable[[int], None]) -> None:
        from fpcg_ml.runtime.daemon.workers.worker import Worker

        super().__init__(on_batch)
        self._batches: queue.SimpleQueue[Any] = queue.SimpleQueue()
        batches = iter(self._batches.get, None)
        threading.Thread(target=Worker(self._hand_back).serve, args=(batches,), daemon=True).start()
        self._begin()

    def kill(self) -> None:
        self._batches.put(None)
        self._end("was given up")

    async def close(self) -> None:
        self.kill()

    def _send(self, batch: list[Request]) -> None:
        self._batches.put(batch)

    def _hand_back(self, answers: Answers) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._receive, answers)
