"""The reference temporal convolutional network, as a model and as a detector."""

from torch import Tensor, nn

from fpcg_ml.models.spectrogram import SpectrogramEnds


class TCN(nn.Module):
    """Residual convolutions of doubling dilation (Bai et al. 2018) on the spectrograms of all channels.

    The convolutions are centred, so each frame hears `2 ** layers` frames to either side in each stack.

    Args:
        output: `logits` for (batch, 1, time / stride), or `waveform` for (batch, 1, time).
        width: The channels of the convolutions.
        layers: The convolutions in a stack.
        stacks: How often the dilation starts again from 1.
        stride: The samples in a frame.

    Example:
        >>> TCN("waveform")(torch.randn(2, 3, 4000)).shape
        torch.Size([2, 1, 4000])
    """

    def __init__(
        self, output: str = "logits", width: int = 32, layers: int = 6, stacks: int = 2, stride: int = 10
    ) -> None:
        super().__init__()
        self.ends = SpectrogramEnds(output, stride, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(width, width, 3, padding=2**layer, dilation=2**layer, bias=False),
                nn.BatchNorm1d(width),
                nn.ReLU(),
            )
            for _ in range(stacks)
            for layer in range(layers)
        )

    def forward(self, x: Tensor) -> Tensor:
        """`x` is (batch, channels, time)."""
        spectrum, hidden = self.ends.analyse(x)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.ends.answer(spectrum, hidden, x.shape[2])
