"""The plots of a search: its history, and how much each setting matters."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from fpcg_ml.metrics.directions import HEADINGS, is_lower_better
from fpcg_ml.report.tables import Rows


def history_figure(method: str, trials: Rows, objectives: Sequence[str]) -> Figure:
    """Each objective by trial, with the best so far; with several, also the first two against each other."""
    panels = len(objectives) + (len(objectives) > 1)
    figure = Figure(figsize=(3 + 4 * panels, 4.2), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    numbers, states = (np.array([row[key] for row in trials]) for key in ("trial", "state"))
    values = [np.array([row[f"val/{name}"] for row in trials], dtype=float) for name in objectives]
    for panel, name, value in zip(axes, objectives, values, strict=False):
        best = (np.fmin if is_lower_better(name) else np.fmax).accumulate(value)
        panel.plot(numbers, value, "o", markersize=4, alpha=0.6, label="complete")
        panel.step(numbers, best, where="post", label="best so far")
        for state, marker, color in (("pruned", "|", "grey"), ("failed", "x", "C3")):
            if len(marked := numbers[states == state]):
                along_the_axis = {"transform": panel.get_xaxis_transform(), "color": color, "label": state}
                panel.plot(marked, np.full(len(marked), 0.02), marker, **along_the_axis)
        panel.set(xlabel="trial", ylabel=f"validation {HEADINGS[name]}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    if len(objectives) > 1:
        optimal = np.array([row["optimal"] for row in trials])
        axes[-1].plot(values[0], values[1], "o", markersize=4, alpha=0.6)
        axes[-1].plot(values[0][optimal], values[1][optimal], "o", label="Pareto front")
        axes[-1].set(xlabel=HEADINGS[objectives[0]], ylabel=HEADINGS[objectives[1]])
        axes[-1].legend(frameon=False)
    figure.suptitle(method, parse_math=False)
    return figure


def importance_figure(method: str, importances: Mapping[str, Mapping[str, float]]) -> Figure:
    """`importances` maps each objective to the share of it that each setting explains."""
    figure = Figure(figsize=(2 + 4.5 * len(importances), 3.5), layout="constrained")
    panels = figure.subplots(1, len(importances), squeeze=False)[0]
    for axes, (name, shares) in zip(panels, importances.items(), strict=True):
        axes.bar_label(axes.barh(list(shares), list(shares.values())), fmt="%.2f", padding=3)
        axes.invert_yaxis()
        axes.set(xlim=(0, 1.1), xlabel=f"importance for validation {HEADINGS[name]}")
    figure.suptitle(method, parse_math=False)
    return figure
