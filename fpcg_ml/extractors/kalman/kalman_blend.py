"""The Kalman canceller's output in a stream. `fpcg_ml.models.kalman._blend` is the definition."""

import numpy as np

from fpcg_ml.extractors.kalman import kalman_constants as fixed
from fpcg_ml.extractors.kalman.kalman_state import HELD, Row, Rules, cell_power, clamp, compress
from fpcg_ml.extractors.kalman.spectra import BINS, FRAMES, LAG_BLOCKS, predict, synthesise
from fpcg_ml.kernels.jit import jit

_FILTERS = fixed.CANDIDATES - 1


@jit
def compare(row: Row, rules: Rules, sliding: np.ndarray, wanted: np.ndarray, index: int, slot: int) -> None:
    """The candidates for the block LAG_BLOCKS before `slot`, their logits, and the mixing network's input."""
    own = (slot - LAG_BLOCKS) % HELD
    spectra, noise, features, candidates = wanted[own, index], row.noise[own], row.features[0], row.candidates
    predicted, gain, errors = np.zeros((3, FRAMES, 2 * BINS)), np.zeros(FRAMES), np.empty(row.logits.shape)
    for which in range(fixed.CANDIDATES):
        if which < _FILTERS:
            weights = row.weights[slot, which - 1] if which else row.weights[(own - 1) % HELD, 0]
            _fit_gain(row, rules, sliding, wanted, index, own, weights, predicted, gain)
        for frame in range(FRAMES):
            factor, error = 1 + gain[frame] if which < _FILTERS else 0.0, 0.0
            for part in range(2 * BINS):
                candidates[which, frame, part] = spectra[frame, part] - factor * predicted[1, frame, part]
            for band in range(BINS):
                left = cell_power(candidates[which], frame, band) / noise[band]
                row.explained[which, frame, band] = (
                    factor**2 * cell_power(predicted[1], frame, band) / noise[band]
                )
                features[which, frame, band] = compress(left)
                error += left
            errors[which, frame] = error / BINS + 0.1
            if which == 1:
                features[11, frame] = 8 * gain[frame]
        block_logit = rules.log_odds[which] - rules.block_sharpness * np.log(errors[which].mean())
        for frame in range(FRAMES):
            row.logits[which, frame] = block_logit - rules.frame_sharpness * np.log(errors[which, frame])
    for frame in range(FRAMES):
        least = min(errors[0, frame], errors[1, frame], errors[2, frame], errors[3, frame])
        for which in range(_FILTERS):
            features[8 + which, frame] = 2 * min(np.log(errors[which, frame] / least), 2.0)
        for band in range(BINS):
            features[4, frame, band] = compress(row.explained[1, frame, band])
            for other in range(2):
                real = candidates[2 * other, frame, band] - candidates[1, frame, band]
                imaginary = candidates[2 * other, frame, BINS + band] - candidates[1, frame, BINS + band]
                features[5 + other, frame, band] = compress((real**2 + imaginary**2) / noise[band])
            features[7, frame, band] = compress(row.precision[own, frame, band] * noise[band])


@jit
def _fit_gain(
    row: Row,
    rules: Rules,
    sliding: np.ndarray,
    wanted: np.ndarray,
    index: int,
    own: int,
    weights: np.ndarray,
    predicted: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Fill `predicted` for the block in slot `own` and its neighbours, and that block's `gain`."""
    stiffness = np.full(FRAMES, rules.gain_stiffness)
    gain[:] = 0.0
    for block in range(3):
        slot = (own + block - 1) % HELD
        predict(sliding[slot], weights, predicted[block])
        for frame in range(FRAMES):
            energy, shortfall = 0.0, 0.0
            for part in range(2 * BINS):
                y = predicted[block, frame, part]
                weighted = y * row.precision[slot, frame, part % BINS]
                energy += weighted * y
                shortfall += weighted * (wanted[slot, index, frame, part] - y)
            trust = 1 / (1 + (shortfall / (energy + 10) / fixed.MAX_GAIN_STEP) ** 2) ** 2
            for target in range(FRAMES):
                heed = trust * rules.around[target, block * FRAMES + frame]
                gain[target] += heed * shortfall
                stiffness[target] += heed * energy
    for frame in range(FRAMES):
        gain[frame] /= stiffness[frame]


@jit
def blend(
    candidates: np.ndarray,
    explained: np.ndarray,
    logits: np.ndarray,
    steps: np.ndarray,
    mask_strength: float,
    overlap: np.ndarray,
    fetal: np.ndarray,
) -> None:
    """Fill `fetal` (BLOCK,) from what `compare` and the mixing network left in a `Row`."""
    shares, spectra = np.empty(fixed.CANDIDATES), np.zeros((FRAMES, 2 * BINS))
    for frame in range(FRAMES):
        for band in range(BINS):
            top, summed, cancelled = -np.inf, 0.0, 0.0
            for which in range(fixed.CANDIDATES):
                step = clamp(np.float64(steps[which, frame, band]), fixed.MAX_LOG_STEP)
                shares[which] = logits[which, frame] + step
                top = max(top, shares[which])
            for which in range(fixed.CANDIDATES):
                shares[which] = np.exp(shares[which] - top)
                summed += shares[which]
                cancelled += shares[which] * explained[which, frame, band]
            boost = np.exp(clamp(np.float64(steps[fixed.CANDIDATES, frame, band]), fixed.MAX_LOG_STEP))
            scale = 1 / (summed + mask_strength * boost * cancelled)
            for which in range(fixed.CANDIDATES):
                for part in (band, BINS + band):
                    spectra[frame, part] += scale * shares[which] * candidates[which, frame, part]
    synthesise(spectra, overlap, fetal)
