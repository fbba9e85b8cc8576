"""Arithmetic on time-frequency cells. A spectrum's last axis is the real parts, then the imaginary parts."""

import torch
from torch import Tensor

from fpcg_ml.extractors.kalman.spectra import BINS


def cross(a: Tensor, b: Tensor) -> Tensor:
    """Re(a conj(b)), (..., BINS)."""
    product = a * b
    return product[..., :BINS] + product[..., BINS:]


def power(spectrum: Tensor) -> Tensor:
    return cross(spectrum, spectrum)


def both_parts(per_bin: Tensor) -> Tensor:
    """(..., BINS) as a factor of a spectrum."""
    return torch.cat([per_bin, per_bin], dim=-1)


def compress(ratio: Tensor) -> Tensor:
    """A power ratio as a network's input."""
    return 0.4 * (ratio + 0.01).clamp(max=1e6).log()


def gaussian(rows: int, columns: int, width: Tensor, offset: int = 0) -> Tensor:
    """(rows, columns): row i is a Gaussian of peak 1 around column i + offset."""
    distance = torch.arange(rows).to(width)[:, None] + offset - torch.arange(columns).to(width)
    return (-0.5 * (distance / width) ** 2).exp()


def smoother(size: int, width: Tensor) -> Tensor:
    """(size, size): rows of Gaussian weights that sum to 1."""
    weights = gaussian(size, size, width)
    return weights / weights.sum(1, keepdim=True)
