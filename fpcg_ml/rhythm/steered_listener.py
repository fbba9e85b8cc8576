"""The learned detector's second hearing of an array, through a beam that points at the sounds it found.

docs/models/beat_detector.md#arrays explains the steps.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from fpcg_ml.rhythm.beam import Beam
from fpcg_ml.rhythm.envelopes import BANDS, FRAME_HZ
from fpcg_ml.rhythm.features import BEAT_FEATURES, MAX_SENSORS, beam_features
from fpcg_ml.rhythm.network_stream import NetworkStream
from fpcg_ml.rhythm.presence import PRESENT

PAUSE_FRAMES = 150
"""A gap between two hearings of the same sound, so that its rhythm does not run on from one to the other."""
_WINDOW_FRAMES = 10 * FRAME_HZ
_YOUNG_FRAMES, _YOUNG_ROUNDS = 8 * FRAME_HZ, 3
_PLAIN_FRAMES, _PLAIN_SHARPNESS = 4 * FRAME_HZ, 0.55
_KEPT_SHARE = 0.8
_LEAST_SHARPNESS, _HURRIED_SHARPNESS, _HURRIED_LAG_S = 0.3, 0.36, 1.0
_MOST_LIKENESS, _ECHO_FRAMES = 0.4, 20
_HEART_BANDS = slice(1, 7)
_FADED_SHARE, _FADED_FRAMES, _FADED_COST = 0.75, 250, 5.0


class SteeredListener:
    """Holds a stream's last 10 s, from frame `first` on, and lets the beat `network` hear them again.

    Args:
        network: A `BeatNetwork` in ONNX, whose logits come `delay_frames` late.
        sensors: How many abdominal channels there are.
        has_chest: Whether a chest channel follows them.
    """

    def __init__(self, network: bytes, delay_frames: int, sensors: int, has_chest: bool) -> None:
        self.first = 0
        self._network, self._delay_frames = network, delay_frames
        self._has_chest = has_chest
        self._rows = [*range(min(sensors, MAX_SENSORS)), *[sensors] * has_chest]
        self._bands = np.empty((len(self._rows), 0, BANDS), dtype=np.complex128)
        self._valid = np.empty(0, dtype=bool)
        self._aim = np.empty(0)

    def push(self, bands: np.ndarray, valid: np.ndarray) -> None:
        """Take one hop's `bands` (channels, frames, bands)."""
        spent = max(0, len(self._valid) + len(valid) - _WINDOW_FRAMES)
        self._bands = np.hstack([self._bands[:, spent:], bands[self._rows]])
        self._valid, self._aim = np.append(self._valid[spent:], valid), self._aim[spent:]
        self.first += spent

    def revised(self, plain: np.ndarray, lag_s: float) -> np.ndarray | None:
        """Better logits (frames, 5) than the `plain` ones from frame `first` on. None if those are clear.

        With a short `lag_s`, as behind the mask, few later beats can speak against one, so it asks for more.
        """
        if not self._valid.any() or _sharpness(plain[-_PLAIN_FRAMES:]) > _PLAIN_SHARPNESS:
            self._aim = np.empty(0)
            return None
        sensors = self._bands[: len(self._bands) - self._has_chest]
        beam, is_young = Beam(sensors, self._valid), len(self._valid) < _YOUNG_FRAMES
        aim = _blended(self._aim, np.square(_chances(plain)))
        aim = np.pad(aim, (0, len(self._valid) - len(aim)), "mean")
        for _ in range(_YOUNG_ROUNDS if is_young else 1):
            logits = self._heard(beam.size(uniform_filter1d(aim, 3)), twice=is_young)
            chances = _chances(logits)
            self._aim = aim = np.square(chances)
        least = _HURRIED_SHARPNESS if lag_s < _HURRIED_LAG_S else _LEAST_SHARPNESS
        if _sharpness(logits) > least and not _is_loudest(sensors, chances):
            logits[_has_faded(logits), : PRESENT + 1] -= _FADED_COST
            return logits
        # A beam changes how a heart sounds, and can make a mother seem fetal. So this one may only add doubt.
        doubted = plain.copy()
        doubted[:, PRESENT] = np.minimum(plain[:, PRESENT], logits[: len(plain), PRESENT])
        return doubted

    def _heard(self, size: np.ndarray, twice: bool) -> np.ndarray:
        """The logits of a new stream of `size` (frames, bands), with the time after it taken for a gap."""
        frames = len(size)
        start = (frames + PAUSE_FRAMES) * twice
        end = start + frames + self._delay_frames

        def laid_out(values: np.ndarray) -> np.ndarray:
            line = np.zeros((end + end % 2, *values.shape[1:]), dtype=values.dtype)
            line[:frames] = line[start : start + frames] = values
            return line

        chest = laid_out(self._bands[-1]) if self._has_chest else None
        features = beam_features(laid_out(size), chest, laid_out(self._valid))
        logits = NetworkStream(self._network, "beat", (BEAT_FEATURES,)).push(features[None])
        return logits[0, end - frames : end].astype(np.float64)


def _chances(logits: np.ndarray) -> np.ndarray:
    """(frames,): of a fetal sound. S2 is usually the fainter one, and counts half."""
    return expit(logits[:, 0]) + 0.5 * expit(logits[:, 1])


def _blended(earlier: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Mostly the `earlier` aim, as far as that reaches. The `plain` one lets a wrong aim recover."""
    both = min(len(earlier), len(plain))
    blend = _KEPT_SHARE * earlier[:both] + (1 - _KEPT_SHARE) * plain[:both]
    return np.concatenate([blend, earlier[both:], plain[both:]])


def _sharpness(logits: np.ndarray) -> float:
    """From 0 where the chances of S1 are spread out, to about 0.7 where each beat is certain."""
    chances = expit(logits[:, 0])
    return float(chances @ chances / (chances.sum() + 1e-30))


def _has_faded(logits: np.ndarray) -> np.ndarray:
    """(frames,): where the next seconds are far less sharp than the whole.

    The network remembers a rhythm for seconds, and would go on hearing it in noise after the fetus is gone.
    """
    chances = expit(logits[:, 0])
    ahead = np.ones(min(_FADED_FRAMES, len(chances)))
    squares, sums = (np.convolve(each, ahead, "valid") for each in (np.square(chances), chances))
    return np.pad(squares < _FADED_SHARE * _sharpness(logits) * sums, (0, len(ahead) - 1), "edge")


def _is_loudest(sensors: np.ndarray, chances: np.ndarray) -> bool:
    """Whether the `chances` rise and fall with the whole array's loudness, or just before or after it."""
    amplitudes = np.abs(sensors[:, :, _HEART_BANDS])
    loudness = (amplitudes / (amplitudes.mean(axis=1, keepdims=True) + 1e-300)).mean(axis=(0, 2))
    loudness, chances = loudness - loudness.mean(), chances - chances.mean()
    likeness = np.correlate(np.pad(loudness, _ECHO_FRAMES), chances).max()
    return bool(likeness > _MOST_LIKENESS * np.linalg.norm(loudness) * np.linalg.norm(chances))
