"""Each command is timed from start to exit, with a warm kernel cache and a run store that exists. The least
of three times counts.

The smallest run is `fpcg run model=none` on one simulated record of 10 s, with no plots. The sweep is the
same with `-m detector=tracker,peaks`, started again after it has finished. The mistake is `modle=none`.
"""

import tempfile
from pathlib import Path

from experiments.benchmarks import Row
from experiments.benchmarks._versions import Version, both, least_of_both

TITLE = "Runs and sweeps"
_SMALL = ("data.records=1", "data.duration_s=10", "protocol=test_only", "tracking.plots=false")
_SMALLEST = ("run", "model=none", *_SMALL, "tracking.skip_finished=false")
_SWEEP = ("run", "-m", "model=none", "detector=tracker,peaks", *_SMALL)
_MISTYPED = ("run", "modle=none", *_SMALL)


def measure() -> list[Row]:
    cases = {"The smallest run": _SMALLEST, "A finished sweep": _SWEEP, "A mistyped override": _MISTYPED}
    with tempfile.TemporaryDirectory() as folder:
        scratch, rows = Path(folder), []
        for version in both():
            version.seconds(scratch, *_SWEEP)
        for name, command in cases.items():
            now_s, release_s = least_of_both(
                Version.seconds, scratch, *command, must_fail=command is _MISTYPED
            )
            rows.append(Row(name, now_s, "s", release=release_s))
    return rows
