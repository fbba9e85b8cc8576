"""The source files behind a user's class, so that an edit to any of them counts as other code."""

import ast
import secrets
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

_OURS = ("fpcg_ml", "data_modules")
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})


def code_of(target: Any) -> list[Path | str]:
    """The file of a class or function, and those that it imports, directly or not, for `digest`.

    Installed libraries are not followed, and this package's own code is in `source_digest`.
    """
    module = getattr(target, "__module__", None) or type(target).__module__
    if module.partition(".")[0] in _OURS:
        return []
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None:
        return [secrets.token_hex(8)]  # a notebook's cell: nothing shows that it is unchanged
    seen: set[Path] = set()
    waiting = [(module, Path(file))]
    while waiting:
        name, path = waiting.pop()
        if path not in seen:
            seen.add(path)
            waiting += [found for imported in _imports(name, path) for found in _local_files(imported)]
    return sorted(seen)


def _imports(module: str, path: Path) -> Iterator[str]:
    """Every name in an import statement that may be a module, also inside functions."""
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    with suppress(SyntaxError, ValueError, OSError):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    base = resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{base}.{alias.name}" for alias in node.names)


def _local_files(dotted: str) -> Iterator[tuple[str, Path]]:
    """The packages on the way to a name, and its module, found without importing them."""
    first, *rest = dotted.split(".")
    try:
        spec = None if first in _OURS else find_spec(first)
    except (ImportError, ValueError):
        return
    while spec and not (spec.origin or "").startswith(_INSTALLED):
        if spec.has_location and spec.origin:
            yield spec.name, Path(spec.origin)
        if not (rest and spec.submodule_search_locations):
            return
        try:
            spec = PathFinder.find_spec(f"{spec.name}.{rest.pop(0)}", list(spec.submodule_search_locations))
        except KeyError:  # a folder inside a package that was never imported
            return
