"""The front end of microphones and stethoscopes."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.recording import Layout
from fpcg_ml.sensors.conditioning import Conditioner
from fpcg_ml.sensors.resample import LOOKAHEAD_S
from fpcg_ml.sensors.sound import Cleaning, SoundFrontEnd
from fpcg_ml.stages import Signals

_State = tuple[np.ndarray, Conditioner, Cleaning]


@dataclass(frozen=True)
class AcousticFrontEnd(SoundFrontEnd):
    """A second-order Butterworth band-pass at 1 kHz, as in Martinek et al., Sensors 17, 890 (2017)."""

    band_hz: tuple[float, float] = (0.75, 400.0)

    @property
    def lookahead_s(self) -> float:
        return LOOKAHEAD_S + self.prime_s

    def start(self, layout: Layout) -> _State:
        rows = np.array(layout.abdominal + layout.thoracic)
        conditioner = Conditioner.of(layout, self.band_hz, is_sound=True)
        return rows, conditioner, Cleaning(self, len(rows))

    def process(self, state: _State, raw: np.ndarray, final: bool = False) -> Signals:
        rows, conditioner, cleaning = state
        return cleaning.push(conditioner.push(raw.take(rows, axis=0), final), final)
