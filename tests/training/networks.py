"""A user's modules, losses and metrics, some of them wrong on purpose."""

import dataclasses

import lightning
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
        if self.shape == "in_place":
            return logits.tanh().mul_(2)
        wrong = {
            "sigmoid": logits[:, 0].sigmoid()[:, None],
            "smoothed_sigmoid": nn.functional.interpolate(logits.sigmoid(), scale_factor=2.0),
            "softmax": torch.cat([logits, -logits], 1).softmax(1)[:, 1:],
            "flat": logits[:, 0],
            "uneven": logits[..., 1:],
            "pair": (logits, None),
        }
        return x @ x if self.shape == "broken" else wrong.get(self.shape, logits)


class Filter(nn.Module):
    """A model that hears the future and all channels."""

    def __init__(self, gain=1.0):
        super().__init__()
        self.gain, self.taps = gain, nn.LazyConv1d(1, 31, padding=15, bias=False)

    def forward(self, x):
        return self.gain * self.taps(x)


class Masking(nn.Module):
    """A model as papers write it: a mask on the complex spectrogram of the first channel."""

    def __init__(self):
        super().__init__()
        self.mask = nn.Conv2d(2, 1, 3, padding=1)
        self.register_buffer("window", torch.hann_window(64))

    def forward(self, x):
        z = torch.stft(x.flatten(0, 1), 64, 20, window=self.window, return_complex=True)
        z = z.reshape(*x.shape[:2], *z.shape[1:])
        masked = z[:, 0][:, None] * self.mask(z.abs()).sigmoid()
        return torch.istft(masked[:, 0], 64, 20, window=self.window, length=x.shape[2])[:, None]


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


class Offset(nn.Module):
    """A loss with a weight of its own, which takes it from 1 to 0."""

    def __init__(self):
        super().__init__()
        self.offset = nn.Parameter(torch.ones(()))

    def forward(self, output, target):
        return self.offset.square() + 1e-3 * (output.sigmoid() - target).square().mean()


class Squared(nn.MSELoss):
    """One of torch's losses under another name."""


class Clumsy(lightning.Callback):
    def on_train_epoch_end(self, trainer, module):
        return module.absent


class Rounding(lightning.Callback):
    @torch.no_grad()
    def on_train_end(self, trainer, module):
        for weight in module.parameters():
            weight.round_(decimals=1)


class Averaging(lightning.pytorch.callbacks.StochasticWeightAveraging):
    """Leaves its average in a file."""

    def on_fit_end(self, trainer, module):
        torch.save(self.state_dict()["average_model_state"], "average.pt")


class Backboned(Energy):
    @property
    def backbone(self):
        return self.bands


def second_epoch(epoch):
    return epoch == 1


def unreduced(output, target):
    return (output - target).square()


def mistyped(first, second):
    """A metric or an augmentation."""
    return first.absent


def seven(output, target):
    return 7 + (output.sigmoid() - target).square().mean()


def beat_count(recording, output, offset=0):
    return len(output.beats.time_s) + offset


def thread_count(output, target):
    """A loss that tells how many threads train."""
    return torch.get_num_threads() + 1e-4 * output.sigmoid().mean()


def halved(example, rng):
    return dataclasses.replace(example, signals=example.signals[:, ::2])


def hopeless(recording, output):
    return float("inf")
