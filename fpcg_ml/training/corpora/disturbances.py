"""Simulated sounds that are no heart, though some come close."""

import numpy as np
from scipy.signal import butter, sosfilt

from fpcg_ml.simulate import noise
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.training.corpora.clips import CLIP_S, SAMPLES, TIME_S, Rng, Track, gain, log_uniform
from fpcg_ml.training.corpora.hearts import breath_sounds, sound_train


def steady_noise(rng: Rng) -> Track:
    """Noise that a scene may give any spectrum; at times narrow, with hum or tones, or swelling."""
    swell = rng.choice([0, 0.15, 0.3, 0.6]) * noise.wander(rng, TIME_S, log_uniform(rng, 0.15, 4))
    signal, kind = rng.standard_normal(SAMPLES) * np.exp(swell), rng.random()
    if kind < 0.12:
        signal += log_uniform(rng, 0.2, 300) * noise.hum(rng, SAMPLES, RATE_HZ, rng.choice([50.0, 60.0]))
    elif kind < 0.3:
        signal += log_uniform(rng, 1, 3000) * _throbbing_tones(rng)
    elif kind < 0.5:
        signal = gain(rng, -100, -10) * signal + _narrow_noise(rng)
    return Track(signal)


def _throbbing_tones(rng: Rng) -> np.ndarray:
    """Two close tones throb, and so does one near a multiple of 50 Hz, in frames of 10 ms."""
    throb_hz = rng.uniform(1.5, 3.3) if rng.random() < 0.7 else rng.uniform(0.8, 4)
    if rng.random() < 0.4:
        hz = rng.choice([50, 50, 100, 150]) + rng.choice([-0.5, 0.5]) * throb_hz
        return np.sin(2 * np.pi * hz * TIME_S)
    hz = log_uniform(rng, 20, 300)
    return np.sin(2 * np.pi * hz * TIME_S) + rng.uniform(0.3, 1) * np.sin(
        2 * np.pi * (hz + throb_hz) * TIME_S
    )


def _narrow_noise(rng: Rng) -> np.ndarray:
    """Its swells are as long as heart sounds, and all the bands that it leaks into swell together."""
    low_hz = log_uniform(rng, 12, 50) if rng.random() < 0.7 else log_uniform(rng, 50, 250)
    edges_hz = low_hz, low_hz + log_uniform(rng, 10, 90)
    sections = butter(rng.choice([2, 4, 8, 12]), edges_hz, "bandpass", fs=RATE_HZ, output="sos")
    return noise.unit_rms(sosfilt(sections, rng.standard_normal(SAMPLES + RATE_HZ))[RATE_HZ:])


def simulated_clutter(rng: Rng) -> Track:
    """Knocks that sound like heart sounds but keep no time, rubs, and movement."""
    signal = 1e-3 * rng.standard_normal(SAMPLES)
    for _ in range(rng.integers(0, 4)):
        times_s = np.sort(rng.uniform(0, CLIP_S, round(log_uniform(rng, 2, 50))))
        knocks = sound_train(
            rng, times_s, log_uniform(rng, 20, 300), log_uniform(rng, 0.02, 0.25), rng.random() < 0.5
        )
        signal += knocks * np.exp(0.8 * noise.wander(rng, TIME_S, rng.uniform(0.2, 3)))
    if rng.random() < 0.4:
        pitch_hz = log_uniform(rng, 25, 380)
        rub = noise.band_noise(rng, SAMPLES, RATE_HZ, 0.7 * pitch_hz, 1.4 * pitch_hz, rng.uniform(1, 4))
        swell = sum(
            rng.uniform(0.3, 1) * noise.wander(rng, TIME_S, log_uniform(rng, *s))
            for s in ((0.04, 0.2), (0.2, 2))
        )
        signal += 2 * noise.unit_rms(rub * np.exp(swell))
    if rng.random() < 0.12:  # the mother's breath may be heard beside a fetus, too
        signal += 3 * breath_sounds(rng, noise.breathing(rng, SAMPLES, RATE_HZ, rng.uniform(12, 30)))
    signal += rng.random() * noise.bursts(rng, SAMPLES, RATE_HZ, log_uniform(rng, 5, 150))
    return Track(signal + rng.random() * noise.movement(rng, SAMPLES, RATE_HZ, log_uniform(rng, 2, 30)))


def clicks(rng: Rng) -> Track:
    """What a contact sensor makes when it slips on the skin: sharp pulses, alone or in showers."""
    pulses = np.zeros(SAMPLES)
    for start in rng.integers(0, SAMPLES, round(log_uniform(rng, 2, 25))):
        count = 1 if rng.random() < 0.6 else round(log_uniform(rng, 2, 15))
        places = start + np.round(rng.exponential(log_uniform(rng, 10, 200), count).cumsum()).astype(int)
        pulses[places % SAMPLES] += rng.lognormal(0, 0.8, count) * rng.choice([-1, 1], count)
    return Track(sosfilt(butter(1, log_uniform(rng, 15, 400), fs=RATE_HZ, output="sos"), pulses))
