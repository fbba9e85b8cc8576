"""Brings the reference to unit variance, so that a step size means the same at any gain."""

from dataclasses import dataclass, replace

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.jit import jit
from fpcg_ml.stages import RATE_HZ, Extractor, Signals

_RELEVEL_POWER_RATIO = 2.5
_LOUDEST_SAMPLE = 20.0
_WAKING_POWER_RATIO = 1e4


@dataclass
class _ScalerState:
    levels: np.ndarray
    waiting: list[Signals] | None


@dataclass(frozen=True)
class ReferenceScaler(Extractor):
    """Divides each thoracic channel by its RMS, first measured over `settle_s`.

    A gain that followed the level would look to a canceller like a moving path. So it glides to the mean of
    the first seconds and then stands still, until the level over `memory_s` is off by more than 4 dB.
    """

    settle_s: float = 0.6
    memory_s: float = 10.0

    def __post_init__(self) -> None:
        if self.settle_s <= 0 or self.memory_s <= 0:
            raise FpcgError("The scaler's settle_s and memory_s must be positive.")

    @property
    def lookahead_s(self) -> float:
        return self.settle_s

    def start(self, empty: Signals) -> _ScalerState:
        return _ScalerState(np.zeros((len(empty.thoracic), 3)), [empty])

    def process(self, state: _ScalerState, chunk: Signals, final: bool = False) -> Signals:
        if state.waiting is not None:
            settle = round(self.settle_s * RATE_HZ)
            chunk = Signals.join([*state.waiting, chunk])
            if len(chunk) < settle and not final:
                state.waiting = [chunk]
                return chunk[:0]
            state.waiting = None
            self._scaled(state, chunk[:settle])
        return replace(chunk, thoracic=self._scaled(state, chunk))

    def _scaled(self, state: _ScalerState, chunk: Signals) -> np.ndarray:
        thoracic = np.ascontiguousarray(chunk.thoracic)
        return _scale(thoracic, chunk.valid, state.levels, self.memory_s * RATE_HZ)


@jit
def _scale(rows: np.ndarray, valid: np.ndarray, levels: np.ndarray, memory: float) -> np.ndarray:
    """`levels` is (channels, 3): the running power, the power in use, and the samples averaged."""
    scaled = np.zeros(rows.shape)
    for channel in range(rows.shape[0]):
        power, held, count = levels[channel, 0], levels[channel, 1], levels[channel, 2]
        for n in range(rows.shape[1]):
            square = rows[channel, n] ** 2
            if valid[n] and square > 0:
                if square > _WAKING_POWER_RATIO * power:  # the sensor was off until now
                    count = 0.0
                count = min(count + 1, memory)
                power += (square - power) / count
                drifted = not held / _RELEVEL_POWER_RATIO < power < held * _RELEVEL_POWER_RATIO
                if count < memory / 3 or drifted:
                    held = power
            if held > 0:
                scaled[channel, n] = max(-_LOUDEST_SAMPLE, min(_LOUDEST_SAMPLE, rows[channel, n] / held**0.5))
        levels[channel, 0], levels[channel, 1], levels[channel, 2] = power, held, count
    return scaled
