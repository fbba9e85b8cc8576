"""A filter across leads and time, matched to the fetal complex in the noise of one window.

With s the mean of the complexes at some beats and R the covariance of the leads at all lags, the filter is
R^-1 s. It weighs the leads, cancels the noise that they share, and whitens what is left. Its peaks give
better beats, and those a better filter.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dsyev

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.qrs.band import median, moving_mean, typical
from fpcg_ml.rhythm.qrs.not_the_mother import locked_share
from fpcg_ml.rhythm.qrs.path import best_path

# Lengths are in frames of 4 ms, and heights in standard deviations of the noise.
_REACH = 5
_TAPS = 2 * _REACH + 1
_NOISE_REACH = 60
_MATERNAL_REACH = 25
_LOADING = 3e-3
_LOUDEST_POWER = 2.0
_LOWEST_HEIGHT, _SEED_HEIGHT = 2.6, 4.0
_CHANCE_HEIGHT, _CERTAIN_HEIGHT = 1.5, 6.0
_STRAY_HEIGHT = 4.0
_MOST_EVIDENCE = 10.0
_LOCKED_SHARE = 0.7


@dataclass(frozen=True)
class Reading:
    """The beats that one filter finds, with their `heights` and the `costs` of their changes of interval."""

    beats: np.ndarray
    heights: np.ndarray
    costs: np.ndarray
    output: np.ndarray
    """(frames,): the filtered signal."""
    z: np.ndarray
    """(frames,): the filtered signal over the noise around it."""
    shape: np.ndarray
    """(leads * taps,): the complex that was looked for."""
    locked: float
    """The share of the beats that keep step with the mother's."""

    @property
    def is_maternal(self) -> bool:
        return self.locked > _LOCKED_SHARE

    @cached_property
    def score(self) -> float:
        """What rival readings are compared by: tall beats in a steady rhythm."""
        worth = (
            np.minimum(self.heights, _CERTAIN_HEIGHT) + 0.1 * np.minimum(self.heights, 20) - _CHANCE_HEIGHT
        )
        total = float(worth.sum() - self.costs.sum())
        return min(total, 0.0) if self.is_maternal else total

    @property
    def clutter(self) -> float:
        """Peaks between the beats that are about as tall, per beat. Among many spikes, some are in rhythm."""
        return _tall_strays(self.z, self.beats, max(_STRAY_HEIGHT, 0.75 * median(self.heights))) / len(
            self.beats
        )

    @property
    def peak_offset(self) -> float:
        """Frames from each of `beats` to the R peak, taken as the centre of the complex's energy."""
        weights = np.square(np.square(self.shape).reshape(-1, _TAPS).sum(axis=0))
        return float(weights @ np.arange(-_REACH, _REACH + 1) / (weights.sum() or 1.0))


class MatchedFilter:
    """For band-passed `frames` (leads, time), where they are `valid`, and the mother's beats among them."""

    def __init__(self, frames: np.ndarray, valid: np.ndarray, maternal: np.ndarray) -> None:
        self._frames, self._valid, self._maternal = _levelled(frames, valid), valid, maternal
        self._covariance = _lagged_covariance(self._frames)
        self._factor = dpotrf(self._covariance)[0]

    def guess(self, number: int) -> np.ndarray:
        """Beats to start from. Successive numbers try a spiky mixture of the leads, then each lead alone."""
        alone, lead = divmod(number % (2 * len(self._frames)), len(self._frames))
        signal = self._frames[lead] if alone else self._spiky_mixture(lead)
        z, reliability = _standardised(signal, self._valid, self._maternal)
        z = np.abs(z)
        return best_path(z, _evidence(z, reliability, _SEED_HEIGHT))[0]

    def _spiky_mixture(self, lead: int) -> np.ndarray:
        """One unit of FastICA, started from a lead, and blind to what is left of the mother's complexes."""
        white = self.whitened(0)
        away = np.ones(white.shape[1])
        away[np.clip(self._maternal[:, None] + np.arange(-2 * _REACH, 2 * _REACH + 1), 0, len(away) - 1)] = 0
        signal = white[lead]
        for _ in range(5):
            square = signal * signal
            direction = white @ (signal * away * (square > 4) * 16 / np.maximum(square, 16))
            signal = direction / (np.linalg.norm(direction) or 1.0) @ white
        return signal

    def read(self, beats: np.ndarray) -> Reading | None:
        """Match the filter to the complexes at `beats`, and find the beats again. None without two."""
        beats = beats[self._has_room(beats)]
        if len(beats) < 2:
            return None
        output, shape, _ = self._matched(beats, 1.0, 0)
        z, reliability = _standardised(output, self._valid, self._maternal)
        path, costs = best_path(z, _evidence(z, reliability, max(_LOWEST_HEIGHT, median(z[beats]))))
        return Reading(path, z[path], costs, output, z, shape, locked_share(path, self._maternal))

    def output(self, beats: np.ndarray, trust: np.ndarray, first: int) -> tuple[np.ndarray, float]:
        """The output from frame `first` on, over its usual size, and how alike the complexes at `beats` are.

        Each beat counts by its positive `trust`. The likeness is about their squared height over the noise.
        """
        usable = self._has_room(beats)
        if np.count_nonzero(usable) < 2:
            return np.zeros(len(self._valid) - first), 0.0
        output, _, likeness = self._matched(beats[usable], trust[usable], first)
        usual = typical(moving_mean(np.abs(output), 4), self._valid[first:])
        return output / (usual or np.inf), likeness

    def whitened(self, first: int) -> np.ndarray:
        """(leads, time): the leads from frame `first` on, less the noise that they share, at unit power."""
        values, vectors, _ = dsyev(self._covariance[::_TAPS, ::_TAPS])
        return vectors / np.sqrt(values) @ vectors.T @ self._frames[:, first:]

    def loudest_mixture(self, beats: np.ndarray) -> np.ndarray:
        """(time,): the mixture of the whitened leads in which the mean complex at `beats` is largest."""
        white = self.whitened(0)
        shape = _complexes(white, beats[self._has_room(beats)]).sum(axis=0).reshape(-1, _TAPS)
        return dsyev(shape @ shape.T)[1][:, -1] @ white

    def _has_room(self, beats: np.ndarray) -> np.ndarray:
        return (beats >= _REACH) & (beats < len(self._valid) - _REACH)

    def _matched(
        self, beats: np.ndarray, trust: np.ndarray | float, first: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The output, the complex and the likeness. Beats that are louder than most count for less."""
        complexes = _complexes(self._frames, beats)
        whitened = dpotrs(self._factor, complexes.T)[0].T
        energies = np.einsum("bd,bd->b", complexes, whitened)
        weights = trust / np.maximum(energies, max(median(energies), 1e-9))
        weights /= weights.sum()
        shares, shape = np.ascontiguousarray(whitened * weights[:, None]), weights @ complexes
        output = _filtered(np.ascontiguousarray(self._frames[:, first:]), beats - first, shares)
        likeness = (weights @ whitened @ shape - weights**2 @ energies) / max(1 - weights @ weights, 1e-9)
        return output, shape, likeness


@jit(fastmath=True)
def _levelled(frames: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Leads at a usual power of 1, with the loud stretches of each turned down."""
    levelled, squares = np.zeros(frames.shape), np.empty(len(valid))
    for lead in range(len(frames)):
        for n in range(len(valid)):
            squares[n] = valid[n] * frames[lead, n] ** 2
        power = moving_mean(squares, _NOISE_REACH)
        usual = typical(power, valid)
        if usual > 0:
            for n in range(len(valid)):
                levelled[lead, n] = (
                    valid[n] * frames[lead, n] / np.sqrt(max(usual, power[n] / _LOUDEST_POWER))
                )
    return levelled


@jit(fastmath=True)
def _lagged_covariance(frames: np.ndarray) -> np.ndarray:
    leads, count = frames.shape
    covariance = np.empty((leads * _TAPS, leads * _TAPS))
    for first in range(leads):
        for second in range(leads):
            for lag in range(_TAPS):
                early, late, total = frames[first], frames[second, lag:], 0.0
                for n in range(len(late)):
                    total += early[n] * late[n]
                for tap in range(_TAPS - lag):
                    row, column = first * _TAPS + tap, second * _TAPS + tap + lag
                    covariance[row, column] = total / count + _LOADING * (row == column)
                    covariance[column, row] = covariance[row, column]
    return covariance


@jit
def _complexes(frames: np.ndarray, beats: np.ndarray) -> np.ndarray:
    complexes = np.empty((len(beats), len(frames) * _TAPS))
    for k in range(len(beats)):
        for lead in range(len(frames)):
            for tap in range(_TAPS):
                complexes[k, lead * _TAPS + tap] = frames[lead, beats[k] - _REACH + tap]
    return complexes


@jit(fastmath=True)
def _filtered(frames: np.ndarray, beats: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Filter by the sum of `shares` (beats, leads * taps). Near a beat its own share is left out."""
    output = np.zeros(frames.shape[1])
    inner = output[_REACH : len(output) - _REACH]
    for lead in range(len(frames)):
        for tap in range(_TAPS):
            shifted, weight = frames[lead, tap:], 0.0
            for k in range(len(beats)):
                share = shares[k, lead * _TAPS + tap]
                weight += share
                # Else each beat would vouch for itself, and noise would grow a rhythm.
                for n in range(max(0, beats[k] - 2 * _REACH), min(len(inner), beats[k] + 1)):
                    inner[n] -= share * shifted[n]
            for n in range(len(inner)):
                inner[n] += weight * shifted[n]
    return output


@jit(fastmath=True)
def _standardised(
    signal: np.ndarray, valid: np.ndarray, maternal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`signal` over the noise around it, and the usual noise over that noise: its reliability."""
    size, z, reliability = np.abs(signal), np.zeros(len(signal)), np.zeros(len(signal))
    smooth = moving_mean(size, 4)
    usual = typical(smooth, valid)
    if not usual > 0:
        return z, reliability
    for n in range(len(size)):
        size[n] = min(size[n], 4 * usual)
    noise, values = moving_mean(size, _NOISE_REACH), np.empty(len(maternal))
    # What recurs at one delay from the mother's beats is noise, however tall.
    for offset in range(-_MATERNAL_REACH, _MATERNAL_REACH + 1):
        count = 0
        for beat in maternal:
            if 0 <= beat + offset < len(size):
                values[count], count = smooth[beat + offset], count + 1
        residue = median(values[:count])
        for beat in maternal:
            if 0 <= beat + offset < len(size):
                noise[beat + offset] = max(noise[beat + offset], residue)
    for n in range(len(size)):
        share = 1 / max(noise[n], usual)
        z[n], reliability[n] = signal[n] * share * np.sqrt(2 / np.pi), valid[n] * usual * share
    return z, reliability


@jit(fastmath=True)
def _evidence(z: np.ndarray, reliability: np.ndarray, height: float) -> np.ndarray:
    """The log-likelihood ratio of a beat of that `height` in Gaussian noise, bounded, as noise has tails."""
    evidence, temper = np.empty(len(z)), min(1.0, _MOST_EVIDENCE / height**2)
    for n in range(len(z)):
        expected = height * reliability[n]
        evidence[n] = temper * expected * (min(max(z[n], 0.0), 1.3 * expected) - expected / 2)
    return evidence


@jit
def _tall_strays(z: np.ndarray, beats: np.ndarray, height: float) -> int:
    count = 0
    for k in range(len(beats) - 1):
        n = beats[k] + 3 * _REACH
        while n < beats[k + 1] - 3 * _REACH:
            is_tall = abs(z[n]) > height
            count += is_tall
            n += 3 * _REACH if is_tall else 1
    return count
