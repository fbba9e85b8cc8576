"""The front end of fibre-optic Mach-Zehnder sensors."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.jit import jit
from fpcg_ml.recording import Layout
from fpcg_ml.sensors.breathing_split import SPLIT_LOOKAHEAD_S, BreathingSplitter
from fpcg_ml.sensors.calibration import Calibration, parse_calibration
from fpcg_ml.sensors.conditioning import Conditioner, butterworth
from fpcg_ml.sensors.coupler import Coupler
from fpcg_ml.sensors.demodulation import BLOCK_S, Demodulator
from fpcg_ml.sensors.resample import LOOKAHEAD_S
from fpcg_ml.sensors.sound import Cleaning, SoundFrontEnd
from fpcg_ml.stages import Signals


@dataclass
class _InterferometerState:
    rows: np.ndarray
    demodulators: list[Demodulator]
    unwrapping: np.ndarray
    conditioner: Conditioner
    splitter: BreathingSplitter
    cleaning: Cleaning
    empty: Signals


@dataclass(frozen=True)
class InterferometerFrontEnd(SoundFrontEnd):
    """Phase in radians, conditioned as in Martinek et al., Sensors 17, 890 (2017).

    A sensor is three channels in a row, the detectors behind its 3x3 coupler, or one channel of phase.
    `demodulated` says which; if None, counts that are multiples of three mean detectors. `calibration` is
    where the couplers start from, and without `follow_drift` where they stay.
    """

    band_hz: tuple[float, float] = (0.75, 400.0)
    demodulated: bool | None = None
    calibration: Calibration = ()
    follow_drift: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        butterworth(*self.band_hz)
        if isinstance(self.calibration, bytes):  # a config's {_file_: PATH}
            object.__setattr__(self, "calibration", parse_calibration(self.calibration))
        if isinstance(self.calibration, str) or any(np.shape(rows) != (3, 3) for rows in self.calibration):
            raise FpcgError("Give the calibration as {_file_: PATH}, or as what load_calibration returns.")

    @property
    def lookahead_s(self) -> float:
        return LOOKAHEAD_S + SPLIT_LOOKAHEAD_S + (0.0 if self.demodulated else BLOCK_S) + self.tone_prime_s

    def start(self, layout: Layout) -> _InterferometerState:
        rows = np.array(layout.abdominal + layout.thoracic)
        per_sensor = self._channels_per_sensor(layout)
        abdominal, thoracic = len(layout.abdominal) // per_sensor, len(layout.thoracic) // per_sensor
        conditioner = Conditioner.of(layout, self.band_hz, is_sound=True, per_sensor=per_sensor)
        detectors = rows.reshape(-1, 3) if per_sensor == 3 else np.empty((0, 3), dtype=int)
        if self.calibration and len(self.calibration) != len(detectors):
            raise FpcgError(
                f"The calibration is for {len(self.calibration)} sensors, and these channels hold the "
                f"detectors of {len(detectors)}. Choose the channels that it was made with."
            )
        couplers = [
            Coupler(*self.calibration[n]) if self.calibration else None for n in range(len(detectors))
        ]
        demodulators = [
            Demodulator(layout.fs, coupler, self.follow_drift, tuple(layout.names[row] for row in sensor))
            for coupler, sensor in zip(couplers, detectors, strict=True)
        ]
        nothing = np.empty((abdominal + thoracic, 0))
        empty = Signals(nothing[:abdominal], nothing[abdominal:], nothing, np.empty(0, dtype=bool))
        unwrapping = np.tile([np.nan, 0.0, 1.0], (len(rows), 1))
        splitter, cleaning = BreathingSplitter(len(nothing)), Cleaning(self, len(nothing))
        return _InterferometerState(rows, demodulators, unwrapping, conditioner, splitter, cleaning, empty)

    def _channels_per_sensor(self, layout: Layout) -> int:
        counts = (len(layout.abdominal), len(layout.thoracic))
        if self.demodulated or (self.demodulated is None and max(counts) == 1):
            return 1
        if any(count % 3 for count in counts):
            raise FpcgError(
                f"An interferometer has three detector channels a sensor, or one of phase; these are "
                f"{counts[0]} abdominal and {counts[1]} thoracic. Name them, as in --thoracic 1,2,3 "
                "--abdominal 4,5,6. For several channels of phase, set the sensor's `demodulated` to true."
            )
        return 3

    def process(self, state: _InterferometerState, raw: np.ndarray, final: bool = False) -> Signals:
        rows = raw.take(state.rows, axis=0)
        if state.demodulators:
            phase = np.array(
                [d.push(rows[3 * n : 3 * n + 3], final) for n, d in enumerate(state.demodulators)]
            )
        else:
            phase = _unwrap_if_wrapped(rows, state.unwrapping)
        if not (phase.shape[1] or final):
            return state.empty
        sounds, breathing, valid = state.splitter.push(*state.conditioner.resample(phase, final), final)
        passed = state.conditioner.filter(sounds, valid)
        notices = [notice for demodulator in state.demodulators for notice in demodulator.notices.take()]
        notices += passed.notices
        notices.sort(key=lambda notice: notice.time_s)
        signals = Signals(passed.abdominal, passed.thoracic, breathing, valid, tuple(notices))
        return state.cleaning.push(signals, final)


@jit
def _unwrap_if_wrapped(phase: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """Unwrap a channel for as long as it stays within one turn; other units and gains pass untouched.

    `memory` is (channels, 3): the last value, the turns so far, and 1 while the channel may be wrapped.
    """
    output = np.empty(phase.shape)
    for channel in range(len(phase)):
        last, turns, may_be_wrapped = memory[channel, 0], memory[channel, 1], memory[channel, 2]
        for n in range(phase.shape[1]):
            value = phase[channel, n]
            if np.isfinite(value):
                if not -3.15 <= value <= 6.29:
                    may_be_wrapped = 0.0
                if may_be_wrapped and abs(value - last) > 1.5 * np.pi:
                    turns -= np.sign(value - last)
                last = value
            output[channel, n] = value + 2 * np.pi * turns
        memory[channel, 0], memory[channel, 1], memory[channel, 2] = last, turns, may_be_wrapped
    return output
