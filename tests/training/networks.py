"""A user's modules, losses and metrics, some of them wrong on purpose."""

import torch
from torch import nn


class Energy(nn.Module):
    """A detector that can learn in a few steps: the logit rises with the loudness in a band."""

    def __init__(self, shape="right"):
        super().__init__()
        self.shape = shape
        self.bands = nn.LazyConv1d(8, 40, stride=10, padding=15)
        self.rest = nn.Sequential(nn.BatchNorm1d(8), nn.ReLU(), nn.Conv1d(8, 1, 45, padding=22))

    def forward(self, x):
        logits = self.rest(self.bands(x).abs())
        if self.shape == "branching" and logits.sum() > 1e30:
            return -logits
        wrong = {"flat": logits[:, 0], "uneven": logits[..., 1:], "pair": (logits, None)}
        return x @ x if self.shape == "broken" else wrong.get(self.shape, logits)


class Filter(nn.Module):
    """A model that hears the future and all channels."""

    def __init__(self, gain=1.0):
        super().__init__()
        self.gain, self.taps = gain, nn.LazyConv1d(1, 31, padding=15, bias=False)

    def forward(self, x):
        return self.gain * self.taps(x)


class Constant(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(1, 1)

    def forward(self, x):
        return self.head(x.abs().mean((1, 2))[:, None])[:, 0]


class Volume(nn.Module):
    """A stateful canceller that can do nothing but turn the signal down."""

    def __init__(self, gain=0.5):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, primary, reference, state=None):
        return self.gain * primary, None


class Contrary(Volume):
    """Its own loss wants the gain that the built-in loss does not."""

    def training_loss(self, primary, reference, fetal, state):
        return (self.gain - 3) ** 2, None


def seven(output, target):
    return 7 + (output.sigmoid() - target).square().mean()


def beat_count(recording, output, offset=0):
    return len(output.beats.time_s) + offset
