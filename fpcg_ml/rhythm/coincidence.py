"""Warns when the fetal and the maternal rate run together: one may be the other."""

from collections import deque

import numpy as np

from fpcg_ml.stages import TRACE_HZ, Notice, Rates

CLOSE_BPM = 5.0
_WINDOW_POINTS = 10 * TRACE_HZ
_WARN_SHARE = 0.8
_CLEAR_SHARE = 0.3
_WITHHELD_WEIGHT = 2
_CLOSE_MESSAGE = "The fetal rate runs with the maternal rate, and may be the mother's heart."
_WITHHELD_MESSAGE = "The beats keep step with the mother's heart, so no fetal rate is shown. Move the sensor."


class CoincidenceWatch:
    """Gives one `rates_coincide` notice for each episode.

    Of 10 s, that takes 8 s within 5 bpm, or 4 s in which the beats were withheld as hers.
    """

    def __init__(self) -> None:
        self.is_coinciding = False
        self._fetal: deque[tuple[float, float, bool]] = deque()
        self._maternal: deque[float] = deque()
        self._close: deque[int] = deque(maxlen=_WINDOW_POINTS)

    def push(self, fetal: Rates, maternal: Rates, withheld: np.ndarray | None = None) -> list[Notice]:
        """The two traces may arrive with different delays. `withheld` marks points of the fetal one."""
        hers = [False] * len(fetal.bpm) if withheld is None else withheld.tolist()
        self._fetal.extend(zip(fetal.time_s.tolist(), fetal.bpm.tolist(), hers, strict=True))
        self._maternal.extend(maternal.bpm.tolist())
        notices = []
        while self._fetal and self._maternal:
            time_s, fetal_bpm, is_hers = self._fetal.popleft()
            is_close = abs(fetal_bpm - self._maternal.popleft()) <= CLOSE_BPM
            self._close.append(_WITHHELD_WEIGHT if is_hers else is_close)
            share = sum(self._close) / _WINDOW_POINTS
            if share >= _WARN_SHARE and not self.is_coinciding:
                notices.append(
                    Notice("rates_coincide", _WITHHELD_MESSAGE if is_hers else _CLOSE_MESSAGE, time_s)
                )
            self.is_coinciding = share >= _WARN_SHARE or (self.is_coinciding and share > _CLEAR_SHARE)
        return notices
