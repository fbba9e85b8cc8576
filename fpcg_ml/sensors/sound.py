"""What the front ends of sound sensors share: the removal of ticks and steady tones, as their last step."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.sensors.gaps import GapFiller
from fpcg_ml.sensors.notices import NoticeLog
from fpcg_ml.sensors.ticks import TickWatch
from fpcg_ml.sensors.tones import ToneNotch
from fpcg_ml.stages import RATE_HZ, FrontEnd, Signals

_OFFLINE_PRIME_S = 6.0
_TICKS = "Clicks come as evenly as a clock ticks, and are cut out. Check the recorder and its buffers."


@dataclass(frozen=True)
class SoundFrontEnd(FrontEnd):
    """With `removes_tones`, each steady tone of 20-460 Hz gets a `ToneNotch`.

    The notch hears the first `tone_prime_s` before it filters them. With 0, a stream's start keeps its tones.
    With `removes_ticks`, the ticks that a `TickWatch` foresees become gaps.
    """

    removes_tones: bool = field(default=False, kw_only=True)
    removes_ticks: bool = field(default=False, kw_only=True)
    tone_prime_s: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if self.tone_prime_s and not (self.removes_tones and 2 <= self.tone_prime_s <= 60):
            raise FpcgError("A sound sensor's tone_prime_s must be 0, or 2 to 60 s with removes_tones.")

    def uncleaned(self) -> Self:
        """This front end without its last step."""
        is_cleaning = self.removes_tones or self.removes_ticks
        return (
            replace(self, removes_tones=False, removes_ticks=False, tone_prime_s=0.0) if is_cleaning else self
        )

    def offline(self) -> Self:
        return (
            replace(self, tone_prime_s=max(self.tone_prime_s, _OFFLINE_PRIME_S))
            if self.removes_tones
            else self
        )


class Cleaning:
    """One stream's last step. It leaves the tones of the first `first_check_s` to an earlier step."""

    def __init__(self, settings: SoundFrontEnd, channels: int, first_check_s: float = 0.0) -> None:
        self._notch = ToneNotch(channels, round(first_check_s * RATE_HZ)) if settings.removes_tones else None
        self._ticks = TickWatch(channels) if settings.removes_ticks else None
        self._gaps = GapFiller(RATE_HZ, channels, channels, is_sound=True, from_zero=False)
        self._unprimed = round(settings.tone_prime_s * RATE_HZ)
        self._opening: list[Signals] = []
        self._received, self._notices = 0, NoticeLog()

    def push(self, chunk: Signals, final: bool) -> Signals:
        if not (self._notch or self._ticks):
            return chunk
        if self._notch and self._unprimed:
            self._opening.append(chunk)
            if sum(map(len, self._opening)) < self._unprimed and not final:
                return chunk[:0]
            chunk = Signals.join(self._opening)
            self._notch.prime(_rows(chunk[: self._unprimed]), chunk.valid[: self._unprimed])
            self._unprimed, self._opening = 0, []
        rows, valid, count = _rows(chunk), chunk.valid, len(chunk.abdominal)
        if self._notch:
            rows = self._notch.push(rows, valid)
        if self._ticks:
            rows, valid = self._without(self._ticks.push(rows), rows, valid)
        notices = sorted(chunk.notices + self._notices.take(), key=lambda notice: notice.time_s)
        return Signals(rows[:count], rows[count:], chunk.breathing, valid, tuple(notices))

    def _without(
        self, is_tick: np.ndarray, rows: np.ndarray, valid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if is_tick.any():
            rows[:, is_tick], valid = np.nan, valid & ~is_tick
            for n in np.flatnonzero(np.diff(is_tick, prepend=False) & is_tick):
                self._notices.add("ticks", _TICKS, float(self._received + n) / RATE_HZ)
        self._received += len(valid)
        return self._gaps.push(rows)[0], valid


def _rows(signals: Signals) -> np.ndarray:
    return np.concatenate([signals.abdominal, signals.thoracic])
