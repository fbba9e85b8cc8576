"""ANFIS as a streaming canceller that fits each recording from its own channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.anfis.hybrid import NormalEquations, fit_hybrid, regressors, scale_of
from fpcg_ml.extractors.anfis.rule_base import MAX_INPUTS, RuleBase
from fpcg_ml.extractors.canceller import is_between, is_count, require
from fpcg_ml.stages import Signals
from fpcg_ml.windowed import Window, WindowedExtractor

MAX_DELAY_SAMPLES = 500
RANGE_TAIL = 0.001
"""The share of samples at each end that the range of an input leaves out, so that a spike cannot set it."""
FARTHEST_INPUT = 1e3
_RELEVEL_RATIO = 2.0
_SLOW_SAMPLES = 50
_BLOCK = 1000


def count_inputs(leads: int, delays: Sequence[int]) -> int:
    """Leads times delays, once both are seen to make sense."""
    whole = isinstance(delays, Sequence) and all(is_count(delay, 0, MAX_DELAY_SAMPLES) for delay in delays)
    require(
        whole and len(delays) > 0, "ANFIS", "delays", f"a list of 0 to {MAX_DELAY_SAMPLES} samples", delays
    )
    require(is_count(leads, 1, MAX_INPUTS), "ANFIS", "leads", f"a whole number from 1 to {MAX_INPUTS}", leads)
    return leads * len(delays)


@dataclass
class _Model:
    premises: np.ndarray
    equations: NormalEquations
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
    For the consequents, the error's mean over each 50 ms counts by `slow_weight`: below 1, baseline wander
    has less say in how the QRS is cancelled, and more of the mother's P and T waves is left.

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
    slow_weight: float = 1.0
    epochs: int = 5
    premises: np.ndarray | None = None
    consequents: np.ndarray | None = None

    def __post_init__(self) -> None:
        rules = {
            "learning": (self.learning in ("hybrid", "backprop"), "hybrid or backprop"),
            "ridge": (self.ridge == 0 or is_between(self.ridge, 0, np.inf), "0 or positive"),
            "memory_s": (is_between(self.memory_s, 0, np.inf), "positive"),
            "slow_weight": (
                self.slow_weight == 1 or is_between(self.slow_weight, 0, 1),
                "above 0 and at most 1",
            ),
            "epochs": (is_count(self.epochs, 0, 1000), "a whole number from 0 to 1000"),
            "past_s": (is_between(self.past_s, 0.5, 600), "between 0.5 and 600"),
        }
        for setting, (holds, rule) in rules.items():
            require(holds, "ANFIS", setting, rule, getattr(self, setting))
        base = self._base
        for name, shape in (("premises", base.premise_shape), ("consequents", base.consequent_shape)):
            given = getattr(self, name)
            if given is not None and not (np.shape(given) == shape and np.isfinite(given).all()):
                raise FpcgError(f"These ANFIS settings need finite {name} of shape {shape}, or none.")

    @cached_property
    def _base(self) -> RuleBase:
        inputs = count_inputs(self.leads, self.delays)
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
        design = regressors(self._base, model.premises, x)
        if not refit and hop.valid.any():
            forgetting = np.exp(-self.hop_s / self.memory_s)
            target = hop.abdominal[:, hop.valid] / model.level
            model.equations.add(self._weighted(design[:, hop.valid]), self._weighted(target), forgetting)
        maternal = model.equations.solve(self.ridge, self._prior).T @ design
        return hop.with_abdominal(
            hop.abdominal - model.level * maternal * hop.abdominal.any(axis=1, keepdims=True)
        )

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
        starts = [self._base.initial_premises(x), earlier.premises if earlier else self.premises]
        fits = [
            fit_hybrid(self._base, np.array(start), x, y, 0, self.ridge, self._prior)
            for start in starts
            if start is not None
        ]
        fit = min(fits, key=lambda each: each.mean_squared_error)
        if self.epochs:
            fit = fit_hybrid(self._base, fit.premises, x, y, self.epochs, self.ridge, self._prior)
        equations = NormalEquations(*fit.consequents.shape)
        for block in (slice(start, start + _BLOCK) for start in range(0, x.shape[1], _BLOCK)):
            design = regressors(self._base, fit.premises, x[:, block])
            equations.add(self._weighted(design), self._weighted(y[:, block]))
        peak = np.abs(signals.thoracic[: self.leads]).max()
        return _Model(fit.premises, equations, centre, half_range, level, peak)

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        if self.slow_weight == 1:
            return rows
        starts = np.arange(0, rows.shape[1], _SLOW_SAMPLES)
        counts = np.diff(starts, append=rows.shape[1])
        means = np.add.reduceat(rows, starts, axis=1) / counts
        return rows - np.repeat((1 - self.slow_weight) * means, counts, axis=1)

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
