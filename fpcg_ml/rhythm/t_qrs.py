"""T/QRS of the fetal ECG, from averaged beats."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from fpcg_ml.errors import FpcgError
from fpcg_ml.rhythm.qrs.leads import BeatCutter
from fpcg_ml.stages import Output

R_INDEX = 200
"""Where the R peak lies in an averaged beat, which has one sample per millisecond."""
_BEAT_SAMPLES = 500
_QRS = slice(R_INDEX - 35, R_INDEX + 36)
_PQ_SEGMENT = slice(R_INDEX - 55, R_INDEX - 40)
_T_WAVE = slice(R_INDEX + 90, R_INDEX + 220)
_T_SMOOTHING_SAMPLES = 21
_MAX_NOISE_PER_QRS = 0.05


@dataclass(frozen=True)
class TQrs:
    """One reading: the time of its last beat, the ratio, and the averaged `beat` (500,), R upward."""

    time_s: float
    ratio: float
    beat: np.ndarray


def beat_t_qrs(beat: np.ndarray) -> float:
    """Height of T over the PQ segment, divided by QRS peak to peak. Negative where T opposes R."""
    beat = _upright(beat)
    t_wave = uniform_filter1d(beat, _T_SMOOTHING_SAMPLES)[_T_WAVE]
    return float(t_wave[np.argmax(np.abs(t_wave))] / np.ptp(beat[_QRS]))


def _upright(beat: np.ndarray) -> np.ndarray:
    beat = beat - beat[_PQ_SEGMENT].mean()
    return beat if beat[_QRS].max() >= -beat[_QRS].min() else -beat


class TQrsMeter:
    """One reading for every `beats` good beats of a stream, in flat memory.

    `lead` is a row of `Signals.abdominal`. An average whose standard error exceeds 5 % of its QRS gives no
    reading.
    """

    def __init__(self, beats: int = 30, lead: int = 0) -> None:
        if beats < 2:
            raise FpcgError(f"T/QRS needs at least 2 beats in an average, not {beats}.")
        self._beats, self._lead = beats, lead
        self._cutter = BeatCutter(R_INDEX, _BEAT_SAMPLES)
        self._collected: list[np.ndarray] = []

    def push(self, output: Output) -> list[TQrs]:
        """Take the next output of an ECG pipeline; return the readings that it completes."""
        if not 0 <= self._lead < (rows := len(output.signals.abdominal)):
            raise FpcgError(f"T/QRS needs a lead from 0 to {rows - 1}, not {self._lead}.")
        cut = self._cutter.push(output)
        return [reading for time_s, leads in cut for reading in self._collect(time_s, leads[self._lead])]

    def _collect(self, time_s: float, beat: np.ndarray) -> list[TQrs]:
        self._collected.append(beat - beat[_PQ_SEGMENT].mean())
        if len(self._collected) < self._beats:
            return []
        beats, self._collected = np.array(self._collected), []
        # Beats that a maternal complex or a movement fell on count for less.
        spread = np.mean(np.square(beats - np.median(beats, axis=0)), axis=1)
        weights = 1 / (spread + np.median(spread) + np.finfo(float).tiny * len(beats))
        weights /= weights.sum()
        average = weights @ beats
        if not np.sqrt(np.square(weights) @ spread) < _MAX_NOISE_PER_QRS * np.ptp(average[_QRS]):
            return []
        return [TQrs(time_s, beat_t_qrs(average), _upright(average))]


def median_t_qrs(output: Output, lead: int = 0) -> float | None:
    """The median reading of a whole recording's output, or None if there is no reading."""
    ratios = [reading.ratio for reading in TQrsMeter(lead=lead).push(output)]
    return float(np.median(ratios)) if ratios else None
