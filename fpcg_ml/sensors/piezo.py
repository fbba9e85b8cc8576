"""The front end of piezoelectric discs and PVDF films."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.sensors.breathing_split import SPLIT_LOOKAHEAD_S, BreathingSplitter
from fpcg_ml.sensors.conditioning import Conditioner, butterworth
from fpcg_ml.sensors.gate import CorrelationGate
from fpcg_ml.sensors.mains import MainsNotch, check_notch
from fpcg_ml.sensors.resample import LOOKAHEAD_S
from fpcg_ml.sensors.sound import Cleaning, SoundFrontEnd
from fpcg_ml.stages import Signals

_MAINS_SETTLED_S = 2.0


@dataclass
class _PiezoState:
    rows: np.ndarray
    conditioner: Conditioner
    notch: MainsNotch
    gate: CorrelationGate | None
    splitter: BreathingSplitter
    cleaning: Cleaning


@dataclass(frozen=True)
class PiezoFrontEnd(SoundFrontEnd):
    """Resampling, a mains notch, a band-pass, and the four-sensor piezo paper's correlation gate.

    An abdominal channel is zero while its correlation with every other one, over the last `gate_window_s`,
    is below `gate`, that of its loudness is below `loudness_gate`, and its own rhythm is below `rhythm_gate`.
    The paper has the first rule alone, and 0 leaves either other out. With no channel left, the signal is
    lost. A single channel, or `gate` 0, is not gated.
    """

    band_hz: tuple[float, float] = (0.75, 400.0)
    mains_hz: tuple[float, ...] = (50.0, 60.0)
    notch_q: float = 60.0
    gate: float = 0.3
    gate_window_s: float = 2.0
    loudness_gate: float = 0.0
    rhythm_gate: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        butterworth(*self.band_hz)
        check_notch(self.notch_q, self.mains_hz)
        thresholds = (self.gate, self.loudness_gate, self.rhythm_gate)
        if not (all(0 <= each < 1 for each in thresholds) and 0.5 <= self.gate_window_s <= 60):
            raise FpcgError(
                "The correlation gate needs gate, loudness_gate and rhythm_gate in 0-1, and gate_window_s in "
                "0.5-60."
            )

    @property
    def lookahead_s(self) -> float:
        return LOOKAHEAD_S + SPLIT_LOOKAHEAD_S + self.tone_prime_s

    def start(self, layout: Layout) -> _PiezoState:
        rows = np.array(layout.abdominal + layout.thoracic)
        names = tuple(layout.names[row] for row in layout.abdominal)
        gate = CorrelationGate(names, self.gate, self.gate_window_s, self.loudness_gate, self.rhythm_gate)
        return _PiezoState(
            rows,
            Conditioner.of(layout, self.band_hz, is_sound=True),
            MainsNotch(len(rows), self.notch_q, self.mains_hz),
            gate if self.gate and len(names) > 1 else None,
            BreathingSplitter(len(rows)),
            Cleaning(self, len(rows), _MAINS_SETTLED_S if self.mains_hz else 0.0),
        )

    def process(self, state: _PiezoState, raw: np.ndarray, final: bool = False) -> Signals:
        return state.cleaning.push(self._gated(state, raw, final), final)

    def _gated(self, state: _PiezoState, raw: np.ndarray, final: bool) -> Signals:
        samples, valid = state.conditioner.resample(raw.take(state.rows, axis=0), final)
        sounds, breathing, valid = state.splitter.push(state.notch.push(samples, valid), valid, final)
        passed = state.conditioner.filter(sounds, valid)
        count = len(passed.abdominal)
        breathing = breathing[:count]
        # The gate hears the breathing too, because that is what attached sensors share most.
        passes = state.gate.push(sounds[:count] + breathing, valid) if state.gate else None
        if state.gate is None or passes is None:
            return Signals(passed.abdominal, passed.thoracic, breathing, valid, passed.notices)
        return Signals(
            passed.abdominal * passes,
            passed.thoracic,
            breathing * passes,
            valid & passes.any(axis=0),
            tuple(sorted(passed.notices + state.gate.notices.take(), key=lambda notice: notice.time_s)),
        )
