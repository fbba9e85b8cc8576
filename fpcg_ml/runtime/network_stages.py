"""A network that takes fixed windows, slid along a stream; and such a network as an extractor.

The window slides on a fixed grid, so chunking cannot change a bit. Of each answer one hop is kept, which
has `future_samples` after it and the rest of the window before it.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fpcg_ml.errors import DivergenceError, FpcgError
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.stages import RATE_HZ, Extractor, Signals, Stage
from fpcg_ml.windowed import Window, WindowBuffer

_LONGEST_HOP_S = 1.0


def unit_rms(signals: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`signals` (channels, time) with unit RMS over the valid samples, and its former RMS (channels, 1)."""
    signals = signals * valid
    rms = np.sqrt(np.square(signals).sum(axis=1, keepdims=True) / max(1, np.count_nonzero(valid)))
    return signals / np.where(rms > 0, rms, 1.0), rms


@dataclass(frozen=True, kw_only=True)
class Network(Stage):
    """An ONNX `graph` from `x` (1, channels, window) to one output, and how its window slides.

    An output frame spans `frame_samples`; the hop and the future are whole frames.
    """

    graph: bytes = field(repr=False)
    name: str
    abdominal: int
    thoracic: int
    window_samples: int
    frame_samples: int = 1
    hop_samples: int = 1
    future_samples: int = 0

    def __post_init__(self) -> None:
        spans = (self.window_samples, self.hop_samples, self.future_samples)
        if not 1 <= self.frame_samples <= self.hop_samples or min(*spans, self.past_samples) < 0:
            raise FpcgError(f"The hop and the future of {self.name} must fit in its window.")

    @property
    def past_samples(self) -> int:
        return self.window_samples - self.hop_samples - self.future_samples

    @property
    def lookahead_s(self) -> float:
        return (self.hop_samples + self.future_samples) / RATE_HZ

    def within(self, budget_s: float) -> Self:
        """With the hop as near the window's centre as this look-ahead allows."""
        frame = self.frame_samples
        budget = int(min(budget_s * RATE_HZ + 1e-6, self.window_samples))
        hop = (
            max(1, int(min(_LONGEST_HOP_S * RATE_HZ, self.window_samples / 4, 0.4 * budget)) // frame) * frame
        )
        future = max(0, min(budget - hop, (self.window_samples - hop) // 2)) // frame * frame
        return replace(self, hop_samples=hop, future_samples=future)

    def offline(self) -> Self:
        return self.within(math.inf)

    def buffer(self, empty: Signals) -> WindowBuffer:
        """Raises FpcgError unless the channels suit. A network for one channel takes the first of any."""
        has = len(empty.abdominal), len(empty.thoracic)
        if self.abdominal not in (1, has[0]) or self.thoracic not in (0, has[1]):
            raise FpcgError(
                f"{self.name} was trained with {self.abdominal} abdominal and {self.thoracic} thoracic "
                f"channels; this input has {has[0]} and {has[1]}. See --abdominal and --thoracic."
            )
        spans = (self.hop_samples, self.past_samples, self.future_samples)
        return WindowBuffer(empty, *(samples / RATE_HZ for samples in spans))

    def answer(self, window: Window) -> tuple[np.ndarray, float] | None:
        """The flat output and the first channel's RMS, or None if the abdominal channels are silent."""
        signals, first = window.signals, self.past_samples - window.keep.start
        rows = np.vstack([signals.abdominal[: self.abdominal], signals.thoracic[: self.thoracic]])
        x = np.zeros((1, len(rows), self.window_samples), np.float32)
        x[0, :, first : first + len(signals)], rms = unit_rms(rows, signals.valid)
        if not rms[: self.abdominal].any():
            return None
        output = self.compute(x).ravel().astype(np.float64)
        if not np.isfinite(output).all():
            raise DivergenceError(
                f"{self.name} gave values that are not finite at {window.start / RATE_HZ:.1f} s. "
                "Guard its divisions and logarithms against silence."
            )
        return output, float(rms[0, 0])

    def compute(self, x: np.ndarray) -> np.ndarray:
        return session_for(self.graph).run(None, {"x": x})[0]


@dataclass(frozen=True)
class NetworkExtractor(Extractor):
    """The network's waveform, at the first channel's scale, as the only abdominal channel."""

    network: Network

    @property
    def lookahead_s(self) -> float:
        return self.network.lookahead_s

    def offline(self) -> Self:
        return replace(self, network=self.network.offline())

    def start(self, empty: Signals) -> WindowBuffer:
        return self.network.buffer(empty)

    def process(self, state: WindowBuffer, chunk: Signals, final: bool = False) -> Signals:
        hops = [chunk[:0].with_abdominal(np.empty((1, 0)))]
        for window in state.push(chunk, final):
            hop, fetal = window.signals[window.keep], np.zeros(1)
            if answer := self.network.answer(window):
                fetal = answer[1] * answer[0][self.network.past_samples :][: len(hop)]
            hops.append(hop.with_abdominal((fetal * hop.valid)[None]))
        return Signals.join(hops)
