"""Fits the learned detector's quality to whether its rate is right."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from fpcg_ml.rhythm.envelopes import FRAME_HZ
from fpcg_ml.rhythm.learned import QUALITY_FEATURES, LearnedDetector, quality_features
from fpcg_ml.rhythm.sound_detector import Hop
from fpcg_ml.stages import Signals
from fpcg_ml.training.corpora.scenes import Scene

_RIGHT_BPM = 5.0
_PRIOR_PRECISION = 10.0
_FEWEST_OF_A_KIND = 50
_ADULT_COST = 20.0
"""What a beat counts for where only an adult is heard. Showing her rate is far worse than showing none."""


@dataclass(frozen=True)
class _Rehearsal(LearnedDetector):
    """The detector's own decoding of given `logits`, which notes each beat that it would judge."""

    logits: np.ndarray = field(default_factory=lambda: np.empty((0, 5)))
    judged: list[tuple[np.ndarray, np.ndarray, int]] = field(default_factory=list)
    """The beat's features, the frames of the beats around it, and its own frame."""
    states: list[Any] = field(default_factory=list)

    def _hops(self, state: Any, chunk: Signals, final: bool) -> Iterator[Hop]:
        self.states.append(state)
        hop = round(self.hop_s * FRAME_HZ)
        for start in range(0, len(self.logits), hop):
            cues = self.logits[start : start + hop]
            yield *self._evidence(None, cues, state.decoder.intervals), np.ones(len(cues), dtype=bool)

    def _quality(self, cues: np.ndarray, path: np.ndarray, beat: int) -> float:
        frames = path + self.states[-1].decoder.frames - len(cues)
        self.judged.append(
            (quality_features(cues, path, beat), frames[max(0, beat - 2) : beat + 2], frames[beat])
        )
        return 1.0


def _judged_beats(
    detector: LearnedDetector, scene: Scene, logits: np.ndarray
) -> Iterator[tuple[np.ndarray, bool]]:
    """The features of each decoded beat, with the look-ahead of a stream, and whether its rate is right."""
    settings = {each.name: getattr(detector, each.name) for each in fields(LearnedDetector)}
    rehearsal, empty = _Rehearsal(**settings, logits=logits), Signals.of(np.empty(0))
    rehearsal.process(rehearsal.start(empty), empty)
    true_s = scene.s1_s[scene.present.take(np.round(scene.s1_s * FRAME_HZ).astype(int), mode="clip")]
    for features, around, frame in rehearsal.judged:
        if len(around) > 1 and scene.valid[frame] and scene.known[around].all():
            yield features, _is_right(around / FRAME_HZ, true_s)


def _is_right(around_s: np.ndarray, true_s: np.ndarray) -> bool:
    true_s = true_s[(true_s > around_s[0] - 0.23) & (true_s < around_s[-1] + 0.23)]
    if len(true_s) < 2:
        return False
    return bool(abs(60 / np.diff(around_s).mean() - 60 / np.diff(true_s).mean()) <= _RIGHT_BPM)


def calibrated(detector: LearnedDetector, heard: Iterable[tuple[Scene, np.ndarray]]) -> LearnedDetector:
    """`detector` with `quality_weights` fitted to scenes and its network's logits (frames, 5) for them.

    The fit is a logistic regression with a Gaussian prior on the present weights. They stay as they are
    unless the scenes give 50 right and 50 wrong beats, or the fit would only learn to trust them all.
    """
    beats = [
        (*beat, _ADULT_COST if scene.has_adult and not scene.present.any() else 1.0)
        for scene, logits in heard
        if scene.twin_s is None
        for beat in _judged_beats(detector, scene, logits)
    ]
    right = np.array([is_right for _, is_right, _ in beats], dtype=bool)
    if min(right.sum(), (~right).sum()) < _FEWEST_OF_A_KIND:
        return detector
    features, _, counts = map(np.array, zip(*beats, strict=True))
    prior = np.pad(detector.quality_weights, (0, QUALITY_FEATURES - len(detector.quality_weights)))

    def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds, change = features @ weights, weights - prior
        value = counts @ (np.logaddexp(0, odds) - odds * right) + _PRIOR_PRECISION * change @ change / 2
        return value, (counts * (expit(odds) - right)) @ features + _PRIOR_PRECISION * change

    weights = minimize(cost, prior, jac=True, method="L-BFGS-B").x
    return replace(detector, quality_weights=tuple(round(float(weight), 3) for weight in weights))
