"""The daemon's end of one stream's pipeline. It gathers frames into steps, and outlives a worker."""

import asyncio
import math
from collections.abc import Awaitable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon.ring import Ring
from fpcg_ml.runtime.daemon.workers.capacity import Cost
from fpcg_ml.runtime.daemon.workers.link import ATTEMPTS, WorkerLostError, result_of
from fpcg_ml.runtime.daemon.workers.messages import Model, Snapshot, Step, Traits
from fpcg_ml.runtime.daemon.workers.pool import Pool
from fpcg_ml.stages import TRACE_HZ

_HISTORY_S, _HEARD_AGAIN_S = 60.0, 15.0
"""How far apart snapshots are, each of which costs as much as 2 s of a stream; and what a new model hears."""
_MAX_HISTORY_VALUES = 1 << 20
_PIECE_S = 2.0
_MAX_PIECE_VALUES = 1 << 17
_GATHER_S, _HEAD_START_S = 0.4, 0.1
_TURNS = 4
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Gatherer:
    """Says when a stream's frames must go through its pipeline.

    A detector does its work in one short frame of four, the same one for all streams that began together. So
    frames are gathered for up to 0.4 s, in a turn that the stream's `place` in its worker sets. They wait
    only until the first beat that is not yet final would be due.
    """

    def __init__(self, layout: Layout, place: int) -> None:
        self._layout = layout
        self._held: list[np.ndarray] = []
        self.received = 0
        self._round = math.ceil(_GATHER_S * layout.fs)
        self._phase = place % _TURNS * self._round // _TURNS
        self._has_stepped = False

    def hold(self, samples: np.ndarray, wait_until_s: float) -> bool:
        """Take samples (time, channels), and say whether to step now. None may wait past `wait_until_s`."""
        is_turn = (self.received + self._phase) % self._round + len(samples) >= self._round
        self._held.append(samples)
        self.received += len(samples)
        is_forced = self.received / self._layout.fs > wait_until_s
        # A step that could not wait stands in for the stream's next turn.
        is_due = is_forced or (is_turn and not self._has_stepped)
        self._has_stepped = not is_turn and (is_forced or self._has_stepped)
        return is_due

    def take(self) -> np.ndarray:
        """All that is held, as float64 (channels, time)."""
        held, self._held = self._held or [np.empty((0, len(self._layout.names)))], []
        with np.errstate(invalid="ignore"):  # a signalling NaN is a missing sample like any other
            return np.ascontiguousarray(np.concatenate(held, dtype=np.float64).T)


class Feed:
    """Keeps a snapshot of the pipeline's state and all samples since, from which a new worker reaches the
    very state that a dead one had. Making one raises ProtocolError if the pool has no room.

    On a crowded worker, a step begins up to 0.1 s before it is due, and its frame is answered at once. The
    frame at which it is due waits for it. So the worker can spread a burst of steps, and no beat is later.
    """

    traits: Traits

    def __init__(self, pool: Pool, model: Model, layout: Layout, cost: Cost) -> None:
        channels = len(layout.names)
        self.model = model
        self._pool, self._layout, self._cost = pool, layout, cost
        self._number = next(pool.numbers)
        self._link = pool.admit(self._number, cost)
        self._gatherer = Gatherer(layout, len(self._link.load.costs))
        self._piece = min(math.ceil(_PIECE_S * layout.fs), _MAX_PIECE_VALUES // channels)
        self._history = Ring(
            channels, min(math.ceil(_HISTORY_S * layout.fs), _MAX_HISTORY_VALUES // channels)
        )
        self._is_open = False
        self._beats_until_s = 0.0
        self._head_start = math.ceil(_HEAD_START_S * layout.fs)
        self._early: tuple[np.ndarray, asyncio.Future[Any]] | None = None
        self._early_until = 0.0
        self._snapshot: Snapshot | None = None
        self._snapshot_at: int | None = 0
        # Streams that began together take their snapshots one by one, evenly spread however many they are.
        self._snapshot_due = math.ceil(self._history.capacity * (1 - self._number * _GOLDEN_RATIO % 1))

    async def open(self) -> None:
        await self._ask(None)

    def pieces(self, missing: int, samples: np.ndarray) -> Iterator[np.ndarray]:
        """A gap and then `samples` (time, channels), in pieces too short to hold up other streams."""
        for start in range(0, missing, self._piece):
            yield np.full((min(self._piece, missing - start), samples.shape[1]), np.nan)
        for start in range(0, len(samples), self._piece):
            yield samples[start : start + self._piece]

    def early_step(self, piece: np.ndarray | None = None) -> Awaitable[Step] | None:
        """The step that began early, if it is due with this next piece. With no piece, in any case."""
        if not self._early or (
            piece is not None and self._gatherer.received + len(piece) <= self._early_until
        ):
            return None
        early, self._early = self._early, None
        return self._advance(*early)

    def hold(self, piece: np.ndarray) -> Awaitable[Step] | None:
        """Take a piece, after `early_step`. Gives the step that its frame must wait for, if any."""
        due_s, gatherer = self._beats_until_s + self.traits.lookahead_s, self._gatherer
        may_be_early = self._link.is_crowded and len(piece) <= self._head_start
        if not gatherer.hold(piece, due_s - _HEAD_START_S * may_be_early) or self._early:
            return None
        raw, due = gatherer.take(), due_s * self._layout.fs
        if not (may_be_early and gatherer.received <= due and self._link.is_alive and self._is_open):
            return self._advance(raw)
        self._early = raw, self._link.submit(self._number, "advance", raw, self._wants_snapshot(raw))
        self._early_until = min(due, gatherer.received + self._head_start - 1)
        return None

    def _wants_snapshot(self, raw: np.ndarray) -> bool:
        return self._history.count + raw.shape[1] > self._snapshot_due

    async def _advance(self, raw: np.ndarray, begun: asyncio.Future[Any] | None = None) -> Step:
        wants_snapshot = self._wants_snapshot(raw)
        step = await self._ask("advance", raw, wants_snapshot, begun=begun)
        self._history.append(raw)
        self._cost.note_step(step.cpu_s, raw.shape[1] / self._layout.fs)
        self._beats_until_s = step.beats_until_s
        if step.mother_checked != self.traits.mother_checked:
            self.traits = self.traits._replace(mother_checked=step.mother_checked)
        if wants_snapshot:
            self._keep(step.snapshot)
        return step

    async def switch(self, model: Model) -> Step:
        """Go on with another model. If that raises, the old one is still in place."""
        cost, history, fs = await self._pool.cost(model, self._layout), self._history, self._layout.fs
        # Starting on a point of the trace keeps the new points on the old grid.
        first = max(0, history.count - min(history.capacity, math.ceil(_HEARD_AGAIN_S * fs)))
        offset_s = math.ceil(first / fs * TRACE_HZ) / TRACE_HZ
        heard_again = history.since(round(offset_s * fs))
        self.traits, step = await self._ask("switch", model, self._layout, heard_again, offset_s)
        self.model, self._beats_until_s = model, step.beats_until_s
        self._cost = self._link.load.costs[self._number] = cost
        self._keep(step.snapshot)
        return step

    async def finish(self) -> Step:
        return await self._ask("finish", self._gatherer.take())

    async def close(self) -> None:
        """Give up the stream's place."""
        self._link.load.costs.pop(self._number, None)
        self._snapshot = self._snapshot_at = None
        with suppress(WorkerLostError):
            await self._link.ask(self._number, "close")

    def _keep(self, snapshot: Snapshot | None) -> None:
        self._snapshot, self._snapshot_at = snapshot, self._history.count if snapshot else None
        self._snapshot_due = self._history.count + self._history.capacity

    async def _ask(self, verb: str | None, *arguments: Any, begun: asyncio.Future[Any] | None = None) -> Any:
        """Ask the stream's worker, or one that takes its place. With no verb, only see that there is one.

        `begun` is this request, if it was already submitted. It is then the first attempt.
        """
        for attempt in range(ATTEMPTS):
            try:
                if begun and not attempt:
                    return result_of(await begun)
                if not self._link.is_alive:
                    self._link, self._is_open = self._pool.rehouse(self._number, self._cost), False
                if not self._is_open:
                    await self._open_in_worker()
                return verb and await self._link.ask(self._number, verb, *arguments)
            except WorkerLostError as error:
                cause = error
        raise FpcgError(
            f"{cause} That has happened {ATTEMPTS} times in a row, so a stage may be crashing it."
        )

    async def _open_in_worker(self) -> None:
        if self._snapshot_at is None:
            raise FpcgError(
                "Its worker process ended, and a stage's state cannot be pickled to move to another."
            )
        since = self._history.since(self._snapshot_at)
        self.traits = await self._link.ask(
            self._number, "open", self.model, self._layout, self._snapshot, since
        )
        self._is_open = True
