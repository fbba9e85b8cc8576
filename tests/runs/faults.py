"""A user's stage that goes wrong on demand."""

import os
import signal
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_info

from fpcg_ml.stages import Extractor

FAULTY = "model._target_=tests.runs.faults.Faulty"


@dataclass(frozen=True)
class Faulty(Extractor):
    """Scales the signal by `gain`. A `fault` strikes once in a folder, from a gain of `from_gain` up."""

    gain: float = 1.0
    fault: str = "none"
    from_gain: float = 0.0

    def start(self, empty):
        threads = max(pool["num_threads"] for pool in threadpool_info())
        Path(f"worker-{os.getpid()}").write_text(str(threads))
        if self.fault == "none" or self.gain < self.from_gain or Path("struck").exists():
            return
        Path("struck").touch()
        if self.fault == "crash":
            raise RuntimeError("the stage broke")
        signal.raise_signal(getattr(signal, self.fault))

    def process(self, state, chunk, final=False):
        return chunk.with_abdominal(self.gain * chunk.abdominal)
