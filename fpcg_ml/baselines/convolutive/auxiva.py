"""Independent vector analysis with an auxiliary function (Ono, WASPAA 2011), for heart sounds at 1 kHz.

A delay or an echo is a complex gain in each frequency bin, so each bin has an unmixing matrix of its own.
What ties the bins together is that a source grows loud in all of them at once.
"""

import numpy as np

from fpcg_ml.baselines.convolutive.spectra import outer_products, to_signals, to_spectra
from fpcg_ml.rhythm.beam import power

_QUIETEST = 0.03
"""Of a source's mean power. Without a floor, a few silent frames would decide the matrix."""


def sources(mixed: np.ndarray, iterations: int) -> np.ndarray:
    """(sources, time): as the first channel of `mixed` (channels, time) hears them, within 16-125 Hz."""
    spectra = to_spectra(mixed)
    products = outer_products(spectra)
    unmixing = np.tile(np.eye(len(mixed), dtype=complex), (len(spectra), 1, 1))
    for _ in range(iterations):
        heard = power(unmixing.astype(np.complex64) @ spectra)
        mean = heard.mean(axis=2) + 1e-20
        # A bin where a source is hardly heard says little about its loudness.
        say = np.sqrt(power(np.linalg.inv(unmixing)).sum(axis=1) * mean)
        loudness = np.einsum("bs,bst->st", (say / say.sum(axis=0) / mean).astype(np.float32), heard)
        unmixing = project(products, unmixing, 1 / (loudness + _QUIETEST))
    return to_signals(unmixing @ spectra * np.linalg.inv(unmixing)[:, 0, :, None])


def project(products: np.ndarray, unmixing: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One round of iterative projection, with `weights` (sources, frames) the inverse of each loudness.

    `unmixing` is W (bins, sources, channels), and `products` are the `outer_products` of the spectra.

    V_s = mean_t(weights_st x x^H);  w_s = (W V_s)^-1 e_s;  w_s /= sqrt(w_s^H V_s w_s)
    """
    frames, _, channels, _ = products.shape
    sums = weights.astype(np.float32) @ products.reshape(frames, -1).view(np.float32)
    covariances = sums.view(np.complex64).reshape(channels, *products.shape[1:]).astype(complex) / frames
    identity, unmixing = np.eye(channels), unmixing.copy()
    covariances += (1e-6 * np.einsum("sbcc->sb", covariances) + 1e-12)[..., None, None] * identity
    for source, covariance in enumerate(covariances):
        row = np.linalg.inv(unmixing @ covariance)[:, :, source].conj()
        variance = np.einsum("bc,bcd,bd->b", row, covariance, row.conj()).real
        unmixing[:, source] = row / np.sqrt(variance)[:, None]
    return unmixing
