"""MATLAB files: v4 (through SciPy) and v5 to v7 are loaded; v7.3 streams through h5py."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fpcg_ml.formats.arrays import open_arrays
from fpcg_ml.formats.labchart_mat import is_labchart, open_labchart_mat
from fpcg_ml.formats.mat5 import MAX_DEPTH, MAX_MEMBERS, TOO_LARGE, read_mat5
from fpcg_ml.formats.source import BoundedFile, Source, check_loadable


def open_matlab(path: Path) -> Source:
    with path.open("rb") as file:
        start = file.read(10)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        variables = _hdf5_variables(path)
    else:
        check_loadable(path.stat().st_size, TOO_LARGE)
        variables = _level4_variables(path) if 0 in start[:4] else read_mat5(path)
    return open_labchart_mat(variables) if is_labchart(variables) else open_arrays("mat", variables)


def _level4_variables(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    with BoundedFile(path, path.stat().st_size) as file, warnings.catch_warnings(action="ignore"):
        loaded = loadmat(file)
    return {
        name: [text.strip() for text in value.ravel().tolist()] if value.dtype.kind == "U" else value
        for name, value in loaded.items()
        if isinstance(value, np.ndarray)
    }


class _Transposed:
    """HDF5 stores MATLAB's matrices with their axes swapped. This swaps them back without loading them."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._dataset[
            (..., *key[::-1]) if isinstance(key, tuple) else (..., key) if key is not ... else key
        ].T


def _hdf5_variables(path: Path) -> dict[str, Any]:
    import h5py

    file = h5py.File(path, "r")  # Closes itself when its last dataset goes.
    variables: dict[str, Any] = {}

    def text(dataset: Any) -> list[str]:
        codes = np.atleast_2d(dataset[...]).T.tolist() if dataset.size < 1 << 16 else []
        return ["".join(map(chr, row)).strip("\0 ") for row in codes]

    def visit(name: str, item: Any, depth: int = 0) -> None:
        kind = item.attrs.get("MATLAB_class", b"")
        if depth > MAX_DEPTH or len(variables) > MAX_MEMBERS or item.attrs.get("MATLAB_empty", 0):
            return
        if isinstance(item, h5py.Group):
            # OpenSignals states the rate so, and keeps coarser copies of each signal for its plots.
            if has_rate := isinstance(rate := item.attrs.get("sampling rate"), np.number):
                variables[f"{name}.sampling rate"] = np.asarray(rate)
            for key in (key for key in item if not (has_rate and key == "support")):
                # A link or an external dataset could pull in any other file.
                if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    visit(f"{name}.{key}".lstrip("."), item[key], depth + 1)
        elif item.external or item.is_virtual or item.shape is None:
            return
        elif kind in (b"char", "char"):
            variables[name] = text(item)
        elif kind in (b"cell", "cell") and item.size <= MAX_MEMBERS:
            cells = [file[reference] for reference in item[...].ravel()]
            if all(cell.attrs.get("MATLAB_class") in (b"char", "char") for cell in cells):
                variables[name] = ["".join(text(cell)) for cell in cells]
            else:
                for number, cell in enumerate(cells, 1):
                    visit(f"{name}{{{number}}}", cell, depth + 1)
        elif "MATLAB_object_decode" not in item.attrs:
            variables[name] = _Transposed(item)

    visit("", file)
    return variables
