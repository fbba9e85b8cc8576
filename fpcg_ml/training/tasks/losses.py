"""Losses of a waveform, in dB, for each row of a batch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Truth
from fpcg_ml.training.examples import Example

FLOOR = 1e-6
_NEAR_A_BEAT_S = 0.04


def choose_target(asked: str, truths: Sequence[Truth]) -> str:
    """What `fit.loss` comes to on these recordings: `supervised`, `beats` or `truth_free`."""
    has_clean = all(truth.fetal is not None for truth in truths)
    has_beats = any(truth.beats_s is not None and len(truth.beats_s) for truth in truths)
    if asked == "supervised" and not has_clean:
        other = "beats" if has_beats else "truth_free"
        raise FpcgError(f"fit.loss=supervised needs the clean fetal signal of every record. Use {other}.")
    if asked == "beats" and not has_beats:
        raise FpcgError("fit.loss=beats needs beat labels, and these recordings have none.")
    return asked if asked != "auto" else "supervised" if has_clean else "beats" if has_beats else "truth_free"


def near_beats(example: Example) -> np.ndarray:
    """(time,): the labelled samples within 40 ms of a beat."""
    return example.known & (example.distance_s <= _NEAR_A_BEAT_S)


def residual_ratio(error: Tensor, reference: Tensor) -> Tensor:
    """mean(error^2) / mean(reference^2) over the last axis, whose lengths may differ."""
    power = reference.square().mean(-1, keepdim=True)
    return (error / torch.where(power > 0, power, 1.0).sqrt()).square().mean(-1) + FLOOR


def beat_energies(output: Tensor, heard: Tensor, near: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The output's energy in all labelled time, and near the beats, as shares of the energy of the input.

    The loss is 10 log10 of their ratio: 0 dB if all lies at the beats, whatever the gain. The first has the
    larger floor, so that turning the output down makes the loss worse.
    """
    total = heard.square().sum(-1, keepdim=True)
    power = (output / torch.where(total > 0, total, 1.0).sqrt()).square()
    return (power * known).sum(-1) + 100 * FLOOR, (power * near).sum(-1) + FLOOR / 100
