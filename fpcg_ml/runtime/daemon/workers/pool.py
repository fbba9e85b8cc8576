"""The workers of a daemon: it starts them as the load grows, and gives each stream to the least loaded."""

import asyncio
import itertools
import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import joblib

from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon.metrics import Metrics
from fpcg_ml.runtime.daemon.protocol import ProtocolError
from fpcg_ml.runtime.daemon.workers.capacity import FULL, Cost, OwnLoad
from fpcg_ml.runtime.daemon.workers.link import ATTEMPTS, Link, ProcessLink, ThreadLink, WorkerLostError
from fpcg_ml.runtime.daemon.workers.messages import Kind, Model
from fpcg_ml.stages import Stage

_log = logging.getLogger(__name__)

_WORTH_ANOTHER = 0.05
"""The load from which another worker is worth its memory."""
_CORES_FOR_WORKERS = 0.7
"""The rest goes to the daemon's own process and to the system's network code."""
_STUCK_S = 120.0
_MAX_KINDS = 256


class Pool:
    """Up to `size` processes; None means one a core, and 0 a thread of this process."""

    def __init__(self, size: int | None, metrics: Metrics) -> None:
        if size != 0 and (own := next(_own_stages(Stage), None)):
            _log.warning(
                "Computing on one core: only this process knows the stage %s. "
                "To use them all, run `fpcg serve` with its module in FPCG_IMPORT.",
                own.__name__,
            )
            size = 0
        cores = joblib.cpu_count()
        self._in_process = size == 0
        self.size = cores if size is None else max(1, size)
        self.numbers = itertools.count()
        self._most_share = min(1.0, _CORES_FOR_WORKERS * cores / self.size)
        self._metrics, self._own_load = metrics, OwnLoad()
        self._links: list[Link] = []
        self._costs: dict[Kind, asyncio.Task[Cost]] = {}
        self._is_closed = False

    @property
    def links(self) -> list[Link]:
        self._links = [link for link in self._links if link.is_alive]
        return self._links

    @property
    def load(self) -> float:
        """1 is all that it takes."""
        of_workers = sum(link.load.value(self._most_share) for link in self.links) / self.size
        return max(of_workers, self._loop_load()) / FULL

    @property
    def _streams(self) -> int:
        return sum(len(link.load.costs) for link in self.links)

    def _loop_load(self, added: int = 0) -> float:
        """The loop waits for a core about as much as the workers do."""
        shares = [link.load.share for link in self.links] or [1.0]
        return self._own_load.value(self._streams + added, sum(shares) / len(shares))

    async def load_model(self, name: str) -> Model:
        return await self._ask_any("load", name)

    async def cost(self, model: Model, layout: Layout) -> Cost:
        """What such a stream costs. The first call runs a trial, and raises FpcgError if that fails."""
        kind = model.kind(layout)
        if kind not in self._costs:
            if len(self._costs) >= _MAX_KINDS:
                del self._costs[next(iter(self._costs))]
            self._costs[kind] = asyncio.create_task(self._trial(model, layout))
        try:
            return await asyncio.shield(self._costs[kind])
        except Exception:
            self._costs.pop(kind, None)
            raise

    def admit(self, number: int, cost: Cost) -> Link:
        """The worker for a new stream. An idle worker takes any; else there must be time left for it."""
        link = self._least_loaded(cost.value)
        if link.load.costs and link.load.value(self._most_share, cost.value) > FULL:
            raise ProtocolError(
                "too_many_streams",
                f"The daemon is at its capacity: {self._streams} streams keep its {self.size} worker(s) "
                f"busy. This one needs {100 * cost.value:.2g} % of a core, and would make them late. "
                "End a stream, serve a lighter model, or give the daemon more cores.",
            )
        if self._loop_load(1) > FULL:
            raise ProtocolError(
                "too_many_streams",
                f"The daemon is at its capacity: the frames of {self._streams} streams keep its own process "
                "busy. End a stream, send longer frames, or start a second daemon on other cores.",
            )
        link.load.costs[number] = cost
        return link

    def rehouse(self, number: int, cost: Cost) -> Link:
        """The worker for a stream that has lost its own. It was admitted, so it is not refused."""
        link = self._least_loaded(cost.value)
        link.load.costs[number] = cost
        return link

    async def tidy(self) -> None:
        """Once a second."""
        self._own_load.note(time.thread_time(), time.monotonic(), self._streams)
        for link in self.links:
            link.load.fade()
            if link.longest_step_s > _STUCK_S:
                _log.error("A worker has not answered for %g s. Replacing it.", _STUCK_S)
                link.kill()

    async def close(self) -> None:
        self._is_closed = True
        await asyncio.gather(*(link.close() for link in self.links))

    async def _trial(self, model: Model, layout: Layout) -> Cost:
        return Cost(await self._ask_any("measure", model, layout))

    async def _ask_any(self, verb: str, *arguments: Any) -> Any:
        for _ in range(ATTEMPTS - 1):
            with suppress(WorkerLostError):
                return await self._least_loaded(0.0).ask(next(self.numbers), verb, *arguments)
        return await self._least_loaded(0.0).ask(next(self.numbers), verb, *arguments)

    def _least_loaded(self, added: float) -> Link:
        if self._is_closed:
            raise ProtocolError("closing", "The daemon is shutting down. Connect again when it is back.")
        loads = {link: link.load.value(self._most_share, added) for link in self.links}
        are_all_used = all(link.load.costs and load > _WORTH_ANOTHER for link, load in loads.items())
        if are_all_used and len(loads) < self.size:
            on_batch = self._metrics.batch_streams.observe
            self._links.append(
                ThreadLink(on_batch) if self._in_process else ProcessLink(on_batch, self._mourn)
            )
            return self._links[-1]
        return min(loads, key=loads.__getitem__)

    def _mourn(self, cause: str) -> None:
        self._metrics.workers_lost.inc()
        _log.error("A worker %s. Its streams go on in another.", cause)


def _own_stages(kind: type[Stage]) -> Iterator[type[Stage]]:
    """The stages of a program that runs the daemon inside itself."""
    for child in kind.__subclasses__():
        if not child.__module__.startswith("fpcg_ml."):
            yield child
        yield from _own_stages(child)
