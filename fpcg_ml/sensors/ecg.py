"""The front end of ECG electrodes."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.recording import Layout
from fpcg_ml.sensors.conditioning import Conditioner, butterworth
from fpcg_ml.sensors.mains import MainsNotch, check_notch
from fpcg_ml.sensors.resample import LOOKAHEAD_S
from fpcg_ml.stages import FrontEnd, Signals

_State = tuple[np.ndarray, Conditioner, MainsNotch]


@dataclass(frozen=True)
class EcgFrontEnd(FrontEnd):
    """Resampling to 1 kHz, a notch for audible mains lines, and a band-pass that spares the T wave."""

    band_hz: tuple[float, float] = (0.3, 150.0)
    mains_hz: tuple[float, ...] = (50.0, 60.0)
    notch_q: float = 60.0

    def __post_init__(self) -> None:
        butterworth(*self.band_hz)
        check_notch(self.notch_q, self.mains_hz)

    @property
    def lookahead_s(self) -> float:
        return LOOKAHEAD_S

    def start(self, layout: Layout) -> _State:
        rows = np.array(layout.abdominal + layout.thoracic)
        conditioner = Conditioner(layout.fs, len(layout.abdominal), len(layout.thoracic), self.band_hz)
        return rows, conditioner, MainsNotch(len(rows), self.notch_q, self.mains_hz)

    def process(self, state: _State, raw: np.ndarray, final: bool = False) -> Signals:
        rows, conditioner, notch = state
        samples, valid = conditioner.resample(raw.take(rows, axis=0), final)
        return conditioner.filter(notch.push(samples, valid), valid)
