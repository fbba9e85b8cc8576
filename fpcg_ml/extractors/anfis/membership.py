"""Membership functions. A function is a row of parameters: its centre, then logarithms of positive values.

| shape     | after the centre c      | grade of x                                   |
|-----------|-------------------------|----------------------------------------------|
| bell      | half width a, slope b   | 1 / (1 + abs((x - c) / a)^2b)                |
| gaussian  | sigma                   | exp(-((x - c) / sigma)^2 / 2)                |
| triangle  | left and right run      | 1 at c, falling to 0 over the run            |
| trapezoid | both runs, half the top | 1 on the top, falling to 0 over the run      |
"""

from typing import Any

import numpy as np

SHAPES = {"bell": 3, "gaussian": 2, "triangle": 3, "trapezoid": 4}
"""Parameters per function."""
GRADE_FLOOR = 1e-9
"""Added to every grade, so that some rule fires for any input."""
_TINY = 1e-12


def initial_functions(shape: str, centres: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
    """(functions, parameters): functions whose grade is 1/2 at `half_widths` from their centres."""
    positive = {
        "bell": [half_widths, np.full(len(centres), 2.0)],
        "gaussian": [half_widths / np.sqrt(2 * np.log(2))],
        "triangle": [2 * half_widths, 2 * half_widths],
        "trapezoid": [1.5 * half_widths, 1.5 * half_widths, 0.25 * half_widths],
    }[shape]
    return np.column_stack([centres, *np.log(positive)])


def grades(shape: str, functions: Any, x: Any, xp: Any = np) -> Any:
    """Grades of `x` (..., functions, samples), each row under its own function. `xp` is numpy or torch."""
    offset, positive = x - functions[:, :1], xp.exp(functions[:, 1:, None])
    if shape == "bell":
        exponent = positive[:, 1] * xp.log((offset / positive[:, 0]) ** 2 + _TINY)
        return 1 / (1 + xp.exp(exponent.clip(max=60.0)))
    if shape == "gaussian":
        return xp.exp(-0.5 * (offset / positive[:, 0]) ** 2)
    beyond = abs(offset) - (positive[:, 2] if shape == "trapezoid" else 0.0)
    return (1 - beyond / xp.where(offset < 0, positive[:, 0], positive[:, 1])).clip(0.0, 1.0)


def grades_adjoint(
    shape: str, functions: np.ndarray, x: np.ndarray, grade: np.ndarray, adjoint: np.ndarray
) -> np.ndarray:
    """The gradient for `functions`, given the `adjoint` of `grade` = grades(shape, functions, x)."""
    offset, positive = x - functions[:, :1], np.exp(functions[:, 1:, None])
    if shape == "bell":
        ratio = offset / positive[:, 0]
        square = ratio**2 + _TINY
        common = adjoint * grade * (1 - grade) * positive[:, 1]
        terms = [2 * common * ratio / (square * positive[:, 0]), 2 * common, -common * np.log(square)]
    elif shape == "gaussian":
        common = adjoint * grade * offset / positive[:, 0] ** 2
        terms = [common, common * offset]
    else:
        left, common = offset < 0, adjoint * ((grade > 0) & (grade < 1))
        per_run = common / np.where(left, positive[:, 0], positive[:, 1])
        terms = [per_run * np.sign(offset), common * (1 - grade) * left, common * (1 - grade) * ~left]
        if shape == "trapezoid":
            terms.append(per_run * positive[:, 2])
    return np.column_stack([term.sum(axis=1) for term in terms])
