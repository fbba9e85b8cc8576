"""The mother's ECG in each abdominal lead, rebuilt beat by beat from her other beats."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.lapack import dposv

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.qrs.band import FRAME, median, moving_mean
from fpcg_ml.rhythm.qrs.maternal import REFRACTORY, MaternalFinder, maternal_leads
from fpcg_ml.windowed import Window

_BEFORE, _AFTER = 300, 700
"""Samples of a beat's shape around its R peak."""
_HANDOVER = 0.65
"""The share of an interval that belongs to the beat before it."""
_FADE = 40
_QRS_REACH = 80
_SETTLED, _WELL_SETTLED = 100, 1000
"""Samples that must follow a peak before it is taken for her beat."""
_FEW_BEATS = 3
_QRS_OFFSETS = np.arange(-_QRS_REACH, _QRS_REACH + 1)
_QRS_TAPER = np.sin(np.pi / 2 * np.minimum(1, (_QRS_REACH - np.abs(_QRS_OFFSETS)) / 25)) ** 2
_RAMP = _QRS_OFFSETS / np.linalg.norm(_QRS_OFFSETS)
_GAIN_SPREAD = 0.3
_SHIFT_SPREAD = 3.0
_SMOOTHING_REACH = 12
_OFF_QRS = np.clip((np.abs(np.arange(-_BEFORE, _AFTER)) - 55) / 25, 0, 1)


@dataclass
class MaternalTemplate:
    """The state of one stream. `beats` are sample numbers; `shapes` holds those still being rendered."""

    finder: MaternalFinder
    averaged_beats: int
    stiffness: float
    smoothed_beats: float
    is_centred: bool
    """Whether the averaged beats are those around each beat, and not the newest."""
    beats: list[int] = field(default_factory=list)
    shapes: dict[int, np.ndarray] = field(default_factory=dict)

    def estimate(self, window: Window, is_last: bool) -> np.ndarray:
        """(leads, hop): the maternal part of the hop. Her beats are timed on chest leads if there are any."""
        signals, keep = window.signals, window.keep
        end = window.start + len(signals)
        self._add_beats(window, end if is_last else end - (_WELL_SETTLED if self.is_centred else _SETTLED))
        beats = np.array(self.beats, dtype=np.int64) - window.start
        starts, stops = _spans(beats)
        maternal = np.zeros((len(signals.abdominal), keep.stop - keep.start))
        shapes = {}
        for index in np.flatnonzero((starts - _FADE < keep.stop) & (stops + _FADE > keep.start)):
            shape = self.shapes.get(self.beats[index])
            if shape is None:
                shape = self._shape(window, beats, starts, stops, int(index))
            if len(beats) > _FEW_BEATS:  # a shape made of fewer is made again when more are known
                shapes[self.beats[index]] = shape
            _render(maternal, shape, *(edge[index] - keep.start for edge in (beats, starts, stops)))
        self.shapes = shapes
        return maternal

    def _add_beats(self, window: Window, until: int) -> None:
        self.beats = [beat for beat in self.beats if beat >= window.start]
        peaks = self.finder.push(maternal_leads(window.signals), window.start)
        after = self.beats[-1] + REFRACTORY * FRAME if self.beats else 0
        after = max(after, window.start + window.keep.start)
        for peak in peaks.tolist():
            if after <= peak * FRAME < until:
                earlier = np.array([round(beat / FRAME) for beat in self.beats], dtype=np.int64)
                self.beats.append(round(self.finder.aligned(peak, earlier)[0] * FRAME))

    def _shape(
        self, window: Window, beats: np.ndarray, starts: np.ndarray, stops: np.ndarray, index: int
    ) -> np.ndarray:
        """(leads, `_BEFORE` + `_AFTER`): the mean of the other beats, with the QRS fitted to this one."""
        leads, valid = np.ascontiguousarray(window.signals.abdominal), window.signals.valid
        whole = (beats >= _QRS_REACH) & (beats < len(valid) - _QRS_REACH)
        whole[index] = False
        others = whole.nonzero()[0]
        if self.is_centred:
            others = others[: max(self.averaged_beats, others.searchsorted(index) + self.averaged_beats // 2)]
        others = others[-self.averaged_beats :]
        shape = _robust_mean(leads, beats[others], starts[others], stops[others])
        if self.smoothed_beats:
            _smooth_p_and_t(shape, 1 / (1 + (len(others) / self.smoothed_beats) ** 2))
        qrs = shape[:, _BEFORE - _QRS_REACH : _BEFORE + _QRS_REACH + 1]
        if len(others):
            # Ridge regression. The leads share its weights, so it has little freedom to absorb a fetal QRS.
            changes, weights = _qrs_changes(qrs, leads, beats[others])
            rows = _weighted_problem(changes, weights, qrs, leads, valid, beats[index])
            gram = rows @ rows.T
            gram.ravel()[:: len(gram) + 1] += self.stiffness * len(leads)
            amounts = dposv(gram[:-1, :-1], gram[-1, :-1])[1]
            qrs += (amounts @ changes.reshape(len(changes), -1)).reshape(qrs.shape)
        else:  # her first complex has nothing to be compared with, and is cut out
            own = leads[:, np.clip(beats[index] + _QRS_OFFSETS, 0, len(valid) - 1)]
            qrs += _QRS_TAPER * (own - own[:, [0, -1]].mean(axis=1, keepdims=True))
        return shape


@jit
def _spans(beats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each beat takes over from the last, and hands over to the next."""
    starts, stops = beats - _BEFORE + _FADE, beats + _AFTER - _FADE
    for k in range(1, len(beats)):
        starts[k] = max(starts[k], beats[k - 1] + int(_HANDOVER * (beats[k] - beats[k - 1])))
        stops[k - 1] = min(stops[k - 1], starts[k])
    return starts, stops


@jit(fastmath=True)
def _remove_trend(segment: np.ndarray) -> None:
    level = slope = 0.0
    for n in range(len(segment)):
        level += segment[n]
        slope += segment[n] * _RAMP[n]
    for n in range(len(segment)):
        segment[n] -= level / len(segment) + slope * _RAMP[n]


@jit(fastmath=True)
def _qrs_changes(qrs: np.ndarray, leads: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ways (changes, leads, time) in which her QRS changes, and a weight for each lead.

    They are the deviations of the `others` of her beats, a gain for each lead, and a shift.
    """
    count, width = qrs.shape
    changes, weights = np.zeros((len(others) + count + 1, count, width)), np.ones(count)
    energies = np.empty(len(others))
    for lead in range(count):
        mean = qrs[lead].copy()
        for k in range(len(others)):
            deviation, stretch, energy = changes[k, lead], leads[lead, others[k] - _QRS_REACH :], 0.0
            for n in range(width):
                deviation[n] = stretch[n] - mean[n]
            _remove_trend(deviation)
            for n in range(width):
                energy += deviation[n] ** 2
                deviation[n] *= _QRS_TAPER[n]
            energies[k] = energy
        _remove_trend(mean)
        energy = median(energies)
        for n in range(width):
            energy += 1e-4 * mean[n] ** 2
        for n in range(1, width - 1):  # the taper is zero at both ends
            changes[len(others) + lead, lead, n] = _GAIN_SPREAD * mean[n] * _QRS_TAPER[n]
            changes[-1, lead, n] = _SHIFT_SPREAD * (mean[n + 1] - mean[n - 1]) / 2 * _QRS_TAPER[n]
        if energy > 0:
            weights[lead] = energy**-0.5
    return changes, weights


@jit(fastmath=True)
def _weighted_problem(
    changes: np.ndarray, weights: np.ndarray, qrs: np.ndarray, leads: np.ndarray, valid: np.ndarray, beat: int
) -> np.ndarray:
    """(changes + 1, leads * time): the changes and then the misfit at `beat`, weighted, and 0 in gaps."""
    count, width = qrs.shape
    rows, seen = np.zeros((len(changes) + 1, count, width)), np.zeros(width)
    for n in range(max(0, _QRS_REACH - beat), min(width, len(valid) + _QRS_REACH - beat)):
        seen[n] = valid[beat - _QRS_REACH + n]
        for lead in range(count):
            rows[-1, lead, n] = seen[n] * (leads[lead, beat - _QRS_REACH + n] - qrs[lead, n])
    for lead in range(count):
        _remove_trend(rows[-1, lead])
        for k in range(len(rows)):
            source, row = changes[k, lead] if k < len(changes) else rows[k, lead].copy(), rows[k, lead]
            for n in range(width):
                row[n] = source[n] * seen[n] * weights[lead]
    return rows.reshape(len(rows), -1)


@jit(fastmath=True)
def _robust_mean(leads: np.ndarray, beats: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Each beat counts within its own span, and for less the more it differs from the plain mean."""
    shape = np.zeros((len(leads), _BEFORE + _AFTER))
    firsts, lasts = np.maximum(starts - _FADE, 0), np.minimum(stops + _FADE, leads.shape[1])
    for lead in range(len(leads)):
        weights, mean = np.ones(len(beats)), shape[lead]
        for again in (True, False):
            sums, totals = np.zeros(len(mean)), np.zeros(len(mean))
            for k in range(len(beats)):
                stretch, offset = leads[lead, firsts[k] : lasts[k]], firsts[k] - beats[k] + _BEFORE
                sums_here, totals_here = sums[offset:], totals[offset:]
                for n in range(len(stretch)):
                    # Entering and leaving softly puts no steps into the mean.
                    weight = weights[k] * min(n + 1, len(stretch) - n, 2 * _FADE)
                    sums_here[n] += weight * stretch[n]
                    totals_here[n] += weight
            for n in range(len(mean)):
                mean[n] = sums[n] / (totals[n] + 1e-9)
            if again:
                for k in range(len(beats)):
                    stretch = leads[lead, firsts[k] : lasts[k]]
                    expected, misfit = mean[firsts[k] - beats[k] + _BEFORE :], 0.0
                    for n in range(len(stretch)):
                        misfit += (stretch[n] - expected[n]) ** 2
                    weights[k] = misfit / max(1, len(stretch))
                usual = median(weights)
                for k in range(len(beats)):
                    weights[k] = usual / max(weights[k], usual) if usual > 0 else 1.0
    return shape


@jit(fastmath=True)
def _smooth_p_and_t(shape: np.ndarray, share: float) -> None:
    """A mean of few beats still holds their fetal complexes and hum, which it would copy into this beat."""
    for row in shape:
        smooth = moving_mean(moving_mean(row, _SMOOTHING_REACH), _SMOOTHING_REACH)
        for n in range(len(row)):
            row[n] += share * _OFF_QRS[n] * (smooth[n] - row[n])


@jit
def _render(maternal: np.ndarray, shape: np.ndarray, beat: int, start: int, stop: int) -> None:
    """Add a beat, fading in and out across the edges of its span."""
    for n in range(max(0, start - _FADE), min(maternal.shape[1], stop + _FADE)):
        fade = min(n - start + _FADE, stop + _FADE - n, 2 * _FADE) / (2 * _FADE)
        for lead in range(len(shape)):
            maternal[lead, n] += fade * shape[lead, n - beat + _BEFORE]
