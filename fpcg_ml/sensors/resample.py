"""Anti-aliased resampling of a stream, at any ratio and without delay."""

import math
from functools import lru_cache

import numpy as np

from fpcg_ml.kernels.jit import jit

LOOKAHEAD_S = 0.075
_MAX_HALF_WIDTH_S = 0.064
_ZERO_CROSSINGS = 16
_PHASES = 256
_KAISER_BETA = 8.6


class Resampler:
    """Windowed-sinc interpolation (Smith, Digital Audio Resampling): output k lies at time k / `to_hz`.

    Flat to 0.41 of the lower rate and 80 dB down from 0.59 of it. The signal is held constant past its ends.
    """

    def __init__(self, from_hz: float, to_hz: float, channels: int) -> None:
        self._step = from_hz / to_hz
        self._bypass = abs(self._step - 1) < 1e-9
        self._table = np.empty((0, 0)) if self._bypass else _polyphase_table(from_hz, to_hz)
        self._reach = self._table.shape[1] // 2
        self._held = np.empty((channels, 0))
        self._held_valid = np.empty(0, dtype=bool)
        self._first_held = 1 - self._reach
        self._received = 0
        self._sent = 0

    def push(
        self, samples: np.ndarray, valid: np.ndarray, final: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Finite `samples` (channels, time) and their `valid` (time,) mask, both at the new rate."""
        if self._bypass:
            return samples, valid
        before = self._reach - 1 if len(valid) and not self._received else 0
        self._received += len(valid)
        held = np.concatenate([self._held, samples], axis=1)
        held_valid = np.concatenate([self._held_valid, valid])
        after = self._reach + 1 if final and self._received else 0
        if before or after:
            held = np.pad(held, ((0, 0), (before, after)), "edge")
            held_valid = np.pad(held_valid, (before, after), "edge")
        usable = self._received if final else self._received - self._reach
        count = max(0, math.ceil(usable / self._step - 1e-6) - self._sent)
        result = _interpolate(held, held_valid, self._table, self._step, self._sent, count, self._first_held)
        self._sent += count
        spent = min(len(held_valid), int(self._sent * self._step) + 1 - self._reach - self._first_held)
        self._held, self._held_valid = held[:, spent:].copy(), held_valid[spent:].copy()
        self._first_held += spent
        return result


@lru_cache(maxsize=16)
def _polyphase_table(from_hz: float, to_hz: float) -> np.ndarray:
    """(phases + 1, taps): the kernel for each fraction of an input sample."""
    lower_hz = min(from_hz, to_hz)
    half_width_s = min(_ZERO_CROSSINGS / lower_hz, _MAX_HALF_WIDTH_S)
    reach = math.ceil(half_width_s * from_hz)
    # A long kernel is smooth from tap to tap, so it needs fewer phases.
    phases = max(2, round(_PHASES * lower_hz / from_hz))
    lag_s = (np.arange(1 - reach, reach + 1) - np.linspace(0, 1, phases + 1)[:, None]) / from_hz
    inside = np.maximum(0, 1 - (lag_s / half_width_s) ** 2)
    table = np.sinc(lag_s * lower_hz) * np.i0(_KAISER_BETA * np.sqrt(inside)) * (inside > 0)
    return table / table.sum(axis=1, keepdims=True)


@jit(fastmath={"reassoc", "contract"})
def _interpolate(
    held: np.ndarray,
    valid: np.ndarray,
    table: np.ndarray,
    step: float,
    first: int,
    count: int,
    first_held: int,
) -> tuple[np.ndarray, np.ndarray]:
    phases, taps = table.shape[0] - 1, table.shape[1]
    output = np.empty((len(held), count))
    output_valid = np.empty(count, dtype=np.bool_)
    half_step = int(step / 2)
    for k in range(count):
        position = (first + k) * step
        whole = int(position)
        phase = (position - whole) * phases
        row = min(int(phase), phases - 1)
        centre = whole - first_held
        output_valid[k] = valid[centre - half_step : centre + half_step + 2].all()
        for channel in range(len(held)):
            window = held[channel, centre + 1 - taps // 2 :]
            lower = upper = 0.0
            for tap in range(taps):
                lower += table[row, tap] * window[tap]
                upper += table[row + 1, tap] * window[tap]
            output[channel, k] = lower + (phase - row) * (upper - lower)
    return output, output_valid
