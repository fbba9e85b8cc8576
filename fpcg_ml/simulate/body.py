"""The ways of heart sounds through the body to a sensor on the abdomen."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import butter, lfilter, oaconvolve, sosfilt

from fpcg_ml.simulate.noise import band_noise, rms, unit_rms, wander

_RESPONSE_S = 0.08
_MOVE_S = 0.02


def draw_response(rng: np.random.Generator, fs: float) -> np.ndarray:
    """(taps,): a causal impulse response: a delay of 3 to 30 ms, 8 to 25 ms of echoes, and tissue loss."""
    echoes, tail_s = rng.integers(2, 20), rng.uniform(0.008, 0.025)
    lags_s = np.append(0.0, rng.uniform(0.001, tail_s, echoes))
    gains = np.append(1.0, rng.uniform(0.3, 1.0) * rng.standard_normal(echoes)) * np.exp(-2 * lags_s / tail_s)
    taps = np.round((rng.uniform(0.003, 0.03) + lags_s) * fs).astype(int)
    arrivals = np.bincount(taps, rng.choice((-1, 1)) * gains, round(_RESPONSE_S * fs))
    corner_hz = min(np.exp(rng.uniform(np.log(70), np.log(300))), 0.45 * fs)
    return sosfilt(butter(rng.integers(1, 3), corner_hz, fs=fs, output="sos"), arrivals)


def across_array(rng: np.random.Generator, sound: np.ndarray, fs: float, sensors: int) -> np.ndarray:
    """(sensors, samples): `sound` (samples,) at the first sensor of an array, and as the others hear it.

    Each of the others has its own gain and sign, is up to 5 ms early or late, and hears three echoes within
    15 ms.
    """
    reach = round(0.03 * fs)
    taps = np.arange(-reach, reach + 1)
    heard = [sound]
    for _ in range(sensors - 1):
        lags = fs * (rng.uniform(-0.005, 0.005) + np.append(0.0, rng.uniform(0.002, 0.015, 3)))
        gains = np.append(1.0, rng.uniform(-0.5, 0.5, 3))
        offsets = taps - lags[:, None]
        response = gains @ (np.sinc(offsets) * np.exp(-np.square(offsets / 6)))
        gain = rng.uniform(0.4, 1.3) * rng.choice((-1, 1), p=(0.25, 0.75))
        heard.append(gain * rms(sound) * unit_rms(oaconvolve(sound, response, "same")))
    return np.stack(heard)


def with_ringing(rng: np.random.Generator, sounds: np.ndarray, fs: float) -> np.ndarray:
    """(samples,): `sounds` and the low, irregular ringing of the abdominal wall that fills their pauses."""
    keep = np.exp(-1 / (rng.uniform(0.08, 0.25) * fs))
    envelope = np.sqrt(lfilter([1 - keep], [1, -keep], np.square(sounds)))
    ringing = unit_rms(envelope * band_noise(rng, len(sounds), fs, 14, rng.uniform(20, 45), order=4))
    return sounds + rng.uniform(0.3, 0.65) * rms(sounds) * ringing


def through_body(
    rng: np.random.Generator,
    source: np.ndarray,
    fs: float,
    breath: np.ndarray | None = None,
    moves_s: Sequence[float] = (),
    nonlinearity: float | None = None,
    drift: float | None = None,
    breath_depth: float | None = None,
) -> np.ndarray:
    """(samples,): `source` (samples,) after a random body path, at unit RMS.

        y = (1 + breath_depth * breath) * (h * f(x) + drift * w(t) * (g * f(x)))

    h and g are responses, w wanders over tens of seconds, and f saturates unevenly: its distortion has
    `nonlinearity` times the RMS of x. At each of `moves_s`, h changes within 20 ms. What is None is drawn.
    """
    nonlinearity = 0.06 * rng.random() ** 2 if nonlinearity is None else nonlinearity
    drift = 0.08 * rng.random() ** 2 if drift is None else drift
    breath_depth = rng.uniform(0, 0.18) if breath_depth is None else breath_depth
    time_s = np.arange(len(source)) / fs
    source = unit_rms(source)
    bent = np.tanh(source / 4 + 0.3) - np.tanh(0.3)
    distortion = bent - source * np.mean(bent * source)
    source = source + nonlinearity * unit_rms(distortion)

    def heard() -> np.ndarray:
        return unit_rms(oaconvolve(source, draw_response(rng, fs))[: len(source)])

    output = current = heard()
    for move_s in sorted(moves_s):
        share = min(1.0, rng.uniform(0.4, 1.8))
        current = (1 - share) * current + share * heard()
        current *= rng.lognormal(0, 0.2) / (rms(current) or 1.0)
        output = output + np.clip((time_s - move_s) / _MOVE_S, 0, 1) * (current - output)
    output = output + drift * wander(rng, time_s, 30.0) * heard()
    return unit_rms(output if breath is None else output * (1 + breath_depth * breath))
