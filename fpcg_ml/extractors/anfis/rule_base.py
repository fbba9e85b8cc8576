"""The structure of a Sugeno system: which function belongs to which input, and to which rules."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.anfis.membership import SHAPES, initial_functions

MAX_INPUTS = 32
MAX_CONSEQUENTS = 4096
"""Least squares keeps a square matrix of this side: 134 MB."""
_CLUSTERED_SAMPLES = 4000
_NARROWEST_CLUSTER = 0.25


@dataclass(frozen=True)
class RuleBase:
    """`owner` (functions,) is each function's input; `rules` (rules, inputs) holds function numbers."""

    shape: str
    order: int
    clustered: bool
    owner: np.ndarray
    rules: np.ndarray

    @classmethod
    def of(
        cls, inputs: int, functions: int | Sequence[int], clusters: int | None, shape: str, order: int
    ) -> "RuleBase":
        """A full grid of `functions` per input, or `clusters` rules that each own a function per input."""
        counts = _checked_counts(inputs, functions if clusters is None else clusters, shape, order)
        rule_count = math.prod(counts) if clusters is None else clusters
        if (consequents := rule_count * (1 + order * inputs)) > MAX_CONSEQUENTS:
            raise FpcgError(
                f"{rule_count:,} rules have {consequents:,} linear parameters, and least squares has memory "
                f"for {MAX_CONSEQUENTS:,}. Use fewer inputs or functions, order=0, or clustered rules "
                "such as clusters=12."
            )
        numbers = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        rules = list(itertools.product(*numbers)) if clusters is None else np.transpose(numbers)
        return cls(shape, order, clusters is not None, np.repeat(np.arange(inputs), counts), np.array(rules))

    @property
    def premise_shape(self) -> tuple[int, int]:
        return len(self.owner), SHAPES[self.shape]

    @property
    def consequent_shape(self) -> tuple[int, int]:
        """Rules, and the terms of each: the constant, then one weight per input in the first order."""
        return len(self.rules), 1 + self.order * self.rules.shape[1]

    def initial_premises(self, x: np.ndarray | None = None) -> np.ndarray:
        """Functions spread evenly over -1 to 1, or on the k-means clusters of `x` (inputs, samples)."""
        if self.clustered and x is not None and x.shape[1] >= len(self.rules):
            centres, half_widths = _clusters(x, len(self.rules))
        else:
            counts = np.bincount(self.owner)
            centres = np.concatenate([np.linspace(-1, 1, n) if n > 1 else [0.0] for n in counts])
            half_widths = 1 / np.maximum(counts[self.owner] - 1, 1)
        return initial_functions(self.shape, centres, half_widths)


def check_inputs(inputs: int) -> None:
    if not (isinstance(inputs, Integral) and 1 <= inputs <= MAX_INPUTS):
        raise FpcgError(f"ANFIS takes 1 to {MAX_INPUTS} inputs (leads times delays), not {inputs}.")


def _checked_counts(inputs: int, functions: int | Sequence[int], shape: str, order: int) -> list[int]:
    if shape not in SHAPES:
        raise FpcgError(f"Unknown membership function {shape!r}. Choose one of: {', '.join(SHAPES)}.")
    if order not in (0, 1):
        raise FpcgError(f"The order of the consequents must be 0 or 1, not {order}.")
    check_inputs(inputs)
    counts = list(functions) if isinstance(functions, Sequence) else [functions] * inputs
    if len(counts) != inputs or not all(isinstance(n, Integral) and n >= 1 for n in counts):
        raise FpcgError(
            f"Give a positive whole number of functions or clusters, or a number of functions for each of "
            f"the {inputs} inputs, not {functions}."
        )
    return counts


def _clusters(x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.cluster.vq import kmeans2

    points = np.clip(x[:, :: max(1, x.shape[1] // _CLUSTERED_SAMPLES)].T, -1, 1)
    # Seeds far from each other give the brief, tall QRS its own rules, and need no random numbers.
    seeds = [points.mean(axis=0)]
    distance = np.full(len(points), np.inf)
    while len(seeds) < count:
        distance = np.minimum(distance, np.square(points - seeds[-1]).sum(axis=1))
        seeds.append(points[distance.argmax()])
    with warnings.catch_warnings(action="ignore"):  # an empty cluster keeps its seed, which is fine
        centres, labels = kmeans2(points, np.array(seeds), iter=8, minit="matrix")
    squares = np.zeros_like(centres)
    np.add.at(squares, labels, np.square(points - centres[labels]))
    spread = np.sqrt(squares / np.maximum(np.bincount(labels, minlength=count), 1)[:, None])
    return centres.T.ravel(), np.maximum(2 * spread, _NARROWEST_CLUSTER).T.ravel()
