"""The fetal QRS network."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from fpcg_ml.rhythm.qrs.network_inputs import TRACKS

DEAD_LEAD = 1e-6
"""A lead that never gets louder than this counts as none."""
_LOUDEST = 12.0
_STEP = 4
_NOISE_BLOCKS = 5
_LOCAL_LAYERS = 2


class QrsNetwork(nn.Module):
    """Logits of a fetal R peak at 250 Hz, from any number of leads in any order.

    One bank of filters hears each lead, and each band is divided by its own level over 0.3 s, so that a burst
    of noise counts for little. The maximum and the sum over the leads join the tracks in a dilated
    convolutional network at 62.5 Hz, which sees 1 s each way. A lead's sign does not matter, and a lead of
    zeros is the same as none. A second output comes from the first two layers. They see too little to expect
    a beat, so it tells a beat that came from one that was only due.

    Args:
        bands: Features of each lead. The numbers of filters follow from it.
        width: Channels of the dilated layers.
        dilations: One residual layer for each.

    Example:
        >>> QrsNetwork()(torch.randn(2, 5, 1024), torch.randn(2, 3, 1024)).shape
        torch.Size([2, 2, 1024])
    """

    def __init__(
        self, bands: int = 16, width: int = 32, dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 27)
    ) -> None:
        super().__init__()
        self.bank = nn.Conv1d(1, 3 * bands // 2, 20, _STEP, padding=8, bias=False)
        self.lead = nn.Conv1d(3 * bands // 2, bands, 1, bias=False)
        self.track = nn.Conv1d(len(TRACKS), 2 * bands, 12, _STEP, padding=4)
        self.join = nn.Conv1d(4 * bands, width, 1)
        self.layers = nn.ModuleList(
            nn.Conv1d(width, width, 3, padding=step, dilation=step) for step in dilations
        )
        self.heads = nn.ModuleList(nn.Conv1d(width, _STEP, 3, padding=1) for _ in range(2))
        for head in self.heads:
            nn.init.constant_(head.bias, -3.0)  # type: ignore[arg-type]

    def forward(self, leads: Tensor, tracks: Tensor) -> Tensor:
        """(batch, 2, time): the logits of each moment alone, and in its context.

        `leads` (batch, leads, time) and `tracks` (batch, 3, time) are those of `NetworkInputs`.
        """
        batch, count, time = leads.shape
        rows = leads.reshape(-1, 1, time)
        is_live = rows.abs().amax(2)[:, 0] > DEAD_LEAD
        if self.training:  # a batch is padded with dead leads, which need no work
            each = self._features(rows[is_live])
            each = each.new_zeros(len(rows), *each.shape[1:]).index_copy(0, is_live.nonzero()[:, 0], each)
        else:
            each = self._features(rows)
        each = each.reshape(batch, count, -1, time // _STEP)
        live = is_live.reshape(batch, count, 1).sum(1, keepdim=True).clamp(min=1)
        heard = self.track(torch.tanh(tracks / _LOUDEST) * (_LOUDEST / 2)).relu()
        hidden = self.join(torch.cat([each.amax(1), each.sum(1) / live, heard], dim=1))
        logits, parts = [], (self.layers[:_LOCAL_LAYERS], self.layers[_LOCAL_LAYERS:])
        for head, layers in zip(self.heads, parts, strict=True):
            for layer in layers:
                hidden = hidden + layer(hidden.relu())
            logits.append(head(hidden.relu()).transpose(1, 2).reshape(batch, time))
        return torch.stack(logits, dim=1)

    def _features(self, rows: Tensor) -> Tensor:
        size = self.bank(rows).abs().unflatten(2, (-1, _STEP))
        level = functional.avg_pool1d(
            size @ size.new_full((_STEP,), 1 / _STEP), _NOISE_BLOCKS, 1, _NOISE_BLOCKS // 2
        )
        return self.lead((size * (level + 0.1).reciprocal()[..., None]).flatten(2)).relu()
