"""A learned mask behind a canceller, for what no linear filter removes.

Through a real body, the chest tells when and in which bands the mother sounds far better than it tells her
waveform. docs/models/learned_mask.md is the model's card.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fpcg_ml.catalog import build_extractors
from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.bypass import Bypass
from fpcg_ml.extractors.canceller import require_reference
from fpcg_ml.kernels.backlog import Backlog
from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, aligned, fma, load, splat, store, total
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


_CROSSOVERS = np.ascontiguousarray(np.pad(_crossovers(), ((0, 0), (0, -(2 * REACH + 1) % LANES))))


class MaskStream:
    """The mask in subbands, for `rows` abdominal channels."""

    def __init__(self, network: bytes, rows: int) -> None:
        self._network = NetworkStream(network, "mask", (MASK_FEATURES,), rows)
        self._rows = [(Bypass(), MaskFeatures()) for _ in range(rows)]

    def push(
        self, abdomen: np.ndarray, cancelled: np.ndarray, chest: np.ndarray, valid: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The share that bypasses the canceller, and the gains, which come late.

        Both are (rows, frames, bands), as are `abdomen` and `cancelled`. `chest` is (frames, bands).
        """
        shares = np.empty(abdomen.shape)
        heard = np.empty((len(abdomen), len(valid), MASK_FEATURES), dtype=np.float32)
        for row, (bypass, features) in enumerate(self._rows):
            blended, shares[row] = bypass.push(abdomen[row], cancelled[row], chest, valid)
            heard[row] = features.push(abdomen[row], blended, chest, valid)
        return shares, _as_gains(self._network.push(heard))


@dataclass
class _State:
    cancellers: list[Any]
    subbands: SubbandStream
    mask: MaskStream
    abdomen: Backlog
    """Input that the canceller has not answered yet."""
    held: Backlog
    """The abdomen, and the canceller's rows and `valid`, from `REACH` before the next sample to go out."""
    shares: np.ndarray
    gains: np.ndarray
    """Both (rows, frames, bands), from the frame of the next sample on."""
    late_frames: int
    """How many of the network's first outputs still belong to the time before the stream."""


@dataclass(frozen=True)
class LearnedMask(Extractor):
    """Runs a canceller, and turns down the times and bands of its output where the mother is left:

        y(t) = sum over bands b of g_b(t) (h_b * e)(t)

    e is the canceller's output, or the abdomen itself where a `Bypass` finds that better. The filters h_b sum
    to no filter at all. A network sets the gains g every 10 ms from the abdomen, from e and from the first
    chest channel. Each abdominal channel is masked alone.

    Args:
        network: A `MaskNetwork` in ONNX.
        canceller: The name of a model that needs a chest channel, or its stages.
        network_delay_frames: How late the network's logits come, in frames of 10 ms.
        lends_input: Where the output's beats are unclear, the learned detector also hears the input.

    Example:
        >>> build_pipeline(recording.layout, {"use": "learned_mask", "canceller": "rls"})
    """

    network: bytes = field(default=b"", repr=False)
    canceller: Any = "learned_canceller"
    network_delay_frames: int = 14
    lends_input: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.network, bytes) and self.network):
            raise FpcgError("The learned mask needs an ONNX file: give network as {_file_: PATH}.")
        parts = self.canceller if isinstance(self.canceller, tuple | list) else (self.canceller,)
        object.__setattr__(
            self, "canceller", tuple(each for part in parts for each in build_extractors(part))
        )

    @property
    def _own_delay(self) -> int:
        """In samples, without the canceller's and the wait for a whole hop."""
        return REACH + FRAME * (self.network_delay_frames + 1)

    @property
    def lookahead_s(self) -> float:
        own = self._own_delay + FRAME * _HOP_FRAMES
        return own / RATE_HZ + sum(stage.lookahead_s for stage in self.canceller)

    @property
    def _least_delay_s(self) -> float:
        return float(self._own_delay / RATE_HZ + sum(stage._least_delay_s for stage in self.canceller))

    @property
    def _lends_input(self) -> bool:
        return self.lends_input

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
            MaskStream(self.network, rows),
            Backlog(rows),
            Backlog(2 * rows + len(cancelled.thoracic) + len(cancelled.breathing) + 1, REACH),
            np.empty((rows, 0, BANDS)),
            np.empty((rows, 0, BANDS)),
            self.network_delay_frames,
        )

    def process(self, state: _State, chunk: Signals, final: bool = False) -> Signals:
        abdomen, notices = state.abdomen.push(chunk.abdominal), chunk.notices
        for stage, memory in zip(self.canceller, state.cancellers, strict=True):
            chunk = stage.process(memory, replace(chunk, notices=()) if chunk.notices else chunk, final)
            notices += chunk.notices
        if (count := len(chunk)) or final:
            held = state.held.push(
                abdomen[:, :count], chunk.abdominal, chunk.thoracic, chunk.breathing, chunk.valid[None]
            )
            state.abdomen.drop(count)
            self._listen(state, held[: 2 * len(abdomen) + 1, held.shape[1] - count :], chunk.valid, final)
            chunk = self._release(state, held, len(chunk.thoracic), final)
        return replace(chunk, notices=notices) if notices else chunk

    def _listen(self, state: _State, samples: np.ndarray, valid: np.ndarray, final: bool) -> None:
        """Add the gains that new `samples` of the abdomen, the canceller and a chest let the network give."""
        bands, valid = state.subbands.push(samples, valid, final)
        rows = len(state.gains)
        if final:
            silence = self.network_delay_frames + _HOP_FRAMES + len(valid) % 2
            bands, valid = np.pad(bands, ((0, 0), (0, silence), (0, 0))), np.pad(valid, (0, silence))
        if len(valid):
            shares, gains = state.mask.push(bands[:rows], bands[rows:-1], bands[-1], valid)
            state.shares = np.concatenate([state.shares, shares], axis=1)
            state.gains = np.concatenate([state.gains, gains[:, state.late_frames :]], axis=1)
            state.late_frames = max(0, state.late_frames - len(valid))

    @staticmethod
    def _release(state: _State, held: np.ndarray, chests: int, final: bool) -> Signals:
        """Mask the `held` samples that lie between two frames with gains."""
        count, rows = min(held.shape[1] - REACH, max(0, state.gains.shape[1] - 1) * FRAME), len(state.gains)
        line = np.pad(held[: 2 * rows], ((0, 0), (0, REACH + FRAME))) if final else held[: 2 * rows].copy()
        frames = -(-count // FRAME)
        shares, gains = map(np.ascontiguousarray, (state.shares, state.gains))
        masked, rest = _apply(line, shares, gains, frames), held[2 * rows :, REACH : REACH + count].copy()
        state.held.drop(count)
        state.shares, state.gains = shares[:, frames:], gains[:, frames:]
        return Signals(masked[:, :count], rest[:chests], rest[chests:-1], rest[-1] != 0)


@jit
def _as_gains(logits: np.ndarray) -> np.ndarray:
    return LEAST_GAIN + (1 - LEAST_GAIN) / (1 + np.exp(-logits))


@jit
def _apply(line: np.ndarray, shares: np.ndarray, gains: np.ndarray, frames: int) -> np.ndarray:
    """(rows, frames * FRAME): both halves of `line`, which starts `REACH` early, through gliding filters."""
    taps, result = _CROSSOVERS.shape[1], np.zeros((len(gains), frames * FRAME))
    filters, weights = aligned(np.empty(0), 2 * taps), np.empty(BANDS)
    for source in range(len(line)):
        row, samples = source % len(gains), aligned(line[source], line.shape[1] + LANES)
        for frame in range(frames + 1 if frames else 0):
            following = frame % 2 * taps
            for band in range(BANDS):
                share = shares[row, frame, band] if source == row else 1 - shares[row, frame, band]
                weights[band] = share * gains[row, frame, band]
            for tap in range(0, taps, LANES):
                summed = splat(0.0)
                for band in range(BANDS):
                    summed = fma(splat(weights[band]), load(_CROSSOVERS, band * taps + tap), summed)
                store(filters, following + tap, summed)
            for step in range(FRAME if frame else 0):
                n, early, late = (frame - 1) * FRAME + step, splat(0.0), splat(0.0)
                for tap in range(0, taps, LANES):
                    x = load(samples, n + tap)
                    early = fma(x, load(filters, taps - following + tap), early)
                    late = fma(x, load(filters, following + tap), late)
                result[row, np.uint64(n)] += total(fma(late - early, splat(step / FRAME), early))
    return result
