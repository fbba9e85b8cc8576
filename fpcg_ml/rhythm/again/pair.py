"""The second hearing of an abdomen beside a chest, by a network that has had a lead-in."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.rhythm.again.listener import KEPT_FRAMES, FirstHearing, Listener, with_pause
from fpcg_ml.rhythm.decoder import HISTORY_FRAMES, RhythmDecoder
from fpcg_ml.rhythm.envelopes import FRAME_HZ
from fpcg_ml.rhythm.features import BEAT_FEATURES, BeatFeatures
from fpcg_ml.rhythm.network_stream import NetworkStream
from fpcg_ml.rhythm.sharpness import CLEAR_SHARPNESS, doubted_where_faded, recent_sharpness
from fpcg_ml.rhythm.sound_detector import Reading

_LEAD_IN_FRAMES = 8 * FRAME_HZ
_YOUNG_FRAMES, _GROWTH = 6 * FRAME_HZ, 1.25
"""A lead-in shorter than the first is heard anew once the stream has grown by the second."""
_YOUNG_SHARPNESS = 0.36
"""A cold network is less sharp even on clear beats, which it finds all the same."""
_AWAKE_FRAMES = 3 * FRAME_HZ
_HANDICAP = 0.03
"""Of the first hearing's sharpness, since the second looks further ahead or has the warmer start."""


class _Hearing:
    """A stream of a listener's network and of a `decoder`, whose lead-in ends at frame `known`."""

    def __init__(self, listener: Listener, decoder: RhythmDecoder, known: int) -> None:
        self.known, self.decoder = known, decoder
        self._features = BeatFeatures()
        self._network = NetworkStream(listener.network, "beat", (BEAT_FEATURES,))
        self._start = self._stop = max(0, known - _LEAD_IN_FRAMES)
        self._logits = self._heard(*with_pause(*listener.sound.bands(self._start, known)))[:0].copy()
        self._path = np.empty(0, dtype=np.int64)

    def reading(self, listener: Listener, stop: int) -> Reading:
        """Once it has heard the frames up to `stop`."""
        if stop > self._stop:
            before_start = max(0, self._start + listener.delay_frames - self._stop)
            new, self._stop = self._heard(*listener.sound.bands(self._stop, stop))[before_start:], stop
            self._logits = np.concatenate([self._logits[-HISTORY_FRAMES:], new])
            self._path = self.decoder.push(new[:, :1] - listener.prior_logit)
        return self._logits, self._path - (self.decoder.frames - len(self._logits)), self._path + self._start

    def _heard(self, bands: np.ndarray, valid: np.ndarray) -> np.ndarray:
        features = self._features.push(bands[:-1], bands[-1], valid)
        return self._network.push(features[None])[0].astype(np.float64)


@dataclass
class PairListener(Listener):
    """Listens while the first hearing's beats are unclear, and for 3 s more. The clearer of the two counts.

    `waited_frames` is the detector's own lead-in, if it has one. So much is known from the start.
    """

    waited_frames: int = 0
    _hearing: _Hearing | None = None
    _awake_until: int = 0

    def reading(self, first: FirstHearing) -> Reading | None:
        first_sharpness = recent_sharpness(first.logits)
        is_unclear = first_sharpness <= (
            _YOUNG_SHARPNESS if first.frames < _YOUNG_FRAMES else CLEAR_SHARPNESS
        )
        if is_unclear:
            self._awake_until = first.frames + _AWAKE_FRAMES
        if first.lacks_chest or first.frames >= self._awake_until:
            self._hearing = None
            return None
        stop = min(first.frames + self.sound.head_start_frames, self.sound.frames + self.delay_frames)
        stop += stop % 2  # The network takes frames in pairs.
        hearing = self._hearing
        if not hearing or (is_unclear and hearing.known < _YOUNG_FRAMES and stop >= _GROWTH * hearing.known):
            known = max(stop, min(self.waited_frames // 2 * 2, _LEAD_IN_FRAMES))
            self._hearing = hearing = _Hearing(self, first.new_decoder(), known)
        hearing.decoder.irregular_cost = first.irregular_cost
        logits, rows, path = hearing.reading(self, stop)
        beside = logits[: len(logits) - max(0, stop - first.frames)]
        if recent_sharpness(beside) <= first_sharpness - _HANDICAP:
            return None
        return doubted_where_faded(logits), rows, path

    def is_spent(self, frames: int) -> bool:
        """The detector's own input is worth hearing again only for want of a lead-in."""
        return not self.sound.is_lent and (frames > KEPT_FRAMES or self.waited_frames > 0)
