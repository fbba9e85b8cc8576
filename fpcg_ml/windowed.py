"""Window methods as streaming stages. The windows lie on a fixed grid, so chunking cannot change them."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import RATE_HZ, Extractor, Signals


@dataclass(frozen=True)
class Window:
    """One hop with its context.

    Args:
        signals: the hop and the samples around it.
        keep: where in `signals` the hop lies.
        start: the number of the first sample of `signals` in the stream.
    """

    signals: Signals
    keep: slice
    start: int


class WindowBuffer:
    """Cuts a stream into hops with context. At the ends of the stream the context, or the hop, is shorter."""

    def __init__(self, empty: Signals, hop_s: float, past_s: float = 0.0, future_s: float = 0.0) -> None:
        self._hop, self._past, self._future = (round(x * RATE_HZ) for x in (hop_s, past_s, future_s))
        if self._hop < 1 or self._past < 0 or self._future < 0:
            raise FpcgError("A window's hop must be at least 1 ms, and its context cannot be negative.")
        self._held = [empty]
        self._first_held = 0
        self.sent = 0
        self.received = 0

    def push(self, chunk: Signals, final: bool = False) -> Iterator[Window]:
        """The windows that `chunk` completes. Use the iterator up before the next push."""
        if len(chunk):
            self._held.append(chunk)
            self.received += len(chunk)
        last_start = self.received - (1 if final else self._hop + self._future)
        if self.sent > last_start:
            return
        held, offset = Signals.join(self._held), self._first_held
        while self.sent <= last_start:
            start = max(0, self.sent - self._past)
            stop = min(self.sent + self._hop, self.received)
            window = held[start - offset : stop + self._future - offset]
            yield Window(window, slice(self.sent - start, stop - start), start)
            self.sent = stop
        self._first_held = max(0, self.sent - self._past)
        self._held = [held[self._first_held - offset :]]


@dataclass
class WindowedState:
    buffer: WindowBuffer
    empty_output: Signals
    memory: Any


@dataclass(frozen=True)
class WindowedExtractor(Extractor):
    """An extractor that works hop by hop. A subclass gives `transform`.

    Args:
        hop_s: how much it answers at a time.
        past_s: how much it sees before each hop.
        future_s: how much it sees after it. The look-ahead is this plus `hop_s`.
    """

    hop_s: float = 0.5
    past_s: float = 0.25
    future_s: float = 0.25

    @property
    def lookahead_s(self) -> float:
        return self.hop_s + self.future_s

    def prepare(self, empty: Signals) -> tuple[Signals, Any]:
        """An empty chunk with the output's channels, and whatever `transform` carries between windows."""
        return empty, None

    @abstractmethod
    def transform(self, memory: Any, window: Window) -> Signals:
        """The output for `window.signals[window.keep]`."""

    def start(self, empty: Signals) -> WindowedState:
        return WindowedState(
            WindowBuffer(empty, self.hop_s, self.past_s, self.future_s), *self.prepare(empty)
        )

    def process(self, state: WindowedState, chunk: Signals, final: bool = False) -> Signals:
        hops = [self.transform(state.memory, window) for window in state.buffer.push(chunk, final)]
        return Signals.join(hops) if hops else state.empty_output
