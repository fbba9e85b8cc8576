"""The streaming stages, checks included, on 20,000 samples of white noise in float64. Every rival must give
the same errors to 1e-6. The peers are padasip, pyroomacoustics and adaptfilt (`pip install -e '.[bench]'`).
The C loop is built with `-O3 -march=native`; the note adds `-ffast-math`, which lets its sums be vectorised.
"""

import ctypes
import shutil
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from experiments.benchmarks import Row, best_seconds
from experiments.benchmarks._filter_peers import PEERS, Run, Task, c_loop, compile_c
from fpcg_ml.extractors.lms import LmsCanceller, NlmsCanceller
from fpcg_ml.extractors.rls import RlsCanceller
from fpcg_ml.stages import Signals, process_whole

TITLE = "LMS, NLMS and RLS: filtering"
_SAMPLES = 20_000
_STAGES = {"LMS": LmsCanceller, "NLMS": NlmsCanceller, "RLS": RlsCanceller}


def measure() -> list[Row]:
    primary, reference = np.random.default_rng(0).standard_normal((2, _SAMPLES))
    tasks = [Task(method, taps, primary, reference) for method in _STAGES for taps in (32, 61)]
    with tempfile.TemporaryDirectory() as folder:
        builds = {"plain.so": (), "fast.so": ("-ffast-math",)} if shutil.which("cc") else {}
        libraries = [compile_c(Path(folder) / name, *flags) for name, flags in builds.items()]
        return [*map(_against_peers, tasks), *(_against_c(task, libraries) for task in tasks)]


def _ours(task: Task) -> Run:
    stage = _STAGES[task.method](task.taps, **task.settings)
    signals = Signals.of(task.primary, task.reference)
    return lambda: process_whole(stage, signals).abdominal[0]


def _checked(run: Run, task: Task) -> Run:
    errors = run()
    np.testing.assert_allclose(errors, _ours(task)()[-len(errors) :], atol=1e-6)
    return run


def _against_peers(task: Task) -> Row:
    name = f"{task.method}, {task.taps} taps, against the fastest peer"
    if missing := [peer.__name__ for peer in PEERS if not find_spec(peer.__name__)]:
        return Row(name, None, "x", note=f"Install {', '.join(missing)}.")
    runs, notes = {}, []
    for peer in PEERS:
        try:
            runs[peer.__name__] = _checked(peer(task), task)
        except (TypeError, ValueError):
            notes.append(f"{peer.__name__} fails with this NumPy")
    seconds = dict(zip(runs, best_seconds(*runs.values(), repeats=2), strict=True))
    (ours_s,) = best_seconds(_ours(task), repeats=30)
    times = [f"{who} {1e9 * taken / _SAMPLES:,.0f}" for who, taken in ({"ours": ours_s} | seconds).items()]
    note = "; ".join([f"ns a sample: {', '.join(times)}", *notes])
    return Row(name, min(seconds.values()) / ours_s, "x", note=note)


def _against_c(task: Task, libraries: list[ctypes.CDLL]) -> Row:
    name = f"{task.method}, {task.taps} taps, our time over the C loop's"
    if not libraries:
        return Row(name, None, "x", note="There is no C compiler.")
    loops = (_checked(c_loop(library, task), task) for library in libraries)
    ours_s, plain_s, fast_s = best_seconds(_ours(task), *loops, repeats=15)
    return Row(name, ours_s / plain_s, "x", note=f"{ours_s / fast_s:.2f} x with `-ffast-math`")
