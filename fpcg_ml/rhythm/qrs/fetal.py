"""The fetal QRS detector that needs no network."""

import json
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import expit

from fpcg_ml.catalog import WEIGHTS_DIR
from fpcg_ml.errors import FpcgError
from fpcg_ml.rhythm.qrs.band import FRAME, FRAME_HZ, QrsBand, moving_mean, refined
from fpcg_ml.rhythm.qrs.detector import QrsDetector, check_lead_count
from fpcg_ml.rhythm.qrs.matched_filter import MatchedFilter, Reading
from fpcg_ml.rhythm.qrs.maternal import MaternalFinder, maternal_leads
from fpcg_ml.rhythm.qrs.not_the_mother import are_swapped, in_step
from fpcg_ml.rhythm.qrs.path import after_sudden_slowing
from fpcg_ml.stages import Signals
from fpcg_ml.windowed import Window

CUES = (
    "constant",
    "height",
    "height_before",
    "height_after",
    "height_overall",
    "cost_nearby",
    "cost_overall",
    "few_beats",
    "locked_to_mother",
    "clutter",
)
_FEWEST_BEATS = 3
_CLEAR_SCORE_PER_BEAT = 2.0
_OPENING_HOPS = 5
_UNMISTAKABLE_HEIGHT = 6.0


def _shipped_weights() -> tuple[float, ...]:
    weights = json.loads((WEIGHTS_DIR / "matched_filter_quality.json").read_bytes())
    return tuple(weights[cue] for cue in CUES)


@dataclass
class _Memory:
    band: QrsBand
    maternal_band: QrsBand
    mother: MaternalFinder
    valid: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=bool))
    beats: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The last reading, as frame numbers of the stream."""
    guesses: int = 0
    hops: int = 0


@dataclass(frozen=True)
class FetalQrsDetector(QrsDetector):
    """Follows the fetal complex through all abdominal leads, at 48 to 230 bpm, with a matched filter.

    Each hop reads the last `memory_s` with the filter of the beats found so far, and lets fresh guesses
    compete with it. Beats that keep step with the mother's are refused; she is heard on the thoracic
    channels, or else taken to be the loudest heart. Quality is a logistic function of `CUES`,
    whose shipped weights are those of the first release.
    """

    band_hz: tuple[float, float] = (10.0, 90.0)
    memory_s: float = 12.0
    quality_weights: tuple[float, ...] = field(default_factory=_shipped_weights)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 < self.band_hz[0] < self.band_hz[1] <= 110 and self.lookahead_s + 1 <= self.memory_s <= 60):
            raise FpcgError(
                "The fetal QRS detector needs a rising band below 110 Hz, and memory_s from "
                "hop_s + lag_s + 1 to 60."
            )
        if len(self.quality_weights) != len(CUES):
            raise FpcgError(f"quality_weights needs one number for each of: {', '.join(CUES)}.")

    def offline(self) -> Self:
        """Each hop lies in the middle of a memory that is twice as long."""
        memory_s = min(2 * self.memory_s, 60.0)
        return replace(self, memory_s=memory_s, lag_s=memory_s / 2 - self.hop_s)

    def _new_memory(self, empty: Signals) -> _Memory:
        check_lead_count(empty)
        leads, hers = len(empty.abdominal), len(maternal_leads(empty))
        band, maternal_band = (QrsBand(count, self.band_hz, self.memory_s) for count in (leads, hers))
        return _Memory(band, maternal_band, MaternalFinder(hers, self.memory_s))

    def _recent_beats(self, memory: _Memory, window: Window) -> tuple[np.ndarray, np.ndarray]:
        times_s, cues = self._recent_cues(memory, window)
        return times_s, expit(cues @ self.quality_weights)

    def _recent_cues(self, memory: _Memory, window: Window) -> tuple[np.ndarray, np.ndarray]:
        signals, band = window.signals, memory.band
        first_new = (band.first + band.frames.shape[1]) * FRAME - window.start
        band.extend(signals.abdominal, window.start)
        memory.maternal_band.extend(maternal_leads(signals), window.start)
        memory.valid = np.concatenate([memory.valid, signals.valid[first_new::FRAME]])[
            -band.frames.shape[1] :
        ]
        maternal = memory.mother.push(maternal_leads(signals), window.start) - band.first
        reading = _best_reading(memory, MatchedFilter(band.frames, memory.valid, maternal))
        if reading is None or len(reading.beats) < _FEWEST_BEATS or reading.is_maternal:
            return np.empty(0), np.empty((0, len(CUES)))
        offset = reading.peak_offset
        memory.beats = reading.beats + band.first + round(offset)
        if are_swapped(band.frames, reading.beats, memory.maternal_band.frames, maternal):
            return np.empty(0), np.empty((0, len(CUES)))
        frames = refined(reading.beats, reading.output) + band.first + offset
        # A deceleration may pass through her rate, so beats far too tall to be her remains may keep step.
        own = ~in_step(reading.beats, maternal) | (reading.heights > _UNMISTAKABLE_HEIGHT)
        own &= ~after_sudden_slowing(reading.beats)
        return frames[own] / FRAME_HZ, _cues(reading)[own]


def _best_reading(memory: _Memory, matched: MatchedFilter) -> Reading | None:
    best = matched.read(memory.beats - memory.band.first)
    memory.hops += 1
    guesses = 8 if memory.hops <= _OPENING_HOPS else 2
    if best and best.score > _CLEAR_SCORE_PER_BEAT * len(best.beats):
        guesses = int(memory.hops % 6 == 0)
    for _ in range(min(guesses, 2 * len(memory.band.frames))):
        memory.guesses += 1
        rival = matched.read(matched.guess(memory.guesses))
        rival = rival and matched.read(rival.beats)
        if rival and (best is None or rival.score > best.score):
            best = rival
    return best


def _cues(reading: Reading) -> np.ndarray:
    """(beats, `CUES`). Heights before and after are apart, so that a signal's end shows at once."""
    heights, costs, count = np.clip(reading.heights, 0, 5), reading.costs, len(reading.beats)
    smooth, index = moving_mean(heights, 1), np.arange(count)
    cues = np.empty((count, len(CUES)))
    columns = (
        1.0,
        heights,
        smooth[np.maximum(index - 2, 0)],
        smooth[np.minimum(index + 2, count - 1)],
        heights.mean(),
        moving_mean(costs, 2)[np.minimum(index + 1, count - 1)],
        costs[2:].mean(),
        count**-0.5,
        max(0.0, reading.locked - 0.35),
        min(reading.clutter, 3.0),
    )
    for number, column in enumerate(columns):
        cues[:, number] = column
    return cues
