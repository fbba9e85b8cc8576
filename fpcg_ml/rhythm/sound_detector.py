"""What the heart sound detectors share: envelopes in, evidence to the rhythm decoder, trusted beats out."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.rhythm.decoder import HISTORY_FRAMES, RhythmDecoder
from fpcg_ml.rhythm.envelopes import BANDS, FRAME, FRAME_HZ, REACH, log_envelopes, new_levels, subbands
from fpcg_ml.stages import RATE_HZ, Beats, Detector, Signals
from fpcg_ml.windowed import WindowBuffer

_SHORTEST_HOP_S = 0.1
_HYSTERESIS = 0.2
_UNUSUAL_ODDS = 5.0


@dataclass
class _SoundState:
    buffer: WindowBuffer
    levels: np.ndarray
    decoder: RhythmDecoder
    memory: Any
    cues: np.ndarray
    """(frames, cues): the latest ones, up to the decoder's last frame."""
    valid: np.ndarray
    """(frames,): the latest ones, up to the last frame of the input."""
    frames: int = 0
    final_frame: int = 0
    last_beat: float = -np.inf
    trusting: bool = False


@dataclass(frozen=True)
class SoundDetector(Detector):
    """Decides each beat `lag_s` after its evidence is in, and reports only those that it trusts.

    Trust begins at `min_quality`, and ends 0.2 below it. To begin outside `usual_bpm`, where most rhythms are
    the mother's or a multiple of hers, takes five times those odds; a trusted heart is followed anywhere.
    """

    min_bpm: float = 48.0
    max_bpm: float = 230.0
    stiffness: float = 25.0
    jump_cost: float = 10.0
    min_quality: float = 0.65
    hop_s: float = 0.4
    lag_s: float = 1.7
    usual_bpm: tuple[float, float] = (110.0, 180.0)

    def __post_init__(self) -> None:
        if not 30 <= self.min_bpm < self.max_bpm <= 300:
            raise FpcgError("A detector needs 30 <= min_bpm < max_bpm <= 300.")
        if not 0 <= self.min_quality <= 1:
            raise FpcgError("A detector's min_quality must be 0 to 1.")
        in_range = 0.02 <= self.hop_s <= 2 and 0 <= self.lag_s <= 3
        if not in_range or round(self.hop_s * RATE_HZ) % (2 * FRAME):
            raise FpcgError("A detector's hop_s must be a multiple of 0.02 up to 2, and its lag_s 0 to 3.")

    @property
    @abstractmethod
    def _delay_frames(self) -> int:
        """How far the evidence lags the envelopes."""

    @abstractmethod
    def _new_memory(self) -> Any: ...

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
        return self.hop_s + self.lag_s + (self._delay_frames + 1) / FRAME_HZ + REACH / RATE_HZ

    def within(self, budget_s: float) -> Self:
        spare_s = budget_s - (self.lookahead_s - self.hop_s - self.lag_s)
        hop_s = min(self.hop_s, max(_SHORTEST_HOP_S, int(spare_s * 5) / 10))
        return replace(self, hop_s=hop_s, lag_s=min(self.lag_s, max(0, int((spare_s - hop_s) * 100) / 100)))

    def start(self, empty: Signals) -> _SoundState:
        shortest, longest = (round(60 * FRAME_HZ / bpm) for bpm in (self.max_bpm, self.min_bpm))
        return _SoundState(
            WindowBuffer(empty, self.hop_s, REACH / RATE_HZ, REACH / RATE_HZ),
            new_levels(),
            RhythmDecoder(shortest, longest, self.stiffness, self.jump_cost),
            self._new_memory(),
            cues=np.empty((0, 0)),
            valid=np.empty(0, dtype=bool),
        )

    def process(self, state: _SoundState, chunk: Signals, final: bool = False) -> Beats:
        beats: list[tuple[float, float]] = []
        for window in state.buffer.push(chunk, final):
            valid = np.ascontiguousarray(window.signals.valid[window.keep][::FRAME])
            bands = subbands(window.signals.abdominal[0], window.keep.start, window.keep.stop)
            beats += self._decide(state, log_envelopes(bands, valid, state.levels), valid, self.lag_s)
        # A beat's time is refined by up to half a frame either way.
        until_s = max(0, state.final_frame - 0.5) / FRAME_HZ
        if final:
            silence = np.zeros((self._delay_frames, BANDS), dtype=np.float32)
            beats += self._decide(state, silence, np.zeros(len(silence), dtype=bool), 0.0)
            until_s = state.buffer.received / RATE_HZ
        return Beats(until_s, *np.array(beats).T) if beats else Beats(until_s)

    def _decide(
        self, state: _SoundState, envelopes: np.ndarray, valid: np.ndarray, lag_s: float
    ) -> list[tuple[float, float]]:
        """Advance by some frames, and give the time and quality of the beats that become final."""
        decoder = state.decoder
        evidence, cues = self._evidence(state.memory, envelopes, decoder.intervals)
        before_start = max(0, self._delay_frames - state.frames)
        state.frames += len(envelopes)
        state.valid = np.concatenate([state.valid[-HISTORY_FRAMES:], valid])
        state.cues = np.concatenate(
            [state.cues[-HISTORY_FRAMES:].reshape(-1, cues.shape[1]), cues[before_start:]]
        )
        path = decoder.push(evidence[before_start:])
        rows = path - (decoder.frames - len(state.cues))
        first, state.final_frame = state.final_frame, max(0, decoder.frames - round(lag_s * FRAME_HZ))
        beats = []
        # The path may have shifted a little since the last hop, so look back for a beat that slipped through.
        for beat in range(*path.searchsorted((first - 2, state.final_frame))):
            frame = int(path[beat])
            if frame - state.last_beat < decoder.intervals[0] - 2 or not state.valid[frame - state.frames]:
                continue
            quality = self._quality(state.cues, rows, beat)
            state.trusting = quality >= self._needed_quality(
                state.trusting, path[max(0, beat - 2) : beat + 3]
            )
            if state.trusting:
                state.last_beat = frame
                centre = max(frame + _peak_offset(state.cues[:, 0], rows[beat]), first - 0.5, 0)
                beats.append((centre / FRAME_HZ, quality))
        return beats

    def _needed_quality(self, trusting: bool, near: np.ndarray) -> float:
        # Without hysteresis a borderline signal could lose every other beat, and show half its rate.
        if trusting:
            return self.min_quality - _HYSTERESIS
        if self._is_usual(near):
            return self.min_quality
        return _UNUSUAL_ODDS * self.min_quality / (1 + (_UNUSUAL_ODDS - 1) * self.min_quality)

    def _is_usual(self, beats: np.ndarray) -> bool:
        bpm = 60 * FRAME_HZ * (len(beats) - 1) / max(1, int(beats[-1] - beats[0]))
        return self.usual_bpm[0] <= bpm <= self.usual_bpm[1]


def _peak_offset(curve: np.ndarray, row: int) -> float:
    """Where a parabola through three points peaks, within half a step of the middle one."""
    if not 0 < row < len(curve) - 1:
        return 0.0
    before, middle, after = curve[row - 1 : row + 2].tolist()
    bend = before - 2 * middle + after
    return max(-0.5, min(0.49, (before - after) / (2 * bend))) if bend < 0 else 0.0
