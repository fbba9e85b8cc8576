"""Disturbances of a recording. Each has shape (samples,), and unit RMS unless it says otherwise."""

import numpy as np
from scipy import fft

HEART_BAND_HZ = (15.0, 200.0)
"""Where heart sounds are, and where SDR is measured."""


def rms(signal: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(signal))))


def unit_rms(signal: np.ndarray) -> np.ndarray:
    """`signal` scaled to an RMS of 1. Silence stays silence."""
    return signal / (rms(signal) or 1.0)


def band_rms(signals: np.ndarray, fs: float) -> np.ndarray:
    """(..., 1): the RMS of `signals` (..., samples) within `HEART_BAND_HZ`."""
    length = fft.next_fast_len(signals.shape[-1], real=True)
    low, high = (round(hz * length / fs) for hz in HEART_BAND_HZ)
    energy = np.square(np.abs(fft.rfft(signals, length)[..., low:high])).sum(axis=-1, keepdims=True)
    return np.sqrt(2 * energy / (length * signals.shape[-1])) + 1e-30


def wander(rng: np.random.Generator, time_s: np.ndarray, period_s: float) -> np.ndarray:
    """A smooth random curve of unit variance at `time_s` (from 0), with a new value every `period_s`."""
    position = time_s / period_s + rng.random()
    knot = position.astype(np.intp)
    knots = rng.standard_normal(knot.max(initial=0) + 2)
    step = position - knot
    # The smoothstep between independent knots keeps 26/35 of their variance.
    return (knots[knot] + np.diff(knots)[knot] * step * step * (3 - 2 * step)) / np.sqrt(26 / 35)


def band_noise(
    rng: np.random.Generator, samples: int, fs: float, low_hz: float, high_hz: float, order: float = 2.0
) -> np.ndarray:
    """Gaussian noise that falls off by 6 * `order` dB an octave above `high_hz`, and 12 below `low_hz`."""
    length = fft.next_fast_len(max(samples, 16), real=True)
    hz = fft.rfftfreq(length, 1 / fs)
    gain = hz**2 / np.sqrt((hz**4 + low_hz**4) * (1 + (hz / high_hz) ** (2 * order)))
    return unit_rms(fft.irfft(fft.rfft(rng.standard_normal(length)) * gain, length)[:samples])


def background(rng: np.random.Generator, samples: int, fs: float) -> np.ndarray:
    """The rumble of tissue and blood flow, with a level that comes and goes."""
    rumble = band_noise(rng, samples, fs, rng.uniform(5, 18), rng.uniform(20, 70), rng.uniform(1.2, 3.0))
    return unit_rms(rumble * np.exp(0.3 * wander(rng, np.arange(samples) / fs, rng.uniform(1, 6))))


def hum(rng: np.random.Generator, samples: int, fs: float, mains_hz: float = 50.0) -> np.ndarray:
    """Mains hum and its harmonics, with the slight drift of a real grid."""
    time_s = np.arange(samples) / fs
    phase = 2 * np.pi * np.cumsum(mains_hz + 0.02 * wander(rng, time_s, 20.0)) / fs
    total = np.zeros(samples)
    for harmonic, largest in ((1, 1.0), (2, 0.15), (3, 0.35)):
        if harmonic * mains_hz < fs / 2:
            total += largest * rng.uniform(0.5, 1) * np.sin(harmonic * phase + rng.uniform(0, 2 * np.pi))
    return unit_rms(total)


def breathing(rng: np.random.Generator, samples: int, fs: float, per_min: float) -> np.ndarray:
    """The swell of the body wall, about -1 to 1, with breaths of uneven length and depth."""
    time_s = np.arange(samples) / fs
    pace = 1 + 0.06 * wander(rng, time_s, 8.0)
    phase = 2 * np.pi * (np.cumsum(pace / pace.mean()) * per_min / 60 / fs + rng.random())
    return np.sin(phase + 0.25 * np.sin(phase)) * np.exp(0.1 * wander(rng, time_s, 7.0))


def movement(rng: np.random.Generator, samples: int, fs: float, per_min: float) -> np.ndarray:
    """Kicks and shifts of posture: low thuds of 0.2 to 2 s, each of about unit RMS while it lasts."""
    total = np.zeros(samples)
    for span in random_spans(rng, samples, fs, per_min, (0.2, 2.0)):
        length = span.stop - span.start
        thud = band_noise(rng, length, fs, rng.uniform(2, 8), rng.uniform(10, 40))
        total[span] += rng.lognormal(0.3, 0.5) * np.hanning(length) * thud
    return total


def bursts(rng: np.random.Generator, samples: int, fs: float, per_min: float) -> np.ndarray:
    """Clicks, rubs and bowel sounds: 20 to 500 ms with a sharp onset, each of about unit RMS."""
    total = np.zeros(samples)
    for span in random_spans(rng, samples, fs, per_min, (0.02, 0.5)):
        length, centre_hz = span.stop - span.start, rng.uniform(30, 220)
        decay = np.exp(-np.linspace(0, 4, length)) * np.minimum(1, np.linspace(0, 15, length))
        total[span] += rng.lognormal(1, 0.6) * decay * band_noise(rng, length, fs, centre_hz / 2, centre_hz)
    return total


def random_spans(
    rng: np.random.Generator, samples: int, fs: float, per_min: float, length_s: tuple[float, float]
) -> list[slice]:
    """Stretches that start at random, `per_min` a minute on average, with log-uniform lengths."""
    count = rng.poisson(per_min * samples / fs / 60)
    starts = np.sort(rng.integers(0, samples, count))
    shortest, longest = np.log(length_s)
    lengths = np.ceil(fs * np.exp(rng.uniform(shortest, longest, count))).astype(int)
    return [slice(start, min(samples, start + length)) for start, length in zip(starts, lengths, strict=True)]


def gain_for_snr(wanted: np.ndarray, scaled: np.ndarray, fixed: np.ndarray, snr_db: float) -> float:
    """The g >= 0 with |wanted|^2 / |g * scaled + fixed|^2 = `snr_db`. `fixed` must leave room."""
    allowed = wanted @ wanted * 10 ** (-snr_db / 10)
    power, cross = scaled @ scaled, scaled @ fixed
    return float((np.sqrt(cross**2 + power * (allowed - fixed @ fixed)) - cross) / power)
