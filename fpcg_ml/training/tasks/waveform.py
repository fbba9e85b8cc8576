"""`fetal = module(x)` in the `model=` slot."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Truth
from fpcg_ml.runtime.network_stages import NetworkExtractor
from fpcg_ml.training.examples import Example
from fpcg_ml.training.tasks import losses
from fpcg_ml.training.tasks.base import Batch
from fpcg_ml.training.tasks.windowed import WindowedTask

_LOOKAHEAD_SHARE = 0.42
"""Of the budget. The detector needs the rest."""


class WaveformTask(WindowedTask):
    """The loss is minus the SNR against the clean fetal signal, or else `losses.beat_energies`."""

    def obstacle(self, truths: Sequence[Truth]) -> str | None:
        self.objective = losses.choose_target(self.setup.fit.loss, truths)
        if self.setup.fit.loss == "truth_free":
            raise FpcgError("fit.loss=truth_free would teach this model to mute the fetus. Use supervised.")
        if self.objective == "truth_free":
            return "It learns from the clean fetal signal or from beat labels, which these recordings lack"
        if self.setup.loss and self.objective != "supervised":
            raise FpcgError(
                "loss= compares a model with the clean fetal signal, which these recordings lack."
            )
        return None

    def teaches(self, example: Example) -> bool:
        return bool((losses.near_beats(example) if self.objective == "beats" else example.valid).any())

    def item(self, example: Example) -> dict[str, np.ndarray]:
        x, rms = self._scaled(example)
        if self.objective == "beats":
            return {"x": x, "near": losses.near_beats(example), "known": example.known}
        assert example.fetal is not None
        return {"x": x, "fetal": example.fetal[None] / (rms or 1.0), "valid": example.valid[None]}

    def loss(self, batch: Batch) -> Tensor:
        output = self.module(batch["x"])
        if self.objective == "beats":
            total, near = losses.beat_energies(output[:, 0], batch["x"][:, 0], batch["near"], batch["known"])
            return 10 * (total / near).log10().mean()
        output = output * batch["valid"]
        if self.setup.loss:
            return self.setup.loss(output, batch["fetal"])
        return 10 * losses.residual_ratio(output - batch["fetal"], batch["fetal"]).log10().mean()

    def _wanted_shape(self, x: Tensor, output: Any) -> str | None:
        wanted = (len(x), 1, x.shape[2])
        if isinstance(output, Tensor) and output.shape == wanted:
            return None
        return (
            f"A model returns the fetal signal as (batch, 1, time), here {wanted}. "
            "If its strides change the length, pad or crop the output, or change fit.window_s."
        )

    def to_stage(self, validation: Iterable[Example]) -> NetworkExtractor:
        return NetworkExtractor(self._network(_LOOKAHEAD_SHARE * self.setup.budget_s))
