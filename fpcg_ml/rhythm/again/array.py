"""The second hearing of an array, through a beam that points at the sounds that were found."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from fpcg_ml.rhythm.again.listener import KEPT_FRAMES, PAUSE_FRAMES, FirstHearing, Listener
from fpcg_ml.rhythm.beam import Beam
from fpcg_ml.rhythm.envelopes import BANDS, FRAME_HZ
from fpcg_ml.rhythm.features import BEAT_FEATURES, MAX_SENSORS, beam_features
from fpcg_ml.rhythm.network_stream import NetworkStream
from fpcg_ml.rhythm.presence import PRESENT
from fpcg_ml.rhythm.sharpness import CLEAR_SHARPNESS, doubted_where_faded, recent_sharpness, sharpness
from fpcg_ml.rhythm.sound_detector import Reading

_YOUNG_FRAMES, _YOUNG_ROUNDS = 8 * FRAME_HZ, 3
_KEPT_SHARE = 0.8
_LEAST_SHARPNESS, _HURRIED_SHARPNESS, _HURRIED_LAG_S = 0.3, 0.36, 1.0
_MOST_LIKENESS, _ECHO_FRAMES = 0.4, 20
_HEART_BANDS = slice(1, 7)


@dataclass
class ArrayListener(Listener):
    """Hears the last 10 s anew at each reading, unless the first hearing's beats are clear."""

    def __post_init__(self) -> None:
        sensors = self.sound.sensors
        self._rows = [*range(min(sensors, MAX_SENSORS)), *[sensors] * self.sound.has_chest]
        self._start = 0
        self._bands = np.empty((len(self._rows), 0, BANDS), dtype=np.complex128)
        self._valid = np.empty(0, dtype=bool)
        self._aim = np.empty(0)

    def reading(self, first: FirstHearing) -> Reading | None:
        if recent_sharpness(first.logits) > CLEAR_SHARPNESS or not self._catch_up(first):
            self._aim = np.empty(0)
            return None
        plain = first.logits[self._start + self.delay_frames - first.frames :]
        logits = self._revised(plain, first.lag_s + self.sound.head_start_frames / FRAME_HZ)
        decoder = first.new_decoder()
        decoder.irregular_cost = first.irregular_cost
        rows = decoder.push(logits[:, :1] - self.prior_logit)
        return logits, rows, rows + self._start

    def _catch_up(self, first: FirstHearing) -> bool:
        """Move the 10 s that it holds to the latest ones, and say whether there is a signal in them."""
        stop = min(first.frames + self.sound.head_start_frames, self.sound.frames)
        start = max(0, stop - KEPT_FRAMES)
        bands, valid = self.sound.bands(max(start, self._start + len(self._valid)), stop)
        if self.sound.has_chest and first.lacks_chest:
            bands[-1] = 0
        spent, self._start = start - self._start, start
        self._bands = np.hstack([self._bands[:, spent:], bands[self._rows]])
        self._valid, self._aim = np.append(self._valid[spent:], valid), self._aim[spent:]
        return bool(self._valid.any())

    def _revised(self, plain: np.ndarray, lag_s: float) -> np.ndarray:
        """Better logits (frames, 5) than the `plain` ones, which begin at the same frame.

        With a short `lag_s`, few later beats can speak against one, so it asks for more.
        """
        sensors = self._bands[: len(self._bands) - self.sound.has_chest]
        beam, is_young = Beam(sensors, self._valid), len(self._valid) < _YOUNG_FRAMES
        aim = _blended(self._aim, np.square(_chances(plain)))
        aim = np.pad(aim, (0, len(self._valid) - len(aim)), "mean")
        for _ in range(_YOUNG_ROUNDS if is_young else 1):
            logits = self._heard(beam.size(uniform_filter1d(aim, 3)), twice=is_young)
            chances = _chances(logits)
            self._aim = aim = np.square(chances)
        least = _HURRIED_SHARPNESS if lag_s < _HURRIED_LAG_S else _LEAST_SHARPNESS
        if sharpness(logits) > least and not _is_loudest(sensors, chances):
            return doubted_where_faded(logits)
        # A beam changes how a heart sounds, and can make a mother seem fetal. So this one may only add doubt.
        doubted = plain.copy()
        doubted[:, PRESENT] = np.minimum(plain[:, PRESENT], logits[: len(plain), PRESENT])
        return doubted

    def _heard(self, size: np.ndarray, twice: bool) -> np.ndarray:
        """The logits of a new stream of `size` (frames, bands), with the time after it taken for a gap."""
        frames = len(size)
        start = (frames + PAUSE_FRAMES) * twice
        end = start + frames + self.delay_frames

        def laid_out(values: np.ndarray) -> np.ndarray:
            line = np.zeros((end + end % 2, *values.shape[1:]), dtype=values.dtype)
            line[:frames] = line[start : start + frames] = values
            return line

        chest = laid_out(self._bands[-1]) if self.sound.has_chest else None
        features = beam_features(laid_out(size), chest, laid_out(self._valid))
        logits = NetworkStream(self.network, "beat", (BEAT_FEATURES,)).push(features[None])
        return logits[0, end - frames : end].astype(np.float64)


def _chances(logits: np.ndarray) -> np.ndarray:
    """(frames,): of a fetal sound. S2 is usually the fainter one, and counts half."""
    return expit(logits[:, 0]) + 0.5 * expit(logits[:, 1])


def _blended(earlier: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Mostly the `earlier` aim, as far as that reaches. The `plain` one lets a wrong aim recover."""
    both = min(len(earlier), len(plain))
    blend = _KEPT_SHARE * earlier[:both] + (1 - _KEPT_SHARE) * plain[:both]
    return np.concatenate([blend, earlier[both:], plain[both:]])


def _is_loudest(sensors: np.ndarray, chances: np.ndarray) -> bool:
    """Whether the `chances` rise and fall with the whole array's loudness, or just before or after it."""
    amplitudes = np.abs(sensors[:, :, _HEART_BANDS])
    loudness = (amplitudes / (amplitudes.mean(axis=1, keepdims=True) + 1e-300)).mean(axis=(0, 2))
    loudness, chances = loudness - loudness.mean(), chances - chances.mean()
    likeness = np.correlate(np.pad(loudness, _ECHO_FRAMES), chances).max()
    return bool(likeness > _MOST_LIKENESS * np.linalg.norm(loudness) * np.linalg.norm(chances))
