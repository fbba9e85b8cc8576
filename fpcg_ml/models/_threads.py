"""Shares a batch's records among torch's threads. The kernels release the GIL."""

import ctypes
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_MIN_THREADED_WORK = 1_000_000
"""Multiplications in a batch below which a second thread costs more than it saves."""
_OPENMP_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# Importing torch has loaded its OpenMP runtime, if it has GNU's.
_GOMP_PARALLEL = getattr(ctypes.CDLL(None), "GOMP_parallel", None) if sys.platform == "linux" else None


def for_each_record(work: Callable[[int], None], records: int, multiplications: int) -> None:
    threads = min(torch.get_num_threads(), records) if multiplications >= _MIN_THREADED_WORK else 1
    waiting, failures = iter(range(records)), list[BaseException]()

    def take_records(_: object = None) -> None:
        try:
            for record in waiting:
                work(record)
        except BaseException as failure:  # it cannot pass through C
            failures.append(failure)

    if threads == 1:
        take_records()
    elif _GOMP_PARALLEL:
        # Torch's idle threads spin for milliseconds, so threads of our own would find no free core.
        _GOMP_PARALLEL(_OPENMP_TASK(take_records), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(take_records, range(threads))
    if failures:
        raise failures[0]
