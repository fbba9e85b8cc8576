"""The time-frequency grid of the Kalman canceller.

A block of 256 ms holds 8 half-overlapping frames. A frame's spectrum is 16 real parts and then 16 imaginary
parts, of bins 15.6 Hz apart up to 250 Hz. Nothing above that is modelled, so taps can be 2 ms apart.
"""

import numpy as np

from fpcg_ml.kernels.correlate import correlate
from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, eight_of, fma, fma_eight, load, splat, store_eight, store_four, total

HOP = 32
FRAME = 2 * HOP
FRAMES = 8
BLOCK = FRAMES * HOP
BINS = 16
TAPS = 40
TAP_STEP = 2
LEAD = 8
"""Samples of the reference's future that the taps reach: they span -8 to 70 ms."""
REACH = (TAPS - 1) * TAP_STEP
FRAME_POSITIONS = HOP // TAP_STEP
POSITIONS = (FRAMES - 1) * FRAME_POSITIONS + TAPS
"""Neighbouring frames share most of their delays, so a block needs the reference's spectrum at this many."""
HIGHPASS_HALF = 128
LAG_BLOCKS = 3
"""A block goes out once the filters have seen this many later ones."""

BEFORE = HOP + REACH - LEAD + HIGHPASS_HALF
AFTER = LEAD + HIGHPASS_HALF
"""`BEFORE` and `AFTER` are the samples around a block that its spectra depend on."""
SPAN = BEFORE + BLOCK + AFTER
LATENCY = (LAG_BLOCKS + 1) * BLOCK + AFTER + HOP


def _analysis() -> np.ndarray:
    time = np.arange(FRAME) + 0.5
    phase = 2 * np.pi * np.outer(time, np.arange(BINS) + 0.5) / FRAME
    return np.sin(np.pi * time / FRAME)[:, None] * np.hstack([np.cos(phase), np.sin(phase)]) / np.sqrt(HOP)


def _highpass() -> np.ndarray:
    smooth = np.blackman(2 * HIGHPASS_HALF + 1)
    return (np.arange(len(smooth)) == HIGHPASS_HALF) - smooth / smooth.sum()


ANALYSIS = _analysis()
"""(FRAME, 2 * BINS): samples to a spectrum. Its transpose, overlapped and added, is the way back."""
_FLAT_ANALYSIS = ANALYSIS.ravel()
HIGHPASS = _highpass()
"""Linear phase, -6 dB at 4.5 Hz. Breathing is far louder than either heart, and would leak into every bin."""


@jit
def analyse(window: np.ndarray, wanted: np.ndarray, sliding: np.ndarray) -> None:
    """The spectra of one block. `window` (rows + channels, SPAN) holds the primaries, then the references.

    Fills `wanted` (rows, FRAMES, 2 * BINS) and `sliding` (channels, 2 * BINS, POSITIONS). The regressor of a
    frame and a part of its spectrum is `sliding[channel, part, frame * FRAME_POSITIONS:][:TAPS]`.
    """
    phases = np.zeros((TAP_STEP, SPAN // TAP_STEP))
    for row in range(len(window)):
        passed = correlate(window[row], HIGHPASS, SPAN - 2 * HIGHPASS_HALF)
        if row < len(wanted):
            for frame in range(FRAMES):
                a = b = c = d = splat(0.0)
                for n in range(FRAME):
                    x, at = splat(passed[REACH - LEAD + frame * HOP + n]), n * 2 * BINS
                    a, b = fma(x, load(ANALYSIS, at), a), fma(x, load(ANALYSIS, at + LANES), b)
                    c, d = (
                        fma(x, load(ANALYSIS, at + 2 * LANES), c),
                        fma(x, load(ANALYSIS, at + 3 * LANES), d),
                    )
                store_four(wanted, (row * FRAMES + frame) * 2 * BINS, LANES, a, b, c, d)
            continue
        for n in range(len(passed)):
            phases[n % TAP_STEP, n // TAP_STEP] = passed[n]
        for part in range(0, 2 * BINS, 8):
            for position in range(0, POSITIONS, LANES):
                sums = eight_of(splat(0.0))
                for n in range(FRAME):
                    x = load(phases, n % TAP_STEP * phases.shape[1] + n // TAP_STEP + position)
                    sums = fma_eight(x, _FLAT_ANALYSIS, n * 2 * BINS + part, 1, sums)
                at = ((row - len(wanted)) * 2 * BINS + part) * POSITIONS + position
                store_eight(sliding, at, POSITIONS, sums)


@jit(inline="always")
def regressor_start(channel: int, frame: int, part: int) -> int:
    """Where a regressor's TAPS values begin in the flat `sliding`."""
    return (channel * 2 * BINS + part) * POSITIONS + frame * FRAME_POSITIONS


@jit
def predict(sliding: np.ndarray, weights: np.ndarray, spectra: np.ndarray) -> None:
    """Fill `spectra` (FRAMES, 2 * BINS) with the references through `weights`, five vectors a channel."""
    spectra[:] = 0.0
    for channel in range(len(sliding)):
        at = channel * TAPS
        a, b, c = load(weights, at), load(weights, at + LANES), load(weights, at + 2 * LANES)
        d, e = load(weights, at + 3 * LANES), load(weights, at + 4 * LANES)
        # In the order of the memory, which is seldom in the cache.
        for part in range(2 * BINS):
            for frame in range(FRAMES):
                at = regressor_start(channel, frame, part)
                partial = fma(load(sliding, at + LANES), b, load(sliding, at) * a)
                partial = fma(load(sliding, at + 2 * LANES), c, partial)
                partial = fma(load(sliding, at + 3 * LANES), d, partial)
                spectra[frame, part] += total(fma(load(sliding, at + 4 * LANES), e, partial))


@jit
def synthesise(spectra: np.ndarray, overlap: np.ndarray, samples: np.ndarray) -> None:
    """Fill `samples` (BLOCK,) from `spectra` (FRAMES, 2 * BINS). Advances `overlap` (HOP,)."""
    for frame in range(FRAMES):
        for n in range(FRAME):
            partial = splat(0.0)
            for i in range(0, 2 * BINS, LANES):
                partial = fma(load(spectra, frame * 2 * BINS + i), load(ANALYSIS, n * 2 * BINS + i), partial)
            if n < HOP:
                samples[frame * HOP + n] = overlap[n] + total(partial)
            else:
                overlap[n - HOP] = total(partial)
