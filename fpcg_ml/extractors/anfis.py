"""ANFIS as a streaming canceller that fits each recording from its own channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.fuzzy.hybrid import Fit, fit_hybrid, regressors, scale_of
from fpcg_ml.fuzzy.rule_base import RuleBase
from fpcg_ml.stages import Signals
from fpcg_ml.windowed import Window, WindowedExtractor

MAX_DELAY_SAMPLES = 500
RANGE_TAIL = 0.001
"""The share of samples at each end that the range of an input leaves out, so that a spike cannot set it."""
FARTHEST_INPUT = 1e3
_RELEVEL_RATIO = 2.0


def check_canceller(delays: Sequence[int], leads: int, ridge: float, memory_s: float) -> None:
    """Refuse settings that neither the stage nor the torch module can use."""
    whole = isinstance(delays, Sequence) and all(isinstance(delay, Integral) for delay in delays)
    if not (whole and delays and min(delays) >= 0 and max(delays) <= MAX_DELAY_SAMPLES):
        raise FpcgError(f"ANFIS delays must be a list of 0 to {MAX_DELAY_SAMPLES} samples, not {delays}.")
    if not (isinstance(leads, Integral) and leads >= 1 and 0 <= ridge < np.inf and memory_s > 0):
        raise FpcgError("ANFIS needs a whole number of leads >= 1, ridge >= 0 and memory_s > 0.")


@dataclass
class _Model:
    fit: Fit
    centre: np.ndarray
    half_range: np.ndarray
    level: np.ndarray
    reference_peak: float


@dataclass
class _Memory:
    model: _Model | None = None
    hops: int = 0


@dataclass(frozen=True)
class AnfisCanceller(WindowedExtractor):
    """Subtracts from every abdominal channel what a Sugeno system predicts from the thoracic ones.

    The inputs are the first `leads` thoracic channels, each at all `delays` (samples). Premises are fitted
    by `epochs` of hybrid learning after 1, 2, 4... hops until `past_s` is full, and again whenever the level
    of the reference halves or doubles. Consequents follow every hop, by least squares over `memory_s`.
    Trained `premises` are a starting point, and trained `consequents` are what the ridge pulls towards.

    Jang, IEEE Trans. SMC 23, 665 (1993); as a canceller, Martinek et al., doi:10.5772/64068.
    """

    hop_s: float = 0.5
    past_s: float = 8.0
    future_s: float = 0.0
    delays: tuple[int, ...] = (0, 4)
    leads: int = 1
    functions: int | tuple[int, ...] = 2
    clusters: int | None = None
    membership: str = "bell"
    order: int = 1
    learning: str = "hybrid"
    ridge: float = 1e-6
    memory_s: float = 30.0
    epochs: int = 5
    premises: np.ndarray | None = None
    consequents: np.ndarray | None = None

    def __post_init__(self) -> None:
        check_canceller(self.delays, self.leads, self.ridge, self.memory_s)
        if self.learning not in ("hybrid", "backprop"):
            raise FpcgError(f"ANFIS learning must be hybrid or backprop, not {self.learning!r}.")
        if not (isinstance(self.epochs, Integral) and self.epochs >= 0 and 1 <= self.past_s <= 600):
            raise FpcgError("ANFIS needs a whole number of epochs >= 0, and past_s from 1 to 600.")
        base = self._base
        for name, shape in (("premises", base.premise_shape), ("consequents", base.consequent_shape)):
            given = getattr(self, name)
            if given is not None and not (np.shape(given) == shape and np.isfinite(given).all()):
                raise FpcgError(f"These ANFIS settings need finite {name} of shape {shape}, or none.")

    @cached_property
    def _base(self) -> RuleBase:
        inputs = self.leads * len(self.delays)
        return RuleBase.of(inputs, self.functions, self.clusters, self.membership, self.order)

    @cached_property
    def _prior(self) -> np.ndarray | float:
        return 0.0 if self.consequents is None else np.reshape(self.consequents, (-1, 1))

    def prepare(self, empty: Signals) -> tuple[Signals, _Memory]:
        if not len(empty.thoracic):
            raise FpcgError(
                "ANFIS needs a maternal reference. Name a chest channel with --thoracic, or for ECG build "
                "one with the model abdominal_reference+anfis."
            )
        return empty, _Memory()

    def transform(self, memory: _Memory, window: Window) -> Signals:
        hop = window.signals[window.keep]
        refit = self._needs_fit(memory, window)
        if refit:
            memory.model = self._fit(memory.model, window)
        if (model := memory.model) is None:
            return hop
        x = _scaled(self._inputs(window, window.keep.start), model.centre, model.half_range)
        design = regressors(self._base, model.fit.premises, x)
        if not refit and hop.valid.any():
            forgetting = np.exp(-self.hop_s / self.memory_s)
            model.fit.equations.add(
                design[:, hop.valid], hop.abdominal[:, hop.valid] / model.level, forgetting
            )
        maternal = model.fit.equations.solve(self.ridge, self._prior).T @ design
        return hop.with_abdominal(hop.abdominal - model.level * maternal * hop.abdominal.any(axis=1)[:, None])

    def _needs_fit(self, memory: _Memory, window: Window) -> bool:
        reference = window.signals.thoracic[: self.leads]
        hop_peak = np.abs(reference[:, window.keep][:, window.signals.valid[window.keep]]).max(initial=0.0)
        if hop_peak == 0:
            return False
        if memory.model is None or hop_peak > _RELEVEL_RATIO * memory.model.reference_peak:
            memory.hops = 1 if memory.model is None else memory.hops + 1
            return True
        memory.hops += 1
        if memory.hops * self.hop_s <= self.past_s:
            return memory.hops.bit_count() == 1
        return bool(np.abs(reference).max() < memory.model.reference_peak / _RELEVEL_RATIO)

    def _fit(self, earlier: _Model | None, window: Window) -> _Model:
        signals = window.signals[: window.keep.stop]
        inputs, primary = self._inputs(window, 0)[:, signals.valid], signals.abdominal[:, signals.valid]
        centre, half_range = scale_of(inputs, RANGE_TAIL)
        level = np.sqrt(np.mean(np.square(primary), axis=1, keepdims=True))
        level[level == 0] = 1.0
        x, y = _scaled(inputs, centre, half_range), primary / level
        starts = [self._base.initial_premises(x), earlier.fit.premises if earlier else self.premises]
        fits = [
            fit_hybrid(self._base, np.array(start), x, y, 0, self.ridge, self._prior)
            for start in starts
            if start is not None
        ]
        fit = min(fits, key=lambda each: each.mean_squared_error)
        if self.epochs:
            fit = fit_hybrid(self._base, fit.premises, x, y, self.epochs, self.ridge, self._prior)
        return _Model(fit, centre, half_range, level, np.abs(signals.thoracic[: self.leads]).max())

    def _inputs(self, window: Window, start: int) -> np.ndarray:
        """(leads * delays, samples) from `start` to the end of the hop. An absent lead is zero."""
        reference, stop = window.signals.thoracic[: self.leads], window.keep.stop
        inputs = np.zeros((self.leads, len(self.delays), stop - start))
        for column, delay in enumerate(self.delays):
            delayed = reference[:, max(0, start - delay) : max(0, stop - delay)]
            inputs[: len(reference), column, stop - start - delayed.shape[1] :] = delayed
        return inputs.reshape(-1, stop - start)


def _scaled(inputs: np.ndarray, centre: np.ndarray, half_range: np.ndarray) -> np.ndarray:
    return np.clip((inputs - centre) / half_range, -FARTHEST_INPUT, FARTHEST_INPUT)
