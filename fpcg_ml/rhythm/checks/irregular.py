"""Warns of premature, dropped and blocked beats."""

import math
from collections import deque
from statistics import median

from fpcg_ml.stages import Beats, Notice

_MESSAGE = (
    "The rhythm is irregular, with early beats or pauses. The trace leaves those out, so read the beats."
)
_JUMP = 0.16
"""The log ratio of two intervals in a row. In a regular fetal heart it stays under about 0.05."""
_LONGEST_PAUSE = 2.25
"""In usual intervals. A longer pause is signal loss."""
_LEAST_QUALITY = 0.5
_MEMORY_S = 30.0
_EVENTS_TO_WARN = 4
_BEATS_OF_EVENT = 3


class IrregularWatch:
    """Counts jumps of the interval within unbroken runs of clear beats.

    Four in 30 s begin an episode, and 30 s without one end it. Detectors slip on real regular hearts too, but
    at most twice in that time.
    """

    def __init__(self) -> None:
        self.is_irregular = False
        self._intervals_s: deque[float] = deque(maxlen=9)
        self._events_s: deque[float] = deque()
        self._last_s = -math.inf
        self._clear_beats = self._since_event = 0

    @property
    def events(self) -> int:
        """The jumps of the last 30 s."""
        return len(self._events_s)

    def push(self, beats: Beats) -> list[Notice]:
        notices = []
        for time_s, quality in zip(beats.time_s.tolist(), beats.quality.tolist(), strict=True):
            self.count(time_s, quality)
            if self.events >= _EVENTS_TO_WARN and not self.is_irregular:
                self.is_irregular = True
                notices.append(Notice("irregular_rhythm", _MESSAGE, time_s))
        self._forget(beats.until_s)
        return notices

    def count(self, time_s: float, quality: float) -> None:
        """Take the next beat."""
        self._forget(time_s)
        self._intervals_s.append(max(time_s - self._last_s, 1e-3))
        self._last_s = time_s
        self._clear_beats = self._clear_beats + 1 if quality >= _LEAST_QUALITY else 0
        self._since_event += 1
        if self._since_event >= _BEATS_OF_EVENT and self._has_jump():
            self._events_s.append(time_s)
            self._since_event = 0

    def _forget(self, now_s: float) -> None:
        while self._events_s and self._events_s[0] < now_s - _MEMORY_S:
            self._events_s.popleft()
        self.is_irregular &= bool(self._events_s)

    def _has_jump(self) -> bool:
        """Whether the middle one of the last five intervals jumps."""
        if self._clear_beats < 6:
            return False
        near_s = list(self._intervals_s)[-5:]
        jumps = abs(math.log(near_s[2] / near_s[1])) > _JUMP
        return jumps and max(near_s) < _LONGEST_PAUSE * median(self._intervals_s)
