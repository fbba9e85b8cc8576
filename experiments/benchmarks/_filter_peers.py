"""Other implementations of LMS, NLMS and RLS, each set to the same recursion.

A peer takes a `Task` and returns a call to time, which gives the last errors, or all of them.
"""

import ctypes
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Run = Callable[[], np.ndarray]
SETTINGS = {
    "LMS": {"mu": 0.002},
    # pyroomacoustics has no regulariser.
    "NLMS": {"mu": 0.1, "delta": 1e-12},
    "RLS": {"forgetting": 0.9995, "delta": 0.1},
}


@dataclass(frozen=True)
class Task:
    method: str
    taps: int
    primary: np.ndarray
    reference: np.ndarray

    @property
    def settings(self) -> dict[str, float]:
        return SETTINGS[self.method]

    @property
    def padded_reference(self) -> np.ndarray:
        return np.pad(self.reference, (self.taps - 1, 0))


def padasip(task: Task) -> Run:
    from padasip import filters

    regressors = sliding_window_view(task.padded_reference, task.taps).copy()
    options = dict(zip(("mu", "eps"), task.settings.values(), strict=False))
    kind = getattr(filters, f"Filter{task.method}")
    return lambda: kind(task.taps, w="zeros", **options).run(task.primary, regressors)[1]


def pyroomacoustics(task: Task) -> Run:
    from pyroomacoustics import adaptive

    kind = {"LMS": adaptive.BlockLMS, "NLMS": adaptive.NLMS, "RLS": adaptive.RLS}[task.method]
    options = [*task.settings.values(), np.float64] if task.method == "RLS" else [task.settings["mu"]]
    pairs = list(zip(task.reference.tolist(), task.primary.tolist(), strict=True))[:-1]

    def run() -> np.ndarray:
        # It adapts and gives no output, so only the last error is worked out.
        peer = kind(task.taps, *options)
        for x, d in pairs:
            peer.update(x, d)
        return task.primary[-1:] - peer.w @ task.reference[::-1][: task.taps]

    return run


def adaptfilt(task: Task) -> Run:
    import adaptfilt as peer

    first, *rest = task.settings.values()
    options = [np.eye(task.taps) / rest[0]] if task.method == "RLS" else rest
    function = {"LMS": peer.lms, "NLMS": peer.nlmsru, "RLS": peer.rls}[task.method]
    signals = task.padded_reference, np.pad(task.primary, (task.taps - 1, 0))
    return lambda: function(*signals, task.taps, first, *options)[1]


PEERS = (padasip, pyroomacoustics, adaptfilt)


def compile_c(library: Path, *flags: str) -> ctypes.CDLL:
    source = Path(__file__).with_name("_filters.c")
    subprocess.run(
        ["cc", "-O3", "-march=native", *flags, "-shared", "-fPIC", source, "-o", library], check=True
    )
    return ctypes.CDLL(str(library))


def c_loop(library: ctypes.CDLL, task: Task) -> Run:
    function, reference = getattr(library, task.method.lower()), task.padded_reference
    sizes = [ctypes.c_long(size) for size in (len(task.primary), task.taps)]
    settings = [ctypes.c_double(value) for value in task.settings.values()]

    def run() -> np.ndarray:
        weights, error = np.zeros(task.taps), np.empty(len(task.primary))
        function(*sizes, *(array.ctypes for array in (task.primary, reference, weights, error)), *settings)
        return error

    return run
