"""A cache of generated and conditioned signals, named by the content that they came from."""

import dataclasses
import hashlib
import json
import os
import time
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

import fpcg_ml
from fpcg_ml.atomic import atomic_path
from fpcg_ml.recording import Layout, Recording, RhythmEvent, Truth

Arrays = dict[str, np.ndarray]
_MAX_BYTES = 4 * 2**30
_EVICT_EVERY_S = 10.0
_next_eviction_s: dict[Path, float] = {}
_TRUTH_ARRAYS = ("fetal", "beats_s", "ctg", "maternal_beats_s")


def local_folder() -> Path:
    """Where the default store, the cache and unfinished work live."""
    return Path.cwd() / "mlruns"


def local_cache() -> Path:
    return Path(os.environ.get("FPCG_CACHE") or local_folder() / "cache")


def digest(*values: Any) -> str:
    """A hash of JSON values, arrays, bytes and dataclasses of them. A Path stands for its file's content."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=_plain).encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [value.shape, value.dtype.str, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, Path):
        if not value.is_file():
            return str(value)
        with value.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    if dataclasses.is_dataclass(value):
        return [type(value).__name__, {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}]
    if isinstance(value, Mapping | Sequence):
        return dict(value) if isinstance(value, Mapping) else list(value)
    return repr(value)


@cache
def source_digest() -> str:
    """A hash of this package's code, so that an edit cannot be answered from the cache."""
    package = Path(fpcg_ml.__file__).parent
    folders = (package, package.with_name("data_modules"))
    return digest(sorted(path for folder in folders for path in folder.rglob("*.py")))


def fingerprint(recordings: Sequence[Recording]) -> str:
    """A hash of the samples, roles, women and truth, whatever their order or folder."""
    return digest(sorted(digest(r.signals, r.layout, r.subject, r.truth) for r in recordings))


def cached_arrays(folder: Path | None, key: str, compute: Callable[[], Arrays]) -> Arrays:
    """What `compute` returns, computed by one process only. The oldest entries go past 4 GB."""
    if folder is None:
        return compute()
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{digest(key, source_digest())}.npz"
    with FileLock(path.with_suffix(".lock")):
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
            os.utime(path)
            return dict(stored)
        arrays = compute()
        with atomic_path(path) as temporary:
            np.savez(temporary, allow_pickle=False, **arrays)
    # A look at every entry after every write would take time with the square of their number.
    if time.monotonic() > _next_eviction_s.get(folder, 0.0):
        _next_eviction_s[folder] = time.monotonic() + _EVICT_EVERY_S
        _evict(folder)
    return arrays


def _evict(folder: Path) -> None:
    # Another process may be evicting too.
    with suppress(FileNotFoundError):
        total_bytes = 0
        for path in sorted(folder.glob("[0-9a-f]*.npz"), key=lambda path: -path.stat().st_mtime):
            total_bytes += path.stat().st_size
            if total_bytes > _MAX_BYTES:
                path.unlink()


def cached_recordings(folder: Path, key: str, load: Callable[[], list[Recording]]) -> list[Recording]:
    """The recordings that `load` returns, through the cache."""
    arrays = cached_arrays(folder, key, lambda: _pack(load()))
    return [_unpack(arrays, row, fields) for row, fields in enumerate(json.loads(str(arrays["index"])))]


def _pack(recordings: Sequence[Recording]) -> Arrays:
    arrays: Arrays = {}
    index = []
    for row, recording in enumerate(recordings):
        truth = vars(recording.truth).copy()
        truth["events"] = [vars(event) for event in recording.truth.events]
        parts = {"signals": recording.signals} | {name: truth.pop(name) for name in _TRUTH_ARRAYS}
        arrays |= {f"{row}.{name}": array for name, array in parts.items() if array is not None}
        index.append([vars(recording.layout), truth, recording.name, recording.subject, recording.meta])
    return arrays | {"index": np.array(json.dumps(index, default=_plain))}


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}


def _unpack(arrays: Arrays, row: int, fields: list[Any]) -> Recording:
    layout, truth = map(_with_tuples, fields[:2])
    name, subject, meta = fields[2:]
    truth["events"] = tuple(RhythmEvent(**event) for event in truth["events"])
    truth |= {key: arrays.get(f"{row}.{key}") for key in _TRUTH_ARRAYS}
    return Recording(arrays[f"{row}.signals"], Layout(**layout), name, subject, Truth(**truth), meta)
