"""Warns when the fetal and the maternal rate run together: one may be the other."""

from collections import deque

from fpcg_ml.stages import TRACE_HZ, Notice, Rates

CLOSE_BPM = 5.0
_WINDOW_POINTS = 10 * TRACE_HZ
_WARN_SHARE = 0.8
_CLEAR_SHARE = 0.3


class CoincidenceWatch:
    """Gives one `rates_coincide` notice for each episode within 5 bpm over most of 10 s."""

    def __init__(self) -> None:
        self._fetal: deque[tuple[float, float]] = deque()
        self._maternal: deque[float] = deque()
        self._close: deque[bool] = deque(maxlen=_WINDOW_POINTS)
        self._warned = False

    def push(self, fetal: Rates, maternal: Rates) -> list[Notice]:
        """The two traces may arrive with different delays."""
        self._fetal.extend(zip(fetal.time_s.tolist(), fetal.bpm.tolist(), strict=True))
        self._maternal.extend(maternal.bpm.tolist())
        notices = []
        while self._fetal and self._maternal:
            time_s, fetal_bpm = self._fetal.popleft()
            self._close.append(abs(fetal_bpm - self._maternal.popleft()) <= CLOSE_BPM)
            share = sum(self._close) / _WINDOW_POINTS
            if share >= _WARN_SHARE and not self._warned:
                message = "The fetal rate runs with the maternal rate, and may be the mother's heart."
                notices.append(Notice("rates_coincide", message, time_s))
            self._warned = share >= _WARN_SHARE or (self._warned and share > _CLEAR_SHARE)
        return notices
