"""Runs commands with today's code or with the release's, each in a new process, as a user would."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from experiments.benchmarks import RELEASE

ROOT = Path(__file__).resolve().parents[2]
RELEASE_VARIABLE = "FPCG_BENCHMARK_RELEASE"

# A child's peak starts from its parent's size, so a small process in between does the measuring.
_PEAK_SCRIPT = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Version:
    name: str
    root: Path

    @property
    def environment(self) -> dict[str, str]:
        """With no limit on threads, and no run store or cache of the user's."""
        unwanted = ("MLFLOW_", "FPCG_CACHE", "FPCG_TOKEN", "OMP_NUM", "MKL_NUM", "OPENBLAS_NUM")
        kept = {name: value for name, value in os.environ.items() if not name.startswith(unwanted)}
        return kept | {"PYTHONPATH": str(self.root)}

    def python(self, scratch: Path, *arguments: object, must_fail: bool = False) -> str:
        """What Python prints, run in this version's own folder under `scratch`."""
        (folder := scratch / self.name).mkdir(exist_ok=True)
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, env=self.environment, capture_output=True, text=True)
        if bool(done.returncode) != must_fail:
            raise RuntimeError(f"{self.name}: {command[1:]} gave {done.returncode}:\n{done.stderr[-3000:]}")
        return done.stdout

    def seconds(self, scratch: Path, *arguments: object, must_fail: bool = False) -> float:
        """Of an `fpcg` command, from start to exit."""
        started_s = time.perf_counter()
        self.python(scratch, "-m", "fpcg_ml", *arguments, must_fail=must_fail)
        return time.perf_counter() - started_s

    def peak_mb(self, scratch: Path, *arguments: object) -> float:
        """The peak resident size of an `fpcg` command's largest process."""
        peak = self.python(scratch, "-c", _PEAK_SCRIPT, sys.executable, "-m", "fpcg_ml", *arguments)
        return int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6


NOW = Version("now", ROOT)


@cache
def both() -> tuple[Version, Version]:
    """Today's code, and the release's. That is unpacked once into build/, where it keeps its kernel cache."""
    folder = Path(os.environ.get(RELEASE_VARIABLE) or ROOT / "build" / f"release-{RELEASE}")
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
        if archive.returncode:
            sys.exit(
                f"Cannot get commit {RELEASE} from git. Use a full clone, or name a copy with --release."
            )
        folder.parent.mkdir(exist_ok=True)
        unpacked = Path(tempfile.mkdtemp(dir=folder.parent))
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(unpacked, filter="data")
        unpacked.rename(folder)
    return NOW, Version("release", folder)


def least_of_both(seconds: Callable[..., float], *arguments: object, **options: bool) -> tuple[float, float]:
    """The least of three `seconds(version, ...)` each, taken in turns. A machine has slow spells."""
    rounds = [[seconds(version, *arguments, **options) for version in both()] for _ in range(3)]
    now_s, release_s = map(min, zip(*rounds, strict=True))
    return now_s, release_s
