"""The mother's ECG in each abdominal lead, rebuilt beat by beat from her other beats."""

from dataclasses import dataclass, field

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.qrs.band import FRAME, median
from fpcg_ml.rhythm.qrs.maternal import REFRACTORY, MaternalFinder, maternal_leads
from fpcg_ml.windowed import Window

_BEFORE, _AFTER = 300, 700
"""Samples of a beat's shape around its R peak."""
_HANDOVER = 0.65
"""The share of an interval that belongs to the beat before it."""
_FADE = 40
_QRS_REACH = 80
_SETTLED = 100
_FEW_BEATS = 3
_QRS_OFFSETS = np.arange(-_QRS_REACH, _QRS_REACH + 1)
_QRS_TAPER = np.sin(np.pi / 2 * np.minimum(1, (_QRS_REACH - np.abs(_QRS_OFFSETS)) / 25)) ** 2
_LINES = np.linalg.qr(np.vander(_QRS_OFFSETS, 2))[0]
_GAIN_SPREAD = 0.3
_SHIFT_SPREAD = 3.0


@dataclass
class MaternalTemplate:
    """The state of one stream. `beats` are sample numbers; `shapes` holds those still being rendered."""

    finder: MaternalFinder
    averaged_beats: int
    stiffness: float
    beats: list[int] = field(default_factory=list)
    shapes: dict[int, np.ndarray] = field(default_factory=dict)

    def estimate(self, window: Window, is_last: bool) -> np.ndarray:
        """(leads, hop): the maternal part of the hop. Her beats are timed on chest leads if there are any."""
        signals, keep = window.signals, window.keep
        end = window.start + len(signals)
        self._add_beats(window, end if is_last else end - _SETTLED)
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
        for peak in peaks[(peaks * FRAME >= after) & (peaks * FRAME < until)]:
            earlier = np.array([round(beat / FRAME) for beat in self.beats], dtype=np.int64)
            self.beats.append(round(self.finder.aligned(peak, earlier)[0] * FRAME))

    def _shape(
        self, window: Window, beats: np.ndarray, starts: np.ndarray, stops: np.ndarray, index: int
    ) -> np.ndarray:
        """(leads, `_BEFORE` + `_AFTER`): the mean of the other beats, with the QRS fitted to this one."""
        leads, valid = np.ascontiguousarray(window.signals.abdominal), window.signals.valid
        whole = (beats >= _QRS_REACH) & (beats < len(valid) - _QRS_REACH)
        others = np.flatnonzero(whole & (np.arange(len(beats)) != index))[-self.averaged_beats :]
        shape = _robust_mean(leads, beats[others], starts[others], stops[others])
        qrs = shape[:, _BEFORE - _QRS_REACH : _BEFORE + _QRS_REACH + 1]
        own = np.clip(beats[index] + _QRS_OFFSETS, 0, len(valid) - 1)
        if len(others):
            deviations = leads[:, beats[others, None] + _QRS_OFFSETS] - qrs[:, None]
            seen = valid[own] & (own == beats[index] + _QRS_OFFSETS)
            qrs += _qrs_correction(qrs, deviations, leads[:, own] - qrs, seen, self.stiffness)
        else:  # her first complex has nothing to be compared with, and is cut out
            qrs += _QRS_TAPER * (leads[:, own] - leads[:, own[[0, -1]]].mean(axis=1, keepdims=True))
        return shape


def _spans(beats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each beat takes over from the last, and hands over to the next."""
    handovers = np.maximum(beats[:-1] + (_HANDOVER * np.diff(beats)).astype(int), beats[1:] - _BEFORE + _FADE)
    starts, stops = beats - _BEFORE + _FADE, beats + _AFTER - _FADE
    starts[1:], stops[:-1] = handovers, np.minimum(stops[:-1], handovers)
    return starts, stops


def _without_trend(segments: np.ndarray) -> np.ndarray:
    return segments - segments @ _LINES @ _LINES.T


def _qrs_correction(
    qrs: np.ndarray, deviations: np.ndarray, misfit: np.ndarray, seen: np.ndarray, stiffness: float
) -> np.ndarray:
    """Ridge regression of `misfit` (leads, time) on the ways in which her QRS changes.

    These are the `deviations` (leads, beats, time) of her other beats, a shift, and a gain for each lead.
    The leads share the weights, which leaves little freedom to absorb a fetal complex.
    """
    deviations, qrs, leads = _without_trend(deviations), _without_trend(qrs), len(qrs)
    energies = np.sort(np.square(deviations).sum(axis=2), axis=1)[:, deviations.shape[1] // 2]
    scale = np.sqrt(energies + 1e-4 * np.square(qrs).sum(axis=1))[:, None, None]
    gains = _GAIN_SPREAD * np.eye(leads)[:, :, None] * qrs[:, None]
    slope = np.gradient(qrs, axis=1)[:, None]
    basis = np.concatenate([deviations, gains, _SHIFT_SPREAD * slope], axis=1) * _QRS_TAPER
    weight = seen / np.where(scale > 0, scale, 1.0)
    design = (basis * weight).transpose(1, 0, 2).reshape(basis.shape[1], -1)
    target = (_without_trend(misfit * seen) * weight[:, 0]).ravel()
    gram = design @ design.T + stiffness * leads * np.eye(len(design))
    return np.linalg.solve(gram, design @ target) @ basis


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


@jit
def _render(maternal: np.ndarray, shape: np.ndarray, beat: int, start: int, stop: int) -> None:
    """Add a beat, fading in and out across the edges of its span."""
    for n in range(max(0, start - _FADE), min(maternal.shape[1], stop + _FADE)):
        fade = min(n - start + _FADE, stop + _FADE - n, 2 * _FADE) / (2 * _FADE)
        for lead in range(len(shape)):
            maternal[lead, n] += fade * shape[lead, n - beat + _BEFORE]
