"""Fits the detector's quality to the chance that its rate is right, on scenes that it was not trained on."""

from dataclasses import replace

import numpy as np
from sklearn.linear_model import LogisticRegression

from experiments.beat_detector.scenes import Scene
from fpcg_ml.rhythm.decoder import RhythmDecoder
from fpcg_ml.rhythm.envelopes import FRAME_HZ
from fpcg_ml.rhythm.learned import LearnedDetector, quality_features

_RIGHT_BPM = 5.0


def _judged_beats(detector: LearnedDetector, scene: Scene) -> list[tuple[np.ndarray, bool]]:
    """The features of each decoded beat, with the look-ahead of a stream, and whether its rate is right."""
    shortest, longest = (round(60 * FRAME_HZ / bpm) for bpm in (detector.max_bpm, detector.min_bpm))
    decoder = RhythmDecoder(shortest, longest, detector.stiffness, detector.jump_cost)
    evidence, logits = (
        part[detector.network_delay_frames :]
        for part in detector._evidence(detector._new_memory(), scene.envelopes, decoder.intervals)
    )
    hop, lag = round(detector.hop_s * FRAME_HZ), round(detector.lag_s * FRAME_HZ)
    judged = []
    for start in range(0, len(evidence) - hop, hop):
        path = decoder.push(evidence[start : start + hop])
        for beat in range(*path.searchsorted((start - lag, start + hop - lag))):
            around_s = path[max(0, beat - 2) : beat + 2] / FRAME_HZ
            if len(around_s) > 1 and scene.known[path[beat]]:
                judged.append((quality_features(logits, path, beat), _is_right(around_s, scene.s1_s)))
    return judged


def _is_right(around_s: np.ndarray, true_s: np.ndarray) -> bool:
    true_s = true_s[(true_s > around_s[0] - 0.25) & (true_s < around_s[-1] + 0.25)]
    if len(true_s) < 2:
        return False
    return bool(abs(60 / np.diff(around_s).mean() - 60 / np.diff(true_s).mean()) <= _RIGHT_BPM)


def calibrated(detector: LearnedDetector, scenes: list[Scene]) -> LearnedDetector:
    features, right = zip(*(beat for scene in scenes for beat in _judged_beats(detector, scene)), strict=True)
    model = LogisticRegression(fit_intercept=False, max_iter=500).fit(np.array(features), right)
    return replace(detector, quality_weights=tuple(round(float(weight), 3) for weight in model.coef_[0]))
