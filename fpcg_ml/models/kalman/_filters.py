"""One block of the slow and the fast filter, in information form.

With Z the spectra of the delayed reference, d those of the primary and rho the precision of each cell:

    R <- forget(R) + Z' rho Z,   p <- forget(p) + Z' rho d,   w = (R + 1 / prior)^-1 p

`forget` discounts the past, drops what is known of the path's gain (Kalman process noise along w), and lets
the slow filter restart from the fast one. What steers these is measured without gradient; the gradient runs
through R, p and w, which is linear and cannot explode.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from fpcg_ml.extractors.kalman import kalman_constants as fixed
from fpcg_ml.extractors.kalman.kalman_watch import RESTART, SKIP, WATCH_COLUMNS, judge
from fpcg_ml.extractors.kalman.spectra import BINS, BLOCK, FRAMES, TAPS
from fpcg_ml.models.kalman._cells import both_parts, compress, cross, power, smoother
from fpcg_ml.models.kalman._networks import Steering
from fpcg_ml.stages import RATE_HZ


class Filters(NamedTuple):
    """Axis 0 is the batch. An axis of two is the slow filter, then the fast one; size is channels * TAPS."""

    information: Tensor
    """(batch, 2, size, size): R."""
    moment: Tensor
    """(batch, 2, size): p."""
    weights: Tensor
    """(batch, 2, size): w."""
    levels: Tensor
    """(batch, 1 + channels): the running log power of the primary and of each reference."""
    log_noise: Tensor
    """(batch, BINS): the running log power of the residual."""
    blocks: Tensor
    idle: Tensor
    """(batch, 1): the blocks in a row of which the fast filter explained little."""
    watch: Tensor
    """(batch, 1 + channels, WATCH_COLUMNS): see `fpcg_ml.extractors.kalman.kalman_watch`."""
    memory: Tensor
    """(batch, MEMORY): the steering network's."""

    @classmethod
    def start(cls, like: Tensor, batch: int, channels: int) -> "Filters":
        size = channels * TAPS
        shapes = (2, size, size), (2, size), (2, size), (1 + channels,), (BINS,), (1,)
        more = (1,), (1 + channels, WATCH_COLUMNS), (fixed.MEMORY,)
        return cls(*(like.new_zeros(batch, *shape) for shape in shapes + more))


class _Seen(NamedTuple):
    """What a block shows before the filters learn from it. Powers are relative to `noise`."""

    filters: Filters
    noise: Tensor
    unit: Tensor
    residual: Tensor
    log_errors: Tensor
    cells: Tensor
    summary: Tensor


class Updater:
    """The step of the filters under one set of rules."""

    def __init__(self, rules: Mapping[str, Tensor], steering: Steering | None) -> None:
        self._rules, self._steering = rules, steering
        blocks = {name: rules[name] * RATE_HZ / BLOCK for name in ("fast_memory_s", "memory_s")}
        controls = [blocks["fast_memory_s"], rules["stay_odds"], blocks["memory_s"]]
        controls += [rules["gain_variance"], rules["prior_floor"], rules["prior_share"]]
        self._controls = torch.stack(controls).log()
        self._over_frames = smoother(FRAMES, rules["smooth_frames"])
        self._over_bins = smoother(BINS, rules["smooth_bins"]).T
        self._over_taps = smoother(TAPS, self._controls.new_ones(())).T

    def __call__(self, filters: Filters, regressors: Tensor, wanted: Tensor) -> tuple[Filters, Tensor]:
        """The filters after a block, and its cells' precision (batch, FRAMES, BINS).

        `regressors` is (batch, FRAMES * 2 * BINS, size), and `wanted` (batch, FRAMES, 2 * BINS).
        """
        with torch.no_grad():
            references = 2 * regressors[..., TAPS // 2 :: TAPS].square().mean(1)
            log_powers = (torch.cat([power(wanted).mean((1, 2))[:, None], references], 1) + fixed.TINY).log()
        watch = filters.watch.cpu().numpy().copy()
        verdicts = wanted.new_tensor(list(map(judge, watch, log_powers.cpu().numpy())))
        filters = filters._replace(watch=wanted.new_tensor(watch))
        if (verdicts == RESTART).any():
            wiped = {
                name: 0 * getattr(filters, name) for name in ("information", "moment", "blocks", "memory")
            }
            filters = _where(verdicts == RESTART, filters._replace(**wiped), filters)
        after, precision = self._learn(_observe(filters, regressors, wanted, log_powers), regressors, wanted)
        if (verdicts == SKIP).any():
            return _where(verdicts == SKIP, filters, after), precision * (verdicts != SKIP)[:, None, None]
        return after, precision

    def _learn(self, seen: _Seen, regressors: Tensor, wanted: Tensor) -> tuple[Filters, Tensor]:
        rules = self._rules
        filters, (slow_error, fast_error) = seen.filters, seen.log_errors.unbind(1)
        alarms = [
            rules["surge_power"] * fast_error.relu(),
            rules["restart_power"] * (slow_error - fast_error).relu(),
        ]
        controls = self._controls - torch.nn.functional.pad(torch.stack(alarms, 1), (0, fixed.CONTROLS - 2))
        variance = self._over_frames @ seen.residual @ self._over_bins + rules["noise_share"]
        if self._steering is not None:
            log_factor, steps, memory = self._steering(seen.cells, seen.summary, filters.memory)
            variance = variance * log_factor.clamp(-fixed.MAX_LOG_STEP, fixed.MAX_LOG_STEP).exp()
            controls = controls + steps.clamp(-fixed.MAX_LOG_STEP, fixed.MAX_LOG_STEP)
            filters = filters._replace(memory=memory)
        precision = 2 / (variance * seen.noise[:, None])

        gain_variance, floor, share = controls[:, 3:, None, None].exp().unbind(1)
        information, moment = _forget(filters, controls[:, :3].sigmoid(), gain_variance, seen.unit)
        weighted = regressors * both_parts(precision).flatten(1)[..., None]
        information = information + (weighted.mT @ regressors)[:, None]
        moment = moment + wanted.flatten(1)[:, None] @ weighted
        nearby = (filters.weights.detach().square().unflatten(2, (-1, TAPS)) @ self._over_taps).flatten(2)
        is_idle = filters.idle[..., None] >= fixed.IDLE_BLOCKS
        floor = floor + is_idle * floor.new_tensor([[0.0], [fixed.IDLE_PRIOR]])
        prior = seen.unit * (floor + share * nearby / seen.unit).clamp(max=fixed.MAX_PRIOR)
        weights = torch.linalg.solve(information + torch.diag_embed(1 / prior), moment)
        return filters._replace(information=information, moment=moment, weights=weights), precision


def _where(chosen: Tensor, these: Filters, others: Filters) -> Filters:
    pairs = zip(these, others, strict=True)
    return Filters(*(a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))


def _forget(filters: Filters, kept: Tensor, gain_variance: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    information, w = filters.information, filters.weights.detach()
    along = (information @ w[..., None])[..., 0]
    certainty = (along * w).sum(2, keepdim=True)
    lost = along * gain_variance / (1 + gain_variance * certainty)
    total = (information.detach().diagonal(dim1=2, dim2=3) * unit).sum(2)
    cap = fixed.MAX_INFORMATION / total.clamp(min=fixed.MAX_INFORMATION)
    fast, stay, slow = kept.unbind(1)
    fast = fast * (filters.idle[:, 0].clamp(min=1) % fixed.IDLE_BLOCKS > 0)
    carry = (
        torch.stack([slow * stay, slow * (1 - stay) * fast, 0 * fast, fast], 1).view(-1, 2, 2) * cap[:, None]
    )
    loosened = information - lost[..., None] * along[..., None, :]
    return (carry @ loosened.flatten(2)).view_as(information), carry @ (filters.moment - lost * certainty)


@torch.no_grad()
def _observe(filters: Filters, regressors: Tensor, wanted: Tensor, now: Tensor) -> _Seen:
    blocks, heard = filters.blocks + 1, power(wanted)
    rate = torch.where(
        filters.idle >= fixed.IDLE_BLOCKS, now.new_tensor(fixed.IDLE_LEVEL_RATE), fixed.LEVEL_RATE
    )
    step = (now - filters.levels).clamp(min=-fixed.LEVEL_REACH) * (1 / blocks).maximum(rate)
    levels = torch.where(blocks > 1, torch.maximum(filters.levels + step, now - fixed.LEVEL_REACH), now)
    level = levels[:, :1].exp()
    unit = (levels[:, :1] - levels[:, 1:]).exp().repeat_interleave(TAPS, 1)[:, None]
    noise = torch.where(blocks > 1, filters.log_noise.exp(), heard.mean(1)) + fixed.NOISE_FLOOR * level

    # Breathing has moved the gain since the last block. That part of the error is not noise.
    whiten = both_parts(noise.rsqrt())[:, None, None]
    predicted = (filters.weights @ regressors.mT).unflatten(2, (FRAMES, -1)) * whiten
    error, explained = wanted[:, None] * whiten - predicted, power(predicted)
    gain = cross(error, predicted).sum((2, 3)) / (explained.sum((2, 3)) + fixed.GAIN_PRECISION)
    gain = gain.clamp(-fixed.MAX_GAIN_STEP, fixed.MAX_GAIN_STEP)
    error = error - gain[..., None, None] * predicted
    left, heard = power(error), heard / noise[:, None]
    log_errors = (left.mean((2, 3)) + fixed.ERROR_FLOOR).log()
    residual = (left * (-fixed.CHOICE_SHARPNESS * log_errors).softmax(1)[..., None, None]).sum(1)
    noise_now = (torch.minimum(residual.mean(1), 4 * heard.mean(1)) * noise + fixed.NOISE_FLOOR * level).log()
    log_noise = filters.log_noise.lerp(noise_now, (1 / blocks).clamp(min=fixed.NOISE_RATE))

    agreement = 4 * cross(error[:, 0], predicted[:, 0]) / (left[:, 0] + explained[:, 0] + 1)
    colour = (compress(1e3 * noise / level) - 1)[:, None].expand_as(heard)
    powers = compress(torch.cat([left, explained, heard[:, None]], 1))
    cells = torch.cat([powers, agreement[:, None], colour[:, None]], 1)
    known = (filters.information[:, 0].diagonal(dim1=1, dim2=2) * unit[:, 0]).sum(1)
    ratios = torch.stack([log_errors[:, 1].exp(), heard.mean((1, 2)), known * 1e-6], 1)
    lead = 2 * (log_errors[:, :1] - log_errors[:, 1:]).clamp(-3, 3)
    summary = torch.cat([compress(ratios), lead, 8 * gain], 1)
    is_idle = explained[:, 1].mean((1, 2)) < fixed.IDLE_SHARE * heard.mean((1, 2))
    idle = (filters.idle + 1) * is_idle[:, None]
    filters = filters._replace(levels=levels, log_noise=log_noise, blocks=blocks, idle=idle)
    return _Seen(filters, noise, unit, residual, log_errors, cells, summary)
