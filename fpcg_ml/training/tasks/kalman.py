"""The Kalman canceller, trained on whole windows: the recipe of the shipped one."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.signal import oaconvolve
from torch import Tensor, nn

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.kalman import LearnedCanceller
from fpcg_ml.extractors.kalman.spectra import HIGHPASS
from fpcg_ml.models.kalman import KalmanLayer
from fpcg_ml.recording import Truth
from fpcg_ml.stages import Stage
from fpcg_ml.training.examples import Example
from fpcg_ml.training.tasks.base import Batch, Defaults, Task
from fpcg_ml.training.windows import canceller_item, has_signal

_SETTLING_SAMPLES = 2500
_ERROR_FLOOR = 1e-3
"""Past 30 dB a record has nothing more to teach."""
_RULE_LR_SHARE = 0.4


class KalmanTask(Task):
    """The loss is the output's error over the clean signal's power, in dB, once the filters have settled."""

    module: KalmanLayer
    defaults = Defaults(24.0, 6, 5, "adam", 0.05, "cosine", clip_norm=5.0)
    slides = False
    needs_training = False
    objective = "supervised"

    @classmethod
    def new_module(cls, layer: Any, stage: Any, from_scratch: bool) -> nn.Module:
        return layer(isinstance(stage, LearnedCanceller)) if from_scratch else layer.from_stage(stage)

    def obstacle(self, truths: Sequence[Truth]) -> str | None:
        if all(truth.fetal is not None for truth in truths):
            return None
        return "The model learns only from the clean fetal signal, which these recordings lack"

    def teaches(self, example: Example) -> bool:
        return has_signal(example)

    def item(self, example: Example) -> dict[str, np.ndarray]:
        item = canceller_item(example)
        return item | {"fetal": oaconvolve(item["fetal"], HIGHPASS, "same")}  # the layer's own band

    def loss(self, batch: Batch) -> Tensor:
        delay = self.module.delay
        if batch["primary"].shape[1] <= delay + _SETTLING_SAMPLES:
            raise FpcgError("The Kalman canceller needs windows and recordings of 4 s or more to learn from.")
        output = self.module(batch["primary"], batch["reference"])[0][:, delay:]
        error = ((output - batch["fetal"][:, :-delay]) * batch["valid"][:, :-delay])[:, _SETTLING_SAMPLES:]
        return 10 * (error.square().mean(1) / batch["fetal"].square().mean(1) + _ERROR_FLOOR).log10().mean()

    def parameter_groups(self, lr: float) -> Iterable[Any]:
        networks = [value for name, value in self.module.named_parameters() if not name.startswith("rules")]
        return [{"params": networks}, {"params": self.module.rules.parameters(), "lr": _RULE_LR_SHARE * lr}]

    def to_stage(self, validation: Iterable[Example]) -> Stage:
        return self.module.to_stage()

    def learned_values(self) -> dict[str, float]:
        return self.module.settings()
