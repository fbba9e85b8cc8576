"""Pools of fetal, maternal and disturbing sounds, held as complex subbands so that mixing them is cheap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import resample_poly

from fpcg_ml.rhythm.envelopes import FRAME, FRAME_HZ, subbands
from fpcg_ml.simulate import noise
from fpcg_ml.simulate.respace import respace
from fpcg_ml.simulate.rhythms import beat_times
from fpcg_ml.simulate.sounds import Sound, overlap_add, render_sound
from fpcg_ml.stages import RATE_HZ

CLIP_S = 14.0
SAMPLES = round(CLIP_S * RATE_HZ)
FRAMES = SAMPLES // FRAME
_TIME_S = np.arange(SAMPLES) / RATE_HZ
_TRACE_S = np.arange(0, CLIP_S + 0.3, 0.25)

Rng = np.random.Generator


@dataclass(frozen=True)
class Clip:
    """`bands` is (frames, bands). A fetal clip has its sounds' times, true where `known` (frames,)."""

    bands: np.ndarray
    s1_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    s2_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    known: np.ndarray = field(default_factory=lambda: np.ones(FRAMES, dtype=bool))


@dataclass(frozen=True)
class Donor:
    """A real fetal recording at 1 kHz, with model-labelled S1 times and its S1-S2 interval."""

    signal: np.ndarray
    s1_s: np.ndarray
    systole_s: float


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def as_clip(signal: np.ndarray, *labels: np.ndarray) -> Clip:
    return Clip(subbands(noise.unit_rms(signal)).astype(np.complex64), *labels)


def _fetal_beats(rng: Rng) -> np.ndarray:
    """Rates over the whole range, often moving as fast as a variable deceleration does."""
    level = rng.uniform(110, 170) if rng.random() < 0.5 else rng.uniform(52, 222)
    bpm = level + log_uniform(rng, 0.5, 5) * noise.wander(rng, _TRACE_S, rng.uniform(1, 6))
    if rng.random() < 0.35:
        bpm += rng.normal(0, 30) * np.tanh((_TRACE_S - rng.uniform(0, CLIP_S)) / rng.uniform(2.5, 10))
    return beat_times(rng, _TRACE_S, np.clip(bpm, 50, 225), CLIP_S, log_uniform(rng, 0.001, 0.007))


def _second_sounds(rng: Rng, s1_s: np.ndarray, systole_at_140_s: float) -> np.ndarray:
    rr_s = np.gradient(s1_s)
    systole_s = systole_at_140_s + rng.choice([0, 0.0003, 0.0005, 0.0007]) * (140 - 60 / rr_s)
    return s1_s + np.minimum(systole_s, 0.6 * rr_s) + rng.normal(0, 0.003, len(s1_s))


def _sound_train(rng: Rng, times_s: np.ndarray, pitch_hz: float, length_s: float, rough: bool) -> np.ndarray:
    """Chirps, or `rough` puffs of noise like those an electronic stethoscope makes of them."""
    if not rough:
        sound = Sound(pitch_hz, length_s, variation=rng.uniform(0.3, 2.2))
        return noise.unit_rms(render_sound(rng, sound, times_s, SAMPLES, RATE_HZ))
    reach = round(length_s * RATE_HZ)
    offsets = np.linspace(-1, 1, 2 * reach + 1)
    lobes = np.exp(-0.5 * np.abs(offsets / 0.3) ** rng.uniform(1.2, 3.5))
    lobes *= np.exp(rng.uniform(0, 0.6) * noise.wander(rng, offsets + 1, 0.25))
    starts = np.round(times_s * RATE_HZ - np.average(offsets, weights=lobes**2) * reach).astype(int) - reach
    envelope = overlap_add(
        lobes * rng.lognormal(0, rng.uniform(0.1, 0.5), (len(times_s), 1)), starts, SAMPLES
    )
    hiss = noise.band_noise(rng, SAMPLES, RATE_HZ, pitch_hz * 0.7, pitch_hz * 1.4, rng.uniform(0.7, 4))
    return noise.unit_rms(envelope * hiss)


def _through_microphone(rng: Rng, signal: np.ndarray) -> np.ndarray:
    if rng.random() < 0.3:
        signal = signal * np.exp(rng.uniform(0.1, 0.6) * noise.wander(rng, _TIME_S, rng.uniform(1, 4)))
    return np.tanh(noise.unit_rms(signal) * rng.uniform(0.3, 2)) if rng.random() < 0.12 else signal


def _heart_sound(
    rng: Rng, times_s: np.ndarray, pitch_hz: float, length_s: float, rough: bool, overtones: bool
) -> np.ndarray:
    """With `overtones`, shorter and fainter copies fill the bands above, as close to a valve."""
    signal = _sound_train(rng, times_s, pitch_hz, length_s, rough)
    if overtones:
        for ratio, faintest_db in ((2.2, -20), (5.0, -35)):
            above = _sound_train(
                rng, times_s, min(ratio * pitch_hz, 350), length_s * rng.uniform(0.6, 1), rough=True
            )
            signal = signal + above * 10 ** (rng.uniform(faintest_db, -5) / 20)
    return signal


def _two_sounds(rng: Rng, s1_s: np.ndarray, s2_s: np.ndarray) -> np.ndarray:
    pitch_hz = log_uniform(rng, 28, 75) if rng.random() < 0.65 else log_uniform(rng, 60, 260)
    timbre = rng.random() < (0.5 if pitch_hz > 70 else 0.1), rng.random() < 0.15
    first = _heart_sound(rng, s1_s, pitch_hz, rng.uniform(0.045, 0.115), *timbre)
    second = _heart_sound(
        rng, s2_s, pitch_hz * log_uniform(rng, 0.85, 1.7), rng.uniform(0.035, 0.085), *timbre
    )
    # A slow heart with one audible sound cannot be told from the mother's, so it is left to be hers.
    weakest_db = -25 if len(s1_s) / CLIP_S > 110 / 60 and rng.random() < 0.25 else -13
    return first + second * 10 ** (rng.uniform(weakest_db, 7) / 20)


def _gallop(rng: Rng, s1_s: np.ndarray, s2_s: np.ndarray) -> np.ndarray:
    """High puffs of noise, several a cycle, as in many stethoscope records. The loudest stands for S1."""
    pitch_hz = rng.uniform(190, 380)
    signal = _sound_train(rng, s1_s, pitch_hz, rng.uniform(0.05, 0.13), rough=True)
    for after_s in (s2_s - s1_s, *rng.uniform(-0.13, 0.24, rng.integers(1, 5))):
        puff = _sound_train(
            rng, s1_s + after_s, pitch_hz * rng.uniform(0.7, 1.3), log_uniform(rng, 0.04, 0.2), True
        )
        signal += puff * 10 ** (rng.uniform(-20, -2) / 20)
    return signal


def simulated_fetus(rng: Rng) -> Clip:
    s1_s = _fetal_beats(rng)
    s2_s = _second_sounds(rng, s1_s, rng.uniform(0.135, 0.195))
    gallops = rng.random() < (0.35 if len(s1_s) / CLIP_S > 105 / 60 else 0.1)
    return as_clip(
        _through_microphone(rng, (_gallop if gallops else _two_sounds)(rng, s1_s, s2_s)), s1_s, s2_s
    )


def simulated_mother(rng: Rng) -> Clip:
    # A fast mother is the hard case, so she is drawn more often.
    level = rng.uniform(55, 132) if rng.random() < 0.7 else rng.uniform(100, 128)
    bpm = level + rng.uniform(0.5, 4) * noise.wander(rng, _TRACE_S, rng.uniform(1.5, 5))
    s1_s = beat_times(rng, _TRACE_S, bpm, CLIP_S, 0.004)
    systole_s = max(0.205, rng.uniform(0.38, 0.47) - 0.0016 * level)
    pitch_hz = log_uniform(rng, 15, 70) if rng.random() < 0.8 else log_uniform(rng, 60, 200)
    timbre = rng.random() < 0.35, rng.random() < 0.55
    first = _heart_sound(rng, s1_s, pitch_hz, rng.uniform(0.08, 0.17), *timbre)
    second = _heart_sound(
        rng, s1_s + systole_s, pitch_hz * rng.uniform(1, 1.7), rng.uniform(0.05, 0.12), *timbre
    )
    signal = first + second * 10 ** (rng.uniform(-25 if level < 100 else -12, 4) / 20)
    if rng.random() < 0.3:  # the flow murmur and the third sound of pregnancy
        after_s = rng.choice([systole_s / 2, systole_s + 0.13])
        signal += rng.uniform(0.1, 0.4) * _sound_train(rng, s1_s + after_s, pitch_hz, 0.12, rough=True)
    return as_clip(_through_microphone(rng, signal))


def steady_noise(rng: Rng) -> Clip:
    """White, so that a scene may give it any spectrum; at times with hum, tones or a level that moves."""
    swell = rng.choice([0, 0.15, 0.3, 0.6]) * noise.wander(rng, _TIME_S, log_uniform(rng, 0.15, 4))
    signal = rng.standard_normal(SAMPLES) * np.exp(swell)
    if rng.random() < 0.15:
        signal += log_uniform(rng, 0.2, 300) * noise.hum(rng, SAMPLES, RATE_HZ, rng.choice([50.0, 60.0]))
    elif rng.random() < 0.1:
        # Two close tones throb, and so does one near a multiple of 50 Hz, in frames of 10 ms.
        hz = rng.choice([log_uniform(rng, 20, 300), rng.choice([50, 100, 150]) + rng.uniform(-2, 2)])
        throb = rng.choice([0, rng.uniform(0.3, 1)]) * np.sin(
            2 * np.pi * (hz + rng.uniform(0.8, 4)) * _TIME_S
        )
        signal += log_uniform(rng, 1, 1000) * (np.sin(2 * np.pi * hz * _TIME_S) + throb)
    return as_clip(signal)


def simulated_clutter(rng: Rng) -> Clip:
    """Knocks that sound like heart sounds but keep no time, rubs, and movement."""
    signal = 1e-3 * rng.standard_normal(SAMPLES)
    for _ in range(rng.integers(0, 4)):
        times_s = np.sort(rng.uniform(0, CLIP_S, round(log_uniform(rng, 2, 50))))
        knocks = _sound_train(
            rng, times_s, log_uniform(rng, 20, 300), log_uniform(rng, 0.02, 0.25), rng.random() < 0.5
        )
        signal += knocks * np.exp(0.8 * noise.wander(rng, _TIME_S, rng.uniform(0.2, 3)))
    if rng.random() < 0.4:
        pitch_hz = log_uniform(rng, 25, 380)
        rub = noise.band_noise(rng, SAMPLES, RATE_HZ, 0.7 * pitch_hz, 1.4 * pitch_hz, rng.uniform(1, 4))
        swell = sum(
            rng.uniform(0.3, 1) * noise.wander(rng, _TIME_S, log_uniform(rng, *s))
            for s in ((0.04, 0.2), (0.2, 2))
        )
        signal += 2 * noise.unit_rms(rub * np.exp(swell))
    signal += rng.random() * noise.bursts(rng, SAMPLES, RATE_HZ, log_uniform(rng, 5, 150))
    return as_clip(signal + rng.random() * noise.movement(rng, SAMPLES, RATE_HZ, log_uniform(rng, 2, 30)))


def _excerpt(rng: Rng, signal: np.ndarray, speeds: tuple[float, float]) -> tuple[np.ndarray, float, float]:
    """A clip of `signal` played at a random speed, that speed, and the time in `signal` where it starts."""
    down = min(round(40 * log_uniform(rng, *speeds)), 40 * len(signal) // SAMPLES)
    length = -(-SAMPLES * down // 40)
    start = rng.integers(0, len(signal) - length + 1)
    return resample_poly(signal[start : start + length], 40, down)[:SAMPLES], down / 40, start / RATE_HZ


def real_mother(rng: Rng, signal: np.ndarray) -> Clip:
    """Hardly sped up, for a fast mother played faster is a fetus."""
    return as_clip(_excerpt(rng, signal, (0.8, 1.03))[0])


def real_clutter(rng: Rng, signal: np.ndarray) -> Clip:
    """Real abdominal sound in shuffled pieces too short to hold a rhythm."""
    length = round(RATE_HZ * rng.uniform(0.2, 0.6))
    starts = np.arange(0, SAMPLES, length * 3 // 4)
    near = rng.integers(0, max(1, len(signal) - 2 * SAMPLES))
    sources = near + rng.integers(0, min(2 * SAMPLES, len(signal) - length), len(starts))
    pieces = signal.take(sources[:, None] + np.arange(length), mode="wrap")
    taper = np.sqrt(np.minimum(1, 4 * np.minimum(np.linspace(0, 1, length), np.linspace(1, 0, length))))
    return as_clip(overlap_add(pieces * taper, starts - length // 4, SAMPLES))


def real_fetus(rng: Rng, donor: Donor) -> Clip:
    """As recorded but for its speed, or with its sounds moved to any rhythm."""
    if rng.random() < 0.4:
        s1_s = _fetal_beats(rng)
        s2_s = _second_sounds(rng, s1_s, donor.systole_s)
        taken_s = donor.s1_s.take(rng.integers(len(donor.s1_s)) + np.arange(len(s1_s)), mode="wrap")
        first = respace(donor.signal, RATE_HZ, taken_s, s1_s, SAMPLES)
        second = respace(donor.signal, RATE_HZ, taken_s + donor.systole_s, s2_s, SAMPLES)
        return as_clip(first + second * log_uniform(rng, 0.5, 1.8), s1_s, s2_s)
    signal, speed, start_s = _excerpt(rng, donor.signal, (0.85, 1.35))
    s1_s = (donor.s1_s - start_s) / speed
    s1_s = s1_s[(s1_s > -1) & (s1_s < CLIP_S + 1)]
    # Only the time between two consecutive labelled beats is known.
    gaps_s = np.diff(s1_s, prepend=-np.inf, append=np.inf)
    known = gaps_s[s1_s.searchsorted(np.arange(FRAMES) / FRAME_HZ)] < 0.62 / speed
    return as_clip(signal, s1_s, s1_s + donor.systole_s / speed, known)


def pool(
    rng: Rng, count: int, make: Callable[..., Clip], donors: Sequence[object] | None = None
) -> list[Clip]:
    """`count` clips, from each of `donors` in turn if `make` takes one."""
    if donors is None:
        return [make(rng) for _ in range(count)]
    return [make(rng, donors[index % len(donors)]) for index in range(count)]
