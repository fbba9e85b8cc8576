"""Recordings that tempt a detector to show the wrong heart or the wrong rhythm, made from real sounds."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, permutations

import numpy as np

from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.simulate import noise
from fpcg_ml.simulate.body import across_array, through_body
from fpcg_ml.simulate.hard_body import through_hard_body
from fpcg_ml.simulate.real_paths import ChestArray, mix_into
from fpcg_ml.simulate.remix import Donor, fetal_excerpt, resampled
from fpcg_ml.simulate.respace import respace
from fpcg_ml.simulate.rhythms import beat_times, disturbed, fetal_rhythm, maternal_rhythm
from fpcg_ml.simulate.sounds import draw_maternal_heart, render_heart
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.training.corpora.disturbances import simulated_clutter

DURATION_S = 60
EVENT_S = 30
"""When a deceleration crosses the mother's rate, or a fetus falls silent."""
_SAMPLES = DURATION_S * RATE_HZ
_SYSTOLE_S = 0.175
_ARRAY_S = 21
_MATERNAL_BPM = {"near": (110, 145), "twice": (62, 80), "vanishing": (115, 160), "tachycardic": (105, 160)}
_MICROPHONE = Layout(RATE_HZ, ("abdomen",), (0,))
_PAIR = Layout(RATE_HZ, ("chest", "abdomen"), (1,), (0,))
_ARRAY = Layout(RATE_HZ, tuple("abcd"), (0, 1, 2, 3))
_NO_FETUS = Truth(beats_s=np.empty(0))


def array_pairs(hearts: Sequence[ChestArray], speed: float) -> Iterator[Recording]:
    """Every two sensors of an adult's chest as chest and abdomen, played `speed` times faster."""
    for heart in hearts:
        faster = replace(heart, sounds=played_faster(heart.sounds[:, : _ARRAY_S * RATE_HZ], speed))
        for chest, abdomen in permutations(range(len(heart.sounds)), 2):
            yield mix_into(0, faster, None, [abdomen], [chest])


def mothers_alone(mothers: Sequence[Donor], speed: float) -> Iterator[Recording]:
    """Real mothers through simulated body paths, played `speed` times faster."""
    for seed, mother in enumerate(mothers):
        chest = played_faster(mother.sound, speed)
        yield _pair(np.random.default_rng(seed), chest, np.zeros(len(chest)), _NO_FETUS)


def with_loose_chest(adults: Iterable[Recording], has_knocks: bool) -> Iterator[Recording]:
    """A loop of each real adult on the abdomen, beside a chest sensor that hears only noise."""
    for seed, adult in enumerate(adults):
        rng = np.random.default_rng([seed, 2])
        chest = noise.background(rng, _SAMPLES, RATE_HZ)
        if has_knocks:
            chest += np.resize(noise.unit_rms(simulated_clutter(rng).samples), _SAMPLES)
        yield Recording(np.stack([chest, _looped(adult)]), _PAIR, truth=_NO_FETUS)


def faster_mothers(mothers: Sequence[Donor], speed: float) -> list[Recording]:
    """Real mothers on one microphone, played `speed` times faster."""
    return [Recording(played_faster(mother.sound, speed)[None], _MICROPHONE) for mother in mothers]


def beside_mother(fetuses: Sequence[Donor], kind: str, count: int) -> Iterator[Recording]:
    """Real fetal beats on a simulated rhythm, 5 dB under a simulated mother.

    Args:
        kind: `crossing` slows the fetus through her rate at `EVENT_S`, by 1 to 3 bpm a second. `near` and
            `twice` keep its baseline within 3 bpm of her rate, or of twice her rate. `vanishing` silences
            it at `EVENT_S` beside a fast mother. In `overheard` the chest hears it 10 to 20 dB under her.
            In `tachycardic` she has any rate of 105 to 160 bpm.
    """
    for seed in range(count):
        rng = np.random.default_rng([seed, len(kind)])
        her_bpm = rng.uniform(*_MATERNAL_BPM.get(kind, (75, 110)))
        her_s, chest = _simulated_mother(rng, her_bpm)
        baseline_bpm = {"near": her_bpm, "twice": 2 * her_bpm}.get(kind, 140) + rng.uniform(-3, 3)
        # This pattern has no accelerations, which would carry the fetus away from her.
        rhythm = fetal_rhythm(rng, DURATION_S, "tachycardia", baseline_bpm)
        bpm = rhythm.bpm
        if kind == "crossing":
            falling = her_bpm - rng.uniform(1, 3) * (rhythm.time_s - EVENT_S)
            bpm = bpm + np.clip(falling, her_bpm - 18, baseline_bpm) - baseline_bpm
        beats_s = beat_times(rng, rhythm.time_s, bpm, EVENT_S if kind == "vanishing" else DURATION_S, 0.001)
        fetal = noise.unit_rms(_replayed(fetuses[seed % len(fetuses)], beats_s))
        overheard = 10 ** (-rng.uniform(10, 20) / 20) * (kind == "overheard")
        recording = _pair(rng, chest, fetal, Truth(beats_s=beats_s, maternal_beats_s=her_s))
        recording.signals[0] += overheard * fetal
        yield recording


def beside_adults(fetuses: Sequence[Donor], adults: Iterable[Recording]) -> Iterator[Recording]:
    """Real fetal beats on a simulated rhythm, up to 5 dB under a loop of each real adult."""
    for seed, adult in enumerate(adults):
        rng = np.random.default_rng([seed, 1])
        beats_s = fetal_rhythm(rng, DURATION_S, "tachycardia", rng.uniform(120, 160)).beats_s
        sounds = np.array([_replayed(fetuses[seed % len(fetuses)], beats_s), _looped(adult)])
        gains = np.array([1, 10 ** (rng.uniform(0, 5) / 20)])
        yield Recording(_mixed(sounds, gains), _MICROPHONE, truth=Truth(beats_s=beats_s))


def irregular(fetuses: Sequence[Donor], kind: str, seeds: int = 2) -> Iterator[Recording]:
    """Real beats with one of `IRREGULAR_RHYTHMS`, with `every_fifth` beat 110 ms early, or `regular`."""
    for number, fetus in enumerate(list(fetuses) * seeds):
        rng = np.random.default_rng(number)
        beats_s = fetal_rhythm(rng, DURATION_S, "tachycardia", rng.uniform(125, 150)).beats_s
        if kind == "every_fifth":
            beats_s[4::5] -= 0.11
        elif kind != "regular":
            beats_s = disturbed(rng, beats_s, kind)
        sound = noise.unit_rms(_replayed(fetus, beats_s))
        sound += 0.15 * noise.band_noise(rng, _SAMPLES, RATE_HZ, 15, 120)  # or the pauses would be silent
        yield Recording(sound[None], _MICROPHONE, truth=Truth(beats_s=beats_s))


def twins(fetuses: Sequence[Donor], second_db: float, seeds: int = 4) -> Iterator[Recording]:
    """A minute of every two of these fetuses, added as they were recorded."""
    for _, sounds, gains in _two_fetuses(fetuses, second_db, seeds):
        yield Recording(_mixed(sounds, gains), _MICROPHONE)


def twins_in_array(fetuses: Sequence[Donor], second_db: float, seeds: int = 4) -> Iterator[Recording]:
    """The same from two directions, at four sensors. The first hears a simulated mother 5 dB louder."""
    for rng, sounds, gains in _two_fetuses(fetuses, second_db, seeds):
        sensors, levelled = len(_ARRAY.names), gains[:, None] * sounds / noise.band_rms(sounds, RATE_HZ)
        fetal = np.sum(
            [across_array(rng, sound, RATE_HZ, sensors) for sound in levelled if sound.any()], axis=0
        )
        chest = noise.unit_rms(_simulated_mother(rng, rng.uniform(65, 105))[1])
        heard = through_hard_body(rng, chest, None, sensors, hardness=1.0)
        maternal = heard.maternal + heard.noise
        louder = 10 ** (5 / 20) * noise.band_rms(fetal, RATE_HZ)[0] / noise.band_rms(maternal, RATE_HZ)[0]
        yield Recording(fetal + louder * maternal, _ARRAY)


def _two_fetuses(
    fetuses: Sequence[Donor], second_db: float, seeds: int
) -> Iterator[tuple[np.random.Generator, np.ndarray, np.ndarray]]:
    """Each case's generator, its sounds (2, time) and their gains."""
    for number, pair in enumerate(list(combinations(fetuses, 2)) * seeds):
        rng = np.random.default_rng(number)
        sounds = np.array([fetal_excerpt(rng, each, _SAMPLES, labelled=False)[0] for each in pair])
        yield rng, sounds, rng.permutation([1, 10 ** (second_db / 20)])


def with_mother(recordings: Iterable[Recording]) -> Iterator[Recording]:
    """Each minute of one microphone, 5 dB under a simulated mother whom a chest channel hears."""
    for seed, recording in enumerate(recordings):
        rng = np.random.default_rng([seed, 0])
        _, chest = _simulated_mother(rng, rng.uniform(65, 105))
        yield _pair(rng, chest, noise.unit_rms(recording.signals[0]), recording.truth)


def without_chest(recording: Recording) -> Recording:
    return replace(recording, layout=replace(recording.layout, thoracic=()))


def _simulated_mother(rng: np.random.Generator, bpm: float) -> tuple[np.ndarray, np.ndarray]:
    """Her beat times (s), and her sound on the chest."""
    beats_s = maternal_rhythm(rng, DURATION_S, bpm).beats_s
    return beats_s, render_heart(rng, draw_maternal_heart(rng), beats_s, _SAMPLES, RATE_HZ)


def _mixed(sounds: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """(1, time): `sounds` (hearts, time), made equally loud and then added with these `gains`."""
    return (gains @ (sounds / noise.band_rms(sounds, RATE_HZ)))[None]


def played_faster(sounds: np.ndarray, speed: float) -> np.ndarray:
    return resampled(sounds, speed * RATE_HZ, RATE_HZ)


def _looped(adult: Recording) -> np.ndarray:
    return np.resize(resampled(adult.signals[0], adult.layout.fs, RATE_HZ), _SAMPLES)


def _replayed(fetus: Donor, beats_s: np.ndarray) -> np.ndarray:
    taken_s = np.resize(np.asarray(fetus.beats_s), len(beats_s))
    moves = (np.concatenate([times_s, times_s + _SYSTOLE_S]) for times_s in (taken_s, beats_s))
    return respace(fetus.sound, RATE_HZ, next(moves), next(moves), _SAMPLES)


def _pair(rng: np.random.Generator, chest: np.ndarray, fetal: np.ndarray, truth: Truth) -> Recording:
    chest = noise.unit_rms(chest)
    breath = noise.breathing(rng, len(chest), RATE_HZ, 16)
    abdomen = fetal + 10 ** (5 / 20) * through_body(rng, chest, RATE_HZ, breath)
    levels = 10 ** (-rng.uniform((25, 12), (40, 30))[:, None] / 20)
    noises = np.array([noise.background(rng, len(chest), RATE_HZ) for _ in levels])
    return Recording(np.stack([chest, abdomen]) + levels * noises, _PAIR, truth=truth)
