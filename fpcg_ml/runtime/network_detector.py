"""A network that gives beat logits for fixed windows, as a streaming detector."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import expit

from fpcg_ml.rhythm.decoder import RhythmDecoder
from fpcg_ml.runtime.network_stages import Network
from fpcg_ml.stages import RATE_HZ, Beats, Detector, Signals
from fpcg_ml.windowed import Window, WindowBuffer

_STEP_SAMPLES = 10
_INTERVAL_STEPS = (25, 150)
"""240 down to 40 bpm."""
_SHORTEST_INTERVAL_S = 0.2
_SHORTEST_LAG_S = 0.25
_REFINING_STEPS = 4
_PRIOR_LOGIT = -1.5
_LOGIT_RANGE = (-8.0, 8.0)


@dataclass
class _DetectorState:
    buffer: WindowBuffer
    decoder: RhythmDecoder
    logits: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The network's latest frames, from frame `first` on; -inf in gaps."""
    first: int = 0
    decided: int = 0
    """In the decoder's steps."""
    last_beat_s: float = -math.inf

    @property
    def until_s(self) -> float:
        return self.decided * _STEP_SAMPLES / RATE_HZ


@dataclass(frozen=True)
class NetworkDetector(Detector):
    """The rhythm decoder proposes beats from the logits, and those that are probable enough count.

    So the rhythm settles which of two sounds is the beat, but never adds one that the network did not hear.
    `stiffness` is what a change of rate costs; 0 assumes no rhythm. A beat is decided `lag_s` late.
    """

    network: Network
    threshold: float = 0.5
    stiffness: float = 20.0
    lag_s: float = 1.0

    @property
    def _margin(self) -> int:
        """The steps by which refining may move a beat."""
        return _REFINING_STEPS + 2 + 2 * self.network.frame_samples // _STEP_SAMPLES

    @property
    def lookahead_s(self) -> float:
        return self.network.lookahead_s + self.lag_s + (self._margin + 1) * _STEP_SAMPLES / RATE_HZ

    def within(self, budget_s: float) -> Self:
        spare_s = budget_s - (self.lookahead_s - self.network.lookahead_s - self.lag_s)
        network = self.network.within(min(spare_s - _SHORTEST_LAG_S, self.network.lookahead_s))
        lag_s = math.floor(100 * (spare_s - network.lookahead_s)) / 100
        return replace(self, network=network, lag_s=max(0.0, min(self.lag_s, lag_s)))

    def offline(self) -> Self:
        return replace(self, network=self.network.offline(), lag_s=4.0)

    def start(self, empty: Signals) -> _DetectorState:
        costs = (self.stiffness, self.stiffness / 2, max(1e-3, self.stiffness / 4))
        return _DetectorState(self.network.buffer(empty), RhythmDecoder(*_INTERVAL_STEPS, *costs))

    def process(self, state: _DetectorState, chunk: Signals, final: bool = False) -> Beats:
        beats, frame = [], self.network.frame_samples
        for window in state.buffer.push(chunk, final):
            state.logits = np.concatenate([state.logits, self._hop_logits(window)])
            steps = (state.first + len(state.logits)) * frame // _STEP_SAMPLES
            beats += self._decide(state, steps, steps - round(self.lag_s * RATE_HZ / _STEP_SAMPLES))
        until_s = max(0.0, state.until_s - self._margin * _STEP_SAMPLES / RATE_HZ)
        if final:
            beats += self._decide(state, state.decoder.frames, state.decoder.frames)
            until_s = state.buffer.received / RATE_HZ
        time_s, quality = np.reshape([beat for beat in beats if beat[0] < until_s or not final], (-1, 2)).T
        return Beats(until_s, time_s, quality)

    def _hop_logits(self, window: Window) -> np.ndarray:
        frame = self.network.frame_samples
        valid = window.signals.valid[window.keep][::frame]
        if not (answer := self.network.answer(window)):
            return np.full(len(valid), -np.inf)
        return np.where(valid, answer[0][self.network.past_samples // frame :][: len(valid)], -np.inf)

    def _decide(self, state: _DetectorState, steps: int, final_step: int) -> list[tuple[float, float]]:
        """Take the decoder up to `steps`, and give each beat's time and probability before `final_step`."""
        frame, decoder = self.network.frame_samples, state.decoder
        frames = np.arange(decoder.frames * _STEP_SAMPLES, steps * _STEP_SAMPLES) // frame - state.first
        evidence = state.logits[frames].reshape(-1, _STEP_SAMPLES).max(axis=1).clip(*_LOGIT_RANGE)
        path = decoder.push(evidence[:, None] - _PRIOR_LOGIT)
        earliest_s = max(0.0, state.until_s - self._margin * _STEP_SAMPLES / RATE_HZ)
        beats = []
        # The path may have shifted a little since the last hop, so look back for a beat that slipped through.
        for step in path[(path >= state.decided - 2) & (path < final_step)]:
            time_s, probability = self._peak_near(state, step)
            if probability >= self.threshold and time_s - state.last_beat_s > _SHORTEST_INTERVAL_S:
                state.last_beat_s = max(time_s, earliest_s)
                beats.append((state.last_beat_s, probability))
        state.decided = max(state.decided, final_step)
        spent = max(0, (state.decided * _STEP_SAMPLES - RATE_HZ) // frame - state.first)
        state.logits, state.first = state.logits[spent:], state.first + spent
        return beats

    def _peak_near(self, state: _DetectorState, step: int) -> tuple[float, float]:
        """The highest frame around a step, refined by a parabola. A flat answer has no peak."""
        frame = self.network.frame_samples
        low, high = (
            (step + k) * _STEP_SAMPLES // frame - state.first for k in (-_REFINING_STEPS, _REFINING_STEPS + 1)
        )
        at = max(0, low) + int(state.logits[max(0, low) : high + 1].argmax())
        offset = 0.0
        if len(three := state.logits[max(0, at - 1) : at + 2]) == 3 and np.isfinite(three).all():
            bend = three[0] - 2 * three[1] + three[2]
            offset = np.clip((three[0] - three[2]) / (2 * bend), -0.5, 0.5) if bend < 0 else 0.0
        reach = round(_SHORTEST_INTERVAL_S * RATE_HZ) // frame
        around = state.logits[max(0, at - reach) : at + reach + 1]
        stands_out = state.logits[at] > around[np.isfinite(around)].min(initial=np.inf)
        centre = (state.first + at + offset + 0.5) * frame - 0.5
        return float(centre / RATE_HZ), float(expit(state.logits[at]) * stands_out)
