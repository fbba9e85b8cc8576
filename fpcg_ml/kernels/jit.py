"""Numba compilation, as every kernel here wants it."""

import hashlib
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^(?:from (fpcg_ml[\w.]*) import (\([^)]*\)|.*)|import (fpcg_ml[\w.]*))", re.M)


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit` that releases the GIL and caches on disk. Use as `@jit` or `@jit(fastmath=...)`."""
    if function is None:
        return partial(jit, **options)
    options.setdefault("nogil", True)
    options.setdefault("error_model", "numpy")
    # Numba watches a kernel's own file only, yet compiles in the constants and kernels of other files.
    # It names a cache entry after the function, so that name carries a hash of them all.
    name = function.__qualname__
    function.__qualname__ = f"{name}_{_sources_digest(Path(function.__code__.co_filename))}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the install nor the home folder is writable: compile anew in each process.
        return numba.njit(**options)(function)
    finally:
        function.__qualname__ = name


@cache
def _sources_digest(path: Path) -> str:
    """A hash of a file and of all in this package that it imports, directly or not."""
    seen, waiting = set(), [path]
    while waiting:
        if (source := waiting.pop()) not in seen and source.is_file():
            seen.add(source)
            waiting += _imported_files(source)
    return hashlib.sha256(b"".join(source.read_bytes() for source in sorted(seen))).hexdigest()[:10]


@cache
def _imported_files(path: Path) -> list[Path]:
    """Where its imports may lie. A name that is imported from a package may be a module itself."""
    files = []
    for package, names, module in _IMPORT.findall(path.read_text(encoding="utf-8")):
        base = _ROOT.joinpath(*(package or module).split("."))
        files += [base.with_suffix(".py"), base / "__init__.py"]
        files += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
    return files
