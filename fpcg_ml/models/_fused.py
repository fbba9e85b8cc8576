"""The Numba kernels as autograd functions. Tensors are float64, on the CPU, in the order of `delay_line`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from fpcg_ml.kernels.lms import lms_backward, lms_forward
from fpcg_ml.kernels.rls import rls_forward
from fpcg_ml.kernels.rls_adjoint import new_tape, rls_segment_backward
from fpcg_ml.kernels.simd import LANES
from fpcg_ml.models._threads import for_each_record


def flat_line(line: Tensor) -> Tensor:
    """(batch, channels, time) as the kernels' line, with its spare values."""
    return torch.nn.functional.pad(line.transpose(1, 2).flatten(1), (0, LANES))


def flat_weights(weights: Tensor) -> Tensor:
    """(..., channels, taps), newest tap first, in line order."""
    return weights.flip(-1).transpose(-1, -2).flatten(-2)


def tap_weights(flat: Tensor, channels: int) -> Tensor:
    """The inverse of `flat_weights`."""
    return flat.unflatten(-1, (-1, channels)).transpose(-1, -2).flip(-1)


def _view(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _copy(tensor: Tensor) -> np.ndarray:
    return np.array(tensor.detach().numpy(), order="C")


class FusedLms(torch.autograd.Function):
    """(primary, line, weights, gain, mu, keep, delta, channels, normalised) -> (error, weights, gain)."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor, Tensor]:
        primary, line, weights, gain, mu, keep, delta, channels, normalised = inputs
        ctx.settings = channels, _copy(mu), float(keep), float(delta), normalised
        d, x, w = _view(primary), _view(line), _copy(weights)
        pending = np.stack([_view(gain), np.full(len(d), float(keep))], axis=1)
        adapt, e = np.ones(d.shape[1], dtype=bool), np.empty(d.shape)
        for_each_record(
            lambda n: lms_forward(d[n], x[n], adapt, w[n], pending[n], *ctx.settings, e[n]),
            len(d),
            d.size * w.shape[1],
        )
        error = torch.from_numpy(e)
        ctx.save_for_backward(line, error, weights, gain)
        return error, torch.from_numpy(w), torch.from_numpy(pending[:, 0].copy())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        x, e, w, g = map(_view, ctx.saved_tensors)
        signal_bar, w_bar, g_bar = map(_copy, adjoints)
        x_bar = np.zeros(x.shape if ctx.needs_input_grad[1] else (len(x), 0))
        mu_bar, scalars = np.empty(w.shape), np.empty((3, len(x)))
        replays = ctx.needs_input_grad[1] or ctx.needs_input_grad[5]  # of the line, or of keep

        def work(n: int) -> None:
            bars = signal_bar[n], x_bar[n], w_bar[n], g_bar[n], mu_bar[n]
            scalars[:, n] = lms_backward(x[n], e[n], w[n], g[n], *ctx.settings, *bars, replays)

        for_each_record(work, len(x), e.size * w.shape[1])
        bars = signal_bar, x_bar, w_bar, scalars[0], mu_bar.sum(0), scalars[1].sum(), scalars[2].sum()
        return _wanted(ctx, bars)


class FusedRls(torch.autograd.Function):
    """(primary, line, weights, covariance, settings, channels, checkpoints) -> (error, weights, covariance).

    `settings` holds forgetting, keep, initial and ceiling. `covariance` must be symmetric.
    """

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor, Tensor]:
        primary, line, weights, covariance, settings, channels, keeps_checkpoints = inputs
        ctx.settings = channels, *settings.tolist()
        d, x, w, p = _view(primary), _view(line), _copy(weights), _copy(covariance)
        samples = d.shape[1]
        ctx.segment = segment = math.isqrt(samples) if keeps_checkpoints else samples
        starts = range(0, samples, segment)
        w_kept, p_kept = np.empty((len(starts), *w.shape)), np.empty((len(starts), *p.shape))
        adapt, e = np.ones(segment, dtype=bool), np.empty(d.shape)

        def work(n: int) -> None:
            for index, start in enumerate(starts):
                w_kept[index, n], p_kept[index, n] = w[n], p[n]
                span = slice(start, start + segment)
                signals = d[n, span], x[n, start * channels :], adapt
                rls_forward(*signals, w[n], p[n], np.empty(0), *ctx.settings, e[n, span])

        for_each_record(work, len(d), d.size * p[0].size)
        error = torch.from_numpy(e)
        ctx.save_for_backward(line, error, torch.from_numpy(w_kept), torch.from_numpy(p_kept))
        return error, torch.from_numpy(w), torch.from_numpy(p)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        x, e, w_kept, p_kept = map(_view, ctx.saved_tensors)
        signal_bar, w_bar, p_bar = map(_copy, (*adjoints[:2], (adjoints[2] + adjoints[2].mT) / 2))
        x_bar = np.zeros(x.shape if ctx.needs_input_grad[1] else (len(x), 0))
        settings_bar = np.zeros((len(x), 4))

        def work(n: int) -> None:
            tape = new_tape(ctx.segment, w_bar.shape[1])
            for index in reversed(range(len(w_kept))):
                span = slice(index * ctx.segment, (index + 1) * ctx.segment)
                at = span.start * ctx.settings[0]
                forward = e[n, span], x[n, at:], w_kept[index, n], p_kept[index, n], *ctx.settings
                bars = signal_bar[n, span], x_bar[n, at:], w_bar[n], p_bar[n], settings_bar[n]
                rls_segment_backward(*forward, tape, *bars)

        for_each_record(work, len(x), e.size * p_bar[0].size)
        return _wanted(ctx, (signal_bar, x_bar, w_bar, p_bar, settings_bar.sum(0)))


def _wanted(ctx: Any, bars: tuple[Any, ...]) -> tuple[Tensor | None, ...]:
    return tuple(
        torch.as_tensor(bars[i]) if needed else None for i, needed in enumerate(ctx.needs_input_grad)
    )
