"""Finds the ticks that a recorder adds at a fixed interval. At a fetal rate they would pass for a heart."""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.stages import RATE_HZ

_REACH = 30
_CLICK_ABOVE, _MOST_LOUD, _LOUD_SHARE = 30.0, 14, 1 / 16
_LEVEL_STEP, _LEVEL_LAG = 1 / 30, 6
_DEAD_SHARE = 1e-8
"""What earlier steps leave in a dead channel is fainter than this, and may click."""
_SHORTEST, _LONGEST = RATE_HZ // 10, RATE_HZ * 5 // 4
_LOOKED_BACK, _MOST_MISSED, _FORESEEN = 12, 3, 6
_BEFORE, _AFTER = 4, 6
_RING, _POWERS, _KEPT_CLICKS = 2**15, 2**6, 2**9
_NEAR_CLICK, _TICK = 1, 2


class TickWatch:
    """The state of one stream at `RATE_HZ`. It has no look-ahead, and any chunking gives the same answer.

    A click is a peak of a channel's fourth difference that lasts only milliseconds. If 9 of the 12 places
    before one, at equal intervals of 0.1 to 1.25 s, have a click within 1 ms, the next 6 are foreseen.
    A heart's valves can click too, and be that punctual for five beats, but not for twelve.
    """

    def __init__(self, channels: int) -> None:
        self._received = 0
        self._memory = np.zeros((channels, 6))
        """The last four samples, and the usual power of their fourth difference, now and at its highest."""
        self._powers = np.zeros((channels, _POWERS))
        self._marks = np.zeros(_RING, dtype=np.uint8)
        """A ring of the times around now, with a bit for each kind of mark."""
        self._clicks = np.full(_KEPT_CLICKS, -_RING)
        """The times of the latest, newest first."""

    def push(self, samples: np.ndarray) -> np.ndarray:
        """(time,): where `samples` (channels, time) hold a tick."""
        is_tick = _ticks(samples, self._received, self._memory, self._powers, self._marks, self._clicks)
        self._received += len(is_tick)
        return is_tick


@jit
def _ticks(
    samples: np.ndarray,
    first: int,
    memory: np.ndarray,
    powers: np.ndarray,
    marks: np.ndarray,
    clicks: np.ndarray,
) -> np.ndarray:
    is_click = np.zeros(samples.shape[1], dtype=np.bool_)
    for channel in range(len(samples)):
        _find_clicks(samples[channel], first, memory[channel], powers[channel], is_click)
    is_tick = np.empty_like(is_click)
    for n in range(len(is_click)):
        now = first + n
        marks[(now + _RING // 2) % _RING] = 0
        if is_click[n]:
            _foresee(marks, clicks, now - _REACH - 2)
        is_tick[n] = marks[now % _RING] & _TICK
    return is_tick


@jit
def _find_clicks(
    samples: np.ndarray, first: int, memory: np.ndarray, powers: np.ndarray, is_click: np.ndarray
) -> None:
    """Marks the samples that complete the `_REACH` after a click."""
    a, b, c, d, level, highest = memory
    for n in range(len(samples)):
        now = first + n
        powers[now % _POWERS] = (samples[n] - 4 * d + 6 * c - 4 * b + a) ** 2
        a, b, c, d = b, c, d, samples[n]
        peak, earlier = powers[(now - _REACH) % _POWERS], powers[(now - _REACH - _LEVEL_LAG) % _POWERS]
        highest = max(highest, level)
        if peak > max(_CLICK_ABOVE * level, _DEAD_SHARE * highest):
            loud, is_highest = 0, True
            for power in powers:
                loud += power > _LOUD_SHARE * peak
                is_highest &= power <= peak
            is_click[n] |= is_highest and loud <= _MOST_LOUD
        level += _LEVEL_STEP * (min(earlier, 6 * level + 1e-3 * earlier) - level)  # a click hardly moves it
    for index, value in enumerate((a, b, c, d, level, highest)):
        memory[index] = value


@jit
def _foresee(marks: np.ndarray, clicks: np.ndarray, click: int) -> None:
    for index in range(len(clicks) - 1, 0, -1):
        clicks[index] = clicks[index - 1]
    clicks[0] = click
    for near in range(click - 1, click + 2):
        marks[near % _RING] |= _NEAR_CLICK
    # An interval comes from the farthest click, so that its rounding to a sample does not add up.
    for farthest in clicks:
        interval, missed = (click - farthest) / _LOOKED_BACK, 0
        if not _SHORTEST <= interval <= _LONGEST:
            continue
        for back in range(1, _LOOKED_BACK):
            missed += not marks[(click - round(back * interval)) % _RING] & _NEAR_CLICK
        if missed <= _MOST_MISSED:
            for ahead in range(1, _FORESEEN + 1):
                for near in range(-_BEFORE, _AFTER):
                    marks[(click + round(ahead * interval) + near) % _RING] |= _TICK
            return
