"""Warns when a second fetal heart is heard beside the one that the learned detector follows."""

import numpy as np
from scipy.special import expit

from fpcg_ml.rhythm.envelopes import FRAME_HZ
from fpcg_ml.rhythm.features import TWIN_FEATURES, TwinFeatures
from fpcg_ml.rhythm.network_stream import NetworkStream
from fpcg_ml.stages import Notice

_BLOCK_FRAMES = 2 * FRAME_HZ
_LOGIT_RANGE, _FULL_EVIDENCE = (-1.5, 4.5), 30.0
_ALLOWANCE = 0.5
"""A mother can leave a slight suspicion for minutes on end, which must not add up."""
_AWAKE_BLOCKS = 5
_PLAIN_SHARPNESS = 0.55
_SUSPECT_SHARE = 0.5
_PRESENT = 2
_MESSAGE = (
    "Two hearts are heard at a fetal rate, as with twins or a fast mother. A trace would hop between them, "
    "so none is shown. Move the sensor nearer to one fetus."
)


class TwoHeartsWatch:
    """Sums the twin `network`'s evidence, as in Page's (1954) test. An episode begins above `threshold`.

    With m its mean logit over 2 s, within -1.5 and 4.5, the evidence is e = clip(e + (m - 0.5) / 30, 0, 1).
    Above half the threshold no beat should show, and an episode goes on.
    The network costs as much as the detector's own, so it wakes only where that one hears a fetus and is
    unsure of its beats. It then listens for 10 s, and until e is 0 again.
    The detector's logits come `delay_frames` after their features.
    """

    def __init__(self, network: bytes, threshold: float, delay_frames: int) -> None:
        self.hears_two = False
        self._network, self._threshold, self._delay_frames = network, threshold, delay_frames
        self._features: list[np.ndarray] = []
        self._logits: list[np.ndarray] = []
        self._listener: tuple[TwinFeatures, NetworkStream] | None = None
        self._evidence, self._frames, self._judged_frames, self._awake_blocks = 0.0, 0, 0, 0
        self._notices: list[Notice] = []

    @property
    def suspects_two(self) -> bool:
        return self._evidence > _SUSPECT_SHARE * self._threshold

    def push(self, features: np.ndarray, logits: np.ndarray) -> None:
        """Take one hop of the beat network's input (frames, inputs) and output (frames, 5)."""
        self._features.append(features)
        self._logits.append(logits[max(0, self._delay_frames - self._frames) :])
        self._frames += len(logits)
        while self._frames - self._delay_frames - self._judged_frames >= _BLOCK_FRAMES:
            features, logits = np.concatenate(self._features), np.concatenate(self._logits)
            self._features, self._logits = [features[_BLOCK_FRAMES:]], [logits[_BLOCK_FRAMES:]]
            self._judged_frames += _BLOCK_FRAMES
            self._judge(self._mean_logit(features[:_BLOCK_FRAMES], logits[:_BLOCK_FRAMES]))

    def take_notices(self) -> tuple[Notice, ...]:
        notices, self._notices = self._notices, []
        return tuple(notices)

    def _mean_logit(self, features: np.ndarray, logits: np.ndarray) -> float:
        self._awake_blocks = _AWAKE_BLOCKS if _is_unsure(logits) else self._awake_blocks - 1
        if self._awake_blocks <= 0 and not self._evidence:
            self._listener = None
            return 0.0
        if self._listener is None:
            self._listener = TwinFeatures(), NetworkStream(self._network, "twin", (TWIN_FEATURES,))
        inputs, network = self._listener
        second = network.push(inputs.push(features, logits)[None])[0, :, _PRESENT]
        return float(second.clip(*_LOGIT_RANGE).mean())

    def _judge(self, logit: float) -> None:
        self._evidence = min(max(self._evidence + (logit - _ALLOWANCE) / _FULL_EVIDENCE, 0.0), 1.0)
        hears_two = self.suspects_two if self.hears_two else self._evidence > self._threshold
        if hears_two and not self.hears_two:
            self._notices.append(Notice("two_hearts", _MESSAGE, self._frames / FRAME_HZ))
        self.hears_two = hears_two


def _is_unsure(logits: np.ndarray) -> bool:
    """Whether there is a fetus, and the chances of both its sounds are spread out instead of peaked."""
    chances = expit(logits[:, : _PRESENT + 1])
    sums, squares = chances.sum(axis=0), np.square(chances).sum(axis=0)
    return bool(sums[_PRESENT] > 0.3 * len(logits) and (squares < _PLAIN_SHARPNESS * sums)[:_PRESENT].all())
