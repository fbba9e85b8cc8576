"""The learned heart sound detector: a network's evidence, decoded by rhythm, with a fitted quality."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.again.array import ArrayListener
from fpcg_ml.rhythm.again.listener import KEPT_FRAMES, FirstHearing, Listener, with_pause
from fpcg_ml.rhythm.again.overheard import Overheard
from fpcg_ml.rhythm.again.pair import PairListener
from fpcg_ml.rhythm.checks.two_hearts import TwoHeartsWatch
from fpcg_ml.rhythm.chest_contact import ChestContact, GuessedChest
from fpcg_ml.rhythm.envelopes import BANDS, FRAME_HZ
from fpcg_ml.rhythm.features import BEAT_FEATURES, BeatFeatures
from fpcg_ml.rhythm.network_stream import NetworkStream
from fpcg_ml.rhythm.periodicity import FEATURES as ONE_VIEW
from fpcg_ml.rhythm.sound_detector import Hop, Reading, SoundDetector
from fpcg_ml.stages import Signals

QUALITY_FEATURES = 14
_RELEASED_FEATURES = 10
_NEAR_BEATS, _FAR_BEATS = 2, 8
_ADULT = 4
_LEAD_IN_S = 10.0

_Heard = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""For the frames that a chunk completes: the subbands, which are valid, the features and the logits."""


@dataclass
class _Memory:
    network: NetworkStream
    features: BeatFeatures = field(default_factory=BeatFeatures)
    ahead: deque[_Heard] = field(default_factory=deque)
    opening: list[tuple[np.ndarray, np.ndarray]] | None = None
    """The first subbands and valid frames, while they are too few for the lead-in."""
    listener: Listener | None = None
    contact: ChestContact | None = None
    lacks_chest: bool = False


@dataclass(frozen=True)
class LearnedDetector(SoundDetector):
    """Finds fetal S1 with a network that hears the abdominal channels, and the chest if there is one.

    Args:
        network: A `BeatNetwork` in ONNX. One with only 19 inputs hears the first abdominal channel alone.
        network_delay_frames: How late its logits come, in frames of 10 ms.
        prior_logit: The evidence for a beat is its S1 logit less this.
        quality_weights: Of a logistic model on the first 10 or all 14 `quality_features`, fitted to
            whether the rate around a beat is within 5 bpm.
        twin_network: A `TwinNetwork` in ONNX. Without one, there is no warning of two hearts.
        lead_in_s: The network first hears this much of the record once, to learn its rhythm and its noise.
            Offline mode sets it to 10. A stream takes the wait out of `lag_s`.
        steers_beam: With several abdominal channels, the network hears unclear beats again, through a beam
            that points at them. That finds a fainter fetus, and takes more CPU time.
        doubts_chest: The network hears the chest channel only while that has a rhythm, and a separator's
            guess at it only while that holds no fetus. It takes any heart that the chest lacks for a fetus.
        hears_again: Beside a chest channel, the network hears unclear beats again: those at the start of a
            stream, and all of them if the extractors lend it their input.
    """

    network: bytes = field(default=b"", repr=False)
    network_delay_frames: int = 68
    prior_logit: float = -2.5
    quality_weights: tuple[float, ...] = (0.0,) * _RELEASED_FEATURES
    twin_network: bytes = field(default=b"", repr=False)
    lead_in_s: float = 0.0
    steers_beam: bool = False
    doubts_chest: bool = False
    hears_again: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.network or len(self.quality_weights) not in (_RELEASED_FEATURES, QUALITY_FEATURES):
            raise FpcgError(
                f"The learned detector needs a network and {_RELEASED_FEATURES} or {QUALITY_FEATURES} "
                "quality_weights."
            )
        if not 0 <= self.lead_in_s <= 60:
            raise FpcgError("The learned detector's lead_in_s must be 0 to 60.")

    @property
    def lookahead_s(self) -> float:
        return super().lookahead_s + self.lead_in_s

    def offline(self) -> Self:
        return replace(super().offline(), lead_in_s=_LEAD_IN_S)

    @property
    def _delay_frames(self) -> int:
        return self.network_delay_frames

    def _new_memory(self) -> _Memory:
        network = NetworkStream(self.network, "beat", (ONE_VIEW, BEAT_FEATURES))
        contact = ChestContact() if self.doubts_chest else None
        return _Memory(network, opening=[] if self.lead_in_s else None, contact=contact)

    def start(self, empty: Signals) -> Any:
        state = super().start(empty)
        state.memory.listener = self._new_listener(state.memory, Overheard(empty))
        return state

    def _start_with_lent_input(self, empty: Signals, lent: Signals, head_start_s: float) -> Any:
        state = self.start(empty)
        state.memory.listener = self._new_listener(state.memory, Overheard(lent, True, head_start_s))
        return state

    def _start_with_guessed_chest(self, empty: Signals) -> Any:
        state = self.start(empty)
        state.memory.listener = None
        if self.doubts_chest and _hears_chest(state.memory, empty):
            state.memory.contact = GuessedChest(self.network)
        return state

    def _new_listener(self, memory: _Memory, sound: Overheard) -> Listener | None:
        if memory.network.inputs != BEAT_FEATURES:
            return None
        settings = self.network, self.network_delay_frames, self.prior_logit, sound
        if self.steers_beam and sound.sensors > 1:
            return ArrayListener(*settings)
        waited_frames = round(self.lead_in_s * FRAME_HZ)
        return PairListener(*settings, waited_frames) if self.hears_again and sound.has_chest else None

    def _overhear(self, state: Any, lent: Signals) -> None:
        if state.memory.listener:
            state.memory.listener.sound.push(lent)

    def _new_watch(self) -> TwoHeartsWatch | None:
        if not self.twin_network or self.two_hearts_above == 1:
            return None
        return TwoHeartsWatch(self.twin_network, self.two_hearts_above, self.network_delay_frames)

    def _listen_ahead(self, state: Any, chunk: Signals) -> None:
        if type(self).process is SoundDetector.process:  # A subclass may change its chunks there.
            state.memory.ahead.append(self._heard(state, chunk, False))

    def _hops(self, state: Any, chunk: Signals, final: bool) -> Iterator[Hop]:
        memory, hop = state.memory, self._hop_frames
        bands, valid, features, cues = (
            memory.ahead.popleft() if memory.ahead else self._heard(state, chunk, final)
        )
        if memory.listener and not memory.listener.sound.is_lent:
            memory.listener.sound.push(chunk)
        for start in range(0, len(valid), hop):
            span = slice(start, start + hop)
            if state.twins and memory.network.inputs == BEAT_FEATURES and cues.shape[1] > _ADULT:
                state.twins.push(features[span], cues[span])
            if listener := memory.listener:
                listener.sound.forget(state.frames - KEPT_FRAMES)
                memory.listener = None if listener.is_spent(state.frames) else listener
                memory.lacks_chest = not bands[-1, span].any()
            yield *self._evidence(memory, cues[span], state.decoder.intervals), valid[span]
        if final:
            valid = np.zeros(self._delay_frames, dtype=bool)
            silence = np.zeros((len(self._channels(memory, chunk)), len(valid), BANDS), dtype=np.complex128)
            _, cues = self._listen(memory, silence, valid, _hears_chest(memory, chunk))
            yield *self._evidence(memory, cues, state.decoder.intervals), valid

    def _channels(self, memory: _Memory, chunk: Signals) -> np.ndarray:
        if _hears_chest(memory, chunk):
            return np.concatenate([chunk.abdominal, chunk.thoracic[:1]])
        return chunk.abdominal if memory.network.inputs == BEAT_FEATURES else chunk.abdominal[:1]

    def _heard(self, state: Any, chunk: Signals, final: bool) -> _Heard:
        memory, has_chest = state.memory, _hears_chest(state.memory, chunk)
        bands, valid = state.subbands.push(self._channels(memory, chunk), chunk.valid, final)
        if memory.contact and has_chest and len(valid):
            memory.contact.silence(bands[-1], valid)
        if memory.opening is not None:
            memory.opening.append((bands, valid))
            bands, valid = self._after_lead_in(memory, memory.opening, has_chest, final)
        if not len(valid):
            return bands, valid, np.empty((0, 0)), np.empty((0, 0))
        return bands, valid, *self._listen(memory, bands, valid, has_chest)

    def _after_lead_in(
        self, memory: _Memory, opening: list[tuple[np.ndarray, np.ndarray]], has_chest: bool, final: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """All of the `opening` once the network has heard its start, and until then none of it."""
        frames, (bands, valid) = round(self.lead_in_s * FRAME_HZ), opening[-1]
        if sum(len(each) for _, each in opening) < frames and not final:
            return bands[:, :0], valid[:0]
        bands, valid = np.hstack([each for each, _ in opening]), np.hstack([each for _, each in opening])
        memory.opening = None
        self._listen(memory, *with_pause(bands[:, :frames], valid[:frames]), has_chest)
        return bands, valid

    @staticmethod
    def _listen(
        memory: _Memory, bands: np.ndarray, valid: np.ndarray, has_chest: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The network's input and logits by frame. With `has_chest`, the last row of `bands` is the chest."""
        frames = len(valid)
        if frames % 2:  # The network takes frames in pairs; only the last hop of a stream can be odd.
            bands, valid = np.pad(bands, ((0, 0), (0, 1), (0, 0))), np.append(valid, False)
        abdominal, chest = (bands[:-1], bands[-1]) if has_chest else (bands, None)
        features = memory.features.push(abdominal, chest, valid, memory.network.inputs)
        return features[:frames], memory.network.push(features[None])[0, :frames].astype(np.float64)

    def _evidence(
        self, memory: Any, cues: np.ndarray, intervals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return cues[:, :1] - self.prior_logit, cues

    def _reading(self, state: Any) -> Reading:
        memory, cost = state.memory, state.decoder.irregular_cost
        if not (memory.listener and state.final_frame):
            return super()._reading(state)
        first = FirstHearing(
            state.cues, state.frames, self.lag_s, memory.lacks_chest, cost, self._new_decoder
        )
        return memory.listener.reading(first) or super()._reading(state)

    def _quality(self, cues: np.ndarray, path: np.ndarray, beat: int) -> float:
        features = quality_features(cues, path, beat)[: len(self.quality_weights)]
        return 0.5 + 0.5 * math.tanh(float(features @ self.quality_weights) / 2)


def _hears_chest(memory: _Memory, chunk: Signals) -> bool:
    return memory.network.inputs == BEAT_FEATURES and len(chunk.thoracic) > 0


@jit
def quality_features(logits: np.ndarray, path: np.ndarray, beat: int) -> np.ndarray:
    """What speaks for `path[beat]`: the logits (frames, outputs) and the regularity, near and far."""
    features = np.zeros(QUALITY_FEATURES)
    features[0] = 1.0
    features[1] = min(logits[path[beat], 0], 1.0)
    for column, reach in ((2, _NEAR_BEATS), (6, _FAR_BEATS)):
        first, last = max(0, beat - reach), min(len(path) - 1, beat + reach)
        for k in range(first, last + 1):
            s1, s2, present = logits[path[k], 0], logits[path[k], 1], logits[path[k], 2]
            features[column] += min(max(s1, s2, -5.0), 2.0) / (last - first + 1)
            features[column + 1] += min(max(present, -5.0), 5.0) / (last - first + 1)
            if logits.shape[1] > _ADULT:
                adult = min(max(logits[path[k], _ADULT] + 2.5, 0.0), 7.0)
                features[_RELEASED_FEATURES + 2 + column // 6] += adult / (last - first + 1)
            # A path at half the rate passes over a beat.
            if k > first and path[k] - path[k - 1] > 30:
                skipped = logits[path[k - 1] + 15 : path[k] - 15, 0].max()
                features[column + 2] += max(skipped + 2.5, 0.0) / (last - first)
            if first < k < last:
                change = abs(np.log((path[k + 1] - path[k]) / (path[k] - path[k - 1])))
                unevenness = 10 * min(change, 0.4) / (last - first - 1)
                features[column + 3] += unevenness
                # An uneven rhythm of clear beats is an arrhythmia. One of faint beats is noise.
                faintest = min(logits[path[k - 1], 0], s1, logits[path[k + 1], 0])
                features[_RELEASED_FEATURES + column // 6] += unevenness * min(
                    max(1.0 + faintest / 3, 0.0), 1.0
                )
    return features
