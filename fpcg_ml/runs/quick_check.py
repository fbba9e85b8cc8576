"""Catching a mistyped setting by reading a class's source, which is quicker than its imports by seconds."""

import ast
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from fpcg_ml.errors import FpcgError
from fpcg_ml.runs.config import did_you_mean

_READ_PACKAGES = ("fpcg_ml", "data_modules", "lightning")
_BASES_WITHOUT_SETTINGS = {"ABC", "object", "LightningDataModule"}


def refuse_unheard_of(group: str, target: str, keys: Iterable[str]) -> None:
    """Refuse only what is surely wrong. What the source leaves in doubt is for the imported class to say."""
    module, _, name = target.rpartition(".")
    if known := _declared(module, name):
        for key in sorted(set(keys) - known):
            raise FpcgError(f"{name} has no setting {group}.{key}. {did_you_mean(key, known)}")


@cache
def _declared(module: str, name: str) -> frozenset[str] | None:
    """The fields and constructor arguments of a class and its bases, or None if they cannot be read off."""
    for node in _statements(module):
        if isinstance(node, ast.ImportFrom) and any((a.asname or a.name) == name for a in node.names):
            original = next(a.name for a in node.names if (a.asname or a.name) == name)
            return None if node.level else _declared(node.module or "", original)
        if isinstance(node, ast.ClassDef) and node.name == name:
            return _of_class(module, node)
    return None


def _of_class(module: str, node: ast.ClassDef) -> frozenset[str] | None:
    init = next((f for f in node.body if isinstance(f, ast.FunctionDef) and f.name == "__init__"), None)
    if init:
        names = {argument.arg for argument in (*init.args.args[1:], *init.args.kwonlyargs)}
        if not init.args.kwarg:
            return frozenset(names)
        if not node.bases:
            return None
    else:
        names = {ast.unparse(each.target) for each in node.body if isinstance(each, ast.AnnAssign)}
    for base in {ast.unparse(base) for base in node.bases} - _BASES_WITHOUT_SETTINGS:
        if (inherited := _declared(module, base)) is None:
            return None
        names |= inherited
    return frozenset(names)


@cache
def _statements(module: str) -> list[ast.stmt]:
    package, *rest = module.split(".")
    if package not in _READ_PACKAGES or not (spec := find_spec(package)) or not spec.origin:
        return []
    base = Path(spec.origin).parent.joinpath(*rest)
    path = next((path for path in (base / "__init__.py", base.with_suffix(".py")) if path.is_file()), None)
    return ast.parse(path.read_bytes()).body if path else []
