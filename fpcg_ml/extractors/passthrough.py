"""No extraction: the baseline that every method must beat."""

from dataclasses import dataclass

from fpcg_ml.stages import Extractor, Signals


@dataclass(frozen=True)
class Passthrough(Extractor):
    """Leaves the conditioned signals as they are."""

    def start(self, empty: Signals) -> None:
        return None

    def process(self, state: None, chunk: Signals, final: bool = False) -> Signals:
        return chunk
