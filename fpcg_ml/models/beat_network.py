"""A small streaming network that hears S1, S2 and whether there is a fetal heart at all."""

import torch
from torch import Tensor, nn

from fpcg_ml.rhythm.periodicity import FEATURES

_FRAMES_PER_STEP = 2
_OUTPUTS = 3
# (dilation in steps, whether the layer also looks ahead). The long causal layers reach back 9 s.
_LAYERS = (
    *((dilation, True) for dilation in (1, 2, 4, 8)),
    *((dilation, False) for dilation in (13, 21, 34, 55)),
    (15, True),
    *((dilation, False) for dilation in (23, 47, 5, 11)),
    (3, True),
    (1, True),
)


class BeatNetwork(nn.Module):
    """Residual dilated convolutions of width 3 (Bai et al. 2018) over pairs of frames.

    `logits, state = network(features, state)`: `features` is (batch, frames, 19) with an even number of
    frames, `logits` (batch, frames, 3) for S1, S2 and a fetal heart being present, `delay_frames` late.
    `state` (batch, steps, width) holds each layer's past inputs.
    """

    delay_frames = _FRAMES_PER_STEP * sum(dilation for dilation, centred in _LAYERS if centred)

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.entry = nn.Linear(_FRAMES_PER_STEP * FEATURES, width)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in _LAYERS)
        self.head = nn.Linear(width, _FRAMES_PER_STEP * _OUTPUTS)

    def initial_state(self, batch: int = 1) -> Tensor:
        return torch.zeros(batch, sum(2 * dilation for dilation, _ in _LAYERS), self.entry.out_features)

    def forward(self, features: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        batch = features.shape[0]
        hidden = self.entry(features.reshape(batch, -1, _FRAMES_PER_STEP * FEATURES))
        state = self.initial_state(batch).to(hidden) if state is None else state
        pasts = state.split([2 * dilation for dilation, _ in _LAYERS], dim=1)
        kept = []
        for layer, past, (dilation, centred) in zip(self.layers, pasts, _LAYERS, strict=True):
            line = torch.cat([past, hidden], dim=1)
            kept.append(line[:, -2 * dilation :])
            middle = line[:, dilation:-dilation]
            mixed = layer(torch.cat([line[:, : -2 * dilation], middle, hidden], dim=2).relu())
            hidden = (middle if centred else hidden) + mixed
        return self.head(hidden.relu()).reshape(batch, -1, _OUTPUTS), torch.cat(kept, dim=1)
