"""Training the learned mask, on drawn scenes or on recordings with a chest channel and a clean fetus."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from fpcg_ml.extractors.mask import LEAST_GAIN, LearnedMask
from fpcg_ml.models.beat_network import MaskNetwork
from fpcg_ml.recording import Recording, Truth
from fpcg_ml.rhythm.envelopes import BAND_SHARES, subbands
from fpcg_ml.rhythm.features import MaskFeatures
from fpcg_ml.stages import Signals, process_whole
from fpcg_ml.training.corpora.scenes import scene_of
from fpcg_ml.training.examples import Example
from fpcg_ml.training.tasks.base import Batch, Defaults, Task

_GOOD_ENOUGH = 1e-3
"""An error 30 dB under the fetal signal is as good as none."""
_BANDWISE_WEIGHT = 0.3


class MaskTask(Task):
    """The error of the masked subbands against the clean fetal ones, in bels.

    With e the canceller's output and s the fetal part, a gain g leaves |g e - s|^2 in a cell. The loss is the
    logarithm of its sum over a window, and a little of that of each band alone, so that faint bands count
    too. The canceller itself stays as it is.
    """

    defaults = Defaults(window_s=12.0, batch_size=8, max_epochs=3, lr=0.0005, clip_norm=1.0)
    objective = "supervised"
    reads_extras_only = True
    module: MaskNetwork

    def obstacle(self, truths: Sequence[Truth]) -> str | None:
        if any(truth.fetal is not None for truth in truths):
            return None
        return "It learns from the clean fetal signal, which these recordings lack"

    def extras(self, recording: Recording, signals: Signals) -> dict[str, np.ndarray]:
        for stage in self.setup.stage.canceller:
            signals = process_whole(stage, signals)
        return {"cancelled": signals.abdominal[0]}

    def teaches(self, example: Example) -> bool:
        return example.fetal is not None and bool(example.fetal[example.valid].any())

    def item(self, example: Example) -> dict[str, np.ndarray]:
        scene = scene_of(example)
        if "scene" not in example.extras:
            parts = np.array([example.extras["cancelled"], example.fetal], dtype=np.float64)
            after, fetal = (subbands(part)[None, : len(scene.valid)] for part in parts)
            scene = replace(scene, abdominal=after, before=scene.abdominal, fetal=fetal)
        before, output, fetal = scene.before[0], scene.abdominal[0], scene.fetal[0]  # type: ignore[index]
        features = MaskFeatures().push(before, output, scene.chest, scene.valid)  # type: ignore[arg-type]
        weights = scene.valid[:, None] * BAND_SHARES / (np.square(np.abs(fetal)).mean() + 1e-30)
        # In terms of how far g is below 1, which stays exact in single precision when the canceller is good.
        left = output - fetal
        powers = [np.square(np.abs(output)), (output * left.conj()).real, np.square(np.abs(left))]
        return {"features": features, "powers": np.array([*powers, np.square(np.abs(fetal))]) * weights}

    def loss(self, batch: Batch) -> Tensor:
        delay = self.module.delay_frames
        logits = self.module.whole(batch["features"])[:, delay:].float()
        cut = (1 - LEAST_GAIN) * (-logits).sigmoid()
        output, shared, left, fetal = batch["powers"][:, :, :-delay].float().unbind(1)
        error, fetal = (cut * (cut * output - 2 * shared) + left).mean(1).clamp(min=0), fetal.mean(1)
        floor = _GOOD_ENOUGH * (fetal + 0.03 * fetal.mean(1, keepdim=True)) + 1e-9
        overall = ((error + floor).sum(1) / (fetal + floor).sum(1)).log10().mean()
        return overall + _BANDWISE_WEIGHT * ((error + floor) / (fetal + floor)).log10().mean()

    def to_stage(self, validation: Iterable[Example]) -> LearnedMask:
        network = self.module.float()
        return replace(self.setup.stage, network=network.to_onnx(), network_delay_frames=network.delay_frames)
