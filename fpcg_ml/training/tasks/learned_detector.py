"""Training the learned detector, on drawn scenes or on any recordings with S1 labels."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from fpcg_ml.errors import FpcgError
from fpcg_ml.models.beat_network import BeatNetwork
from fpcg_ml.rhythm.envelopes import FRAME, FRAME_HZ
from fpcg_ml.rhythm.features import BeatFeatures
from fpcg_ml.rhythm.learned import LearnedDetector
from fpcg_ml.training.corpora.scenes import Scene, scene_of
from fpcg_ml.training.examples import Example
from fpcg_ml.training.quality import calibrated
from fpcg_ml.training.tasks.base import Batch, Defaults, Task

_TARGET_WIDTH_S = 0.017
_WEIGHTS = np.array([1.0, 0.5, 0.35, 0.2], dtype=np.float32)
"""Of S1, S2, the presence of a fetus, and that of a second one."""
_TWINS_HEARD_FRAMES = 3 * FRAME_HZ
_CALIBRATION_SCENES = 1500
_SHORTEST_WINDOW_S = 2.0


class LearnedDetectorTask(Task):
    """Cross-entropy against a bump at each S1 and S2, and against the presence of a fetus.

    Unlabelled stretches give no loss, and nor does S2 in recordings. The quality is then fitted anew, to
    fresh scenes or to the validation recordings.
    """

    defaults = Defaults(window_s=12.0, batch_size=12, lr=0.001, clip_norm=0.5)
    reads_extras_only = True
    module: BeatNetwork

    def item(self, example: Example) -> dict[str, np.ndarray]:
        scene = scene_of(example)
        time_s = np.arange(len(scene.valid)) / FRAME_HZ
        targets = np.ones((len(time_s), len(_WEIGHTS)), dtype=np.float32)
        targets[:, 0], targets[:, 1] = _bumps(time_s, scene.s1_s), _bumps(time_s, scene.s2_s)
        weights = scene.known[:, None] * _WEIGHTS
        if scene.s2_s is None:
            weights[scene.present, 1] = 0
        targets[:, 3] = scene.has_twins
        if scene.has_twins:
            weights[:, :2] = weights[:_TWINS_HEARD_FRAMES, 3] = 0
        return {"features": _features(scene), "targets": targets * scene.present[:, None], "weights": weights}

    def rehearse(self, batch: Batch) -> None:
        if batch["features"].shape[1] < _SHORTEST_WINDOW_S * FRAME_HZ:
            raise FpcgError(f"The learned detector needs a fit.window_s of at least {_SHORTEST_WINDOW_S:g}.")
        self.loss(batch)

    def loss(self, batch: Batch) -> Tensor:
        delay = self.module.delay_frames
        logits = self.module.whole(batch["features"])[:, delay:].float()
        targets, weights = (batch[name][:, :-delay].float() for name in ("targets", "weights"))
        total = binary_cross_entropy_with_logits(logits, targets, weights, reduction="sum")
        return total / weights.sum().clamp(min=1)

    def to_stage(self, validation: Iterable[Example]) -> LearnedDetector:
        network = self.module.float()
        stage = replace(
            self.setup.stage, network=network.to_onnx(), network_delay_frames=network.delay_frames
        )
        examples = self._calibration_examples(validation)
        self._stage = calibrated(stage, ((scene, self._logits(scene)) for scene in map(scene_of, examples)))
        return self._stage

    def _calibration_examples(self, validation: Iterable[Example]) -> Iterable[Example]:
        draws, rng = self.setup.draws, np.random.default_rng(0)
        if draws is None:
            return validation
        samples = round(self.defaults.window_s * FRAME_HZ) * FRAME
        return (draws.draw(rng, samples) for _ in range(min(draws.count, _CALIBRATION_SCENES)))

    def _logits(self, scene: Scene) -> np.ndarray:
        with torch.no_grad():
            return self.module.whole(torch.from_numpy(_features(scene))[None])[0].double().numpy()

    def artifacts(self) -> dict[str, Any]:
        return {"quality_weights.txt": f"{list(self._stage.quality_weights)}\n"}


def _features(scene: Scene) -> np.ndarray:
    return BeatFeatures().push(scene.abdominal, scene.chest, scene.valid)


def _bumps(time_s: np.ndarray, sounds_s: np.ndarray | None) -> np.ndarray:
    padded = np.concatenate([[-1e6], () if sounds_s is None else sounds_s, [1e6]])
    after = padded.searchsorted(time_s)
    distance_s = np.minimum(padded[after] - time_s, time_s - padded[after - 1])
    return np.exp(-0.5 * np.minimum(distance_s / _TARGET_WIDTH_S, 8) ** 2)
