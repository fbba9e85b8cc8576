"""The front end of ECG electrodes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.sensors.conditioning import Conditioner, butterworth
from fpcg_ml.sensors.mains import MainsNotch, check_notch
from fpcg_ml.sensors.resample import LOOKAHEAD_S
from fpcg_ml.stages import RATE_HZ, FrontEnd, Signals


@dataclass
class _State:
    rows: np.ndarray
    conditioner: Conditioner
    notch: MainsNotch
    opening: tuple[np.ndarray, np.ndarray] | None
    """The samples, and where they are valid, that wait for the notch to be primed. None once it is."""


@dataclass(frozen=True)
class EcgFrontEnd(FrontEnd):
    """Resampling to 1 kHz, a notch for audible mains lines, and a band-pass that spares the T wave.

    The notch hears the first `prime_s` before it filters them. With 0, the first second keeps its hum.
    """

    band_hz: tuple[float, float] = (0.3, 150.0)
    mains_hz: tuple[float, ...] = (50.0, 60.0)
    notch_q: float = 60.0
    prime_s: float = 0.0

    def __post_init__(self) -> None:
        butterworth(*self.band_hz)
        check_notch(self.notch_q, self.mains_hz)
        if not (self.prime_s == 0 or 1 <= self.prime_s <= 60):
            raise FpcgError(f"prime_s must be 0, or 1 to 60 s, not {self.prime_s}.")

    @property
    def lookahead_s(self) -> float:
        return LOOKAHEAD_S + self.prime_s

    def offline(self) -> Self:
        return replace(self, prime_s=max(self.prime_s, 4.0))

    def start(self, layout: Layout) -> _State:
        rows = np.array(layout.abdominal + layout.thoracic)
        conditioner = Conditioner.of(layout, self.band_hz, is_sound=False)
        opening = (np.empty((len(rows), 0)), np.empty(0, dtype=bool)) if self.prime_s else None
        return _State(rows, conditioner, MainsNotch(len(rows), self.notch_q, self.mains_hz), opening)

    def process(self, state: _State, raw: np.ndarray, final: bool = False) -> Signals:
        samples, valid = state.conditioner.resample(raw.take(state.rows, axis=0), final)
        if state.opening:
            samples, valid = np.hstack([state.opening[0], samples]), np.hstack([state.opening[1], valid])
            needed = round(self.prime_s * RATE_HZ)
            if len(valid) < needed and not final:
                state.opening, samples, valid = (samples, valid), samples[:, :0], valid[:0]
            else:
                state.notch.prime(samples[:, :needed], valid[:needed])
                state.opening = None
        return state.conditioner.filter(state.notch.push(samples, valid), valid)
