"""The learned heart sound detector: a network's evidence, decoded by rhythm, with a calibrated quality."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.periodicity import Periodicity
from fpcg_ml.rhythm.sound_detector import SoundDetector
from fpcg_ml.runtime.onnx_session import session_for

QUALITY_FEATURES = 10
_NEAR_BEATS, _FAR_BEATS = 2, 8


@dataclass
class _NetworkState:
    session: Any
    past: np.ndarray
    periodicity: Periodicity = field(default_factory=Periodicity)


@dataclass(frozen=True)
class LearnedDetector(SoundDetector):
    """`network` is a `BeatNetwork` in ONNX, whose logits come `network_delay_frames` late.

    The evidence for a beat is its S1 logit less `prior_logit`. Quality is a logistic model with
    `quality_weights`, fitted to the chance that the rate around a beat is within 5 bpm.
    """

    network: bytes = field(default=b"", repr=False)
    network_delay_frames: int = 68
    prior_logit: float = -2.5
    quality_weights: tuple[float, ...] = (0.0,) * QUALITY_FEATURES

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.network or len(self.quality_weights) != QUALITY_FEATURES:
            raise FpcgError(f"The learned detector needs a network and {QUALITY_FEATURES} quality_weights.")

    @property
    def _delay_frames(self) -> int:
        return self.network_delay_frames

    def _new_memory(self) -> _NetworkState:
        session = session_for(self.network)
        return _NetworkState(session, np.zeros(session.get_inputs()[1].shape, dtype=np.float32))

    def _evidence(
        self, memory: _NetworkState, envelopes: np.ndarray, intervals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # The network takes frames in pairs; only the last hop of a stream can be odd.
        paired = np.pad(envelopes, ((0, 1), (0, 0))) if len(envelopes) % 2 else envelopes
        features = memory.periodicity.push(paired)
        logits, memory.past = memory.session.run(None, {"features": features[None], "state": memory.past})
        cues = logits[0, : len(envelopes)].astype(np.float64)
        return np.repeat(cues[:, :1] - self.prior_logit, len(intervals), axis=1), cues

    def _quality(self, cues: np.ndarray, path: np.ndarray, beat: int) -> float:
        log_odds = float(quality_features(cues, path, beat) @ self.quality_weights)
        return 0.5 + 0.5 * math.tanh(log_odds / 2)


@jit
def quality_features(logits: np.ndarray, path: np.ndarray, beat: int) -> np.ndarray:
    """What speaks for `path[beat]`: the logits (frames, 3) and the regularity, near it and further off."""
    features = np.zeros(QUALITY_FEATURES)
    features[0] = 1.0
    features[1] = min(logits[path[beat], 0], 1.0)
    for column, reach in ((2, _NEAR_BEATS), (6, _FAR_BEATS)):
        first, last = max(0, beat - reach), min(len(path) - 1, beat + reach)
        for k in range(first, last + 1):
            s1, s2, present = logits[path[k], 0], logits[path[k], 1], logits[path[k], 2]
            features[column] += min(max(s1, s2, -5.0), 2.0) / (last - first + 1)
            features[column + 1] += min(max(present, -5.0), 5.0) / (last - first + 1)
            # A path at half the rate passes over a beat.
            if k > first and path[k] - path[k - 1] > 30:
                skipped = logits[path[k - 1] + 15 : path[k] - 15, 0].max()
                features[column + 2] += max(skipped + 2.5, 0.0) / (last - first)
            if first < k < last:
                change = abs(np.log((path[k + 1] - path[k]) / (path[k] - path[k - 1])))
                features[column + 3] += 10 * min(change, 0.4) / (last - first - 1)
    return features
