"""The output of a block: a blend, cell by cell, of what the filters from before and after it leave.

When the path has just changed, only the later filters fit; just before a change, only the earlier one does.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from fpcg_ml.extractors.kalman import kalman_constants as fixed
from fpcg_ml.extractors.kalman.spectra import BINS, FRAMES
from fpcg_ml.models.kalman._cells import both_parts, compress, gaussian, power
from fpcg_ml.models.kalman._networks import Mixing

_OWN = slice(FRAMES, 2 * FRAMES)


def blend(
    rules: Mapping[str, Tensor],
    mixing: Mixing | None,
    predicted: Tensor,
    wanted: Tensor,
    precision: Tensor,
    noise: Tensor,
) -> Tensor:
    """The spectra (blocks, FRAMES, 2 * BINS) of the fetal signal.

    The inputs span a block and its two neighbours: `predicted` (blocks, 3 filters, 3 * FRAMES, 2 * BINS),
    `wanted` (blocks, 1, 3 * FRAMES, 2 * BINS) and `precision` likewise in bins.
    `noise` is (blocks, 1, 1, BINS).
    """
    gain = _gain(rules, predicted, wanted, precision)[..., None]
    predicted, wanted = predicted[:, :, _OWN] * (1 + gain), wanted[:, :, _OWN]
    candidates = torch.cat([wanted - predicted, wanted], 1)
    with torch.no_grad():
        left, explained = power(candidates) / noise, power(predicted) / noise
        frame_error = left.mean(3, keepdim=True) + 0.1
    odds = torch.stack([noise.new_ones(()), rules["future_odds"], rules["fast_odds"], rules["raw_odds"]])
    logits = odds.log()[:, None, None] - rules["frame_sharpness"] * frame_error.log()
    logits = logits - rules["block_sharpness"] * frame_error.mean(2, keepdim=True).log()
    strength = rules["mask_strength"]
    if mixing is not None:
        with torch.no_grad():
            disagreement = power(predicted[:, ::2] - predicted[:, 1:2]) / noise
            ratios = torch.cat([left, explained[:, 1:2], disagreement, precision[:, :, _OWN] * noise], 1)
            behind = 2 * (frame_error[:, :3] / frame_error.amin(1, keepdim=True)).log().clamp(max=2)
            per_frame = torch.cat([behind, 8 * gain[:, 1:2]], 1).expand(-1, -1, -1, BINS)
            features = torch.cat([compress(ratios), per_frame], 1)
        steps = mixing(features).clamp(-fixed.MAX_LOG_STEP, fixed.MAX_LOG_STEP)
        logits, strength = logits + steps[:, :-1], strength * steps[:, -1].exp()
    shares = logits.softmax(1)
    cancelled = (shares[:, :3].detach() * explained).sum(1)
    return (candidates * both_parts(shares / (1 + strength * cancelled)[:, None])).sum(1)


def _gain(rules: Mapping[str, Tensor], predicted: Tensor, wanted: Tensor, precision: Tensor) -> Tensor:
    """(blocks, 3, FRAMES): by how much each prediction falls short, from a weighted fit around each frame."""
    weighted = predicted * both_parts(precision)
    energy = (weighted * predicted).sum(3)
    shortfall = (weighted * wanted).sum(3) - energy
    # A frame from across a path change asks for a gain far from 1, and is not heeded.
    trust = (1 + (shortfall / (energy + 10) / fixed.MAX_GAIN_STEP).detach() ** 2) ** -2
    around = gaussian(FRAMES, 3 * FRAMES, rules["gain_frames"], FRAMES).T
    return (shortfall * trust) @ around / ((energy * trust) @ around + rules["gain_stiffness"])
