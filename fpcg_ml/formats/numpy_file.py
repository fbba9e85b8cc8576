"""NumPy's .npy, which is memory-mapped, and .npz, which is loaded. Pickled objects never are."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.arrays import open_arrays
from fpcg_ml.formats.source import Source, check_loadable


def open_numpy(path: Path) -> Source:
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    if not is_archive:
        try:
            return open_arrays("npy", _variables("signal", np.load(path, mmap_mode="r", allow_pickle=False)))
        except ValueError as error:
            if "Python objects" in str(error):
                raise FpcgError(
                    "It holds pickled Python objects, which are never loaded. Save plain arrays."
                ) from None
            raise
    variables: dict[str, Any] = {}
    skipped = []
    with zipfile.ZipFile(path) as archive:
        check_loadable(
            sum(entry.file_size for entry in archive.infolist()), "Save it as .npy, which streams."
        )
        for entry in archive.namelist():
            with archive.open(entry) as file:
                is_pickled = b"'|O'" in file.read(256)
                file.seek(0)
                if is_pickled:
                    skipped.append(f"Left out {entry}: pickled objects are never loaded.")
                elif entry.endswith(".npy"):
                    variables |= _variables(entry.removesuffix(".npy"), np.lib.format.read_array(file))
    if skipped and not variables:
        raise FpcgError(" ".join([*skipped, "Save plain arrays."]))
    source = open_arrays("npz", variables)
    source.notes.extend(skipped)
    return source


def _variables(name: str, array: np.ndarray) -> dict[str, Any]:
    if array.dtype.names:
        return {field: array[field] for field in array.dtype.names}
    return {name: array.astype(str).ravel().tolist() if array.dtype.kind in "US" else array}
