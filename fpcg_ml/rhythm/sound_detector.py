"""What the heart sound detectors share: envelopes in, evidence to the rhythm decoder, trusted beats out."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.rhythm.checks.irregular import IrregularWatch
from fpcg_ml.rhythm.checks.two_hearts import TwoHeartsWatch
from fpcg_ml.rhythm.decoder import HISTORY_FRAMES, RhythmDecoder
from fpcg_ml.rhythm.envelopes import BANDS, FRAME, FRAME_HZ, REACH, SubbandStream, log_envelopes, new_levels
from fpcg_ml.stages import RATE_HZ, Beats, Detector, Signals

_SHORTEST_HOP_S = 0.1
_HYSTERESIS = 0.2
_UNUSUAL_ODDS = 5.0
_MOST_EASING = 2.5
_PROVEN_BEATS = 8

Hop = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Evidence (frames, intervals or 1) and cues (frames, cues), both late, and which input frames are valid."""
Reading = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The latest cues (frames, cues), and the best path's beats as rows of them and as frames of the stream."""


@dataclass
class _SoundState:
    subbands: SubbandStream
    levels: np.ndarray
    decoder: RhythmDecoder
    memory: Any
    twins: TwoHeartsWatch | None
    cues: np.ndarray
    """(frames, cues): the latest ones, up to the decoder's last frame."""
    valid: np.ndarray
    """(frames,): the latest ones, up to the last frame of the input."""
    path: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    rhythm: IrregularWatch = field(default_factory=IrregularWatch)
    doubtful: list[tuple[float, float]] = field(default_factory=list)
    """The latest unbroken run of beats that could keep trust, but not begin it."""
    samples: int = 0
    frames: int = 0
    final_frame: int = 0
    last_beat: float = -np.inf
    trusting: bool = False
    usual_beats: int = 0
    """How many beats at a usual rate the present trust has held."""


@dataclass(frozen=True)
class SoundDetector(Detector):
    """Decides each beat `lag_s` after its evidence is in, and reports only those that it trusts.

    Trust begins at `min_quality`, and ends 0.2 below it. To begin outside `usual_bpm`, where most rhythms are
    the mother's or a multiple of hers, takes five times those odds; a trusted heart is followed anywhere.
    A heart that slows, after eight beats at a usual rate, sounds more like an adult's the longer it stays
    there, so its trust ends only at `slow_quality`, if that is lower.
    `irregular_cost` lets the decoder follow early beats and pauses. It falls to 40 % as they recur.
    When trust begins, it reaches back `look_back_s` over the beats that would have kept it.
    `two_hearts_above` is the threshold of a `TwoHeartsWatch`, for a detector that has one.
    """

    min_bpm: float = 48.0
    max_bpm: float = 230.0
    stiffness: float = 25.0
    jump_cost: float = 10.0
    min_quality: float = 0.65
    hop_s: float = 0.4
    lag_s: float = 1.7
    usual_bpm: tuple[float, float] = (110.0, 180.0)
    irregular_cost: float = math.inf
    look_back_s: float = 0.0
    two_hearts_above: float = 0.55
    slow_quality: float = 1.0

    def __post_init__(self) -> None:
        if not 30 <= self.min_bpm < self.max_bpm <= 300:
            raise FpcgError("A detector needs 30 <= min_bpm < max_bpm <= 300.")
        if not all(0 <= each <= 1 for each in (self.min_quality, self.slow_quality, self.two_hearts_above)):
            raise FpcgError("A detector's min_quality, slow_quality and two_hearts_above must be 0 to 1.")
        if not self.irregular_cost > 0:
            raise FpcgError("A detector's irregular_cost must be positive, or .inf for regular rhythms only.")
        in_range = 0.02 <= self.hop_s <= 2 and 0 <= self.lag_s <= 4 and 0 <= self.look_back_s <= 60
        if not in_range or round(self.hop_s * RATE_HZ) % (2 * FRAME):
            raise FpcgError(
                "A detector's hop_s must be a multiple of 0.02 up to 2, lag_s 0 to 4, look_back_s 0 to 60."
            )

    @property
    @abstractmethod
    def _delay_frames(self) -> int:
        """How far the evidence lags the envelopes."""

    @property
    def _hop_frames(self) -> int:
        return round(self.hop_s * FRAME_HZ)

    @abstractmethod
    def _new_memory(self) -> Any: ...

    def _channels(self, memory: Any, chunk: Signals) -> np.ndarray:
        """(channels, time): those that it hears."""
        return chunk.abdominal[:1]

    def _new_decoder(self) -> RhythmDecoder:
        shortest, longest = (round(60 * FRAME_HZ / bpm) for bpm in (self.max_bpm, self.min_bpm))
        return RhythmDecoder(shortest, longest, self.stiffness, self.jump_cost, self.irregular_cost)

    def _new_watch(self) -> TwoHeartsWatch | None:
        return None

    @abstractmethod
    def _evidence(
        self, memory: Any, envelopes: np.ndarray, intervals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Evidence (frames, intervals) and cues (frames, cues). The first cue peaks at the centre of S1."""

    @abstractmethod
    def _quality(self, cues: np.ndarray, path: np.ndarray, beat: int) -> float:
        """How far to trust `path[beat]`, where `path` holds rows of `cues`."""

    @property
    def lookahead_s(self) -> float:
        waits_s = self.hop_s + self.lag_s + self.look_back_s
        return waits_s + (self._delay_frames + 1) / FRAME_HZ + REACH / RATE_HZ

    def offline(self) -> Self:
        return replace(self, hop_s=max(self.hop_s, SoundDetector.hop_s), lag_s=4.0, look_back_s=10.0)

    def within(self, budget_s: float) -> Self:
        spare_s = budget_s - (self.lookahead_s - self.hop_s - self.lag_s)
        hop_s = min(self.hop_s, max(_SHORTEST_HOP_S, int(spare_s * 5) / 10))
        return replace(self, hop_s=hop_s, lag_s=min(self.lag_s, max(0, int((spare_s - hop_s) * 100) / 100)))

    def start(self, empty: Signals) -> _SoundState:
        memory = self._new_memory()
        return _SoundState(
            SubbandStream(len(self._channels(memory, empty)), self._hop_frames),
            new_levels(),
            self._new_decoder(),
            memory,
            self._new_watch(),
            cues=np.empty((0, 0)),
            valid=np.empty(0, dtype=bool),
        )

    def process(self, state: _SoundState, chunk: Signals, final: bool = False) -> Beats:
        beats: list[tuple[float, float]] = []
        state.samples += len(chunk)
        for evidence, cues, valid in self._hops(state, chunk, final):
            self._advance(state, evidence, cues, valid)
            beats += self._decide(state, self.lag_s)
        # A beat's time is refined by up to half a frame either way.
        until_s = max(0.0, (state.final_frame - 0.5) / FRAME_HZ - self.look_back_s)
        if final:
            beats += self._decide(state, 0.0)
            until_s = state.samples / RATE_HZ
        notices = state.twins.take_notices() if state.twins else ()
        if not beats:
            return Beats(until_s, notices=notices)
        time_s, quality = np.array(beats).T
        return Beats(until_s, time_s, quality, notices)

    def ongoing_warnings(self, state: _SoundState) -> tuple[str, ...]:
        return ("two_hearts",) if state.twins and state.twins.hears_two else ()

    def _hops(self, state: _SoundState, chunk: Signals, final: bool) -> Iterator[Hop]:
        """Each hop that `chunk` completes. With `final`, `_delay_frames` of invalid silence follow."""
        bands, valid = state.subbands.push(self._channels(state.memory, chunk), chunk.valid, final)
        intervals, hop = state.decoder.intervals, self._hop_frames
        for start in range(0, len(valid), hop):
            envelopes = log_envelopes(bands[0, start : start + hop], valid[start : start + hop], state.levels)
            yield *self._evidence(state.memory, envelopes, intervals), valid[start : start + hop]
        if final:
            silence = np.zeros((self._delay_frames, BANDS), dtype=np.float32)
            yield *self._evidence(state.memory, silence, intervals), np.zeros(len(silence), dtype=bool)

    def _advance(self, state: _SoundState, evidence: np.ndarray, cues: np.ndarray, valid: np.ndarray) -> None:
        before_start = max(0, self._delay_frames - state.frames)
        state.frames += len(valid)
        state.valid = np.concatenate([state.valid[-HISTORY_FRAMES:], valid])
        state.cues = np.concatenate(
            [state.cues[-HISTORY_FRAMES:].reshape(-1, cues.shape[1]), cues[before_start:]]
        )
        state.decoder.irregular_cost = self.irregular_cost / min(1 + state.rhythm.events / 2, _MOST_EASING)
        state.path = state.decoder.push(evidence[before_start:])

    def _reading(self, state: _SoundState) -> Reading:
        """What the beats that are due are decided from."""
        return state.cues, state.path - (state.decoder.frames - len(state.cues)), state.path

    def _decide(self, state: _SoundState, lag_s: float) -> list[tuple[float, float]]:
        """The time and quality of the beats that now lie `lag_s` back."""
        decoder = state.decoder
        first, state.final_frame = state.final_frame, max(0, decoder.frames - round(lag_s * FRAME_HZ))
        cues, rows, path = self._reading(state)
        beats = []
        # The path may have shifted a little since the last hop, so look back for a beat that slipped through.
        for beat in range(*path.searchsorted((first - 2, state.final_frame))):
            frame = int(path[beat])
            if frame - state.last_beat < decoder.intervals[0] - 2:
                continue
            if (state.twins and state.twins.misses_a_fetus) or not state.valid[frame - state.frames]:
                state.doubtful = []
                continue
            quality, near = self._quality(cues, rows, beat), path[max(0, beat - 2) : beat + 3]
            state.trusting = quality >= self._needed_quality(state, near)
            state.usual_beats = state.trusting * (state.usual_beats + self._is_usual(near))
            if not (state.trusting or (self.look_back_s and quality >= self.min_quality - _HYSTERESIS)):
                state.doubtful = []
                continue
            state.last_beat = frame
            centre = max(frame + _peak_offset(cues[:, 0], rows[beat]), first - 0.5, 0)
            earliest_s = centre / FRAME_HZ - self.look_back_s
            state.doubtful = [each for each in state.doubtful if each[0] > earliest_s]
            state.doubtful.append((centre / FRAME_HZ, quality))
            if state.trusting:
                beats += state.doubtful
                state.doubtful = []
                state.rhythm.count(*beats[-1])
        return beats

    def _needed_quality(self, state: _SoundState, near: np.ndarray) -> float:
        # Without hysteresis a borderline signal could lose every other beat, and show half its rate.
        if state.trusting:
            has_slowed = _bpm(near) < self.usual_bpm[0] and state.usual_beats >= _PROVEN_BEATS
            return min(self.min_quality - _HYSTERESIS, self.slow_quality if has_slowed else 1.0)
        if self._is_usual(near):
            return self.min_quality
        return _UNUSUAL_ODDS * self.min_quality / (1 + (_UNUSUAL_ODDS - 1) * self.min_quality)

    def _is_usual(self, beats: np.ndarray) -> bool:
        return self.usual_bpm[0] <= _bpm(beats) <= self.usual_bpm[1]


def _bpm(beats: np.ndarray) -> float:
    return 60 * FRAME_HZ * (len(beats) - 1) / max(1, int(beats[-1] - beats[0]))


def _peak_offset(curve: np.ndarray, row: int) -> float:
    """Where a parabola through three points peaks, within half a step of the middle one."""
    if not 0 < row < len(curve) - 1:
        return 0.0
    before, middle, after = curve[row - 1 : row + 2].tolist()
    bend = before - 2 * middle + after
    return max(-0.5, min(0.49, (before - after) / (2 * bend))) if bend < 0 else 0.0
