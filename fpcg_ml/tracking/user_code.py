"""The user's own code: the files behind a class, edits to them, and the errors that arise in them."""

import ast
import importlib
import secrets
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import PathFinder
from importlib.util import cache_from_source, find_spec, resolve_name
from pathlib import Path
from typing import Any

import psutil

from fpcg_ml.errors import FpcgError

_OURS = ("fpcg_ml", "data_modules")
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_NOT_THE_USERS = (*_INSTALLED, *(f"{Path(__file__).parents[2] / name}/" for name in _OURS), "<frozen")
_imported: dict[Path, bytes] = {}
"""What each file held when the last command began."""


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
    return sorted(_reached([(module, Path(file))]))


def forget_edited_modules(targets: Iterable[str]) -> None:
    """Have the code behind these dotted names imported anew if it was edited, as between a notebook's runs.

    Python would keep the old code, whose results would then be stored as those of the new files.
    """
    importlib.invalidate_caches()
    files = _reached([found for target in targets for found in _local_files(target)])
    started_s, edited = psutil.Process().create_time(), set()
    for path, name in files.items():
        content = path.read_bytes()
        may_differ = _imported[path] != content if path in _imported else path.stat().st_mtime > started_s
        if may_differ and name in sys.modules:
            edited.add(path)
            with suppress(OSError):  # the compiled file misses an edit within a second that keeps the size
                Path(cache_from_source(str(path))).unlink()
        _imported[path] = content
    for path, name in files.items() if edited else ():
        if not edited.isdisjoint(_reached([(name, path)])):
            sys.modules.pop(name, None)
            package, _, attribute = name.rpartition(".")
            with suppress(KeyError, AttributeError):  # or `from package import name` would find the old one
                delattr(sys.modules[package], attribute)


@contextmanager
def users_errors(what: str) -> Iterator[None]:
    """An error as one message that begins with `what`, and names the last line of the user's code in it."""
    try:
        yield
    except (FpcgError, OSError):
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(_NOT_THE_USERS)]
        place = f" (in {Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        cause = " ".join(str(error).split())[:300].rstrip(".")
        raise FpcgError(
            f"{what}: {type(error).__name__}: {cause}{place}. FPCG_DEBUG=1 shows the traceback."
        ) from error


def _reached(waiting: list[tuple[str, Path]]) -> dict[Path, str]:
    """The files of these modules and of all that they import, each with its module's name."""
    seen: dict[Path, str] = {}
    while waiting:
        name, path = waiting.pop()
        if path not in seen:
            seen[path] = name
            waiting += [found for imported in _imports(name, path) for found in _local_files(imported)]
    return seen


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
        spec = None if first in (*_OURS, "__main__") else find_spec(first)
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
