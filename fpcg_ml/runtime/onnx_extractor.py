"""A user's own torch canceller, exported to ONNX, as a stage."""

from dataclasses import dataclass, field

import numpy as np

from fpcg_ml.errors import DivergenceError, FpcgError
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.stages import MAX_LOOKAHEAD_S, RATE_HZ, Extractor, Signals
from fpcg_ml.windowed import Window, WindowBuffer

_ModelState = list[np.ndarray] | None


@dataclass
class _State:
    blocks: WindowBuffer
    models: list[_ModelState]
    held: Signals
    """The last `delay` samples, whose own output has yet to come."""


@dataclass(frozen=True, kw_only=True)
class OnnxExtractor(Extractor):
    """Runs each abdominal channel through ONNX graphs in fixed blocks, so chunking cannot change a bit.

    `first_graph` maps `primary` (1, block) and `reference` (1, channels, block) to the error and the state.
    `next_graph` also takes that state, as `state_0`, `state_1` and so on. The error is `delay`
    samples late.
    """

    first_graph: bytes = field(repr=False)
    next_graph: bytes = field(repr=False)
    reference_channels: int
    dtype: str = "float32"
    name: str = "model"
    block_samples: int = 50
    delay: int = 0

    def __post_init__(self) -> None:
        if self.dtype not in ("float32", "float64"):
            raise FpcgError(f"{self.name} must compute in float32 or float64, not {self.dtype}.")
        if self.delay < 0 or self.block_samples < 1 or self.lookahead_s > MAX_LOOKAHEAD_S:
            raise FpcgError(f"The delay and block of {self.name} must add up to 0 to {MAX_LOOKAHEAD_S:g} s.")

    @property
    def lookahead_s(self) -> float:
        return (self.block_samples + self.delay) / RATE_HZ

    def start(self, empty: Signals) -> _State:
        if len(empty.thoracic) != self.reference_channels:
            raise FpcgError(
                f"{self.name} was trained with {self.reference_channels} thoracic channels; this input has "
                f"{len(empty.thoracic)}. Choose the channels with --thoracic."
            )
        for graph in filter(None, (self.first_graph, self.next_graph)):
            session_for(graph)
        return _State(WindowBuffer(empty, self.block_samples / RATE_HZ), [None] * len(empty.abdominal), empty)

    def process(self, state: _State, chunk: Signals, final: bool = False) -> Signals:
        if final:
            parts = (chunk.abdominal, chunk.thoracic, chunk.breathing)
            abdominal, thoracic, breathing = (np.zeros((len(part), self.delay)) for part in parts)
            chunk = Signals.join([chunk, Signals(abdominal, thoracic, breathing, np.ones(self.delay, bool))])
        blocks = [self._cancelled(state.models, window) for window in state.blocks.push(chunk, final)]
        late = Signals.join([state.held, *blocks])
        ready = max(0, len(late) - self.delay)
        state.held = late[ready:]
        return late[:ready].with_abdominal(late.abdominal[:, self.delay :])

    def _cancelled(self, memory: list[_ModelState], window: Window) -> Signals:
        block = window.signals
        # A model with a delay must run on through a gap, or its last answers would come after it.
        if not (block.valid.any() or self.delay):
            return block
        # Filler becomes silence, which teaches a canceller nothing; the last block is padded with it too.
        rows = np.zeros((len(block.abdominal) + len(block.thoracic), self.block_samples), self.dtype)
        rows[:, : len(block)] = np.vstack([block.abdominal, block.thoracic]) * block.valid
        reference = rows[None, len(block.abdominal) :]
        errors = np.empty(block.abdominal.shape)
        for channel, state in enumerate(memory):
            error, *memory[channel] = self._step(rows[None, channel], reference, state)
            errors[channel] = error[0, : len(block)]
        if not np.isfinite(errors).all():
            raise DivergenceError(
                f"{self.name} gave values that are not finite at {window.start / RATE_HZ:.1f} s. "
                "Guard its divisions against silence, or lower its step size."
            )
        return block.with_abdominal(errors)

    def _step(self, primary: np.ndarray, reference: np.ndarray, state: _ModelState) -> list[np.ndarray]:
        session = session_for(self.first_graph if state is None else self.next_graph)
        offered = {"primary": primary, "reference": reference}
        offered |= {f"state_{index}": value for index, value in enumerate(state or ())}
        # The exporter may drop inputs that the graph does not use.
        used = {port.name for port in session.get_inputs()}
        outputs = session.run(None, {name: value for name, value in offered.items() if name in used})
        if np.shape(outputs[0]) != primary.shape:
            raise FpcgError(f"The first output of {self.name} is not shaped like its input. Export it again.")
        return outputs
