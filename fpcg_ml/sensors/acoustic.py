"""The front end of microphones and stethoscopes."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.recording import Layout
from fpcg_ml.sensors.conditioning import Conditioner
from fpcg_ml.sensors.resample import LOOKAHEAD_S
from fpcg_ml.stages import FrontEnd, Signals


@dataclass(frozen=True)
class AcousticFrontEnd(FrontEnd):
    """A second-order Butterworth band-pass at 1 kHz, as in Martinek et al., Sensors 17, 890 (2017)."""

    band_hz: tuple[float, float] = (0.75, 400.0)

    @property
    def lookahead_s(self) -> float:
        return LOOKAHEAD_S

    def start(self, layout: Layout) -> tuple[np.ndarray, Conditioner]:
        rows = np.array(layout.abdominal + layout.thoracic)
        return rows, Conditioner(layout.fs, len(layout.abdominal), len(layout.thoracic), self.band_hz)

    def process(self, state: tuple[np.ndarray, Conditioner], raw: np.ndarray, final: bool = False) -> Signals:
        rows, conditioner = state
        return conditioner.push(raw.take(rows, axis=0), final)
