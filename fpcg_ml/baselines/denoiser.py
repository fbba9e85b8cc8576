"""What the window-by-window denoisers of one channel share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcg_ml.stages import Signals
from fpcg_ml.windowed import Window, WindowedExtractor

_SHORTEST_WINDOW = 32


@dataclass(frozen=True)
class Denoiser(WindowedExtractor):
    """Denoises the first abdominal channel that a gate has not zeroed, and drops the others."""

    def new_memory(self) -> Any:
        """Whatever `denoise` carries from window to window."""
        return None

    @abstractmethod
    def denoise(self, memory: Any, samples: np.ndarray, keep: slice) -> np.ndarray:
        """The clean `samples[keep]`. `samples` (time,) has a mean of 0 and a largest magnitude of 1."""

    def prepare(self, empty: Signals) -> tuple[Signals, Any]:
        return empty.with_abdominal(empty.abdominal[:1]), self.new_memory()

    def transform(self, memory: Any, window: Window) -> Signals:
        hop = window.signals[window.keep]
        row = int(hop.abdominal.any(axis=1).argmax())
        samples, clean = window.signals.abdominal[row], hop.abdominal[row]
        mean = samples.mean()
        peak = np.abs(samples - mean).max()
        if peak > 0 and hop.valid.any() and len(samples) >= _SHORTEST_WINDOW:
            clean = peak * self.denoise(memory, (samples - mean) / peak, window.keep)
        return hop.with_abdominal(clean[None])
