"""A network that gives the rate of fixed windows, as a streaming rate estimator."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fpcg_ml.runtime.network_stages import Network
from fpcg_ml.stages import RATE_HZ, TRACE_HZ, Beats, RateEstimator, Rates, Signals
from fpcg_ml.windowed import WindowBuffer

_RATE_RANGE_BPM = (30.0, 300.0)
_LONGEST_INTERVAL_S = 60 / _RATE_RANGE_BPM[0]
_AGREEING_SHARE = 0.15


@dataclass
class _RateState:
    buffer: WindowBuffer | None = None
    bpm: list[float] = field(default_factory=list)
    """Of each hop from `first_hop` on."""
    first_hop: int = 0
    beats_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    quality: np.ndarray = field(default_factory=lambda: np.empty(0))
    next_point: int = 0


@dataclass(frozen=True)
class NetworkRate(RateEstimator):
    """The network's rate for the window around each point, if it is 30-300 bpm.

    A regression answers whatever it hears. So a rate shows only between two beats of the detector, at most
    2 s apart, and only within 15 % of the rate of their interval or of the one before. It takes its quality
    from them.
    """

    network: Network

    @property
    def lookahead_s(self) -> float:
        return max(self.network.lookahead_s, _LONGEST_INTERVAL_S)

    def offline(self) -> Self:
        return replace(self, network=self.network.offline())

    def start(self) -> _RateState:
        return _RateState()

    def listen(self, state: _RateState, chunk: Signals, final: bool = False) -> None:
        state.buffer = state.buffer or self.network.buffer(chunk[:0])
        answers = map(self.network.answer, state.buffer.push(chunk, final))
        state.bpm += [answer[0][0] if answer else np.nan for answer in answers]

    def process(self, state: _RateState, beats: Beats, final: bool = False) -> Rates:
        beats_s = np.concatenate([state.beats_s, beats.time_s])
        quality = np.concatenate([state.quality, beats.quality])
        hop = self.network.hop_samples
        heard_s = (state.first_hop + len(state.bpm)) * hop / RATE_HZ
        until_s = min(heard_s, beats.until_s - (0 if final else _LONGEST_INTERVAL_S))
        points = np.arange(state.next_point, math.ceil(until_s * TRACE_HZ - 1e-9))
        bpm = np.array(state.bpm)[points * (RATE_HZ // TRACE_HZ) // hop - state.first_hop]
        after = beats_s.searchsorted(points / TRACE_HZ, "right")
        intervals_s = np.diff(beats_s, prepend=-np.inf, append=np.inf)[[after, np.maximum(after - 1, 0)], ...]
        is_interval = intervals_s < _LONGEST_INTERVAL_S
        agrees = np.abs(bpm * np.where(is_interval, intervals_s, 0) / 60 - 1) <= _AGREEING_SHARE
        shown = is_interval[0] & agrees.any(axis=0)
        shown &= (bpm >= _RATE_RANGE_BPM[0]) & (bpm <= _RATE_RANGE_BPM[1])
        padded = np.pad(quality, 1)
        trust = np.minimum(padded[after], padded[after + 1]) * shown

        state.next_point += len(points)
        spent = state.next_point * (RATE_HZ // TRACE_HZ) // hop - state.first_hop
        state.bpm, state.first_hop = state.bpm[spent:], state.first_hop + min(spent, len(state.bpm))
        kept = beats_s >= state.next_point / TRACE_HZ - 2 * _LONGEST_INTERVAL_S
        state.beats_s, state.quality = beats_s[kept], quality[kept]
        return Rates(points / TRACE_HZ, np.where(shown, bpm, np.nan), trust)
