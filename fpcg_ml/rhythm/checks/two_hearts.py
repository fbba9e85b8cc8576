"""Warns when a second fetal heart is heard beside the one that the learned detector follows."""

import numpy as np
from scipy.special import expit

from fpcg_ml.rhythm.envelopes import FRAME_HZ
from fpcg_ml.rhythm.features import TWIN_FEATURES, TwinFeatures
from fpcg_ml.rhythm.network_stream import NetworkStream
from fpcg_ml.rhythm.sharpness import CLEAR_SHARPNESS
from fpcg_ml.stages import Notice

_BLOCK_FRAMES = 2 * FRAME_HZ
_STEP_RANGE, _FULL_EVIDENCE = (-2.0, 4.0), 30.0
_ALLOWANCES = np.array([0.5, 1.25])
"""A mother can leave a slight suspicion for minutes on end, which must not add up."""
_AWAKE_BLOCKS = 5
_SUSPECT_SHARE = 0.5
_PRESENT, _TWINS = 2, 3
_MESSAGE = (
    "Two hearts that sound fetal are heard, as with twins. A trace would hop between them, so none is shown. "
    "Move the sensor nearer to one fetus."
)


class TwoHeartsWatch:
    """Sums the twin `network`'s evidence, as in Page's (1954) test. An episode begins above `threshold`.

    Every 2 s an evidence becomes e = clip(e + mean(clip(logit - a, -2, 4)) / 30, 0, 1). One, with a = 0.5,
    is for a fetus that the detector misses while it follows a twin or the mother. Above half the threshold no
    beat should show. The other, with a = 1.25, is for twins. It stays under the first, and it alone warns.
    The network costs as much as the detector's own, so it wakes only where that one hears a fetus and is
    unsure of its beats. It then listens for 10 s, and until both are 0 again.
    The detector's logits come `delay_frames` after their features.
    """

    def __init__(self, network: bytes, threshold: float, delay_frames: int) -> None:
        self.hears_two = False
        self._network, self._threshold, self._delay_frames = network, threshold, delay_frames
        self._features: list[np.ndarray] = []
        self._logits: list[np.ndarray] = []
        self._listener: tuple[TwinFeatures, NetworkStream] | None = None
        self._missed = self._twins = 0.0
        self._frames = self._judged_frames = self._awake_blocks = 0
        self._notices: list[Notice] = []

    @property
    def misses_a_fetus(self) -> bool:
        return self._missed > _SUSPECT_SHARE * self._threshold

    def push(self, features: np.ndarray, logits: np.ndarray) -> None:
        """Take one hop of the beat network's input (frames, inputs) and output (frames, 5)."""
        self._features.append(features)
        self._logits.append(logits[max(0, self._delay_frames - self._frames) :])
        self._frames += len(logits)
        while self._frames - self._delay_frames - self._judged_frames >= _BLOCK_FRAMES:
            features, logits = np.concatenate(self._features), np.concatenate(self._logits)
            self._features, self._logits = [features[_BLOCK_FRAMES:]], [logits[_BLOCK_FRAMES:]]
            self._judged_frames += _BLOCK_FRAMES
            self._judge(*self._steps(features[:_BLOCK_FRAMES], logits[:_BLOCK_FRAMES]))

    def take_notices(self) -> tuple[Notice, ...]:
        notices, self._notices = self._notices, []
        return tuple(notices)

    def _steps(self, features: np.ndarray, logits: np.ndarray) -> list[float]:
        self._awake_blocks = _AWAKE_BLOCKS if _is_unsure(logits) else self._awake_blocks - 1
        if self._awake_blocks <= 0 and not self._missed:
            self._listener = None
            return [0.0, 0.0]
        if self._listener is None:
            self._listener = TwinFeatures(), NetworkStream(self._network, "twin", (TWIN_FEATURES,))
        inputs, network = self._listener
        answers = network.push(inputs.push(features, logits)[None])[0, :, _PRESENT : _TWINS + 1]
        return (answers - _ALLOWANCES).clip(*_STEP_RANGE).mean(axis=0).tolist()

    def _judge(self, missed_step: float, twins_step: float) -> None:
        self._missed = _summed(self._missed, missed_step)
        self._twins = min(_summed(self._twins, twins_step), self._missed)
        hears_two = self._twins > self._threshold * (_SUSPECT_SHARE if self.hears_two else 1)
        if hears_two and not self.hears_two:
            self._notices.append(Notice("two_hearts", _MESSAGE, self._frames / FRAME_HZ))
        self.hears_two = hears_two


def _summed(evidence: float, step: float) -> float:
    return min(max(evidence + step / _FULL_EVIDENCE, 0.0), 1.0)


def _is_unsure(logits: np.ndarray) -> bool:
    """Whether there is a fetus, and the chances of both its sounds are spread out instead of peaked."""
    chances = expit(logits[:, : _PRESENT + 1])
    sums, squares = chances.sum(axis=0), np.square(chances).sum(axis=0)
    return bool(sums[_PRESENT] > 0.3 * len(logits) and (squares < CLEAR_SHARPNESS * sums)[:_PRESENT].all())
