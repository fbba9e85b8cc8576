"""A cache of generated and conditioned signals, named by the content that they came from."""

import atexit
import dataclasses
import hashlib
import json
import os
import shutil
import tempfile
import time
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from filelock import FileLock

import fpcg_ml
from fpcg_ml.atomic import atomic_path
from fpcg_ml.recording import Recording

Arrays = dict[str, np.ndarray]
_MAX_BYTES = 4 * 2**30
_EVICT_EVERY_S = 10.0
_next_eviction_s: dict[Path, float] = {}
_SPARED_S = 3 * 24 * 3600
_LATER_TRUTH = ("unlabelled_s",)

T = TypeVar("T")


def local_folder() -> Path:
    """Where the default store, the cache and unfinished work live."""
    return Path.cwd() / "mlruns"


def local_cache() -> Path:
    return Path(os.environ.get("FPCG_CACHE") or local_folder() / "cache")


def digest(*values: Any) -> str:
    """A hash of JSON values, arrays, bytes and dataclasses of them. A Path stands for its file's content."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=plain).encode()).hexdigest()[:16]


def plain(value: Any) -> Any:
    """A JSON value that stands for `value`."""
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
    if callable(getattr(value, "state_dict", None)):  # a torch module, whose text leaves out its weights
        return [repr(value), {name: x.numpy() for name, x in value.state_dict().items()}]
    return repr(value)


@cache
def source_digest() -> str:
    """A hash of this package's code, so that an edit cannot be answered from the cache."""
    package = Path(fpcg_ml.__file__).parent
    folders = (package, package.with_name("data_modules"))
    return digest(sorted(path for folder in folders for path in folder.rglob("*.py")))


def recording_digest(recording: Recording) -> str:
    """A hash of the samples, roles, woman and truth. A newer kind of truth counts only if present."""
    truth = {k: v for k, v in vars(recording.truth).items() if v is not None or k not in _LATER_TRUTH}
    return digest(recording.signals, recording.layout, recording.subject, ["Truth", truth])


def fingerprint(recordings: Sequence[Recording]) -> str:
    """A hash of the recordings, whatever their order or folder."""
    return digest(sorted(map(recording_digest, recordings)))


@cache
def scratch_folder() -> Path:
    """Stands in for a cache that is turned off, until the process ends."""
    folder = tempfile.mkdtemp(prefix="fpcg-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def cached_file(
    folder: Path, key: str, suffix: str, write: Callable[[Path], None], read: Callable[[Path], T]
) -> T:
    """What `read` makes of a file that one process writes. `read` raises ValueError if it is damaged."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{digest(key, source_digest())}{suffix}"
    with FileLock(path.with_suffix(".lock")):
        with suppress(OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
            os.utime(path)
            return read(path)
        with atomic_path(path) as temporary:
            write(temporary)
    # A look at every entry after every write would take time with the square of their number.
    if time.monotonic() > _next_eviction_s.get(folder, 0.0):
        _next_eviction_s[folder] = time.monotonic() + _EVICT_EVERY_S
        _evict(folder)
    return read(path)


def cached_arrays(folder: Path | None, key: str, compute: Callable[[], Arrays]) -> Arrays:
    """What `compute` returns, computed by one process only."""

    def read(path: Path) -> Arrays:
        with np.load(path) as stored:
            return dict(stored)

    if folder is None:
        return compute()
    return cached_file(folder, key, ".npz", lambda path: np.savez(path, **compute()), read)  # type: ignore[arg-type]


def _evict(folder: Path) -> None:
    """The oldest entries go past 4 GB, but none that a training may still be reading."""
    with suppress(FileNotFoundError):  # another process may be evicting too
        total_bytes = 0
        entries = [
            (path.stat(), path) for path in folder.glob(f"{'[0-9a-f]' * 16}.*") if path.suffix != ".lock"
        ]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total_bytes += status.st_size
            if total_bytes > _MAX_BYTES and time.time() - status.st_mtime > _SPARED_S:
                path.unlink()
