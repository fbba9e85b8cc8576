"""Whether a train of beats keeps step with the mother's heart. docs/methods/checks.md explains the method.

It needs neither her rate nor her beats. The chest's loudness around a beat recurs once in each of her cycles,
and a train that is hers has a beat at those recurrences too, at whichever point of her cycle it lies.
"""

import math
from bisect import bisect_left
from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from fpcg_ml.kernels.correlate import correlate
from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.checks.hearing import DELAY_S, Hearing
from fpcg_ml.rhythm.envelopes import FRAME_HZ
from fpcg_ml.stages import RATE_HZ, Beats, Rates

if TYPE_CHECKING:
    from fpcg_ml.rhythm.checks.stage import BeatCheck

_MEMORY_S = 20.0
_PATTERN_REACH, _CYCLE_REACH = 35, 25
"""In frames: half of the pattern that is searched for, and less than her shortest cycle."""
_LEAST_LIKENESS, _LIKENESS_SPREAD = 0.45, 0.25
_PAIRED_S = 0.35
_DOUBTFUL_QUALITY, _CLEAR_QUALITY = 0.75, 0.95
_SOUND_REACH = 150
_SLIP, _LOST_STEP = -0.55, -2.0
_SOUND_WEIGHT, _SOUND_BY_CHANCE, _COST_IN_SILENCE = 0.35, 0.7, 1.8
_SLOW_S, _GAP_S, _JUMP = 0.6, 1.5, 0.13
_COST_AT_GAP, _COST_AT_JUMP, _MIDWAY_S = 0.15, 0.8, 8.5
"""A new train is hers after one beat in step. A fetus drifts into step with no jump, and gets 8.5 s."""
_MOST_SUSPICION = 6.0
_YOUNG_S, _RECALL_S = 4.0, 1.25
"""The first beats of a train show before it can be judged. The trace waits longer, and can take them back."""
_FETAL_INTERVAL_S, _CONVINCING_QUALITY = 60 / 110, 0.7
"""Until a train has run for `_YOUNG_S` with no beat of hers, a slower or a fainter beat gives no rate."""


class MotherCheck:
    """Judges the beats of one stream in order, each once `ahead_s` more of the chest is known.

    With `waits_for_beats`, the detector's beats of that time count too.
    """

    def __init__(self, channels: int, settings: "BeatCheck") -> None:
        self._chest = Hearing(channels)
        self._settings = settings
        self._samples = 0
        # A beat long before the stream makes its start a gap like any other.
        self._beats_s = [-1e9]
        self._on_sounds = [0.0]
        self._unjudged_quality: deque[float] = deque()
        self._withheld_s: deque[list[float]] = deque()
        self._unproven_s: deque[list[float]] = deque()
        self._waiting = Rates()
        self._train_start_s = self._proven_from_s = self._until_s = 0.0
        self._suspicion = self._on_sound = 0.0

    def push(self, chest: np.ndarray, beats: Beats, final: bool = False) -> Beats:
        """Take `chest` (channels, time) and the detector's beats, and give those that are not hers."""
        self._chest.push(chest, final)
        self._samples += chest.shape[1]
        if len(beats.time_s):
            self._beats_s += beats.time_s.tolist()
            self._on_sounds += [_SOUND_BY_CHANCE] * len(beats.time_s)
            self._unjudged_quality += beats.quality.tolist()
        known_s = min(self._samples / RATE_HZ, beats.until_s if self._settings.waits_for_beats else math.inf)
        until_s, shown = beats.until_s, []
        for beat in range(len(self._beats_s) - len(self._unjudged_quality), len(self._beats_s)):
            time_s = self._beats_s[beat]
            if not final and time_s >= known_s - self._settings.ahead_s:
                until_s = min(until_s, time_s)
                break
            quality = self._unjudged_quality.popleft()
            is_hers = self._is_hers(beat, quality)
            self._note(beat, quality, is_hers)
            if not is_hers:
                shown.append((time_s, quality))
        self._until_s = until_s
        self._chest.forget(math.floor((until_s - _MEMORY_S - 1) * FRAME_HZ))
        spent = max(0, bisect_left(self._beats_s, until_s - _MEMORY_S - 1) - 1)
        del self._beats_s[:spent], self._on_sounds[:spent]
        return Beats(until_s, *np.array(shown).T) if shown else Beats(until_s)

    def blank(self, rates: Rates, final: bool = False) -> tuple[Rates, np.ndarray | None]:
        """The points that are judged, with no rate around her beats; and (points,) which those are, if any.

        Withholding the beats is not enough, since an estimator may listen to the signal itself. The doubtful
        start of a train has no rate either, but does not count as hers.
        """
        if len(self._waiting.time_s):
            rates = Rates.join([self._waiting, rates])
        if not len(rates.time_s):
            return rates, None
        ready = len(rates.time_s) if final else int(rates.time_s.searchsorted(self._until_s - _RECALL_S))
        rates, self._waiting = rates[:ready], rates[ready:]
        if not (ready and (self._withheld_s or self._unproven_s)):
            return rates, None
        withheld = _take_spans(self._withheld_s, rates.time_s)
        blank = withheld | _take_spans(self._unproven_s, rates.time_s)
        return Rates(rates.time_s, np.where(blank, np.nan, rates.bpm), rates.quality * ~blank), withheld

    def _note(self, beat: int, quality: float, is_hers: bool) -> None:
        time_s = self._beats_s[beat]
        interval_s = time_s - self._beats_s[beat - 1]
        if interval_s > _GAP_S:
            self._train_start_s = time_s
        if interval_s > _GAP_S or (is_hers and time_s < self._proven_from_s):
            self._proven_from_s = time_s + _YOUNG_S
        elif time_s < self._proven_from_s and (
            interval_s > _FETAL_INTERVAL_S or quality < _CONVINCING_QUALITY
        ):
            self._unproven_s.append([time_s - min(interval_s, _RECALL_S), time_s])
        if self._withheld_s:
            self._withheld_s[-1][1] = min(self._withheld_s[-1][1], time_s)
        if is_hers:
            is_young = time_s - self._train_start_s < _YOUNG_S
            self._withheld_s.append([time_s - _RECALL_S * is_young, time_s + _GAP_S])

    def _is_hers(self, beat: int, quality: float) -> bool:
        beats_s, time_s = self._beats_s, self._beats_s[beat]
        frame = round(time_s * FRAME_HZ)
        start = max(0, frame - round(_MEMORY_S * FRAME_HZ))
        stop = frame + math.floor((self._settings.ahead_s - DELAY_S) * FRAME_HZ) + 1
        loudness = _loudness(self._chest.frames(start, stop))
        if not len(loudness):
            return False
        at = min(frame - start, len(loudness) - 1)
        first = max(0, bisect_left(beats_s, time_s - _MEMORY_S) - 1)
        last = bisect_left(beats_s, time_s + self._settings.ahead_s) if self._settings.waits_for_beats else 0
        near = slice(first, max(last, beat + 1))
        # What a canceller leaves of her may lie in her pauses, so only a clear beat gains by lying there.
        doubt = min(1.0, (_CLEAR_QUALITY - quality) / (_CLEAR_QUALITY - _DOUBTFUL_QUALITY))
        self._on_sounds[beat] = max(_on_sound(loudness, at), doubt)
        recurrences_s = time_s + _recurrences(loudness, at) / FRAME_HZ
        steps = _steps(
            np.array(beats_s[near]),
            np.array(self._on_sounds[near]),
            beat - first,
            recurrences_s,
            self._settings.in_step_s,
        )
        weight = 1.0 if time_s - beats_s[beat - 1] > _GAP_S else 0.5
        self._on_sound += weight * (self._on_sounds[beat] - self._on_sound)
        # A train as slow as she is gains nothing by lying in her pauses: sensors hear her at other times.
        is_slow = _SLOW_S < time_s - beats_s[beat - 1] <= _GAP_S
        evidence = steps - _COST_IN_SILENCE * (1 - self._on_sound) * (not is_slow)
        # Her train is often ragged, so suspicion fades by one step a beat, and does not end at one slip.
        self._suspicion = max(min(evidence, _MOST_SUSPICION), self._suspicion - 1)
        return self._suspicion > self._settings.spared_steps


def _take_spans(spans_s: deque[list[float]], points_s: np.ndarray) -> np.ndarray:
    """(points,): which lie in a span. Spans that no later point can lie in are dropped."""
    inside = np.zeros(len(points_s), dtype=bool)
    for span_s in spans_s:
        inside[slice(*points_s.searchsorted(span_s))] = True
    while spans_s and spans_s[0][1] < points_s[-1]:
        spans_s.popleft()
    return inside


@jit(fastmath={"reassoc", "contract"})
def _loudness(amplitudes: np.ndarray) -> np.ndarray:
    """(frames,): the sum of the channels' amplitudes, each over its mean.

    Neither a logarithm nor a gain for each band: both would raise the little that the chest hears of a fetus.
    """
    total = np.zeros(amplitudes.shape[1] + 2)
    for amplitude in amplitudes:
        level = 0.0
        for frame in range(len(amplitude)):
            level += amplitude[frame]
        scale = len(amplitude) / level if level > 0 else 0.0
        for frame in range(len(amplitude)):
            total[np.uint64(frame + 1)] += scale * amplitude[frame]
    smoothed = np.empty(amplitudes.shape[1])
    for frame in range(len(smoothed)):
        smoothed[frame] = total[frame] + total[np.uint64(frame + 1)] + total[np.uint64(frame + 2)]
    return smoothed


@jit
def _likeness(loudness: np.ndarray, pattern: np.ndarray, centre: int) -> np.ndarray:
    """(frames,): the correlation with `pattern`, with its frame `centre` on each. 0 where it does not fit."""
    pattern, starts = pattern - pattern.sum() / len(pattern), len(loudness) - len(pattern) + 1
    products, total, squared = correlate(loudness, pattern, starts), 0.0, 0.0
    sums, squares = np.zeros(len(loudness) + 1), np.zeros(len(loudness) + 1)
    for frame, value in enumerate(loudness):
        total, squared = total + value, squared + value**2
        sums[frame + 1], squares[frame + 1] = total, squared
    likeness, energy = np.zeros(len(loudness)), (pattern * pattern).sum()
    centred, later_sums, later_squares = likeness[centre:], sums[len(pattern) :], squares[len(pattern) :]
    for start in range(starts):
        spread = later_squares[start] - squares[start] - (later_sums[start] - sums[start]) ** 2 / len(pattern)
        centred[start] = products[start] / math.sqrt(energy * max(spread, 0.0) + 1e-6)
    return likeness


@jit
def _recurrences(loudness: np.ndarray, at: int) -> np.ndarray:
    """How many frames from `at` the pattern around it recurs, in order."""
    before = min(_PATTERN_REACH, at)
    likeness = _likeness(loudness, loudness[at - before : at + _PATTERN_REACH + 1], before)
    offsets, heights, count = np.empty(len(loudness)), np.empty(len(loudness)), 0
    for frame in range(1, len(loudness) - 1):
        left, height, right = likeness[frame - 1], likeness[frame], likeness[frame + 1]
        if height > max(_LEAST_LIKENESS, left) and height >= right and abs(frame - at) > _CYCLE_REACH:
            is_highest = True
            for near in range(max(0, frame - _CYCLE_REACH), min(len(likeness), frame + _CYCLE_REACH + 1)):
                is_highest &= likeness[near] <= height
            if is_highest:
                offsets[count] = frame - at + (left - right) / (2 * (left - 2 * height + right))
                heights[count] = height
                count += 1
    # S2 resembles S1, but less than S1 does.
    least, kept = _quantile(heights[:count], 0.75) - _LIKENESS_SPREAD, 0
    for index in range(count):
        offsets[kept] = offsets[index]
        kept += heights[index] > least
    return offsets[:kept]


@jit
def _on_sound(loudness: np.ndarray, at: int) -> float:
    """From 0 in her pauses to 1 within 60 ms after one of her sounds."""
    around = loudness[max(0, at - _SOUND_REACH) : at + _SOUND_REACH]
    quiet, loud, here = _quantile(around, 0.4), _quantile(around, 0.9), 0.0
    for frame in range(max(0, at - 6), min(len(loudness), at + 3)):
        here = max(here, loudness[frame])
    return min(max((here - quiet) / (loud - quiet + 1e-6), 0.0), 1.0)


@jit
def _steps(
    beats_s: np.ndarray, on_sounds: np.ndarray, beat: int, recurrences_s: np.ndarray, in_step_s: float
) -> float:
    """The best score of a stretch around `beat`: its beats in step, less its slips and the cost of its ends.

    Only a beat and a recurrence that are each other's nearest count, so twice and half her rate score alike.
    """
    score, cycle_s = 0.0, 0.0
    if len(recurrences_s) > 2:
        cycle_s = _quantile(recurrences_s[1:] - recurrences_s[:-1], 0.3)
    for way in (-1, 1):
        # The stretch may end at this beat for free, unless later beats are known.
        best = -_cost_of_end(beats_s, beat, way, cycle_s) if way < 0 else 0.0
        total, other = 0.0, beat + way
        while 0 <= other < len(beats_s) and len(recurrences_s) and total > _LOST_STEP:
            nearest_s = recurrences_s[_nearest(recurrences_s, beats_s[other])]
            offset_s = abs(nearest_s - beats_s[other])
            if offset_s < _PAIRED_S and _nearest(beats_s, nearest_s) == other:
                total += max(1 - (offset_s / in_step_s) ** 2, _SLIP)
            total += _SOUND_WEIGHT * (on_sounds[other] - _SOUND_BY_CHANCE)
            best = max(best, total - _cost_of_end(beats_s, other, way, cycle_s))
            other += way
        score += best
    return score


@jit
def _cost_of_end(beats_s: np.ndarray, beat: int, way: int, cycle_s: float) -> float:
    if not 0 <= beat + way < len(beats_s):
        return math.inf
    outer_s = abs(beats_s[beat + way] - beats_s[beat])
    if outer_s > _GAP_S:
        return _COST_AT_GAP
    inner_s = abs(beats_s[beat - way] - beats_s[beat]) if 0 <= beat - way < len(beats_s) else outer_s
    return (
        _COST_AT_JUMP
        if abs(math.log(outer_s / inner_s)) > _JUMP
        else _MIDWAY_S / min(max(inner_s, cycle_s), _GAP_S)
    )


@jit
def _nearest(values: np.ndarray, wanted: float) -> int:
    best = 0
    for index in range(len(values)):
        if abs(values[index] - wanted) < abs(values[best] - wanted):
            best = index
    return best


@jit
def _quantile(values: np.ndarray, share: float) -> float:
    """By bisection, to a 4,000th of the largest value. It compiles and runs far faster than sorting."""
    low = high = 0.0
    for value in values:
        high = max(high, value)
    for _ in range(12):
        middle, below = (low + high) / 2, 0
        for index in range(len(values)):
            below += values[index] < middle
        low, high = (middle, high) if below < share * len(values) else (low, middle)
    return high
