"""The Kalman canceller as a trainable layer."""

from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from fpcg_ml.extractors.kalman import spectra
from fpcg_ml.extractors.kalman.spectra import BINS, BLOCK, FRAME, FRAMES, HOP, LAG_BLOCKS, SPAN, TAPS
from fpcg_ml.extractors.kalman.stage import RULES, KalmanCanceller, LearnedCanceller
from fpcg_ml.models._adaptive_filter import Bounded, check_signals
from fpcg_ml.models.kalman._blend import blend
from fpcg_ml.models.kalman._filters import Filters, Updater
from fpcg_ml.models.kalman._networks import Mixing, Steering


class _Block(NamedTuple):
    regressors: Tensor
    wanted: Tensor
    precision: Tensor
    noise: Tensor
    weights: Tensor
    """Of both filters, once they have learned from this block."""


class KalmanState(NamedTuple):
    waiting: Tensor
    """(batch, 1 + channels, time): input that later blocks need."""
    filters: Filters
    held: tuple[_Block, ...]
    """The last LAG_BLOCKS + 1 blocks."""
    overlap: Tensor
    """(batch, 1, HOP): the second half of the last frame."""
    ready: Tensor
    """(batch, time): output that is not due yet."""


class KalmanLayer(nn.Module):
    """`error, state = layer(primary, reference, state=None)` at 1 kHz; `error` is `delay` samples late.

    A slow and a fast Kalman filter learn the body path from short-time spectra, and the output blends
    what they leave. `rules` are the settings of `KalmanCanceller`, all trained. With `learned`, two networks
    add their corrections to the rules, as in Meta-AF (Casebeer et al. 2023) and neural Kalman filtering.

    Args:
        learned: Whether it has the two networks. New ones output zeros, and leave the rules alone.
        **rules: Starting values, such as `memory_s`, in place of the stage's defaults.

    Example:
        >>> error, state = KalmanLayer(learned=False)(torch.randn(2, 4000), torch.randn(2, 1, 4000))
        >>> error.shape
        torch.Size([2, 4000])
    """

    delay = spectra.LATENCY
    needs_truth = True
    """Without the clean signal to match, the mask would learn to silence the fetus."""
    learning_rate = 0.005
    """For `fpcg run`, which starts from trained weights."""

    def __init__(self, learned: bool = True, **rules: float) -> None:
        super().__init__()
        stage = KalmanCanceller(**rules)
        self.rules = nn.ModuleDict({name: Bounded(getattr(stage, name)) for name in RULES})
        self.steering = Steering() if learned else None
        self.mixing = Mixing() if learned else None

    @classmethod
    def from_stage(cls, stage: KalmanCanceller) -> Self:
        """The layer that starts from a stage's rules and weights."""
        layer = cls(isinstance(stage, LearnedCanceller), **{name: getattr(stage, name) for name in RULES})
        if isinstance(stage, LearnedCanceller) and layer.steering and layer.mixing:
            layer.steering.load_onnx(stage.steering)
            layer.mixing.load_onnx(stage.mixing)
        return layer

    def to_stage(self) -> KalmanCanceller:
        """The torch-free stage with the present rules and weights."""
        if self.steering is None or self.mixing is None:
            return KalmanCanceller(**self.settings())
        return LearnedCanceller(
            **self.settings(), steering=self.steering.to_onnx(), mixing=self.mixing.to_onnx()
        )

    def settings(self) -> dict[str, float]:
        """The present rules."""
        return {name: float(rule().detach()) for name, rule in self.rules.items()}

    def forward(
        self, primary: Tensor, reference: Tensor, state: KalmanState | None = None
    ) -> tuple[Tensor, KalmanState]:
        check_signals("The Kalman canceller", primary, reference)
        signals = torch.cat([primary[:, None], reference], 1).double()
        state = state or _first_state(signals)
        waiting = torch.cat([state.waiting, signals], 2)
        blocks = (waiting.shape[2] - SPAN + BLOCK) // BLOCK
        if blocks > 0:
            state = self._advance(state, waiting[..., : SPAN + (blocks - 1) * BLOCK])
            waiting = waiting[..., blocks * BLOCK :]
        error, ready = state.ready.tensor_split([primary.shape[1]], dim=1)
        return error.to(primary.dtype), state._replace(waiting=waiting, ready=ready)

    def _advance(self, state: KalmanState, signals: Tensor) -> KalmanState:
        rules = {name: rule().double() for name, rule in self.rules.items()}
        update, analysis = Updater(rules, self.steering), signals.new_tensor(spectra.ANALYSIS)
        filters, held, views = state.filters, state.held, []
        for regressors, wanted in zip(*_spectra(signals, analysis), strict=True):
            filters, precision = update(filters, regressors, wanted)
            views.append(_view(held, filters.weights))
            held = (
                *held[1:],
                _Block(regressors, wanted, precision, filters.log_noise.exp(), filters.weights),
            )
        inputs = (torch.stack(parts, 1).flatten(0, 1) for parts in zip(*views, strict=True))
        frames = blend(rules, self.mixing, *inputs).reshape(len(signals), -1, 2 * BINS) @ analysis.T
        earlier = torch.cat([state.overlap, frames[..., HOP:]], 1)
        ready = torch.cat([state.ready, (frames[..., :HOP] + earlier[:, :-1]).flatten(1)], 1)
        return state._replace(filters=filters, held=held, overlap=earlier[:, -1:], ready=ready)


def _first_state(signals: Tensor) -> KalmanState:
    batch, rows, _ = signals.shape
    filters = Filters.start(signals, batch, rows - 1)
    shapes = (FRAMES * 2 * BINS, (rows - 1) * TAPS), (FRAMES, 2 * BINS), (FRAMES, BINS)
    silent = [signals.new_zeros(batch, *shape) for shape in shapes] + [
        filters.log_noise.exp(),
        filters.weights,
    ]
    return KalmanState(
        signals.new_zeros(batch, rows, spectra.BEFORE),
        filters,
        (_Block(*silent),) * (LAG_BLOCKS + 1),
        signals.new_zeros(batch, 1, HOP),
        signals.new_zeros(batch, BLOCK + spectra.AFTER),
    )


def _spectra(signals: Tensor, analysis: Tensor) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """Each block's regressors (batch, FRAMES * 2 * BINS, channels * TAPS) and primary spectra."""
    batch, rows, samples = signals.shape
    size = 1 << (samples - 1).bit_length()
    response = torch.fft.rfft(signals.new_tensor(spectra.HIGHPASS), size)
    passed = torch.fft.irfft(torch.fft.rfft(signals, size) * response)[
        ..., 2 * spectra.HIGHPASS_HALF : samples
    ]
    wanted = passed[:, 0, spectra.REACH - spectra.LEAD :].unfold(1, FRAME, HOP) @ analysis
    sliding = passed[:, 1:].unfold(2, FRAME, spectra.TAP_STEP) @ analysis
    regressors = sliding.unfold(2, TAPS, HOP // spectra.TAP_STEP).permute(0, 2, 3, 1, 4)
    return regressors.reshape(batch, -1, FRAMES * 2 * BINS, (rows - 1) * TAPS).unbind(1), wanted.split(
        FRAMES, 1
    )


def _view(held: tuple[_Block, ...], latest_weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """What `blend` needs for the second of the held blocks."""
    around = held[:3]
    weights = torch.cat([held[0].weights[:, :1], latest_weights], 1)
    predicted = torch.cat([weights @ block.regressors.mT for block in around], 2)
    return (
        predicted.unflatten(2, (-1, 2 * BINS)),
        torch.cat([block.wanted for block in around], 1)[:, None],
        torch.cat([block.precision for block in around], 1)[:, None],
        held[1].noise[:, None, None],
    )
