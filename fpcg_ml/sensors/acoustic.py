"""The front end of microphones and stethoscopes."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.recording import Layout
from fpcg_ml.sensors.conditioning import Conditioner
from fpcg_ml.sensors.resample import LOOKAHEAD_S
from fpcg_ml.sensors.sound import Cleaning, SoundFrontEnd
from fpcg_ml.stages import Signals

_State = tuple[np.ndarray, Conditioner]


class _CleaningConditioner(Conditioner):
    """Users' subclasses take the state for a pair, so the last step goes with the others."""

    cleaning: Cleaning

    def push(self, rows: np.ndarray, final: bool = False) -> Signals:
        return self.cleaning.push(super().push(rows, final), final)


@dataclass(frozen=True)
class AcousticFrontEnd(SoundFrontEnd):
    """A second-order Butterworth band-pass at 1 kHz, as in Martinek et al., Sensors 17, 890 (2017)."""

    band_hz: tuple[float, float] = (0.75, 400.0)

    @property
    def lookahead_s(self) -> float:
        return LOOKAHEAD_S + self.tone_prime_s

    def start(self, layout: Layout) -> _State:
        rows = np.array(layout.abdominal + layout.thoracic)
        conditioner = _CleaningConditioner.of(layout, self.band_hz, is_sound=True)
        conditioner.cleaning = Cleaning(self, len(rows))
        return rows, conditioner

    def process(self, state: _State, raw: np.ndarray, final: bool = False) -> Signals:
        rows, conditioner = state
        return conditioner.push(raw.take(rows, axis=0), final)
