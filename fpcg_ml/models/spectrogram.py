"""The two ends of the reference networks: from samples to frames, and from frames to the answer."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, conv_transpose1d, pad

from fpcg_ml.errors import FpcgError

_FRAMES_PER_WINDOW = 6
_POWER_FLOOR = 1e-5


class SpectrogramEnds(nn.Module):
    """`analyse` makes `width` features of the log spectrograms of all channels, however many it first meets.

    From a network's features, `answer` makes logits, or else a mask on the first channel's spectrogram, which
    it turns back into a waveform. The Fourier transform is a convolution, which every ONNX runtime has.
    """

    basis: Tensor

    def __init__(self, output: str, stride: int, width: int) -> None:
        super().__init__()
        if output not in ("logits", "waveform"):
            raise FpcgError(f"A network's output must be logits or waveform, not {output!r}.")
        self.output, self.stride, size = output, stride, _FRAMES_PER_WINDOW * stride
        # With bins between those of the usual transform, half of them hold all of a real signal.
        time, bins = torch.arange(size) + 0.5, torch.arange(size // 2)[:, None] + 0.5
        tones = torch.polar(torch.sin(torch.pi * time / size) ** 2, 2 * torch.pi * bins * time / size)
        basis = torch.cat([tones.real, tones.imag])[:, None] * (16 * stride / 3) ** 0.5 / size
        self.register_buffer("basis", basis, persistent=False)
        self.entry = nn.Sequential(nn.LazyConv1d(width, 1, bias=False), nn.BatchNorm1d(width))
        self.head = nn.Conv1d(width, size // 2 if output == "waveform" else 1, 1)
        self._margin = (size - stride) // 2

    def analyse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """From (batch, channels, time): the first channel's (batch, 2, bins, frames), and the features."""
        rows = pad(x, (self._margin, self.basis.shape[2] - self._margin - 1)).flatten(0, 1)[:, None]
        spectra = conv1d(rows, self.basis, stride=self.stride).unflatten(0, x.shape[:2]).unflatten(2, (2, -1))
        bels = (spectra.square().sum(2) + _POWER_FLOOR).log10().flatten(1, 2)
        return spectra[:, 0], self.entry(bels + 2)

    def answer(self, spectrum: Tensor, features: Tensor, samples: int) -> Tensor:
        """(batch, 1, frames) of logits, or (batch, 1, samples) of waveform."""
        if self.output == "logits":
            return self.head(features)
        masked = (spectrum * self.head(features).sigmoid()[:, None]).flatten(1, 2)
        return conv_transpose1d(masked, self.basis, stride=self.stride)[..., self._margin :][..., :samples]
