"""A torch model of your own. docs/your-model.md trains, exports and streams it."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d


class ResidualCanceller(nn.Module):
    """Turns down what a linear filter leaves of the mother's heart, by how loud each channel is just now."""

    def __init__(self, hidden: int = 8, short: int = 20, long: int = 1000) -> None:
        super().__init__()
        self.short, self.long = short, long
        self.gate = nn.Sequential(nn.Conv1d(2, hidden, 1), nn.Tanh(), nn.Conv1d(hidden, 1, 1))

    def forward(
        self, primary: Tensor, reference: Tensor, state: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`primary` is (batch, time), `reference` (batch, channels, time), the state the last powers."""
        power = torch.stack([primary**2, (reference**2).mean(dim=1)], dim=1)
        history = power.new_zeros(len(power), 2, self.long - 1) if state is None else state
        power = torch.cat([history, power], dim=2)
        recent = avg_pool1d(power[:, :, self.long - self.short :], self.short, stride=1)
        usual = avg_pool1d(power, self.long, stride=1)
        # A ratio of powers does not depend on the sensor's gain.
        loudness = torch.log(recent / usual.clamp(min=1e-30) + 0.01)
        error = primary * torch.sigmoid(3 + self.gate(loudness)[:, 0])
        return error, power[:, :, 1 - self.long :]
