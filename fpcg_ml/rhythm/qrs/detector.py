"""What the QRS detectors share: they read a sliding window again at every hop."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.rhythm.qrs.band import FRAME, REACH
from fpcg_ml.stages import RATE_HZ, Beats, Detector, Signals
from fpcg_ml.windowed import Window, WindowBuffer

MAX_LEADS = 64
_SLIP_S = 0.03
_CLIPPED = 15
"""Recorders mark a clipped R peak as missing, so a beat may lie this many samples inside a gap."""
_CLOSEST_BEATS_S = 0.22


def check_lead_count(empty: Signals) -> None:
    """The cost of a filter across leads grows with the cube of their number."""
    if len(empty.abdominal) > MAX_LEADS:
        raise FpcgError(f"The fetal QRS detector takes {MAX_LEADS} leads at most. Choose with --abdominal.")


@dataclass
class _State:
    buffer: WindowBuffer
    memory: Any
    last_beat_s: float = -np.inf


@dataclass(frozen=True)
class QrsDetector(Detector):
    """Decides the beats of each `hop_s` once `lag_s` more is known, and drops those under `min_quality`."""

    hop_s: float = 0.4
    lag_s: float = 2.4
    min_quality: float = 0.5

    def __post_init__(self) -> None:
        if not (0.05 <= self.hop_s <= 20 and 0 <= self.lag_s <= 30 and 0 <= self.min_quality <= 1):
            raise FpcgError(
                "A QRS detector needs hop_s in 0.05 to 20, lag_s in 0 to 30, min_quality in 0 to 1."
            )

    @property
    def lookahead_s(self) -> float:
        return self.hop_s + self.lag_s

    def within(self, budget_s: float) -> Self:
        return replace(self, lag_s=min(self.lag_s, max(0, int((budget_s - self.hop_s) * 100) / 100)))

    @abstractmethod
    def _new_memory(self, empty: Signals) -> Any: ...

    @abstractmethod
    def _recent_beats(self, memory: Any, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Times (s, from the start of the stream) and qualities of the beats in and around the window."""

    def start(self, empty: Signals) -> _State:
        past_s = 2 * (REACH + FRAME) / RATE_HZ
        return _State(WindowBuffer(empty, self.hop_s, past_s, self.lag_s), self._new_memory(empty))

    def process(self, state: _State, chunk: Signals, final: bool = False) -> Beats:
        beats = []
        for window in state.buffer.push(chunk, final):
            start_s, stop_s = (
                (window.start + edge) / RATE_HZ for edge in (window.keep.start, window.keep.stop)
            )
            times_s, qualities = self._recent_beats(state.memory, window)
            # A beat moves a little from one reading to the next, and may have slipped back over the edge.
            due = (times_s >= start_s - _SLIP_S) & (times_s < stop_s) & (qualities >= self.min_quality)
            for time_s, quality in zip(np.maximum(times_s[due], start_s), qualities[due], strict=True):
                sample = int(time_s * RATE_HZ) - window.start
                is_valid = window.signals.valid[max(0, sample - _CLIPPED) : sample + _CLIPPED].any()
                if is_valid and time_s - state.last_beat_s >= _CLOSEST_BEATS_S:
                    beats.append((time_s, quality))
                    state.last_beat_s = time_s
        until_s = state.buffer.sent / RATE_HZ
        return Beats(until_s, *np.array(beats).T) if beats else Beats(until_s)
