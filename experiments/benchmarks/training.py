"""A user's detector, ten plain layers, learns from simulated one-minute records in batches of 16 windows of
4 s. The bare Lightning loop gets the same windows, already in memory, and keeps no log and no checkpoint.
Neither augments them, and both validate after each epoch. They take turns, and the least of three counts.
The whole run also simulates the records, exports to ONNX, and scores.
Memory is what the process holds after its last epoch, without the files that the system maps for it.

The release cannot train such a network, so the last rows compare what both versions can do. Each is one
`fpcg run` on 8 records, from start to exit, with no plots and no cached data.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

from experiments.benchmarks import Row
from experiments.benchmarks._versions import NOW, both

TITLE = "Training and scoring"
_RECORDS, _EPOCHS = 10, 20
_SCORED = ("protocol=test_only", "trainer.max_epochs=0")
_COMMANDS = {
    "Training `model=nlms` for 3 epochs": ("model=nlms", "trainer.max_epochs=3"),
    "Scoring the default stages": _SCORED,
    "A sweep over 3 rates": ("-m", "rate=interval,count,exponential", *_SCORED),
}


def measure() -> list[Row]:
    few, many = _own_network(_RECORDS, _EPOCHS, "bare"), _own_network(10 * _RECORDS, 2)["platform"]
    platform, bare = few["platform"], few["bare"]

    def ratio(name: str, key: str, over: dict[str, float], under: dict[str, float], unit: str) -> Row:
        return Row(name, over[key] / under[key], "x", f"{over[key]:.4g} against {under[key]:.4g} {unit}")

    return [
        ratio(f"{_EPOCHS} epochs, over the bare loop's", "fit_s", platform, bare, "s"),
        Row("The whole run, once imported", platform["run_s"], "s"),
        ratio("Ten times the records: windows", "windows", many, platform, "windows"),
        ratio("Ten times the records: an epoch", "epoch_s", many, platform, "s"),
        ratio("Ten times the records: memory", "private_mb", many, platform, "MB"),
        *_beside_the_release(),
    ]


def _own_network(*arguments: object) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        printed = NOW.python(Path(folder), "-m", "experiments.benchmarks._own_network", *arguments)
    return json.loads(printed.splitlines()[-1])


def _beside_the_release() -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        scratch, warm_up = Path(folder), ("data.records=4", "data.duration_s=10", "tracking.plots=false")
        for version in both():
            # Compiles the kernels, and makes the run store.
            version.seconds(scratch, "run", "model=nlms", "trainer.max_epochs=1", *warm_up)
            version.seconds(scratch, "run", *_SCORED, *warm_up)
        for seed, (name, overrides) in enumerate(_COMMANDS.items(), 1):
            command = ("run", *overrides, "data.records=8", f"data.seed={seed}", "tracking.plots=false")
            now_s, release_s = (version.seconds(scratch, *command) for version in both())
            rows.append(Row(name, now_s, "s", release=release_s))
    return rows
