"""Simulated fetal and adult hearts, drawn far more widely than any one microphone would hear them.

Both kinds go through the same random microphones. What tells them apart is what differs in the body: an
adult's systole is longer for her rate, her sounds are longer, and their loudness swings with each breath.
"""

import numpy as np
from scipy.signal import butter, iirpeak, lfilter, sosfilt

from fpcg_ml.simulate import noise, sounds
from fpcg_ml.simulate.body import with_ringing
from fpcg_ml.simulate.rhythms import IRREGULAR_RHYTHMS, beat_times, disturbed
from fpcg_ml.simulate.sounds import Sound, overlap_add, render_sound
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.training.corpora.clips import CLIP_S, SAMPLES, TIME_S, Labels, Rng, Track, gain, log_uniform

_TRACE_S = np.arange(0, CLIP_S + 0.3, 0.25)
_IRREGULAR_SHARE = 0.16


def fetal_timing(rng: Rng, systole_at_140_s: float, level: float | None = None) -> Labels:
    """Rates over the whole range, often moving as fast as a variable deceleration, and at times uneven."""
    level = level or (rng.uniform(110, 170) if rng.random() < 0.5 else rng.uniform(52, 222))
    bpm = level + log_uniform(rng, 0.5, 5) * noise.wander(rng, _TRACE_S, rng.uniform(1, 6))
    if rng.random() < 0.35:
        bpm += rng.normal(0, 30) * np.tanh((_TRACE_S - rng.uniform(0, CLIP_S)) / rng.uniform(2.5, 10))
    bpm = np.clip(bpm, 50, 225)
    s1_s = beat_times(rng, _TRACE_S, bpm, CLIP_S, log_uniform(rng, 0.001, 0.007))
    if 100 < level < 185 and rng.random() < 1.5 * _IRREGULAR_SHARE:
        s1_s = _irregular(rng, s1_s)
    bpm = np.interp(s1_s, _TRACE_S, bpm)
    systole_s = systole_at_140_s + rng.choice([0, 0.0003, 0.0005, 0.0007]) * (140 - bpm)
    return Labels(s1_s, s1_s + np.minimum(systole_s, 0.6 * 60 / bpm) + rng.normal(0, 0.003, len(s1_s)))


def adult_timing(rng: Rng, is_exerted: bool, level: float | None = None) -> Labels:
    """A systole near 0.32 s times the root of the interval in seconds, as in CirCor's pregnant women."""
    if is_exerted:
        bpm = (level or rng.uniform(112, 190)) - rng.uniform(0, 0.6) * _TRACE_S
        bpm += rng.uniform(0.3, 2) * noise.wander(rng, _TRACE_S, rng.uniform(1, 5))
        systole_s = rng.uniform(0.28, 0.36) * np.sqrt(60 / bpm.mean())
    else:
        # A fast mother is the hard case, so she is drawn more often.
        level = level or (rng.uniform(48, 132) if rng.random() < 0.75 else rng.uniform(100, 128))
        bpm = level + rng.uniform(0.5, 4) * noise.wander(rng, _TRACE_S, rng.uniform(1.5, 5))
        systole_s = max(0.205, rng.uniform(0.29, 0.37) * np.sqrt(60 / max(level, 62)))
    s1_s = beat_times(rng, _TRACE_S, bpm, CLIP_S, log_uniform(rng, 0.001, 0.006))
    if rng.random() < _IRREGULAR_SHARE / 2:
        s1_s = _irregular(rng, s1_s)
    return Labels(s1_s, s1_s + systole_s + rng.normal(0, 0.003, len(s1_s)))


def _irregular(rng: Rng, s1_s: np.ndarray) -> np.ndarray:
    return disturbed(rng, s1_s, rng.choice(["premature", *IRREGULAR_RHYTHMS]), rng.uniform(0.05, 0.3))


def sound_train(rng: Rng, times_s: np.ndarray, pitch_hz: float, length_s: float, rough: bool) -> np.ndarray:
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


def _heart_sound(
    rng: Rng, times_s: np.ndarray, pitch_hz: float, length_s: float, rough: bool, overtones: bool
) -> np.ndarray:
    """With `overtones`, shorter and fainter copies fill the bands above, as close to a valve."""
    signal = sound_train(rng, times_s, pitch_hz, length_s, rough)
    if overtones:
        for ratio, faintest_db in ((2.2, -20), (5.0, -35)):
            above = sound_train(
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
    return first + second * 10 ** (rng.uniform(weakest_db, 9) / 20)


def _gallop(rng: Rng, s1_s: np.ndarray, s2_s: np.ndarray) -> np.ndarray:
    """High puffs of noise, several a cycle, as in many stethoscope records. The loudest stands for S1."""
    pitch_hz = rng.uniform(190, 380)
    signal = sound_train(rng, s1_s, pitch_hz, rng.uniform(0.05, 0.13), rough=True)
    for after_s in (s2_s - s1_s, *rng.uniform(-0.13, 0.24, rng.integers(1, 5))):
        puff = sound_train(
            rng, s1_s + after_s, pitch_hz * rng.uniform(0.7, 1.3), log_uniform(rng, 0.04, 0.2), True
        )
        signal += puff * 10 ** (rng.uniform(-20, -2) / 20)
    return signal


def through_microphone(rng: Rng, signal: np.ndarray) -> np.ndarray:
    """At times a resonance, a limit to the band, a contact that comes and goes, or saturation."""
    if rng.random() < 0.25:
        resonance = iirpeak(log_uniform(rng, 25, 250), rng.uniform(0.7, 2.5), RATE_HZ)
        signal = lfilter(*resonance, signal) + gain(rng, -25, -5) * signal
    if rng.random() < 0.25:
        kind, hz = (
            ("highpass", rng.uniform(15, 60)) if rng.random() < 0.5 else ("lowpass", rng.uniform(80, 250))
        )
        signal = sosfilt(butter(2, hz, kind, fs=RATE_HZ, output="sos"), signal)
    if rng.random() < 0.3:
        signal = signal * np.exp(rng.uniform(0.1, 0.6) * noise.wander(rng, TIME_S, rng.uniform(1, 4)))
    return np.tanh(noise.unit_rms(signal) * rng.uniform(0.3, 2)) if rng.random() < 0.12 else signal


def breath_sounds(rng: Rng, breath: np.ndarray) -> np.ndarray:
    """The hiss of air, louder in one half of each `breath`, which swings from -1 to 1."""
    flow = np.maximum(rng.choice([-1, 1]) * breath + rng.uniform(-0.2, 0.3), 0) + 0.02
    flow += rng.uniform(0, 0.5) ** 2 * np.abs(breath)
    low_hz = rng.uniform(80, 220)
    hiss = noise.band_noise(rng, SAMPLES, RATE_HZ, low_hz, low_hz * rng.uniform(1.3, 2.5), rng.uniform(1, 3))
    return noise.unit_rms(hiss * flow ** rng.uniform(0.6, 1.5))


def in_an_adult(rng: Rng, signal: np.ndarray, s1_s: np.ndarray, is_exerted: bool) -> Track:
    """Heart sounds with what a grown chest adds: a long low thud after S1, and breathing."""
    signal = noise.unit_rms(signal)
    if rng.random() < 0.5:
        thud_s = s1_s + rng.uniform(0, 0.04)
        thud = sound_train(rng, thud_s, rng.uniform(14, 32), rng.uniform(0.11, 0.22), rng.random() < 0.3)
        signal = noise.unit_rms(signal + gain(rng, -14, 3) * thud)
    breath = noise.breathing(
        rng, SAMPLES, RATE_HZ, rng.uniform(18, 45) if is_exerted else rng.uniform(12, 24)
    )
    signal = signal * np.exp(rng.uniform(0, 0.7 if is_exerted else 0.3) * breath)
    if rng.random() < (0.7 if is_exerted else 0.2):
        signal += gain(rng, -34, -6) * breath_sounds(rng, np.roll(breath, rng.integers(-500, 500)))
    return Track(through_microphone(rng, signal))


def simulated_fetus(rng: Rng) -> Track:
    systole_s = rng.uniform(0.135, 0.195)
    if rng.random() < 0.25:
        # The simulator's own heart behind a ringing wall. A slow one is the easiest to take for the mother.
        heart = sounds.draw_fetal_heart(rng, rng.uniform(26, 42), rng.choice(sounds.POSITIONS))
        level = rng.uniform(55, 135) if rng.random() < 0.6 else rng.uniform(135, 215)
        s1_s = fetal_timing(rng, systole_s, level).s1_s
        signal = with_ringing(rng, sounds.render_heart(rng, heart, s1_s, SAMPLES, RATE_HZ), RATE_HZ)
        return Track(signal, Labels(s1_s, sounds.second_sound_times(heart, s1_s)))
    labels = fetal_timing(rng, systole_s)
    gallops = rng.random() < (0.35 if len(labels.s1_s) / CLIP_S > 105 / 60 else 0.1)
    signal = (_gallop if gallops else _two_sounds)(rng, labels.s1_s, labels.s2_s)
    return Track(through_microphone(rng, signal), labels)


def simulated_adult(rng: Rng, is_exerted: bool, bpm: float | None = None) -> Track:
    timing = adult_timing(rng, is_exerted, bpm)
    s1_s, s2_s = timing.s1_s, timing.s2_s
    if not is_exerted and rng.random() < 0.2:  # or ringing itself would come to mean a fetus
        signal = sounds.render_heart(rng, sounds.draw_maternal_heart(rng), s1_s, SAMPLES, RATE_HZ)
        return Track(with_ringing(rng, signal, RATE_HZ))
    pitch_hz = log_uniform(rng, 15, 70) if rng.random() < 0.8 else log_uniform(rng, 60, 200)
    if is_exerted:
        pitch_hz = log_uniform(rng, 25, 80)
    timbre = rng.random() < 0.35, rng.random() < (0.8 if is_exerted else 0.55)
    first = _heart_sound(rng, s1_s, pitch_hz, rng.uniform(0.1 if is_exerted else 0.08, 0.17), *timbre)
    second = _heart_sound(rng, s2_s, pitch_hz * rng.uniform(1, 1.7), rng.uniform(0.05, 0.12), *timbre)
    # Exertion makes S1 the louder by far.
    loudness_db = (-24, -2) if is_exerted else (-25 if len(s1_s) / CLIP_S < 100 / 60 else -12, 6)
    signal = first + gain(rng, *loudness_db) * second
    if rng.random() < 0.3:  # the flow murmur and the third sound of pregnancy
        times_s = (s1_s + s2_s) / 2 if rng.random() < 0.5 else s2_s + 0.13
        signal += rng.uniform(0.05, 0.4) * sound_train(rng, times_s, pitch_hz, 0.12, rough=True)
    return in_an_adult(rng, signal, s1_s, is_exerted)
