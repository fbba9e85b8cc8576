"""Real hearts and real noise for training: as recorded, and with their sounds moved to other rhythms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import resample_poly

from fpcg_ml.catalog import build_stage
from fpcg_ml.datasets import load_dataset
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.recording import Recording
from fpcg_ml.rhythm.envelopes import FRAME_HZ, log_envelopes, new_levels, subbands
from fpcg_ml.rhythm.tracker import BeatTracker
from fpcg_ml.sensors.acoustic import AcousticFrontEnd
from fpcg_ml.simulate import noise
from fpcg_ml.simulate.respace import respace
from fpcg_ml.simulate.sounds import overlap_add
from fpcg_ml.stages import RATE_HZ, Detector, Signals, process_whole
from fpcg_ml.training.corpora import hearts
from fpcg_ml.training.corpora.clips import CLIP_S, FRAMES, SAMPLES, Labels, Rng, Track, gain, log_uniform

SETS = {"fpcgdb": {"clips": True}, "sufhsdb": {"hearts": "both"}, "circor": {"hearts": "pregnant"}}
_SHORTEST_RUN_BEATS = 12
_SURE_QUALITY = 0.6
_SHORTEST_DONOR_S = 20.0
_SWAPPED_SHARE = 0.08
"""Of the real hearts of each kind, those made from the other kind's sounds, so that no microphone tells."""


@dataclass(frozen=True)
class Donor:
    """A real recording at 1 kHz, and the times of some of its S1 and S2."""

    signal: np.ndarray
    s1_s: np.ndarray
    s2_s: np.ndarray


def real_recordings(root: str | Path | None, sets: Sequence[str]) -> tuple[list[Recording], list[Recording]]:
    """The recordings to learn from, and those held out: every third woman of each kind of recording."""
    if isinstance(sets, str) or not set(sets) <= set(SETS):
        raise FpcgError(f"The real sets must be a list of some of {', '.join(SETS)}, not {sets!r}.")
    parts: tuple[list[Recording], list[Recording]] = [], []
    is_held_out: dict[str, bool] = {}
    women: dict[tuple, int] = {}
    for name in sets:
        for recording in load_dataset(name, root, **SETS[name]):  # type: ignore[arg-type]
            if recording.subject not in is_held_out:
                kind = name, recording.meta.get("heart"), recording.meta.get("clip")
                women[kind] = women.get(kind, 0) + 1
                is_held_out[recording.subject] = women[kind] % 3 == 0
            parts[is_held_out[recording.subject]].append(recording)
    return parts


class Donors:
    """Draws tracks from real recordings, or from the simulator where there are none of that kind.

    Fetal beats are model-labelled, by the shipped detector where the tracker finds the same rate. No fetal
    label file and no CTG value is learned from, and a recording's labelled stretch is left out.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self._abdomens = [each for each in recordings if each.meta.get("heart") != "maternal"]
        self._chests = [each for each in recordings if each.meta.get("heart") == "maternal"]

    @cached_property
    def _abdominal_signals(self) -> list[np.ndarray]:
        return [piece for recording in self._abdomens for piece in _unlabelled_pieces(recording)]

    @cached_property
    def _fetuses(self) -> list[Donor]:
        teacher = build_stage("detector", {"use": "learned", "min_quality": 0.0}, Detector)
        donors = [donor for signal in self._abdominal_signals if (donor := _self_labelled(teacher, signal))]
        # More labelled beats earn more clips, but no woman may crowd out the others.
        return [donor for donor in donors for _ in range(min(round(len(donor.s1_s) ** 0.5 / 4), 5))]

    @cached_property
    def _adults(self) -> list[Donor]:
        spans = [
            [np.reshape(each.meta.get(f"s{n}_spans_s", ()), (-1, 2)) for n in (1, 2)] for each in self._chests
        ]
        return [
            Donor(_signal(recording), s1.mean(axis=1), s2.mean(axis=1))
            for recording, (s1, s2) in zip(self._chests, spans, strict=True)
        ]

    @cached_property
    def _labelled_adults(self) -> list[Donor]:
        return [donor for donor in self._adults if min(len(donor.s1_s), len(donor.s2_s)) >= 6]

    def fetus(self, rng: Rng) -> Track:
        """As recorded but for its speed, or with its sounds moved to any rhythm."""
        if not self._fetuses:
            return hearts.simulated_fetus(rng)
        if self._labelled_adults and rng.random() < _SWAPPED_SHARE:
            labels = hearts.fetal_timing(rng, rng.uniform(0.135, 0.18))
            signal = _replayed(rng, _one_of(rng, self._labelled_adults), labels, (1.3, 1.7), (-5, 5))
            return Track(hearts.through_microphone(rng, signal), labels)
        donor = _one_of(rng, self._fetuses)
        if rng.random() < 0.45:
            labels = hearts.fetal_timing(rng, donor.s2_s[0] - donor.s1_s[0])
            return Track(
                hearts.through_microphone(rng, _replayed(rng, donor, labels, (1, 1), (-6, 5))), labels
            )
        for _ in range(5):
            track = _as_recorded(rng, donor)
            if track.labels.known.mean() > 0.3:
                break
        return Track(hearts.through_microphone(rng, track.samples), track.labels)

    def adult(self, rng: Rng, is_exerted: bool, bpm: float | None = None) -> Track:
        """As recorded, or with her sounds moved to an adult's timing at `bpm`, or at any rate."""
        if self._adults and not (is_exerted or bpm) and (rng.random() < 0.7 or not self._labelled_adults):
            return self.played(rng, (0.8, 1.08))
        if not self._labelled_adults:
            return hearts.simulated_adult(rng, is_exerted, bpm)
        timing = hearts.adult_timing(rng, is_exerted, bpm)
        is_swapped = self._fetuses and rng.random() < _SWAPPED_SHARE
        donors, speeds = (self._fetuses, (0.6, 0.75)) if is_swapped else (self._labelled_adults, (0.65, 1.0))
        signal = _replayed(rng, _one_of(rng, donors), timing, speeds, (-20, 0) if is_exerted else (-8, 5))
        return hearts.in_an_adult(rng, signal, timing.s1_s, is_exerted)

    def played(self, rng: Rng, speeds: tuple[float, float]) -> Track:
        """An adult at one of these speeds. Played much faster, she passes for a fetus but for her chest."""
        if not self._adults:
            return hearts.simulated_adult(rng, is_exerted=speeds[0] > 1)
        # The few mothers of sufhsdb have no labels, and a microphone of their own.
        unlabelled = [donor for donor in self._adults if not len(donor.s1_s)]
        signal = _one_of(rng, unlabelled if unlabelled and rng.random() < 0.4 else self._adults).signal
        looped = np.tile(signal, -(-round(SAMPLES * speeds[1]) // len(signal)))
        return Track(hearts.through_microphone(rng, _excerpt(rng, looped, speeds)[0]))

    def clutter(self, rng: Rng) -> Track | None:
        """Real abdominal sound in shuffled pieces too short to hold a rhythm."""
        if not self._abdomens:
            return None
        weights = np.sqrt([len(signal) for signal in self._abdominal_signals])
        signal = self._abdominal_signals[rng.choice(len(weights), p=weights / weights.sum())]
        length = round(RATE_HZ * rng.uniform(0.2, 0.6))
        starts = np.arange(0, SAMPLES, length * 3 // 4)
        near = rng.integers(0, max(1, len(signal) - 2 * SAMPLES))
        sources = near + rng.integers(0, min(2 * SAMPLES, len(signal) - length), len(starts))
        pieces = signal.take(sources[:, None] + np.arange(length), mode="wrap")
        taper = np.sqrt(np.minimum(1, 4 * np.minimum(np.linspace(0, 1, length), np.linspace(1, 0, length))))
        return Track(overlap_add(pieces * taper, starts - length // 4, SAMPLES))


def _one_of(rng: Rng, donors: Sequence[Donor]) -> Donor:
    return donors[int(rng.integers(len(donors)))]


def _signal(recording: Recording) -> np.ndarray:
    return condition(recording, AcousticFrontEnd()).abdominal[0]


def _unlabelled_pieces(recording: Recording) -> list[np.ndarray]:
    signal, span_s = _signal(recording), recording.truth.labelled_s
    pieces = np.split(signal, [round(s * RATE_HZ) for s in span_s])[::2] if span_s else [signal]
    return [piece for piece in pieces if len(piece) > 8 * RATE_HZ]


def _agreed_runs(teacher: Detector, signal: np.ndarray) -> list[np.ndarray]:
    """Long steady runs of the teacher's beats, whose rate the classical tracker finds too.

    It is enough that one of the two is sure, or a network would never learn what its teacher misses.
    """
    taught, tracked = (
        process_whole(detector.offline(), Signals.of(signal))
        for detector in (teacher, BeatTracker(min_quality=0.0))
    )
    if min(len(taught.time_s), len(tracked.time_s)) < _SHORTEST_RUN_BEATS:
        return []
    beats_s, intervals_s = taught.time_s[1:], np.diff(taught.time_s)
    tracked_s = np.interp(beats_s, tracked.time_s[1:], median_filter(np.diff(tracked.time_s), 5))
    is_agreed = (np.abs(np.log(intervals_s / tracked_s)) < 0.12) & (intervals_s < 0.6)
    qualities = np.array([taught.quality[1:], np.interp(beats_s, tracked.time_s, tracked.quality)])
    runs = np.split(np.arange(len(beats_s)), np.flatnonzero(~is_agreed))
    runs = [run for run in runs if len(run) >= _SHORTEST_RUN_BEATS]
    return [beats_s[run] for run in runs if qualities[:, run].mean(axis=1).max() > _SURE_QUALITY]


def _self_labelled(teacher: Detector, signal: np.ndarray) -> Donor | None:
    runs = _agreed_runs(teacher, signal)
    if not runs:
        return None
    s1_s = np.concatenate(runs)
    bands = subbands(signal)
    loudness = log_envelopes(bands, np.ones(len(bands), dtype=bool), new_levels()).mean(axis=1)
    systoles = np.arange(13, 22)
    after_s1 = loudness.take(np.round(s1_s * FRAME_HZ).astype(int)[:, None] + systoles, mode="clip")
    duration_s = len(signal) / RATE_HZ
    if duration_s < _SHORTEST_DONOR_S:  # looped, with the seam left unlabelled
        s1_s = s1_s[(s1_s > 0.35) & (s1_s < duration_s - 0.35)]
        signal, s1_s = np.tile(signal, 2), np.concatenate([s1_s, s1_s + duration_s])
    return Donor(signal, s1_s, s1_s + systoles[after_s1.mean(axis=0).argmax()] / FRAME_HZ)


def _excerpt(rng: Rng, signal: np.ndarray, speeds: tuple[float, float]) -> tuple[np.ndarray, float, float]:
    """A clip of `signal` played at a random speed, that speed, and the time in `signal` where it starts."""
    down = min(round(40 * log_uniform(rng, *speeds)), 40 * len(signal) // SAMPLES)
    length = -(-SAMPLES * down // 40)
    start = rng.integers(0, len(signal) - length + 1)
    return resample_poly(signal[start : start + length], 40, down)[:SAMPLES], down / 40, start / RATE_HZ


def _as_recorded(rng: Rng, donor: Donor) -> Track:
    signal, speed, start_s = _excerpt(rng, donor.signal, (0.85, 1.35))
    s1_s, s2_s = ((times_s - start_s) / speed for times_s in (donor.s1_s, donor.s2_s))
    near = (s1_s > -1) & (s1_s < CLIP_S + 1)
    # Only the time between two consecutive labelled beats is known.
    gaps_s = np.diff(s1_s[near], prepend=-np.inf, append=np.inf)
    known = gaps_s[s1_s[near].searchsorted(np.arange(FRAMES) / FRAME_HZ)] < 0.62 / speed
    return Track(signal, Labels(s1_s[near], s2_s[near], known))


def _replayed(
    rng: Rng, donor: Donor, timing: Labels, speeds: tuple[float, float], s2_db: tuple[float, float]
) -> np.ndarray:
    """The donor's sounds in turn, played at one of these speeds, at the times of `timing`."""
    down = round(20 * log_uniform(rng, *speeds))
    turns = rng.integers(len(donor.s1_s)) + np.arange(len(timing.s1_s))
    trains = []
    for from_s, to_s in ((donor.s1_s, timing.s1_s), (donor.s2_s, timing.s2_s)):
        # Each sound's surroundings are cut out first, which spares resampling a long recording.
        around = np.round(from_s.take(turns, mode="wrap") * RATE_HZ).astype(int)[:, None] + np.arange(
            -200, 200
        )
        pieces = resample_poly(donor.signal.take(around.ravel(), mode="clip"), 20, down)
        trains.append(
            respace(pieces, RATE_HZ, (np.arange(len(turns)) + 0.5) * 0.4 * 20 / down, to_s, SAMPLES)
        )
    return noise.unit_rms(trains[0] + gain(rng, *s2_db) * trains[1])
