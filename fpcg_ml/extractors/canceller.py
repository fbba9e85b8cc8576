"""What the sample-by-sample cancellers share: channels, delay, gaps and the watch for divergence."""

from abc import abstractmethod
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from fpcg_ml.errors import DivergenceError, FpcgError
from fpcg_ml.kernels.delay_line import advance_line, to_line_order
from fpcg_ml.kernels.jit import jit
from fpcg_ml.stages import RATE_HZ, Extractor, Signals

MAX_TAPS = 4096
RUNAWAY_RATIO = 1e6
"""A filter has diverged when its output is this many times the largest input so far."""
_SCAN_SAMPLES = 512


def require(holds: bool, method: str, setting: str, rule: str, value: Any) -> None:
    """Refuse a setting that breaks its rule."""
    if not holds:
        raise FpcgError(f"{method}: {setting} must be {rule}, not {value!r}.")


def is_count(value: Any, low: int, high: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high


def is_between(value: Any, low: float, high: float) -> bool:
    """Whether `value` is a number strictly between the two."""
    return isinstance(value, Real) and low < float(value) < high


def as_numbers(value: Any) -> np.ndarray:
    """`value` as a float array; NaN if it is no such thing."""
    try:
        return np.array(np.nan if isinstance(value, str) else value, dtype=np.float64)
    except (TypeError, ValueError):
        return np.array(np.nan)


def require_reference(method: str, empty: Signals) -> None:
    if not len(empty.thoracic):
        raise FpcgError(
            f"{method} cancels the mother's heart against a chest channel, and there is none. "
            "Name one with --thoracic, or choose a model that needs no reference."
        )


@dataclass
class _State:
    filters: list[Any]
    history: np.ndarray
    peaks: np.ndarray
    held: Signals
    """Input whose output waits for `delay` more samples of the reference."""
    samples: int = 0


@dataclass(frozen=True)
class Canceller(Extractor):
    """Subtracts from each abdominal channel an adaptive FIR filter of all thoracic channels.

    `taps` counts weights for each thoracic channel. `delay` of them look at the reference's future, so the
    filter may be non-causal, at the price of that many samples of look-ahead.
    """

    taps: int = 32
    delay: int = 0

    method: ClassVar[str]
    advice: ClassVar[str]
    """What to change after a divergence."""

    def __post_init__(self) -> None:
        self._require(is_count(self.taps, 1, MAX_TAPS), "taps", f"a whole number from 1 to {MAX_TAPS}")
        self._require(is_count(self.delay, 0, self.taps - 1), "delay", "a whole number of samples below taps")

    def _require(self, holds: bool, setting: str, rule: str) -> None:
        require(holds, self.method, setting, rule, getattr(self, setting))

    @property
    def lookahead_s(self) -> float:
        return self.delay / RATE_HZ

    @abstractmethod
    def _new_filter(self, channels: int) -> Any:
        """The state of one abdominal channel's filter."""

    @abstractmethod
    def _filter(
        self, state: Any, primary: np.ndarray, line: np.ndarray, adapt: np.ndarray, error: np.ndarray
    ) -> None:
        """Run the kernel over one chunk, into `error`."""

    def _initial_output(self) -> float:
        """The size of the output that the first weights make of a unit reference."""
        return 0.0

    def start(self, empty: Signals) -> _State:
        require_reference(self.method, empty)
        channels, rows = len(empty.thoracic), len(empty.abdominal)
        filters = [self._new_filter(channels) for _ in range(rows)]
        history = np.zeros(self.taps * channels)
        return _State(filters, history, np.full(rows, self._initial_output()), empty[:0])

    def process(self, state: _State, chunk: Signals, final: bool = False) -> Signals:
        reference, adapt = chunk.thoracic, chunk.valid
        if self.delay:
            chunk, reference, adapt = self._delayed(state, chunk, final)
        line = advance_line(state.history, np.ascontiguousarray(reference))
        primary, adapt = np.ascontiguousarray(chunk.abdominal), np.ascontiguousarray(adapt)
        error = np.empty(primary.shape)
        for row, filter_state in enumerate(state.filters):
            self._filter(filter_state, primary[row], line, adapt, error[row])
        runaway = _first_runaway(primary, error, state.peaks)
        if runaway >= 0:
            time_s = (state.samples + runaway) / RATE_HZ
            raise DivergenceError(f"{self.method} diverged at {time_s:.2f} s. {self.advice}")
        state.samples += len(chunk)
        return chunk.with_abdominal(error)

    def _delayed(self, state: _State, chunk: Signals, final: bool) -> tuple[Signals, np.ndarray, np.ndarray]:
        """The input that is ready, the reference `delay` samples later, and where both are valid."""
        waiting = Signals.join([state.held, chunk])
        reference, valid = waiting.thoracic, waiting.valid
        if final:
            reference, valid = np.pad(reference, ((0, 0), (0, self.delay))), np.pad(valid, (0, self.delay))
        ready = max(0, len(valid) - self.delay)
        if ready and not state.samples:
            advance_line(state.history, np.ascontiguousarray(reference[:, : self.delay]))
        state.held = waiting[ready:]
        return waiting[:ready], reference[:, self.delay :], valid[:ready] & valid[self.delay :]


@dataclass(frozen=True)
class TrainableCanceller(Canceller):
    """A canceller with a torch layer. Each sample shrinks the weights by the fraction `leakage`.

    `initial_weights` has shape (taps,) or (thoracic channels, taps), newest tap first; zeros if absent.
    """

    leakage: float = 0.0
    initial_weights: np.ndarray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.leakage == 0 or is_between(self.leakage, 0, 1), "leakage", "from 0 to below 1")
        if self.initial_weights is not None:
            weights = as_numbers(self.initial_weights)
            fits = weights.ndim in (1, 2) and weights.shape[-1] == self.taps and np.isfinite(weights).all()
            self._require(bool(fits), "initial_weights", f"{self.taps} finite numbers for each channel")

    def _initial_output(self) -> float:
        return 0.0 if self.initial_weights is None else float(np.abs(self.initial_weights).sum())

    def _first_weights(self, channels: int) -> np.ndarray:
        weights = np.atleast_2d(0.0 if self.initial_weights is None else self.initial_weights)
        if len(weights) not in (1, channels):
            raise FpcgError(
                f"This {self.method} has weights for {len(weights)} thoracic channels, and the input has "
                f"{channels}. Choose as many with --thoracic."
            )
        return to_line_order(weights, channels, self.taps)


@jit
def _first_runaway(primary: np.ndarray, error: np.ndarray, peaks: np.ndarray) -> int:
    """The first sample at which a row's output is out of bounds, or -1. Advances `peaks` (rows,)."""
    for row in range(len(primary)):
        for start in range(0, primary.shape[1], _SCAN_SAMPLES):
            inputs, outputs = primary[row, start:][:_SCAN_SAMPLES], error[row, start:][:_SCAN_SAMPLES]
            # Most stretches hold neither a new peak nor a fault, and this test of it vectorises.
            peak, quiet = peaks[row], True
            for t in range(len(inputs)):
                quiet &= (abs(inputs[t]) <= peak) & (abs(outputs[t]) <= RUNAWAY_RATIO * peak)
            for t in range(0 if quiet else len(inputs)):
                peaks[row] = max(peaks[row], abs(inputs[t]))
                if not abs(outputs[t]) <= RUNAWAY_RATIO * peaks[row]:
                    return start + t
    return -1
