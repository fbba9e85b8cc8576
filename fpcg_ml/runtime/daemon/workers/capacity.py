"""How much of a worker's time and of the daemon's own its streams take, as measured on this machine."""

FULL = 0.8
"""The load up to which a worker takes streams. The rest is for frames that fall due together."""

_FIRST_WEIGHT_S = 30.0
_MEMORY_S = 600.0
_LONGEST_STEP_S = 0.5
_SHARE_KEPT = 0.8
_PRIOR_BUSY_S = 0.02
_LEAST_SHARE = 0.1
_MANY_STREAMS = 50
"""Fewer keep the event loop busy only by sending faster than real time, and then they take turns."""


class Cost:
    """Seconds of CPU for a second of signal, of one kind of stream: a trial's at first, then the streams'."""

    def __init__(self, trial: float) -> None:
        self._cpu_s, self._signal_s = trial * _FIRST_WEIGHT_S, _FIRST_WEIGHT_S

    @property
    def value(self) -> float:
        return self._cpu_s / self._signal_s

    def note_step(self, cpu_s: float, signal_s: float) -> None:
        kept = 1 - signal_s / _MEMORY_S
        # A longer step has compiled a kernel, which will not happen again.
        self._cpu_s = kept * self._cpu_s + min(cpu_s, _LONGEST_STEP_S)
        self._signal_s = kept * self._signal_s + signal_s


class OwnLoad:
    """What a stream costs the daemon's event loop, which takes every frame. More workers do not help it."""

    def __init__(self) -> None:
        self._cost = 0.0
        self._last: tuple[float, float] | None = None

    def note(self, cpu_s: float, now_s: float, streams: int) -> None:
        """Call it about once a second, with the loop's CPU time so far."""
        if self._last and now_s > self._last[1]:
            used = (cpu_s - self._last[0]) / (now_s - self._last[1])
            self._cost += (used / max(streams, _MANY_STREAMS) - self._cost) / 2
        self._last = cpu_s, now_s

    def value(self, streams: int, share: float) -> float:
        """The part of its time that the loop needs for so many streams, if it gets this `share` of a core."""
        return self._cost * streams / share if streams > _MANY_STREAMS else 0.0


class Load:
    """One worker's streams, and the share of a core that it gets when it has work."""

    def __init__(self) -> None:
        self.costs: dict[int, Cost] = {}
        """By the number of the stream."""
        self._cpu_s = self._wall_s = 0.0

    def note_batch(self, cpu_s: float, wall_s: float) -> None:
        self._cpu_s += cpu_s
        self._wall_s += wall_s

    def fade(self) -> None:
        """Call it once a second, so that the share is that of the last few."""
        self._cpu_s *= _SHARE_KEPT
        self._wall_s *= _SHARE_KEPT

    @property
    def share(self) -> float:
        return max((self._cpu_s + _PRIOR_BUSY_S) / (self._wall_s + _PRIOR_BUSY_S), _LEAST_SHARE)

    def value(self, most_share: float, added: float = 0.0) -> float:
        """The part of its time that the worker needs, if streams that cost `added` join it."""
        return (added + sum(cost.value for cost in self.costs.values())) / min(most_share, self.share)
