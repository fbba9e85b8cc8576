"""Evens out a stream's work from frame to frame."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from fpcg_ml.stages import Beats, Detector, Signals

_TRAIL_SAMPLES = 200


@dataclass
class _State:
    inner: Any
    held: deque[Signals] = field(default_factory=deque)
    held_samples: int = 0
    until_s: float = 0.0


@dataclass(frozen=True)
class Trailing(Detector):
    """Gives `inner` short chunks 0.2 s late. Its beats stay the same.

    The fetal and the maternal detector each do most of their work in one frame of four. Left alone, that is
    the same frame for both, and for all streams that began together.
    """

    inner: Detector

    def start(self, empty: Signals) -> _State:
        return _State(self.inner.start(empty))

    def process(self, state: _State, chunk: Signals, final: bool = False) -> Beats:
        if len(chunk) or final:
            state.held.append(chunk)
            state.held_samples += len(chunk)
        kept = 0 if final or len(chunk) > _TRAIL_SAMPLES else _TRAIL_SAMPLES
        ready = []
        while state.held and state.held_samples - len(state.held[0]) >= kept:
            ready.append(state.held.popleft())
            state.held_samples -= len(ready[-1])
        if not ready:
            return Beats(state.until_s)
        beats = self.inner.process(state.inner, ready[0] if len(ready) == 1 else Signals.join(ready), final)
        state.until_s = beats.until_s
        return beats
