"""Short spectra of heart sounds at 1 kHz: frames of 64 ms, in eight bins from 16 to 125 Hz."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

HOP = 32
_TIME = np.arange(2 * HOP) + 0.5
_WAVES = np.exp(-1j * np.pi * np.outer(np.arange(1, 9), _TIME) / HOP)
_BASIS = (np.sin(np.pi * _TIME / (2 * HOP)) * _WAVES / np.sqrt(HOP)).astype(np.complex64)


def to_spectra(signals: np.ndarray, hop: int = HOP, bins: slice = slice(None)) -> np.ndarray:
    """(bins, channels, frames) of `signals` (channels, time). Frame k is centred on sample k * hop."""
    padded = np.pad(signals.astype(np.float32), ((0, 0), (HOP, HOP)), "reflect")
    return np.tensordot(_BASIS[bins], sliding_window_view(padded, 2 * HOP, axis=1)[:, ::hop], (1, 2))


def to_signals(spectra: np.ndarray) -> np.ndarray:
    """(channels, time): the way back from all bins at the usual hop."""
    frames = np.tensordot(spectra, _BASIS.conj(), (0, 0)).real.astype(np.float64)
    return (frames[:, :-1, HOP:] + frames[:, 1:, :HOP]).reshape(len(frames), -1)


def outer_products(spectra: np.ndarray) -> np.ndarray:
    """(frames, bins, channels, channels): x x^H."""
    frames = np.ascontiguousarray(spectra.transpose(2, 0, 1), dtype=np.complex64)
    return frames[..., :, None] * frames[..., None, :].conj()
