"""A user's own torch canceller, exported to ONNX, as a stage."""

from dataclasses import dataclass, field

import numpy as np

from fpcg_ml.errors import DivergenceError, FpcgError
from fpcg_ml.runtime.onnx_session import session_for
from fpcg_ml.stages import RATE_HZ, Signals
from fpcg_ml.windowed import Window, WindowedExtractor

_ModelState = list[np.ndarray] | None


@dataclass(frozen=True, kw_only=True)
class OnnxExtractor(WindowedExtractor):
    """Runs each abdominal channel through ONNX graphs in blocks of `hop_s`, so chunking cannot change a bit.

    `first_graph` maps `primary` (1, block) and `reference` (1, channels, block) to the error and the state.
    `next_graph` also takes that state, as `state_0`, `state_1` and so on.
    """

    first_graph: bytes = field(repr=False)
    next_graph: bytes = field(repr=False)
    reference_channels: int
    dtype: str = "float32"
    name: str = "model"
    past_s: float = 0.0
    future_s: float = 0.0

    def __post_init__(self) -> None:
        if self.past_s or self.future_s or self.dtype not in ("float32", "float64"):
            raise FpcgError("An ONNX extractor works in float32 or float64, with no context but its state.")

    def prepare(self, empty: Signals) -> tuple[Signals, list[_ModelState]]:
        if len(empty.thoracic) != self.reference_channels:
            raise FpcgError(
                f"{self.name} was trained with {self.reference_channels} thoracic channels; this input has "
                f"{len(empty.thoracic)}. Choose the channels with --thoracic."
            )
        session_for(self.first_graph)
        session_for(self.next_graph)
        return empty, [None] * len(empty.abdominal)

    def transform(self, memory: list[_ModelState], window: Window) -> Signals:
        block = window.signals
        if not block.valid.any():
            return block
        # Filler becomes silence, which teaches a canceller nothing; the last block is padded with it too.
        rows = np.zeros((len(block.abdominal) + len(block.thoracic), round(self.hop_s * RATE_HZ)), self.dtype)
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
        try:
            # The exporter may drop inputs that the graph does not use.
            return session.run(None, {each.name: offered[each.name] for each in session.get_inputs()})
        except Exception as error:  # ONNX Runtime's errors share no base class.
            raise FpcgError(f"ONNX Runtime cannot run {self.name} ({error}). Export it again.") from error
