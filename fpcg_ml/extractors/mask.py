"""A learned mask behind a canceller, for what no linear filter removes.

Through a real body, the chest tells when and in which bands the mother sounds far better than it tells her
waveform. docs/models/learned_mask.md is the model's card.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fpcg_ml.catalog import build_extractors
from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.canceller import require_reference
from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.envelopes import BAND_CENTRES_HZ, BANDS, FRAME, REACH, SubbandStream
from fpcg_ml.rhythm.features import MASK_FEATURES, MaskFeatures
from fpcg_ml.rhythm.network_stream import NetworkStream
from fpcg_ml.stages import RATE_HZ, Extractor, Signals

LEAST_GAIN = 0.05
_HOP_FRAMES = 4


def _crossovers() -> np.ndarray:
    """(bands, taps): zero-phase filters, triangular between the bands' centres, whose sum changes nothing."""
    hz = np.fft.rfftfreq(RATE_HZ, 1 / RATE_HZ)
    responses = np.fft.irfft([np.interp(hz, BAND_CENTRES_HZ, peak) for peak in np.eye(BANDS)])
    lag = np.arange(-REACH, REACH + 1)
    return responses[:, lag] * np.cos(0.5 * np.pi * lag / (REACH + 1))


_CROSSOVERS = np.ascontiguousarray(_crossovers())


@dataclass
class _State:
    cancellers: list[Any]
    subbands: SubbandStream
    features: list[MaskFeatures]
    network: NetworkStream
    abdomen: np.ndarray
    """(rows, time): input that the canceller has not answered yet."""
    held: Signals
    """The canceller's output from the next sample to go out on."""
    before: np.ndarray
    """(rows, REACH): its samples before those."""
    gains: np.ndarray
    """(rows, frames, bands): from the frame of the next sample on."""
    late_frames: int
    """How many of the network's first outputs still belong to the time before the stream."""


@dataclass(frozen=True)
class LearnedMask(Extractor):
    """Runs a canceller, and turns down the times and bands of its output where the mother is left:

        y(t) = sum over bands b of g_b(t) (h_b * e)(t)

    e is the canceller's output, and the filters h_b sum to no filter at all. A network sets the gains g every
    10 ms from the abdomen, from e and from the first chest channel. Each abdominal channel is masked alone.

    Args:
        network: A `MaskNetwork` in ONNX.
        canceller: The name of a model that needs a chest channel, or its stages.
        network_delay_frames: How late the network's logits come, in frames of 10 ms.

    Example:
        >>> build_pipeline(recording.layout, {"use": "learned_mask", "canceller": "rls"})
    """

    network: bytes = field(default=b"", repr=False)
    canceller: Any = "learned_canceller"
    network_delay_frames: int = 14

    def __post_init__(self) -> None:
        if not (isinstance(self.network, bytes) and self.network):
            raise FpcgError("The learned mask needs an ONNX file: give network as {_file_: PATH}.")
        parts = self.canceller if isinstance(self.canceller, tuple | list) else (self.canceller,)
        object.__setattr__(
            self, "canceller", tuple(each for part in parts for each in build_extractors(part))
        )

    @property
    def lookahead_s(self) -> float:
        own = REACH + FRAME * (_HOP_FRAMES + self.network_delay_frames + 1)
        return own / RATE_HZ + sum(stage.lookahead_s for stage in self.canceller)

    def offline(self) -> Self:
        return replace(self, canceller=tuple(stage.offline() for stage in self.canceller))

    def start(self, empty: Signals) -> _State:
        require_reference("The learned mask", empty)
        rows, cancellers, cancelled = len(empty.abdominal), [], empty
        for stage in self.canceller:
            cancellers.append(stage.start(cancelled))
            cancelled = stage.process(cancellers[-1], cancelled)
        if len(cancelled.abdominal) != rows or not len(cancelled.thoracic):
            raise FpcgError("The learned mask needs a canceller that keeps every channel, such as kalman.")
        return _State(
            cancellers,
            SubbandStream(2 * rows + 1, _HOP_FRAMES),
            [MaskFeatures() for _ in range(rows)],
            NetworkStream(self.network, "mask", (MASK_FEATURES,), rows),
            empty.abdominal,
            cancelled[:0],
            np.zeros((rows, REACH)),
            np.empty((rows, 0, BANDS)),
            self.network_delay_frames,
        )

    def process(self, state: _State, chunk: Signals, final: bool = False) -> Signals:
        state.abdomen = np.concatenate([state.abdomen, chunk.abdominal], axis=1)
        notices = chunk.notices
        for stage, memory in zip(self.canceller, state.cancellers, strict=True):
            chunk = stage.process(memory, replace(chunk, notices=()) if chunk.notices else chunk, final)
            notices += chunk.notices
        if len(chunk) or final:
            state.held = Signals.join([state.held, chunk])
            self._listen(state, chunk, final)
            chunk = self._release(state, final)
        return replace(chunk, notices=notices) if notices else chunk

    def _listen(self, state: _State, cancelled: Signals, final: bool) -> None:
        """Add the gains that `cancelled` lets the network give."""
        abdomen, state.abdomen = state.abdomen[:, : len(cancelled)], state.abdomen[:, len(cancelled) :]
        samples = np.concatenate([abdomen, cancelled.abdominal, cancelled.thoracic[:1]])
        bands, valid = state.subbands.push(samples, cancelled.valid, final)
        if final:
            silence = self.network_delay_frames + _HOP_FRAMES + len(valid) % 2
            bands, valid = np.pad(bands, ((0, 0), (0, silence), (0, 0))), np.pad(valid, (0, silence))
        if len(valid):
            gains = mask_gains(state.network, state.features, bands, valid)
            state.gains = np.concatenate([state.gains, gains[:, state.late_frames :]], axis=1)
            state.late_frames = max(0, state.late_frames - len(valid))

    @staticmethod
    def _release(state: _State, final: bool) -> Signals:
        """Mask the held samples that lie between two frames with gains."""
        count = min(len(state.held), max(0, state.gains.shape[1] - 1) * FRAME)
        after = np.zeros((len(state.before), REACH + FRAME if final else 0))
        line = np.concatenate([state.before, state.held.abdominal, after], axis=1)
        frames = -(-count // FRAME)
        masked = _apply(line, np.ascontiguousarray(state.gains), frames, _CROSSOVERS)[:, :count]
        ready, state.held = state.held[:count], state.held[count:]
        state.before, state.gains = line[:, count : count + REACH].copy(), state.gains[:, frames:]
        return ready.with_abdominal(masked)


def mask_gains(
    network: NetworkStream, features: list[MaskFeatures], bands: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """Gains (rows, frames, bands), late. `bands` holds the abdomen's rows, the canceller's, and the chest."""
    rows = len(features)
    heard = [each.push(bands[row], bands[rows + row], bands[-1], valid) for row, each in enumerate(features)]
    return _as_gains(network.push(np.array(heard)))


@jit
def _as_gains(logits: np.ndarray) -> np.ndarray:
    return LEAST_GAIN + (1 - LEAST_GAIN) / (1 + np.exp(-logits))


@jit(fastmath={"reassoc", "contract"})
def _apply(line: np.ndarray, gains: np.ndarray, frames: int, crossovers: np.ndarray) -> np.ndarray:
    """(rows, frames * FRAME): `line`, which starts `REACH` early, through a gliding filter."""
    taps = crossovers.shape[1]
    result = np.empty((len(line), frames * FRAME))
    current, following = np.empty(taps), np.empty(taps)
    for row in range(len(line)):
        for frame in range(frames + 1 if frames else 0):
            current, following = following, current
            following[:] = 0.0
            for band in range(BANDS):
                for tap in range(taps):
                    following[tap] += gains[row, frame, band] * crossovers[band, tap]
            for step in range(FRAME if frame else 0):
                n = (frame - 1) * FRAME + step
                window, early, late = line[row, n:], 0.0, 0.0
                for tap in range(taps):
                    early += current[tap] * window[tap]
                    late += following[tap] * window[tap]
                result[row, n] = early + (late - early) * step / FRAME
    return result
