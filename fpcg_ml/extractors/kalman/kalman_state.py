"""The buffers and settings that the Kalman canceller's kernels work on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fpcg_ml.extractors.kalman import kalman_constants as fixed
from fpcg_ml.extractors.kalman.kalman_watch import WATCH_COLUMNS
from fpcg_ml.extractors.kalman.spectra import BINS, BLOCK, FRAMES, HOP, LAG_BLOCKS, POSITIONS, TAPS
from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import aligned
from fpcg_ml.stages import RATE_HZ

HELD = LAG_BLOCKS + 2
"""Blocks in the rings: the newest, back to the one before the output. Block k has slot k % HELD."""


class Row(NamedTuple):
    """One abdominal channel. Names and axes are those of `fpcg_ml.models.kalman`, without the batch."""

    information: np.ndarray
    moment: np.ndarray
    levels: np.ndarray
    log_noise: np.ndarray
    blocks: np.ndarray
    idle: np.ndarray
    watch: np.ndarray
    overlap: np.ndarray
    # Rings.
    weights: np.ndarray
    precision: np.ndarray
    noise: np.ndarray
    # From `observe` to `update`, and from `compare` to `blend`.
    usable: np.ndarray
    prior_noise: np.ndarray
    residual: np.ndarray
    log_errors: np.ndarray
    candidates: np.ndarray
    explained: np.ndarray
    logits: np.ndarray
    # The networks' inputs and outputs, in float32. Without networks the outputs stay zero.
    cells: np.ndarray
    summary: np.ndarray
    memory: np.ndarray
    log_factor: np.ndarray
    steps: np.ndarray
    features: np.ndarray
    mix_steps: np.ndarray


def new_row(channels: int) -> Row:
    size, grid = channels * TAPS, (FRAMES, BINS)

    def port(*shape: int) -> np.ndarray:
        return np.zeros((1, *shape), dtype=np.float32)

    return Row(
        information=np.zeros((2, size, size)),
        moment=np.zeros((2, size)),
        levels=np.zeros(1 + channels),
        log_noise=np.zeros(BINS),
        blocks=np.zeros(1),
        idle=np.zeros(1),
        watch=np.zeros((1 + channels, WATCH_COLUMNS)),
        overlap=np.zeros(HOP),
        weights=np.zeros((HELD, 2, size)),
        precision=np.zeros((HELD, *grid)),
        noise=np.ones((HELD, BINS)),
        usable=np.zeros(FRAMES),
        prior_noise=np.ones(BINS),
        residual=np.zeros(grid),
        log_errors=np.zeros(2),
        candidates=np.zeros((fixed.CANDIDATES, FRAMES, 2 * BINS)),
        explained=np.zeros((fixed.CANDIDATES, *grid)),
        logits=np.zeros((fixed.CANDIDATES, FRAMES)),
        cells=port(fixed.CELL_FEATURES, *grid),
        summary=port(fixed.BLOCK_FEATURES, 1, 1),
        memory=port(fixed.MEMORY, 1, 1),
        log_factor=port(1, *grid),
        steps=port(fixed.CONTROLS, 1, 1),
        features=port(fixed.MIX_FEATURES, *grid),
        mix_steps=port(fixed.CANDIDATES + 1, *grid),
    )


def new_sliding(channels: int) -> np.ndarray:
    """The ring of the references' spectra, as `spectra.analyse` fills them."""
    return aligned(np.empty(0), HELD * channels * 2 * BINS * POSITIONS).reshape(HELD, channels, 2 * BINS, -1)


class Rules(NamedTuple):
    """The settings of `KalmanCanceller` in the form that the kernels use."""

    log_controls: np.ndarray
    log_odds: np.ndarray
    over_frames: np.ndarray
    over_bins: np.ndarray
    over_taps: np.ndarray
    around: np.ndarray
    surge_power: float
    restart_power: float
    noise_share: float
    gain_stiffness: float
    frame_sharpness: float
    block_sharpness: float
    mask_strength: float


def rules_from(settings: Mapping[str, float]) -> Rules:
    fast_blocks, slow_blocks = (settings[name] * RATE_HZ / BLOCK for name in ("fast_memory_s", "memory_s"))
    variances = (settings[name] for name in ("gain_variance", "prior_floor", "prior_share"))
    return Rules(
        np.log([fast_blocks, settings["stay_odds"], slow_blocks, *variances]),
        np.log([1.0, settings["future_odds"], settings["fast_odds"], settings["raw_odds"]]),
        _smoother(FRAMES, settings["smooth_frames"]),
        _smoother(BINS, settings["smooth_bins"]),
        _smoother(TAPS, 1.0),
        _gaussian(3 * FRAMES, settings["gain_frames"])[FRAMES : 2 * FRAMES],
        *(settings[name] for name in Rules._fields[6:]),
    )


def _gaussian(size: int, width: float) -> np.ndarray:
    # The limit keeps the tails out of the subnormal range, where multiplying is slow.
    return np.exp(-np.minimum(0.5 * ((np.arange(size)[:, None] - np.arange(size)) / width) ** 2, 200.0))


def _smoother(size: int, width: float) -> np.ndarray:
    weights = _gaussian(size, width)
    return weights / weights.sum(axis=1, keepdims=True)


@jit
def compress(ratio: float) -> float:
    """A power ratio as a network's input."""
    return np.float32(0.4) * np.log(np.float32(min(ratio + 0.01, 1e6)))


@jit
def clamp(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))


@jit(inline="always")
def cell_power(spectra: np.ndarray, frame: int, band: int) -> float:
    return spectra[frame, band] ** 2 + spectra[frame, BINS + band] ** 2
