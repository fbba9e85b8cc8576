"""Warnings that are given once for each episode of a fault."""

from fpcg_ml.stages import Notice

_EPISODE_GAP_S = 30.0


class NoticeLog:
    """Collects notices, and drops one that only says that its fault goes on."""

    def __init__(self) -> None:
        self._last_seen_s: dict[str, float] = {}
        self._new: tuple[Notice, ...] = ()

    def add(self, code: str, message: str, time_s: float) -> None:
        if time_s - self._last_seen_s.get(message, float("-inf")) > _EPISODE_GAP_S:
            self._new += (Notice(code, message, time_s),)
        self._last_seen_s[message] = time_s

    def take(self) -> tuple[Notice, ...]:
        """The notices since the last call."""
        new, self._new = self._new, ()
        return new
