"""A fitted fuzzy system for people to read. `centre` and `half_range` (inputs, 1) undo the input scaling."""

from typing import TYPE_CHECKING

import numpy as np

from fpcg_ml.extractors.anfis.membership import grades
from fpcg_ml.extractors.anfis.rule_base import RuleBase

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOT_COLUMNS = 3


def describe_rules(
    base: RuleBase,
    names: list[str],
    premises: np.ndarray,
    consequents: np.ndarray,
    centre: np.ndarray,
    half_range: np.ndarray,
    output_scale: np.ndarray,
) -> str:
    """One line a rule. `output_scale` holds the mean and the spread of the output."""
    centre, half_range, (mean, spread) = centre[:, 0], half_range[:, 0], output_scale
    lines = []
    for number, (functions, terms) in enumerate(zip(base.rules, consequents, strict=True), start=1):
        near = centre + half_range * premises[functions, 0]
        premise = " AND ".join(f"{name} is near {value:.3g}" for name, value in zip(names, near, strict=True))
        weights = spread * terms[1:] / half_range[: len(terms) - 1]
        constant = mean + spread * terms[0] - weights @ centre[: len(weights)]
        slopes = "".join(
            f" {'-' if weight < 0 else '+'} {abs(weight):.4g} * {name}"
            for name, weight in zip(names, weights, strict=False)
        )
        lines.append(f"{number}. IF {premise} THEN y = {constant:.4g}{slopes}\n")
    return "".join(lines)


def plot_memberships(
    base: RuleBase, names: list[str], premises: np.ndarray, centre: np.ndarray, half_range: np.ndarray
) -> "Figure":
    """One panel an input."""
    from matplotlib.figure import Figure

    columns = min(len(names), _PLOT_COLUMNS)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(4 * columns, 0.4 + 2.4 * rows), layout="constrained")
    figure.suptitle(f"Membership functions ({base.shape})")
    scaled = np.linspace(-1, 1, 401)
    curves = grades(base.shape, premises, scaled[None])
    for number, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, number + 1)
        axes.plot(centre[number] + half_range[number] * scaled, curves[base.owner == number].T)
        axes.set(xlabel=name, ylabel="grade", ylim=(-0.02, 1.02))
    return figure
