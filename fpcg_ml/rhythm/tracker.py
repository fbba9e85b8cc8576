"""The classical heart sound tracker: log envelopes in three bands, autocorrelation, Viterbi over rate."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.correlate import correlate
from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.envelopes import BAND_CENTRES_HZ, FRAME_HZ
from fpcg_ml.rhythm.octaves import OctaveErrors
from fpcg_ml.rhythm.sound_detector import SoundDetector

_GROUP_EDGES_HZ = (25, 80, 200, 500)
_GROUPS = np.searchsorted(_GROUP_EDGES_HZ, BAND_CENTRES_HZ) - 1
_WINDOW_FRAMES = 5 * FRAME_HZ
_SMOOTHING = np.array([1.0, 2.0, 3.0, 2.0, 1.0]) / 9
_BEATS_BEFORE, _BEATS_AFTER = 8, 4
_SLOW_SYSTOLE_FRAMES = 4
_LEAST_CONTRAST = 0.6
_BEFORE_S1_FRAMES = 15


@dataclass
class _Memory:
    groups: np.ndarray
    octaves: OctaveErrors | None = None


@dataclass(frozen=True)
class BeatTracker(SoundDetector):
    """Weighs three bands by how periodic they are, and looks for pairs of sounds in their sum z:

        evidence[t, r] = z[t] + max over s of z[t + s] + periodicity_weight * acf[r] - beat_cost

    s runs over `systole_s`, up to 40 ms more in a slow heart, but stays under r / 2. That tells S1 from S2 by
    timing, whichever is louder.
    Quality grows with the likeness of consecutive cycles, and is a half at `likeness`. With `confirm_s2`,
    a rate outside `usual_bpm` needs an audible S2 after a fetal systole: else it may well be the mother.
    `octave_weight` scales the doubt of `OctaveErrors`, which an adult's wide range of rates needs.
    """

    systole_s: tuple[float, float] = (0.11, 0.21)
    periodicity_weight: float = 2.0
    beat_cost: float = 1.5
    likeness: float = 0.4
    confirm_s2: bool = True
    octave_weight: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.05 <= self.systole_s[0] < self.systole_s[1] <= 0.5:
            raise FpcgError("The tracker's systole_s must be a rising pair between 0.05 and 0.5.")

    @property
    def _systole_frames(self) -> tuple[int, int]:
        return round(self.systole_s[0] * FRAME_HZ), round(self.systole_s[1] * FRAME_HZ)

    @property
    def _delay_frames(self) -> int:
        return self._systole_frames[1] + _SLOW_SYSTOLE_FRAMES + len(_SMOOTHING) // 2

    def _new_memory(self) -> _Memory:
        return _Memory(np.zeros((len(_GROUP_EDGES_HZ) - 1, _WINDOW_FRAMES)))

    def _evidence(
        self, memory: _Memory, envelopes: np.ndarray, intervals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        _append_groups(memory.groups, envelopes)
        loudness, periodicity = _periodic_sum(memory.groups, intervals)
        bonus = self.periodicity_weight * periodicity - self.beat_cost
        if self.octave_weight:
            memory.octaves = memory.octaves or OctaveErrors(intervals)
            bonus -= self.octave_weight * memory.octaves.push(envelopes)
        return _pair_evidence(loudness, len(envelopes), intervals, bonus, *self._systole_frames)

    def _quality(self, cues: np.ndarray, path: np.ndarray, beat: int) -> float:
        near = path[max(0, beat - _BEATS_BEFORE) : beat + _BEATS_AFTER + 1]
        if len(near) < 3:
            return 0.0
        interval = (near[-1] - near[0]) / (len(near) - 1)
        shortest, longest = self._systole_frames
        longest = _longest_systole(longest, interval)
        likeness, mean_cycle = _compare_cycles(cues[:, 0], near, longest + 2)
        # The cycles of hum are alike too, but hold no sound.
        if _s1_contrast(mean_cycle) < _LEAST_CONTRAST:
            return 0.0
        usual = self._is_usual(near)
        if self.confirm_s2 and not usual and _s2_prominence(mean_cycle[_BEFORE_S1_FRAMES:], shortest) < 0.4:
            return 0.0
        # Few cycles are alike by chance more easily than many.
        needed = self.likeness * (1 + 0.5 / (len(near) - 2))
        return float(1 / (1 + np.exp(-15 * (likeness - needed))))


@jit
def _append_groups(history: np.ndarray, envelopes: np.ndarray) -> None:
    """Shift `history` (groups, frames) and add the new frames. Dips say little, so they are cut off."""
    kept = history.shape[1] - len(envelopes)
    for group in range(len(history)):
        for frame in range(history.shape[1]):
            history[group, frame] = history[group, frame + len(envelopes)] if frame < kept else 0.0
    for frame in range(len(envelopes)):
        for band, group in enumerate(_GROUPS):
            if group >= 0:
                history[group, kept + frame] += max(envelopes[frame, band], -0.3)


@jit(fastmath={"reassoc", "contract"})
def _periodic_sum(history: np.ndarray, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of the smoothed groups in standard deviations, and its autocorrelation."""
    frames = history.shape[1] - len(_SMOOTHING) + 1
    total, periodicity, weights = np.zeros(frames), np.zeros(len(intervals)), 1e-9
    smooth = np.empty(frames)
    for group in history:
        for frame in range(frames):
            smooth[frame] = 0.0
            for tap in range(len(_SMOOTHING)):
                smooth[frame] += _SMOOTHING[tap] * group[frame + tap]
        _standardise(smooth)
        correlation = correlate(smooth[intervals[0] :], smooth[: -intervals[0]], len(intervals)) / frames
        weight = max(0.05, correlation.max())
        for frame in range(frames):
            total[frame] += weight**3 * smooth[frame]
        for r in range(len(intervals)):
            periodicity[r] += weight**3 * correlation[r]
        weights += weight**3
    for frame in range(frames):
        total[frame] /= weights
    _standardise(total)
    return total, periodicity / weights


@jit
def _standardise(values: np.ndarray) -> None:
    mean, spread = values.mean(), values.std() + 0.02
    for index in range(len(values)):
        values[index] = (values[index] - mean) / spread


@jit
def _longest_systole(usual_frames: int, interval: float) -> int:
    """The limit grows between 100 and 60 bpm."""
    return usual_frames + min(max(int(interval / 10 - 5.5), 0), _SLOW_SYSTOLE_FRAMES)


@jit
def _pair_evidence(
    loudness: np.ndarray, frames: int, intervals: np.ndarray, bonus: np.ndarray, shortest: int, longest: int
) -> tuple[np.ndarray, np.ndarray]:
    evidence, cues = np.empty((frames, len(intervals))), np.empty((frames, 1))
    reaches, pairs = np.empty(len(intervals), dtype=np.uint64), np.empty(longest + _SLOW_SYSTOLE_FRAMES + 1)
    for r, interval in enumerate(intervals):
        reaches[r] = max(shortest, min(_longest_systole(longest, interval), (interval - 1) // 2))
    for frame in range(frames):
        t = len(loudness) - longest - _SLOW_SYSTOLE_FRAMES - frames + frame
        cues[frame, 0] = loudness[t]
        first = 3 * np.tanh(loudness[t] / 3)  # a loud knock must not outweigh the rhythm
        later, second = loudness[t:], 0.0
        for systole in range(shortest, int(reaches[-1]) + 1):
            is_rising = systole == shortest or later[systole] >= later[systole - 1]
            second = max(second, later[systole] * is_rising)
            # A lone loud sound must not pass for the S2 of a silent S1.
            pairs[systole] = first + min(second, 2.0, max(first, 0.0) + 1.0)
        for r in range(len(intervals)):
            evidence[frame, r] = pairs[reaches[r]] + bonus[r]
    return evidence, cues


@jit
def _compare_cycles(loudness: np.ndarray, beats: np.ndarray, frames: int) -> tuple[float, np.ndarray]:
    """The mean correlation of consecutive cycles, and the mean cycle from 150 ms before S1 to `frames`."""
    likeness, mean_cycle = 0.0, np.zeros(_BEFORE_S1_FRAMES + frames)
    for k in range(2, len(beats)):
        length = min(beats[k] - beats[k - 1], beats[k - 1] - beats[k - 2])
        first, second = loudness[beats[k - 2] :], loudness[beats[k - 1] :]
        a = b = aa = bb = ab = 0.0
        for t in range(length):
            a, b = a + first[t], b + second[t]
            aa, bb, ab = aa + first[t] ** 2, bb + second[t] ** 2, ab + first[t] * second[t]
        spread = max(0.0, (aa - a * a / length) * (bb - b * b / length)) ** 0.5
        likeness += (ab - a * b / length) / (spread + 0.05 * length) / (len(beats) - 2)
        lead_in = loudness[beats[k - 1] - _BEFORE_S1_FRAMES :]
        for t in range(min(len(mean_cycle), len(lead_in))):
            mean_cycle[t] += lead_in[t] / (len(beats) - 2)
    return likeness, mean_cycle


@jit
def _s1_contrast(mean_cycle: np.ndarray) -> float:
    """How far S1 rises over both of its sides, in means of 50 ms, which even out the ripple of mains."""
    before = after = 0.0
    s1 = mean_cycle[_BEFORE_S1_FRAMES - 2 : _BEFORE_S1_FRAMES + 3].mean()
    for t in range(2, len(mean_cycle) - 2):
        rise = s1 - mean_cycle[t - 2 : t + 3].mean()
        if t < _BEFORE_S1_FRAMES:
            before = max(before, rise)
        else:
            after = max(after, rise)
    return min(before, after)


@jit
def _s2_prominence(mean_cycle: np.ndarray, shortest: int) -> float:
    prominence, dip = 0.0, np.inf
    for t in range(len(mean_cycle) - 1):
        dip = min(dip, mean_cycle[t])
        if t >= shortest and mean_cycle[t] >= mean_cycle[t + 1]:
            prominence = max(prominence, mean_cycle[t] - dip)
    return prominence
