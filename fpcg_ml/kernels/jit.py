"""Numba compilation, as every kernel here wants it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit` that releases the GIL and caches on disk. Use as `@jit` or `@jit(fastmath=...)`."""
    if function is None:
        return partial(jit, **options)
    options.setdefault("nogil", True)
    options.setdefault("error_model", "numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the install nor the home folder is writable: compile anew in each process.
        return numba.njit(**options)(function)
