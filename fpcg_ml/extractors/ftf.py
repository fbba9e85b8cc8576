"""The fast transversal filter as a streaming stage."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.extractors.canceller import Canceller, is_between
from fpcg_ml.kernels.ftf import FtfState, ftf_forward


@dataclass(frozen=True)
class FtfCanceller(Canceller):
    """Recursive least squares at a cost linear in `taps`, stabilised as in `fpcg_ml.kernels.ftf`.

    It adapts to the reference plus white noise of RMS `dither`, a ridge that keeps the weights small where
    the reference has no power. The output is made from the reference alone.
    """

    forgetting: float = 0.9995
    delta: float = 1.0
    dither: float = 0.0

    method = "FTF"
    advice = "Raise forgetting, delta or dither."

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_memory(1)
        self._require(is_between(self.delta, 0, np.inf), "delta", "positive")
        self._require(self.dither == 0 or is_between(self.dither, 0, np.inf), "dither", "0 or positive")

    def _require_memory(self, channels: int) -> None:
        lowest = 1 - 1 / (2 * self.taps * channels)
        stable = self.forgetting == 1 or is_between(self.forgetting, lowest, 1)
        self._require(
            stable, "forgetting", f"above 1 - 1 / (2 x taps x channels) = {lowest:.5f}, and at most 1"
        )

    def _new_filter(self, channels: int) -> FtfState:
        self._require_memory(channels)
        return FtfState.new(self.taps, channels)

    def _filter(
        self, state: FtfState, primary: np.ndarray, line: np.ndarray, adapt: np.ndarray, error: np.ndarray
    ) -> None:
        ftf_forward(
            primary, line, adapt, state, float(self.forgetting), float(self.delta), float(self.dither), error
        )
