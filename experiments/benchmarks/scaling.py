"""`fpcg run` and `fpcg tune` with NLMS, in a started process, on 10-second simulated records with no plots.
A run generates its records, trains for one epoch, scores and tracks. Each search has a new study.
"""

import contextlib
import io
import itertools
import os
import tempfile
import time
from functools import partial
from unittest.mock import patch

from experiments.benchmarks import Row, best_seconds
from fpcg_ml.runs import commands

TITLE = "Runs and searches at ten times the size"
_COMMON = ("model=nlms", "data.duration_s=10", "tracking.plots=false", "tracking.skip_finished=false")
_seeds = itertools.count()


def measure() -> list[Row]:
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stderr(io.StringIO()),
        patch.dict(os.environ, MLFLOW_TRACKING_URI="", FPCG_CACHE=""),
    ):
        few_records_s, many_records_s = best_seconds(partial(_run, 20), partial(_run, 200), repeats=1)
        _tune(2)
        few_trials_s, many_trials_s = _tune(15), _tune(150)
    return [
        Row("Time for 200 records over that for 20", many_records_s / few_records_s, "x"),
        Row("Time for 150 trials over that for 15", many_trials_s / few_trials_s, "x"),
        Row("A trial on one record, tracking included", 1000 * many_trials_s / 150, "ms"),
    ]


def _run(records: int) -> None:
    """A new data seed keeps the cache from answering."""
    commands.run([*_COMMON, f"data.records={records}", f"data.seed={next(_seeds)}", "trainer.max_epochs=1"])


def _tune(trials: int) -> float:
    started_s = time.perf_counter()
    commands.tune([*_COMMON, "data.records=4", f"tune.trials={trials}"])
    return time.perf_counter() - started_s
