"""The variables of a MAT-file of level 5 (MATLAB v5 to v7), after MathWorks' "MAT-File Format".

SciPy's reader crashes the interpreter on some damaged files, which would cost a batch its other results.
The tests compare this one with it.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.source import MAX_LOADED_BYTES, check_loadable

MAX_DEPTH = 4
MAX_MEMBERS = 1024
TOO_LARGE = "Save it with -v7.3, or export it as text: both stream."
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CODE_UNITS = {17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800

_Element = tuple[int, memoryview]


def read_mat5(path: Path) -> dict[str, Any]:
    """Real arrays, and text as lists of strings. Fields of structs become `name.field`, cells `name{1}`."""
    content = memoryview(path.read_bytes())
    if content[126:128] not in (b"IM", b"MI"):
        raise FpcgError("Its MAT-file header is truncated or damaged.")
    order, loaded = "<" if content[126:128] == b"IM" else ">", 0
    variables: dict[str, Any] = {}
    for kind, body in _elements(content[128:], order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            inflated = inflater.decompress(body, MAX_LOADED_BYTES + 1 - loaded)
            check_loadable(loaded := loaded + len(inflated), TOO_LARGE)
            kind, body = next(_elements(memoryview(inflated), order))
        if kind != _MATRIX:
            raise FpcgError("It is damaged: it holds something other than MATLAB variables.")
        variables |= _matrix(body, order)
    return variables


def _elements(content: memoryview, order: str) -> Iterator[_Element]:
    at = 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}2I", content, at)
        start, step = at + 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # Up to four bytes share the tag.
            kind, size, start, step = kind & 0xFFFF, kind >> 16, at + 4, 8
        if start + size > len(content):
            raise FpcgError("It is truncated or damaged: a variable reaches past its end.")
        yield kind, content[start : start + size]
        at += step


def _numbers(element: _Element, order: str) -> np.ndarray:
    kind, body = element
    if kind == _UTF8:
        return np.frombuffer(bytes(body).decode(errors="replace").encode("utf-32-le"), "<u4")
    return np.frombuffer(body, order + (_NUMBERS | _CODE_UNITS)[kind])


def _text(codes: np.ndarray) -> str:
    return "".join(map(chr, codes.tolist())).strip("\0 ")


def _matrix(body: memoryview, order: str, name: str | None = None, depth: int = 0) -> dict[str, Any]:
    if not body or depth > MAX_DEPTH:
        return {}
    parts = _elements(body, order)
    flags = int(_numbers(next(parts), order)[0])
    kind = flags & 0xFF
    if flags & _COMPLEX or kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
        return {}
    shape = tuple(_numbers(next(parts), order)[:32].tolist())
    stored_name = bytes(next(parts)[1]).decode("latin-1")
    # The one variable without a name is the workspace of MATLAB's objects.
    if not (name := name or stored_name) or min(shape) < 1:
        return {}
    if kind in (_CELL, _STRUCT):
        return _members(parts, order, name, depth, math.prod(shape), is_struct=kind == _STRUCT)
    values = _numbers(next(parts), order)
    if kind == _CHAR:
        is_short = 0 < values.size < 1 << 16 and values.size % shape[0] == 0
        return {name: [_text(row) for row in values.reshape(-1, shape[0]).T]} if is_short else {}
    return {name: values.reshape(shape, order="F")}


def _members(
    parts: Iterator[_Element], order: str, name: str, depth: int, count: int, is_struct: bool
) -> dict[str, Any]:
    numbers = range(1, min(count, MAX_MEMBERS) + 1)
    if is_struct:
        width, listed = int(_numbers(next(parts), order)[0]), bytes(next(parts)[1])
        fields = [listed[at : at + width].partition(b"\0")[0] for at in range(0, len(listed), width)]
        prefixes = [name] if count == 1 else [f"{name}({number})" for number in numbers]
        names = (f"{prefix}.{field.decode('latin-1')}" for prefix in prefixes for field in fields)
    else:
        names = (f"{name}{{{number}}}" for number in numbers)
    members: dict[str, Any] = {}
    for member, (_, body) in islice(zip(names, parts, strict=False), MAX_MEMBERS):
        members |= _matrix(body, order, member, depth + 1)
    if not is_struct and members and all(isinstance(value, list) for value in members.values()):
        return {name: ["".join(members.get(f"{name}{{{number}}}", [])) for number in numbers]}
    return members
