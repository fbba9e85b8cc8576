"""MATLAB files: v4 to v7 through SciPy, which loads them, and v7.3 through h5py, which streams."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fpcg_ml.formats.arrays import open_arrays
from fpcg_ml.formats.labchart_mat import is_labchart, open_labchart_mat
from fpcg_ml.formats.source import Source, check_loadable

_MAX_DEPTH = 4
_MAX_MEMBERS = 1024


def open_matlab(path: Path) -> Source:
    with path.open("rb") as file:
        is_hdf5 = file.read(10).startswith((b"MATLAB 7.3", b"\x89HDF"))
    variables = _hdf5_variables(path) if is_hdf5 else _classic_variables(path)
    return open_labchart_mat(variables) if is_labchart(variables) else open_arrays("mat", variables)


def _classic_variables(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    advice = "Save it with -v7.3, or export it as text: both stream."
    check_loadable(path.stat().st_size, advice)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        sizes = {"single": 4, "int32": 4, "int16": 2, "uint16": 2, "int8": 1, "uint8": 1}
        check_loadable(sum(math.prod(shape) * sizes.get(kind, 8) for _, shape, kind in whosmat(file)), advice)
        file.seek(0)
        loaded = loadmat(file)
    variables: dict[str, Any] = {}
    for name, value in loaded.items():
        if not name.startswith("__"):
            _flatten(name, value, variables)
    return variables


def _flatten(name: str, value: Any, variables: dict[str, Any], depth: int = 0) -> None:
    """Fields of structs become `name.field`, and cells `name{1}`."""
    if not isinstance(value, np.ndarray) or depth > _MAX_DEPTH:
        return
    if value.dtype.kind == "U":
        variables[name] = [text.strip() for text in value.ravel().tolist()]
    elif value.dtype.names:
        for number, item in enumerate(value.ravel()[:_MAX_MEMBERS], 1):
            for field in value.dtype.names:
                prefix = name if value.size == 1 else f"{name}({number})"
                _flatten(f"{prefix}.{field}", item[field], variables, depth + 1)
    elif value.dtype.kind == "O":
        cells = value.ravel()[:_MAX_MEMBERS].tolist()
        if all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in cells):
            variables[name] = ["".join(cell.tolist()).strip() for cell in cells]
        else:
            for number, cell in enumerate(cells, 1):
                _flatten(f"{name}{{{number}}}", cell, variables, depth + 1)
    else:
        variables[name] = value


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
        codes = np.atleast_2d(dataset[...]).T if dataset.size < 1 << 16 else []
        return ["".join(map(chr, row)).strip("\0 ") for row in codes]

    def visit(name: str, item: Any, depth: int = 0) -> None:
        kind = item.attrs.get("MATLAB_class", b"")
        if depth > _MAX_DEPTH or len(variables) > _MAX_MEMBERS or item.attrs.get("MATLAB_empty", 0):
            return
        if isinstance(item, h5py.Group):
            for key in item:
                # A link or an external dataset could pull in any other file.
                if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    visit(f"{name}.{key}".lstrip("."), item[key], depth + 1)
        elif item.external or item.is_virtual or item.shape is None:
            return
        elif kind in (b"char", "char"):
            variables[name] = text(item)
        elif kind in (b"cell", "cell") and item.size <= _MAX_MEMBERS:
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
