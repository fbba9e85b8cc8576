"""Stages to and from JSON, with their arrays and bytes set aside."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from importlib import import_module
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

import numpy as np

from fpcg_ml.catalog import shipped_stage_class
from fpcg_ml.errors import FpcgError
from fpcg_ml.rhythm.checks.stage import BeatCheck
from fpcg_ml.stages import Stage

_TYPES_OF_ANNOTATION: dict[Any, Any] = {
    int: int,
    float: int | float,
    bool: int,
    str: str,
    bytes: bytes,
    NoneType: NoneType,
    np.ndarray: np.ndarray | tuple | list,
}


@dataclass
class StageCodec:
    """`arrays` and `files` fill up while encoding, and are looked up while decoding."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)

    def encode_stage(self, stage: Stage, place: str) -> dict[str, Any]:
        kind = type(stage)
        names = [each.name for each in fields(stage) if each.init]
        values = {name: self._encode(getattr(stage, name), f"{place}.{name}") for name in names}
        origin = {} if _shipped_class(kind.__name__) is kind else {"module": kind.__module__}
        return {"class": kind.__name__, **origin, "fields": values}

    def decode_stage(self, entry: Mapping[str, Any]) -> Stage:
        kind = _find_class(entry["class"], entry.get("module"))
        annotations = {each.name: each.type for each in fields(kind) if each.init}
        values = {name: self._decode(value) for name, value in entry["fields"].items()}
        for name, value in values.items():
            if name not in annotations:
                raise FpcgError(
                    f"{kind.__name__} has no setting {name!r} here. Upgrade fpcg-ml, or export again."
                )
            if not _fits(value, annotations[name]):
                raise TypeError(f"{kind.__name__}.{name} cannot be {value!r:.40}")
        return kind(**values)

    def _encode(self, value: Any, place: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, tuple | list):
            items = [self._encode(item, f"{place}.{index}") for index, item in enumerate(value)]
            return items if isinstance(value, tuple) else {"list": items}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            # safetensors writes the buffer as it lies, whatever the strides say.
            self.arrays[place] = np.array(value, order="C")
            return {"array": place}
        if isinstance(value, bytes):
            # A serialised ModelProto opens with field 1, its IR version.
            name = place + (".onnx" if value.startswith(b"\x08") else ".bin")
            self.files[name] = value
            return {"file": name}
        if isinstance(value, Stage):
            return {"stage": self.encode_stage(value, place)}
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {"mapping": {key: self._encode(item, f"{place}.{key}") for key, item in value.items()}}
        raise FpcgError(
            f"A bundle cannot store {place}, a {type(value).__name__}. "
            "Make a stage's fields JSON values, tuples, numeric arrays or bytes."
        )

    def _decode(self, value: Any) -> Any:
        match value:
            case list():
                return tuple(self._decode(item) for item in value)
            case {"float": str(text)}:
                return float(text)
            case {"list": list(items)}:
                return [self._decode(item) for item in items]
            case {"array": str(name)}:
                return self.arrays[name]
            case {"file": str(name)}:
                return self.files[name]
            case {"stage": dict(entry)}:
                return self.decode_stage(entry)
            case {"mapping": dict(items)}:
                return {key: self._decode(item) for key, item in items.items()}
            case dict():
                raise TypeError("a field is of an unknown kind")
        return value


def _fits(value: Any, annotation: Any) -> bool:
    """Whether a field may hold this value. An annotation that is not understood allows any."""
    parts = get_args(annotation)
    if isinstance(annotation, UnionType):
        return any(_fits(value, part) for part in parts)
    if get_origin(annotation) is not tuple or not parts:
        return isinstance(value, _TYPES_OF_ANNOTATION.get(annotation, object))
    if not isinstance(value, tuple | list):
        return isinstance(value, np.ndarray)
    parts = parts[:1] * len(value) if parts[-1] is Ellipsis else parts
    return len(value) == len(parts) and all(map(_fits, value, parts))


def _shipped_class(name: str) -> type[Stage] | None:
    if name == BeatCheck.__name__:
        return BeatCheck
    return shipped_stage_class(name) or _exported_classes().get(name)


@cache
def _exported_classes() -> dict[str, type[Stage]]:
    """The stages that training makes of a user's module. No config names them."""
    names = [path.stem for path in Path(__file__).parent.glob("network_*.py")]
    modules = {import_module(f"{__package__}.{name}").__name__ for name in ("onnx_extractor", *names)}
    return {kind.__name__: kind for kind in _subclasses(Stage) if kind.__module__ in modules}


def _find_class(name: str, module: str | None) -> type[Stage]:
    """`module` only tells apart classes that are already imported. It is never imported itself."""
    shipped = _shipped_class(name) if module is None else None
    if shipped:
        return shipped
    _import_trusted_modules()
    named = [kind for kind in _subclasses(Stage) if kind.__name__ == name]
    exact = [kind for kind in named if kind.__module__ == module]
    # A class may have moved, say from a script to a module, but a shipped one never stands in for it.
    moved = [kind for kind in named if kind is not _shipped_class(name)]
    if exact or len(moved) == 1:
        return (exact or moved)[-1]
    if module is None:
        raise FpcgError(f"This fpcg-ml has no stage named {name!r}. Upgrade it, or export again.")
    raise FpcgError(
        f"The stage {name!r} comes from the module {module!r}, and a bundle never imports code. "
        "If you trust that module, name it in the environment variable FPCG_IMPORT, or import it first."
    )


def _import_trusted_modules() -> None:
    for module in os.environ.get("FPCG_IMPORT", "").replace(",", " ").split():
        try:
            import_module(module)
        except ImportError as error:
            raise FpcgError(f"Cannot import {module} ({error}). Check FPCG_IMPORT and PYTHONPATH.") from error


def _subclasses(kind: type[Stage]) -> Iterator[type[Stage]]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)
