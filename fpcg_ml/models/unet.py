"""The reference U-Net, as a model and as a detector."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, max_pool1d, pad

from fpcg_ml.models.spectrogram import SpectrogramEnds


def _block(channels_in: int, channels_out: int, kernel: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv1d(channels_in, channels_out, kernel, padding="same", bias=False),
        nn.BatchNorm1d(channels_out),
        nn.ReLU(),
        nn.Conv1d(channels_out, channels_out, kernel, padding="same", bias=False),
        nn.BatchNorm1d(channels_out),
        nn.ReLU(),
    )


class UNet(nn.Module):
    """A one-dimensional U-Net (Ronneberger et al. 2015) on the spectrograms of any number of channels.

    Each level halves the frame rate, and on the way back up is joined by the level of the same rate. As a
    detector, it gives a logit for each frame. As a model, it masks the first channel's spectrogram.

    Args:
        output: `logits` for (batch, 1, time / stride), or `waveform` for (batch, 1, time).
        widths: The channels of each level.
        stride: The samples in a frame. The spectrogram's window spans six frames.
        kernel: The frames that a convolution spans, an odd number.

    Example:
        >>> UNet("logits")(torch.randn(2, 3, 4000)).shape
        torch.Size([2, 1, 400])
    """

    def __init__(
        self,
        output: str = "logits",
        widths: tuple[int, ...] = (24, 24, 32, 32, 48),
        stride: int = 10,
        kernel: int = 5,
    ) -> None:
        super().__init__()
        self.ends = SpectrogramEnds(output, stride, widths[0])
        inputs = (widths[0], *widths[:-1])
        self.down = nn.ModuleList(_block(a, b, kernel) for a, b in zip(inputs, widths, strict=True))
        self.up = nn.ModuleList(_block(a + b, a, kernel) for a, b in pairwise(widths))

    def forward(self, x: Tensor) -> Tensor:
        """`x` is (batch, channels, time)."""
        spectrum, hidden = self.ends.analyse(x)
        count = hidden.shape[2]
        hidden, skips = pad(hidden, (0, -count % 2 ** len(self.up))), []
        for block in self.down[:-1]:
            skips.append(block(hidden))
            hidden = max_pool1d(skips[-1], 2)
        hidden = self.down[-1](hidden)
        for block in reversed(self.up):
            hidden = block(torch.cat([skips.pop(), interpolate(hidden, scale_factor=2.0)], dim=1))
        return self.ends.answer(spectrum, hidden[..., :count], x.shape[2])
