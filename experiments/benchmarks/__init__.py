"""One module for each topic of the performance page; `experiments/benchmark.py` finds and runs them.

A module has a `TITLE`, a docstring that states its method (printed on the page), and
`measure() -> list[Row]`. Modules whose names start with an underscore are helpers.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

RELEASE = "1d5fe85"
"""The commit that today's code is compared with."""


@dataclass(frozen=True)
class Row:
    """One figure, and the release's if that was measured too. `value` is None when it could not be."""

    name: str
    value: float | None
    unit: str
    note: str = ""
    release: float | None = None


def best_seconds(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The shortest wall-clock time of each call, after a warm-up. They take turns, to meet the same load."""
    best = [float("inf")] * len(works)
    for turn in range(repeats + 1):
        for index, work in enumerate(works):
            start = time.perf_counter()
            work()
            if turn:
                best[index] = min(best[index], time.perf_counter() - start)
    return best
