"""`logits = module(x)` in the `detector=` slot."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from fpcg_ml.metrics.beats import BeatScore, in_labelled_time, score_beats
from fpcg_ml.runtime.network_detector import NetworkDetector
from fpcg_ml.stages import RATE_HZ, Signals, process_whole
from fpcg_ml.training.examples import Example
from fpcg_ml.training.tasks.base import Batch, Defaults
from fpcg_ml.training.tasks.windowed import WindowedTask

_BUMP_S = {"ecg": 0.012}
_SOUND_BUMP_S = 0.025
_LONGEST_FRAME_SAMPLES = 100
_CERTAIN_LOGIT = 30.0
_LEAST_SHARE = 1e-3
_THRESHOLDS = np.array([0.5, 0.55, 0.45, 0.6, 0.4, 0.35, 0.7, 0.3, 0.25, 0.2, 0.15, 0.1])
"""Of equally good ones, the first is taken."""
_CALIBRATION_S = 1200.0


class BeatsTask(WindowedTask):
    """Binary cross-entropy against a Gaussian bump at each beat, over the labelled frames.

    Labels can be wrong for a whole window, as where S2 was marked for S1. So a window with beats counts ever
    less once its loss exceeds that of a flat answer: see `without_outliers`.
    """

    defaults = Defaults(augment="standard")
    _threshold = 0.5

    def item(self, example: Example) -> dict[str, np.ndarray]:
        distance_s = example.distance_s.astype(np.float32)
        return {"x": self._scaled(example)[0], "distance_s": distance_s[None], "known": example.known[None]}

    def loss(self, batch: Batch) -> Tensor:
        logits, frame = self.module(batch["x"]), self._frame_samples
        distance_s, known = (batch[name][..., frame // 2 :: frame] for name in ("distance_s", "known"))
        width_s = max(_BUMP_S.get(self.setup.sensor, _SOUND_BUMP_S), 0.5 * frame / RATE_HZ)
        # The clamp keeps clear of denormal numbers, which slow a CPU down.
        target = torch.exp(-0.5 * (distance_s / width_s).clamp(max=8).square()) * known
        if self.setup.loss:
            # An unlabelled frame becomes a right answer, so any loss passes over it.
            return self.setup.loss(torch.where(known, logits, -_CERTAIN_LOGIT), target)
        each = binary_cross_entropy_with_logits(logits.float(), target.float(), reduction="none")
        frames = known.sum((1, 2))
        losses, shares = ((x * known).sum((1, 2)) / frames.clamp(min=1) for x in (each, target.float()))
        return (without_outliers(losses, shares, frames) * frames).sum() / frames.sum().clamp(min=1)

    def _wanted_shape(self, x: Tensor, output: Any) -> str | None:
        batch, _, samples = x.shape
        wanted = f"A detector returns logits as (batch, 1, frames), such as ({batch}, 1, {samples // 10})."
        if not (isinstance(output, Tensor) and output.shape[:-1] == (batch, 1) and output.shape[2]):
            return wanted
        self._frame_samples, rest = divmod(samples, output.shape[2])
        if rest or self._frame_samples > _LONGEST_FRAME_SAMPLES:
            return (
                f"{wanted} The frames must divide the window evenly, and span at most "
                f"{_LONGEST_FRAME_SAMPLES} samples each. Crop or pad the output, or change fit.window_s."
            )
        return None

    def to_stage(self, validation: Iterable[Example]) -> NetworkDetector:
        detector = NetworkDetector(self._network(self.setup.budget_s)).within(self.setup.budget_s)
        if self.setup.fit.stiffness is not None:
            detector = replace(detector, stiffness=float(self.setup.fit.stiffness))
        self._threshold = self.setup.fit.threshold or _best_threshold(detector, validation)
        return replace(detector, threshold=self._threshold)

    def learned_values(self) -> dict[str, float]:
        return {"threshold": self._threshold}


def without_outliers(losses: Tensor, shares: Tensor, frames: Tensor) -> Tensor:
    """The windows' mean `losses` L, with those above a limit c bent to c + c (1 - (c / L)^3) / 3.

    The gradient of such a window is (c / L)^4 of its own. c is the entropy of the mean target, of which
    `shares` holds each window's over its `frames`. It is at least the median loss, so that a new network
    learns at full speed. A window without beats is never bent, since a false beat must always cost.
    """
    has_beats = shares > _LEAST_SHARE
    if not has_beats.any():
        return losses
    share = (shares * frames)[has_beats].sum() / frames[has_beats].sum()
    flat = torch.special.entr(share) + torch.special.entr(1 - share)
    limit = torch.maximum(flat, losses[has_beats].median().detach())
    bent = limit + limit * (1 - (limit / losses.clamp(min=limit)) ** 3) / 3
    return torch.where(has_beats & (losses > limit), bent, losses)


def _best_threshold(detector: NetworkDetector, validation: Iterable[Example]) -> float:
    """The one with the best F1 on the labelled part of the first validation recordings."""
    lenient = replace(detector, threshold=_THRESHOLDS.min())
    scores, heard_s = [BeatScore()] * len(_THRESHOLDS), 0.0
    for example in validation:
        known, margin = np.flatnonzero(example.known), detector.network.window_samples // 2
        if example.beats_s is None or not len(known):
            continue
        start = max(0, known[0] - margin)
        end = min(len(example.valid), known[-1] + margin, start + round(_CALIBRATION_S * RATE_HZ / 10))
        example = example.cut(start, end - start)
        assert example.beats_s is not None
        abdominal, thoracic = np.split(example.signals, [example.abdominal])
        beats = process_whole(lenient, replace(Signals.of(abdominal, thoracic), valid=example.valid))
        true_s = example.beats_s[(example.beats_s >= 0) & (example.beats_s < beats.until_s)]
        is_known = example.known[(beats.time_s * RATE_HZ).astype(int)]
        counts = in_labelled_time(true_s, beats.time_s, is_known)
        for index, threshold in enumerate(_THRESHOLDS):
            scores[index] += score_beats(true_s, beats.time_s[counts & (beats.quality >= threshold)])
        if (heard_s := heard_s + beats.until_s) > _CALIBRATION_S:
            break
    return float(_THRESHOLDS[np.argmax([score.f1 for score in scores])])
