"""How far the daemon's own delays have put a stream behind its sensor."""

import asyncio
import time

_TICK_S = 0.05
_JITTER_S = 0.02


class Stalls:
    """Adds up the time for which the event loop could not take up what had arrived."""

    def __init__(self) -> None:
        self._total_s = 0.0
        self._tick_at: float | None = None

    def total_s(self, now: float) -> float:
        """It includes a stall that has only just ended, which `watch` has yet to see."""
        overdue_s = now - self._tick_at if self._tick_at else 0.0
        return self._total_s + (overdue_s if overdue_s > _JITTER_S else 0.0)

    async def watch(self) -> None:
        while True:
            now = time.monotonic()
            self._total_s, self._tick_at = self.total_s(now), now + _TICK_S
            await asyncio.sleep(_TICK_S)


class Lateness:
    """Frames that wait in a socket or in the client cannot be seen, so their wait is inferred:

        late <- max(0, late + the time that a frame took - the time that it covers)

    A client that is slow by itself, or a clock that drifts, therefore makes no stream late.
    """

    def __init__(self, stalls: Stalls) -> None:
        self._stalls = stalls
        self._late_s = 0.0
        self._begun_at: float | None = None
        self._answered_at = time.monotonic()
        self._stalled_s = stalls.total_s(self._answered_at)

    @property
    def is_busy(self) -> bool:
        return self._begun_at is not None

    def begin(self, frame_s: float, now: float) -> None:
        """A frame is taken up. It may have waited through a stall since the last was answered."""
        waited_s = min(now - self._answered_at, self._stalls.total_s(now) - self._stalled_s)
        self._late_s += waited_s - frame_s
        self._begun_at = now

    def end(self, now: float) -> None:
        self._late_s, self._begun_at = self.late_s(now), None
        self._answered_at, self._stalled_s = now, self._stalls.total_s(now)

    def late_s(self, now: float) -> float:
        return max(0.0, self._late_s + (0.0 if self._begun_at is None else now - self._begun_at))
