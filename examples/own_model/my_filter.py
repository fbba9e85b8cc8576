"""A method of your own that needs no training and no torch."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.stages import Extractor, Signals


@dataclass(frozen=True)
class PreEmphasis(Extractor):
    """y[n] = x[n] - strength * x[n - 1]. Fetal sounds are higher than the mother's, so they gain."""

    strength: float = 0.9

    def start(self, empty: Signals) -> np.ndarray:
        return np.zeros((len(empty.abdominal), 1))

    def process(self, state: np.ndarray, chunk: Signals, final: bool = False) -> Signals:
        samples = np.concatenate([state, chunk.abdominal], axis=1)
        state[:] = samples[:, -1:]
        return chunk.with_abdominal(samples[:, 1:] - self.strength * samples[:, :-1])
