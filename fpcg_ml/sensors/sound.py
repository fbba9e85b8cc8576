"""What the front ends of sound sensors share: the removal of steady tones, as their last step."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.sensors.tones import ToneNotch
from fpcg_ml.stages import RATE_HZ, FrontEnd, Signals

_OFFLINE_PRIME_S = 6.0


@dataclass(frozen=True)
class SoundFrontEnd(FrontEnd):
    """With `removes_tones`, each steady tone of 20-460 Hz gets a `ToneNotch`.

    The notch hears the first `prime_s` before it filters them. With 0, a stream's start keeps its tones.
    """

    removes_tones: bool = field(default=False, kw_only=True)
    prime_s: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if self.prime_s and not (self.removes_tones and 1 <= self.prime_s <= 60):
            raise FpcgError("A sound sensor's prime_s must be 0, or 1 to 60 s with removes_tones.")

    def offline(self) -> Self:
        return replace(self, prime_s=max(self.prime_s, _OFFLINE_PRIME_S)) if self.removes_tones else self


class ToneRemoval:
    """One stream's last step. It leaves the tones of the first `first_check_s` to an earlier step."""

    def __init__(self, settings: SoundFrontEnd, channels: int, first_check_s: float = 0.0) -> None:
        self._notch = ToneNotch(channels, round(first_check_s * RATE_HZ)) if settings.removes_tones else None
        self._unprimed = round(settings.prime_s * RATE_HZ)
        self._opening: list[Signals] = []

    def push(self, chunk: Signals, final: bool) -> Signals:
        if self._notch is None:
            return chunk
        if self._unprimed:
            self._opening.append(chunk)
            if sum(map(len, self._opening)) < self._unprimed and not final:
                return chunk[:0]
            chunk = Signals.join(self._opening)
            self._notch.prime(_rows(chunk[: self._unprimed]), chunk.valid[: self._unprimed])
            self._unprimed, self._opening = 0, []
        rows, count = self._notch.push(_rows(chunk), chunk.valid), len(chunk.abdominal)
        return Signals(rows[:count], rows[count:], chunk.breathing, chunk.valid, chunk.notices)


def _rows(signals: Signals) -> np.ndarray:
    return np.concatenate([signals.abdominal, signals.thoracic])
