"""Finds a fetus that is too faint to be seen beat by beat, by the steadiness of its rhythm.

A fetal interval mostly differs from the last by about 2 ms. A search among peaks cannot use that, since noise
moves a faint peak by more. This one sums over every train of frames, with the forward algorithm of a hidden
Markov model (Rabiner 1989). Times are in frames of 4 ms, and heights in standard deviations of the noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, aligned, fma, load, padded, splat, store
from fpcg_ml.rhythm.qrs.band import FRAME_HZ, median, moving_mean, typical

_SHORTEST, _LONGEST = 80, 143
"""188 down to 105 bpm. A faint rhythm at any other rate is more likely not a fetus."""
NEAR = 8
"""A beat this close to a frame counts as being there."""
_LONGEST_SPAN = 40 * FRAME_HZ
"""With `_MOST_EVIDENCE`, this keeps a train's likelihood within a float."""
_MOST_EVIDENCE = 5.0
_HEIGHT, _HIDDEN_SHARE = 1.1, 0.02
_PEAK_HZ, _SPLIT_HZ = 25.0, 45.0
_EDGE_NOISE = 0.01
"""Added to the noise's spectrum, or whitening would lift the edges of the band without limit."""
_PHASES = np.array([(np.cos(angle), np.sin(angle)) for angle in np.arange(8) * np.pi / 4])
_NOISE_REACH, _NOISE_FLOOR, _NOISE_REACH_HZ = 25, 0.25, 4.0
_CHANGE_SPREAD, _JUMP_CHANCE = 0.6, 1e-3
_LEAST_CHANCE = 0.2
_CHANGES = (1 + (np.arange(4) / _CHANGE_SPREAD) ** 2 / 3) ** -2
"""The chance that the next interval is 0 to 3 frames longer, and as well that it is so much shorter."""
_CHANGES *= (1 - _JUMP_CHANCE) / (2 * _CHANGES.sum() - _CHANGES[0])
_INTERVALS, _PIECE = _LONGEST - _SHORTEST + 1, 4 * _SHORTEST
_STATES = sum(range(_SHORTEST, _LONGEST + 1))
"""Each frame of each interval. At the start, all are equally likely."""


@dataclass(frozen=True)
class SteadyTrain:
    """The likely `beats` of a steady heart, their `chances` if there is such a heart, and their `heights`."""

    beats: np.ndarray
    chances: np.ndarray
    heights: np.ndarray
    evidence: float
    """The log-likelihood ratio of such a heart against noise alone."""
    contrast: float
    """How much better one form of the complex fits than the others. Bursts of noise in a rhythm fit all."""


def steady_train(signal: np.ndarray, loudness: np.ndarray, valid: np.ndarray, first: int) -> SteadyTrain:
    """The beats from frame `first` on, given the last 40 s of a band-passed `signal`.

    A frame's likelihood ratio is exp(h z - h^2 / 2). There z is the output of a filter matched to a usual
    complex, in each of eight phases, and the expected height h falls as the leads' `loudness` rises.
    """
    start = max(0, len(signal) - _LONGEST_SPAN)
    signal, loudness, valid, first = signal[start:], loudness[start:], valid[start:], max(0, first - start)
    expected = _HEIGHT * valid / np.sqrt(_relative_power(loudness, valid))
    matched = _matched(signal * valid / np.sqrt(_relative_power(np.square(signal), valid)), valid)
    outputs = _PHASES @ np.array([matched.real, matched.imag])
    ratios = outputs - expected / 2
    ratios *= expected  # in place, since a new array of this size costs more than its arithmetic
    np.exp(np.minimum(ratios, _MOST_EVIDENCE, out=ratios), out=ratios)
    evidence, best, posterior = _search(ratios, first)
    beats, chances, heights = _likely_beats(posterior, outputs[best, first:])
    contrast = evidence[best] - median(evidence)
    return SteadyTrain(beats + start + first, chances, heights, evidence[best], contrast)


def _relative_power(squares: np.ndarray, valid: np.ndarray) -> np.ndarray:
    power = moving_mean(squares * valid, _NOISE_REACH)
    return _NOISE_FLOOR + (1 - _NOISE_FLOOR) * power / (typical(power, valid) or np.inf)


def _matched(signal: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The analytic output of the whitening filter for a complex with the spectrum f^2 exp(-2 f / 25 Hz).

    A burst of muscle noise is mostly high, and one of movement low, so each half of the band has its weight.
    """
    size = fft.next_fast_len(len(signal) + FRAME_HZ // 2, real=True)
    spectrum, hz = fft.rfft(signal, size), fft.rfftfreq(size, 1 / FRAME_HZ)
    noise = moving_mean(np.square(np.abs(spectrum)), round(_NOISE_REACH_HZ * size / FRAME_HZ))
    noise += _EDGE_NOISE * noise.mean() + 1e-30
    form = np.square(hz * np.exp(-hz / _PEAK_HZ)) / np.sqrt(noise)
    low, output, information = 1 / (1 + (hz / _SPLIT_HZ) ** 6), np.zeros(len(signal), dtype=complex), 0.0
    for half in (low, 1 - low):
        white = spectrum * half / np.sqrt(noise)
        weights = 1 / _relative_power(np.square(np.abs(fft.ifft(white, size)[: len(signal)])), valid)
        output += fft.ifft(white * form, size)[: len(signal)] * weights
        information += np.square(form) @ half * weights
    output *= valid / np.sqrt(information)
    return output / (np.linalg.norm(output) or 1.0) * np.sqrt(2 * valid.sum())


@jit(fastmath=True)
def _search(ratios: np.ndarray, first: int) -> tuple[np.ndarray, int, np.ndarray]:
    """The evidence for each row of `ratios`, the best row, and its chance of a beat from `first` on."""
    recent, best, evidence = ratios.shape[1] - first, 0, np.zeros(len(ratios))
    sums, best_pending = _new_sums(_PIECE), np.empty((_INTERVALS, _LONGEST))
    for form in range(len(ratios)):
        pending = np.full((_INTERVALS, _LONGEST), 1 / _STATES)
        _pass_over(ratios[form, :first], pending, sums)
        evidence[form] = np.log(_pass_over(ratios[form, first:], pending.copy(), sums))
        if evidence[form] >= evidence[best]:
            best, best_pending = form, pending
    before, after = _new_sums(recent), _new_sums(recent)
    total = _forward(ratios[best, first:], best_pending, before)
    # The model is the same backwards.
    _forward(ratios[best, first:][::-1].copy(), np.ones((_INTERVALS, _LONGEST)), after)
    chances = np.zeros(recent)
    for k in range(_INTERVALS):
        past, future = before[k], after[k, _SHORTEST + k :]
        for n in range(recent):
            chances[n] += past[n] * future[np.uint64(recent - 1 - n)]
    return evidence, best, chances / total


@jit
def _new_sums(frames: int) -> np.ndarray:
    """Room for `_forward`. A row is an odd number of whole cache lines, so that the rows do not collide."""
    width = (padded(frames + _LONGEST + LANES) // LANES | 1) * LANES
    return aligned(np.empty(0), _INTERVALS * width).reshape(_INTERVALS, width)


@jit
def _pass_over(ratios: np.ndarray, pending: np.ndarray, sums: np.ndarray) -> float:
    """`_forward`, in pieces that stay in the processor's cache."""
    total = 1.0
    for start in range(0, len(ratios), _PIECE):
        total = _forward(ratios[start : start + _PIECE], pending, sums)
    return total


@jit(fastmath=True)
def _forward(ratios: np.ndarray, pending: np.ndarray, sums: np.ndarray) -> float:
    """The likelihood ratio of all trains together.

    `sums[k, t]` becomes that of the trains that reach frame t by the k-th interval, before t's own ratio.
    `pending` holds those that began before the first frame, and then those that end after the last.
    """
    width, total, heard = sums.shape[1], 0.0, np.zeros(len(ratios) + LANES)
    for n in range(len(ratios)):
        heard[n] = _HIDDEN_SHARE + (1 - _HIDDEN_SHARE) * ratios[n]
    for k in range(_INTERVALS):
        row, given = sums[k], pending[k]
        for n in range(_SHORTEST + k):
            row[n] = given[n]
    none, same = splat(0.0), splat(_CHANGES[0])
    one, two, three = splat(_CHANGES[1]), splat(_CHANGES[2]), splat(_CHANGES[3])
    # No beat depends on another within the shortest interval, so a vector of frames is done at once.
    for t in range(0, len(ratios), LANES):
        ratio, jump = load(heard, t), none
        for k in range(_INTERVALS):
            jump = jump + load(sums, k * width + t)
        jump = jump * splat(_JUMP_CHANCE / _INTERVALS)
        a = b = c = d = none
        e, f, g = load(sums, t), load(sums, width + t), load(sums, 2 * width + t)
        for k in range(_INTERVALS):
            a, b, c, d, e, f = b, c, d, e, f, g  # the sums for the intervals k - 3 to k + 2
            g = load(sums, (k + 3) * width + t) if k + 3 < _INTERVALS else none
            onward = fma(three, a + g, fma(two, b + f, fma(one, c + e, fma(same, d, jump))))
            store(sums, k * width + t + _SHORTEST + k, onward * ratio)
    for k in range(_INTERVALS):
        later = sums[k, len(ratios) :]
        for n in range(_SHORTEST + k):
            pending[k, n] = later[n]
            total += later[n]
    return total


@jit
def _likely_beats(posterior: np.ndarray, output: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    smooth, count = moving_mean(moving_mean(posterior, 2), 2), 0
    beats, (chances, heights) = np.empty(len(smooth), dtype=np.int64), np.empty((2, len(smooth)))
    for n in range(NEAR, len(smooth) - NEAR):
        if smooth[n - 1] < smooth[n] >= smooth[n + 1]:
            near = posterior[n - NEAR : n + NEAR + 1]
            if near.sum() > _LEAST_CHANCE and smooth[n] >= smooth[max(0, n - 40) : n + 41].max():
                beats[count], chances[count] = n, near.sum()
                heights[count] = (near * output[n - NEAR : n + NEAR + 1]).sum() / near.sum()
                count += 1
    return beats[:count], chances[:count], heights[:count]
