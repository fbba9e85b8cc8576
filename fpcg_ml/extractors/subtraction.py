"""Direct subtraction of the chest signal."""

from dataclasses import dataclass

from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import Extractor, Signals


@dataclass(frozen=True)
class DirectSubtraction(Extractor):
    """e[n] = d[n] - gain * x[n]. It ignores the path through the body, which is why it fails."""

    gain: float = 1.0

    def start(self, empty: Signals) -> None:
        if not len(empty.thoracic):
            raise FpcgError("Subtraction needs a chest channel. Name one with --thoracic.")

    def process(self, state: None, chunk: Signals, final: bool = False) -> Signals:
        return chunk.with_abdominal(chunk.abdominal - self.gain * chunk.thoracic[0])
