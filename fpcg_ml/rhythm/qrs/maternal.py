"""The mother's QRS complexes, from chest leads or from abdominal ones."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.qrs.band import FRAME_HZ, QrsBand, median, moving_mean, typical, vertex
from fpcg_ml.rhythm.qrs.detector import QrsDetector
from fpcg_ml.rhythm.qrs.not_the_mother import locked_share
from fpcg_ml.stages import Signals
from fpcg_ml.windowed import Window

# Her complex is twice as wide as the fetus's, so a low band favours it.
_BAND_HZ, _HIGH_BAND_HZ = (5.0, 20.0), (25.0, 60.0)
_NARROW_RATIO = 0.4
"""Energy in the high band over that in the low one: about 0.1 for most mothers, 0.5 to 5 for a fetus."""
_ENERGY_REACH = round(0.05 * FRAME_HZ)
_LONGEST_PERIOD = round(1.5 * FRAME_HZ)
REFRACTORY = round(0.3 * FRAME_HZ)
_THRESHOLD = 0.35
_SHAPE_REACH = round(0.08 * FRAME_HZ)
_SEARCH = round(0.04 * FRAME_HZ)
_NOISE_CONTRAST = 8.0
_LOUD_FETUS_HOLD = 6 * FRAME_HZ


def maternal_leads(signals: Signals) -> np.ndarray:
    """Where the mother is heard best: the thoracic channels if there are any."""
    return signals.thoracic if len(signals.thoracic) else signals.abdominal


class MaternalFinder:
    """Peaks of the leads' energy at 5-20 Hz, each lead counting by how far its own peaks stand out.

    Where the tallest complexes are narrow, and wide ones keep a rhythm of their own, those are hers.
    """

    def __init__(self, leads: int, span_s: float = 9.0) -> None:
        self.band = QrsBand(leads, _BAND_HZ, span_s)
        self._high_band = QrsBand(leads, _HIGH_BAND_HZ, span_s)
        self.contrast = 0.0
        """Peak energy over the usual energy, in the best lead. Noise gives about 5."""
        self._gains = np.zeros(leads)
        self._loud_fetus_until = 0

    def push(self, rows: np.ndarray, start: int) -> np.ndarray:
        """Take a window as `QrsBand.extend` does; give the beats of the last seconds, as frame numbers."""
        self.band.extend(rows, start)
        self._high_band.extend(rows, start)
        low, high = _energies(self.band.frames), _energies(self._high_band.frames)
        peaks, self.contrast = _energy_peaks(low, self._gains)
        narrow = peaks[self._gains @ (high[:, peaks] - _NARROW_RATIO * low[:, peaks]) > 0]
        now = self.band.first + low.shape[1]
        if len(narrow) >= (1 if now < self._loud_fetus_until else 2):
            gains = np.zeros(len(low))
            wide, contrast = _energy_peaks(_without(narrow, low, high), gains)
            # The T waves of a mother with a narrow QRS are wide too, but they follow it.
            is_another_heart = _is_rhythm(wide) and locked_share(wide, narrow) < 0.7
            if is_another_heart and (len(wide) < 0.9 * len(peaks) or 2 * len(narrow) < len(peaks)):
                self._loud_fetus_until = now + _LOUD_FETUS_HOLD
            # Noise can make her own complexes look narrow. Then `wide` is their flanks, and badly timed.
            are_the_same = _share_near(peaks, wide) > 0.8
            if now < self._loud_fetus_until and contrast > _NOISE_CONTRAST and not are_the_same:
                peaks, self.contrast, self._gains = wide, contrast, gains
        return peaks + self.band.first

    def aligned(self, beat: int, earlier: np.ndarray) -> tuple[float, float]:
        """The frame near `beat` that best fits the mean of the `earlier` beats, and the correlation there."""
        first = self.band.first
        frame, correlation = _align(self.band.frames, self._gains, beat - first, earlier - first)
        return frame + first, correlation


def loudest_beats(envelope: np.ndarray) -> np.ndarray:
    """The frames at which an `envelope` (time,) of her leads peaks."""
    return _energy_peaks(_energies(envelope[None]), np.zeros(1))[0]


@dataclass(frozen=True)
class MaternalQrsDetector(QrsDetector):
    """An energy detector in the manner of Pan and Tompkins (1985), over any number of leads."""

    def offline(self) -> Self:
        """Each beat is judged among those on both sides of it."""
        return replace(self, hop_s=2.0, lag_s=4.0)

    def _new_memory(self, empty: Signals) -> MaternalFinder:
        return MaternalFinder(len(empty.abdominal), max(9.0, self.lookahead_s + 1))

    def _recent_beats(self, memory: MaternalFinder, window: Window) -> tuple[np.ndarray, np.ndarray]:
        beats = memory.push(window.signals.abdominal, window.start)
        return beats / FRAME_HZ, np.full(len(beats), 1 - 1 / (1 + (memory.contrast / _NOISE_CONTRAST) ** 4))


def _without(narrow: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The `low` energy less the share of it that complexes like those at `narrow` explain, above a floor."""
    shares = np.median(low[:, narrow] / (high[:, narrow] + np.finfo(float).tiny), axis=1, keepdims=True)
    floor = np.median(low[:, ::16], axis=1, keepdims=True)
    return np.maximum(low - 1.2 * np.minimum(shares, 1 / _NARROW_RATIO) * high, floor)


def _is_rhythm(beats: np.ndarray) -> bool:
    if len(beats) < 3:
        return False
    intervals = np.diff(beats)
    usual = np.median(intervals)
    return bool(usual <= _LONGEST_PERIOD and np.mean(np.abs(intervals / usual - 1) < 0.15) >= 0.6)


def _share_near(beats: np.ndarray, others: np.ndarray) -> float:
    """The share of `beats` that lie within a QRS of one of the `others`."""
    return float((np.abs(beats[:, None] - others) <= _SHAPE_REACH).any(axis=1).mean())


@jit
def _energies(frames: np.ndarray) -> np.ndarray:
    energies = np.empty(frames.shape)
    for lead in range(len(frames)):
        energy = moving_mean(frames[lead] * frames[lead], _ENERGY_REACH)
        for n in range(len(energy)):
            energies[lead, n] = energy[n]
    return energies


@jit
def _typical_peak(energy: np.ndarray) -> float:
    blocks = max(1, len(energy) // _LONGEST_PERIOD)
    lowered = np.zeros(blocks)
    for block in range(blocks):
        for n in range(block * len(energy) // blocks, (block + 1) * len(energy) // blocks):
            lowered[block] = min(lowered[block], -energy[n])
    return -median(lowered)  # the lower median: of two blocks, one may hold an artefact


@jit
def _energy_peaks(energies: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, float]:
    """The peaks and the contrast. Fills `gains` with each lead's weight per unit of energy."""
    count = energies.shape[1]
    total, best_contrast = np.zeros(count), 0.0
    everywhere = np.ones(count, dtype=np.bool_)
    for lead in range(len(energies)):
        energy = energies[lead]
        peak, gains[lead] = _typical_peak(energy), 0.0
        if peak > 0:
            contrast = peak / max(typical(energy, everywhere), 1e-3 * peak)
            best_contrast, weight = max(best_contrast, contrast), min(contrast, 100.0)
            gains[lead] = weight / peak
            for n in range(count):
                share = energy[n] / peak
                total[n] += weight * (share if share < 1 else 2 - 1 / share)
    threshold = _THRESHOLD * _typical_peak(total)
    peaks, found = np.empty(count, dtype=np.int64), 0
    for n in range(1, count - 1):
        if total[n] > threshold and total[n - 1] < total[n] >= total[n + 1]:
            if not found or n - peaks[found - 1] > REFRACTORY:
                found += 1
            elif total[n] <= total[peaks[found - 1]]:
                continue
            peaks[found - 1] = n
    return peaks[:found], best_contrast


@jit
def _align(frames: np.ndarray, gains: np.ndarray, beat: int, earlier: np.ndarray) -> tuple[float, float]:
    margin, last = _SHAPE_REACH + _SEARCH, frames.shape[1] - 1
    products, energies, shape_energy = np.zeros(2 * _SEARCH + 1), np.zeros(2 * _SEARCH + 1), 0.0
    usable = np.array([frame for frame in earlier if margin <= frame <= last - margin])
    values = np.empty(len(usable))
    for lead in range(len(frames)):
        for offset in range(-_SHAPE_REACH, _SHAPE_REACH + 1):
            for k in range(len(usable)):
                values[k] = frames[lead, usable[k] + offset]
            shape = median(values)
            shape_energy += gains[lead] * shape * shape
            for shift in range(len(products)):
                value = frames[lead, min(max(beat + offset + shift - _SEARCH, 0), last)]
                products[shift] += gains[lead] * shape * value
                energies[shift] += gains[lead] * value * value
    best = 1
    for shift in range(1, len(products) - 1):
        if products[shift] > products[best]:
            best = shift
    if products[best] <= 0:
        return float(beat), 0.0
    fraction = vertex(products[best - 1], products[best], products[best + 1])
    return beat + best - _SEARCH + fraction, products[best] / np.sqrt(shape_energy * energies[best])
