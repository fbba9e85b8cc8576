"""Training the learned detector, on drawn scenes or on any recordings with S1 labels."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.special import expit
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.frame_layers import FRAMES_PER_STEP, LAGS, LONGEST_LAG
from fpcg_ml.models.beat_network import BeatNetwork, TwinNetwork
from fpcg_ml.models.frame_layers import STEP_HZ
from fpcg_ml.rhythm.envelopes import FRAME, FRAME_HZ
from fpcg_ml.rhythm.features import BEAT_FEATURES, BeatFeatures, TwinFeatures
from fpcg_ml.rhythm.learned import LearnedDetector
from fpcg_ml.rhythm.network_stream import NetworkStream
from fpcg_ml.training.corpora.scenes import Scene, scene_of
from fpcg_ml.training.examples import Example
from fpcg_ml.training.quality import calibrated
from fpcg_ml.training.tasks.base import Batch, Defaults, Task

_TARGET_WIDTH_S = 0.017
_WEIGHTS = np.array([1.0, 0.5, 0.35, 0.2, 0.2], dtype=np.float32)
"""Of S1, S2, the presence of a fetus, that of a second one, and that of an adult with no fetus."""
_TWIN_WEIGHTS = (1.0, 0.5, 0.35, 0.35)
_MOTHER_AS_TWIN_COST = 4.0
_MISSED_SHARE, _FOLLOWED_SHARE = 0.45, 0.65
"""A third of the mother's beats fall on a fetal sound by chance. Shares in between give no loss."""
_INTERVAL_WEIGHT = 0.02
_TWINS_HEARD_FRAMES = 3 * FRAME_HZ
_CALIBRATION_SCENES = 1500
_SHORTEST_WINDOW_S = 2.0


class LearnedDetectorTask(Task):
    """Cross-entropy against a bump at each S1 and S2, and against the presence of a fetus.

    The network's `Comb` is also told the true beat interval, which it would take long to find by itself.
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
        targets[:, 3] = scene.twin_s is not None
        if scene.twin_s is not None:
            weights[:, :2] = weights[:_TWINS_HEARD_FRAMES, 3] = 0
        targets *= scene.present[:, None]
        targets[:, 4] = bool(scene.has_adult) & scene.valid & ~scene.present
        if scene.has_adult is None:
            weights[~scene.present, 4] = 0
        lags = STEP_HZ * _intervals_s(time_s, scene.s1_s) * (scene.present & (weights[:, 0] > 0))
        item = {"features": _features(scene), "targets": targets, "weights": weights}
        return item | {"lags": lags[::FRAMES_PER_STEP]}

    def rehearse(self, batch: Batch) -> None:
        if batch["features"].shape[1] < _SHORTEST_WINDOW_S * FRAME_HZ:
            raise FpcgError(f"The learned detector needs a fit.window_s of at least {_SHORTEST_WINDOW_S:g}.")
        self.loss(batch)

    def loss(self, batch: Batch) -> Tensor:
        delay = self.module.delay_frames
        logits = self.module.whole(batch["features"])[:, delay:].float()
        targets, weights = (batch[name][:, :-delay].float() for name in ("targets", "weights"))
        total = binary_cross_entropy_with_logits(logits, targets, weights, reduction="sum")
        return total / weights.sum().clamp(min=1) + _INTERVAL_WEIGHT * self._interval_loss(batch["lags"])

    def _interval_loss(self, lags: Tensor) -> Tensor:
        """`lags` (batch, steps) is 0 where unknown. Its two nearest whole lags share the target."""
        scores = self.module.lag_scores()
        offered = LONGEST_LAG - torch.arange(LAGS, device=lags.device)
        targets = (1 - (lags[:, : scores.shape[1], None].float() - offered).abs()).clamp(min=0)
        return -(targets * scores.log_softmax(-1)).sum(-1).mean()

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


class TwinTask(LearnedDetectorTask):
    """The same loss, for a fetus that the detector's own network does not follow at the time.

    That is a twin, or the only fetus while that network follows the mother. The fourth logit tells which.
    From scratch, the twin network starts as a copy of that one, which stays as it is.
    """

    module: TwinNetwork

    @classmethod
    def new_module(cls, layer: Any, stage: Any, from_scratch: bool) -> nn.Module:
        if from_scratch:
            return layer.from_beat_network(BeatNetwork.from_stage(stage))
        return layer.from_stage(stage)

    def item(self, example: Example) -> dict[str, np.ndarray]:
        scene, stage = scene_of(example), self.setup.stage
        features, delay = _features(scene), stage.network_delay_frames
        logits = NetworkStream(stage.network, "beat", (BEAT_FEATURES,)).push(features[None])[0, delay:]
        time_s, present = np.arange(len(logits)) / FRAME_HZ, scene.present[:-delay]
        targets, weights = np.zeros((2, len(logits), len(_WEIGHTS)), dtype=np.float32)
        weights[:, :4], known = _TWIN_WEIGHTS, scene.known[:-delay]
        bumps = np.array([_bumps(time_s, sounds_s) for sounds_s in (scene.s1_s, scene.s2_s)])
        intervals_s, is_missed = _intervals_s(time_s, scene.s1_s), np.zeros(len(logits), dtype=bool)
        if scene.twin_s is not None:
            both = np.array([bumps, [_bumps(time_s, sounds_s) for sounds_s in scene.twin_s]])
            followed = uniform_filter1d(both.sum(axis=1) * expit(logits[:, :2]).sum(axis=1), 2 * FRAME_HZ)
            is_first = followed[0] < followed[1]
            bumps = np.where(is_first, *both)
            intervals_s = np.where(is_first, intervals_s, _intervals_s(time_s, scene.twin_s[0]))
            targets[:, 3] = is_missed = present
            weights[~known, :2] = weights[:_TWINS_HEARD_FRAMES, 2:] = 0
        elif scene.chest is None and scene.has_adult:
            share = _share_on_fetus(bumps, expit(logits[:, 0]))
            is_following = present & (logits[:, 2] > -1)
            is_missed = is_following & (share < _MISSED_SHARE)
            weights[:, 3] *= _MOTHER_AS_TWIN_COST
            weights[is_following & (share < _FOLLOWED_SHARE) & ~(is_missed & known), :3] = 0
        targets[:, :2], targets[:, 2] = bumps.T * is_missed[:, None], is_missed
        lags = STEP_HZ * intervals_s * (is_missed & known)
        item = {"features": TwinFeatures().push(features[:-delay], logits), "targets": targets}
        return item | {"weights": weights, "lags": lags[::FRAMES_PER_STEP]}

    def to_stage(self, validation: Iterable[Example]) -> LearnedDetector:
        return replace(self.setup.stage, twin_network=self.module.float().to_onnx())

    def artifacts(self) -> dict[str, Any]:
        return {}


def _share_on_fetus(bumps: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """(frames,): how much of the S1 `chances` of some 2 s lies on its `bumps` (2, frames) for S1 and S2."""
    peaks, is_near = np.square(chances), bumps.max(axis=0) > 0.1
    near, total = uniform_filter1d([peaks * is_near, peaks], 2 * FRAME_HZ, origin=FRAME_HZ // 2)
    return near / (total + 1e-6)


def _features(scene: Scene) -> np.ndarray:
    return BeatFeatures().push(scene.abdominal, scene.chest, scene.valid)


def _intervals_s(time_s: np.ndarray, s1_s: np.ndarray) -> np.ndarray:
    """The running interval, which passes over early beats and pauses; 0 in the first two, and with few."""
    if len(s1_s) < 4:
        return np.zeros(len(time_s))
    running_s = median_filter(np.diff(s1_s), 5, mode="mirror")
    return np.interp(time_s, s1_s[1:], running_s) * (time_s > 2 * running_s[0])


def _bumps(time_s: np.ndarray, sounds_s: np.ndarray | None) -> np.ndarray:
    padded = np.concatenate([[-1e6], () if sounds_s is None else sounds_s, [1e6]])
    after = padded.searchsorted(time_s)
    distance_s = np.minimum(padded[after] - time_s, time_s - padded[after - 1])
    return np.exp(-0.5 * np.minimum(distance_s / _TARGET_WIDTH_S, 8) ** 2)
