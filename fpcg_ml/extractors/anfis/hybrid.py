"""Jang's hybrid learning: least squares for the consequents, gradient steps for the premises.

Inputs `x` are (inputs, samples), scaled to about -1 to 1; targets `y` are (outputs, samples). All outputs
share the premises, and `consequents` is (rules * terms, outputs). The cost is the mean squared error plus
`ridge` times the squared distance of the consequents from a `prior`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fpcg_ml.extractors.anfis.membership import GRADE_FLOOR, grades, grades_adjoint
from fpcg_ml.extractors.anfis.rule_base import RuleBase

MIN_RIDGE = 1e-13
_BLOCK = 1024  # samples whose regressors stay in the cache
_FIRST_STEP, _LARGEST_STEP = 0.02, 0.2
_PREMISE_LIMIT = 5.0


def _blocks(samples: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, samples, _BLOCK))


def _fire(base: RuleBase, premises: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Layers 1 to 3: each function's input, its grade, and the normalised strengths (rules, samples)."""
    seen = np.clip(x, -1, 1)[base.owner]
    grade = grades(base.shape, premises, seen)
    floored = grade + GRADE_FLOOR
    strengths = floored[base.rules[:, 0]]
    for functions in base.rules.T[1:]:
        strengths *= floored[functions]
    strengths *= 1 / strengths.sum(axis=0)
    return seen, grade, strengths


def _terms(base: RuleBase, x: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones((1, x.shape[1])), x[: base.order * len(x)]])


def regressors(base: RuleBase, premises: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(rules * terms, samples): the output is `consequents.T @ regressors`."""
    strengths = _fire(base, premises, x)[2]
    return (strengths[:, None] * _terms(base, x)).reshape(np.prod(base.consequent_shape), -1)


class NormalEquations:
    """The sums that least squares needs, which can forget."""

    def __init__(self, size: int, outputs: int) -> None:
        self.gram, self.moment = np.zeros((size, size)), np.zeros((size, outputs))
        self.energy = self.samples = 0.0

    def add(self, design: np.ndarray, y: np.ndarray, forgetting: float = 1.0) -> None:
        self.gram *= forgetting
        self.gram += design @ design.T
        self.moment = forgetting * self.moment + design @ y.T
        self.energy = forgetting * self.energy + float(np.square(y).sum())
        self.samples = forgetting * self.samples + y.shape[1]

    def solve(self, ridge: float, prior: np.ndarray | float = 0.0) -> np.ndarray:
        # The trace keeps the matrix definite when far-out inputs dwarf the ridge.
        penalty = max(ridge * max(self.samples, 1.0), MIN_RIDGE * np.trace(self.gram))
        factor = cho_factor(self.gram + penalty * np.eye(len(self.gram)), check_finite=False)
        return cho_solve(factor, self.moment + penalty * prior, check_finite=False)

    def mean_squared_error(self, consequents: np.ndarray) -> float:
        explained = np.sum(consequents * (2 * self.moment - self.gram @ consequents))
        return max(0.0, float(self.energy - explained)) / max(self.samples, 1.0)


def normal_equations(base: RuleBase, premises: np.ndarray, x: np.ndarray, y: np.ndarray) -> NormalEquations:
    equations = NormalEquations(int(np.prod(base.consequent_shape)), len(y))
    for block in _blocks(x.shape[1]):
        equations.add(regressors(base, premises, x[:, block]), y[:, block])
    return equations


def premise_gradient(
    base: RuleBase, premises: np.ndarray, consequents: np.ndarray, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """The gradient of the summed squared error, with the consequents held still."""
    weights = np.ascontiguousarray(consequents.T).reshape(len(y), *base.consequent_shape)
    uses = np.zeros((len(base.owner), len(base.rules)))
    uses[base.rules, np.arange(len(base.rules))[:, None]] = 1
    gradient = np.zeros_like(premises)
    for block in _blocks(x.shape[1]):
        seen, grade, strengths = _fire(base, premises, x[:, block])
        proposals = weights @ _terms(base, x[:, block])
        output = np.einsum("orn,rn->on", proposals, strengths)
        proposals -= output[:, None]
        log_strengths_adjoint = strengths * np.einsum("orn,on->rn", proposals, 2 * (output - y[:, block]))
        adjoint = uses @ log_strengths_adjoint / (grade + GRADE_FLOOR)
        gradient += grades_adjoint(base.shape, premises, seen, grade, adjoint)
    return gradient


@dataclass(frozen=True)
class Fit:
    premises: np.ndarray
    consequents: np.ndarray
    mean_squared_error: float


def fit_hybrid(
    base: RuleBase,
    premises: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    epochs: int,
    ridge: float,
    prior: np.ndarray | float = 0.0,
) -> Fit:
    """The best of `epochs` full-batch steps. They follow iRprop- (Igel and Huesken 2000): no rate to tune."""

    def solved(premises: np.ndarray) -> Fit:
        equations = normal_equations(base, premises, x, y)
        consequents = equations.solve(ridge, prior)
        return Fit(premises, consequents, equations.mean_squared_error(consequents))

    best = fit = solved(premises)
    steps, last_sign = np.full(premises.shape, _FIRST_STEP), np.zeros(premises.shape)
    for _ in range(epochs):
        sign = np.sign(premise_gradient(base, fit.premises, fit.consequents, x, y))
        turn = sign * last_sign
        steps = np.minimum(steps * np.select([turn > 0, turn < 0], [1.2, 0.5], 1.0), _LARGEST_STEP)
        last_sign = np.where(turn < 0, 0.0, sign)
        fit = solved(np.clip(fit.premises - steps * last_sign, -_PREMISE_LIMIT, _PREMISE_LIMIT))
        best = min(best, fit, key=lambda each: each.mean_squared_error)
    return best


def scale_of(x: np.ndarray, tail: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Centre and half range, (..., 1), that map `x` (..., samples) to -1 to 1 but for `tail` at each end."""
    if tail:
        low, high = np.quantile(x, [tail, 1 - tail], axis=-1, keepdims=True)
    else:
        low, high = x.min(axis=-1, keepdims=True), x.max(axis=-1, keepdims=True)
    return (low + high) / 2, np.where(high > low, (high - low) / 2, np.where(high == 0, 1.0, np.abs(high)))
