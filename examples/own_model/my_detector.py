"""A beat detector of your own. docs/your-model.md trains, exports and serves it."""

from torch import Tensor, nn


class MyDetector(nn.Module):
    """Ten convolutions: one that makes a frame every 10 ms, eight dilated ones, and one for the logits."""

    def __init__(self, channels: int = 1, width: int = 32) -> None:
        super().__init__()
        self.frames = nn.Sequential(
            nn.Conv1d(channels, width, 50, stride=10, padding=20), nn.BatchNorm1d(width), nn.ReLU()
        )
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(width, width, 5, padding="same", dilation=dilation),
                nn.BatchNorm1d(width),
                nn.ReLU(),
            )
            for dilation in (1, 2, 4, 8, 16, 1, 4, 16)
        )
        self.logits = nn.Conv1d(width, 1, 1)

    def forward(self, x: Tensor) -> Tensor:
        """From (batch, channels, time) to (batch, 1, time / 10)."""
        hidden = self.frames(x)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.logits(hidden)
