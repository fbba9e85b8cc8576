"""A body that is as hard as a real one: no fixed filter turns one sensor's heart sounds into another's.

A heart is several sources in several places, and breathing moves them. Here one sound x is split into parts
g_k x, and each part takes a path of its own to each sensor c:

    y_c = h_c * x + sum_k w_ck h_ck * (g_k x) + noise_c

The gates g_k follow S1 against S2, the start of a sound against its end, the breath, and chance. The weights
w_ck and the noise grow with `hardness`. docs/simulator.md sets the result beside real paths.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from fpcg_ml.errors import FpcgError
from fpcg_ml.simulate import noise
from fpcg_ml.simulate.body import across_array, through_body, with_ringing
from fpcg_ml.simulate.sensors import PIEZO_DISCS, Scene

BODIES = ("linear", "hard")
MAX_HARDNESS = 1.5
_RESPONSE_S, _EARLIEST_S = 0.128, 0.04
_COLOUR_HZ = np.array([8.0, 16, 32, 64, 128, 256])
# The usual size of each gate's part: S1 against S2, start against end, breath, beat, and two of flutter.
_PART_SIZES = np.array([1.0, 0.6, 0.5, 0.45, 0.35, 0.35])


@dataclass(frozen=True)
class Heard:
    """What a chest sensor (samples,) and the abdominal sensors (sensors, samples) hear.

    The abdomen is `maternal + noise + gain * fetal`, and the chest `chest + gain * leak`, for any fetal gain.
    `chest` holds its own noise. It has about unit RMS, and so has each row of `maternal`. `fetal[0]` is the
    fetal sound as it was given.
    """

    chest: np.ndarray
    leak: np.ndarray
    maternal: np.ndarray
    noise: np.ndarray
    fetal: np.ndarray
    hardness: float


def hardness_of(rng: np.random.Generator, body: str, hardness: float | None) -> float | None:
    """The checked `hardness` of a hard body, drawn if it is None; and None for the linear body."""
    if body not in BODIES:
        raise FpcgError(f"There is no body {body!r}. Choose one of: {', '.join(BODIES)}.")
    if hardness is not None and body != "hard":
        raise FpcgError("Only the hard body has a hardness. Set body to hard, or leave the hardness out.")
    if hardness is not None and not 0 <= hardness <= MAX_HARDNESS:
        raise FpcgError(
            f"The hardness must be 0 (nearly linear) to {MAX_HARDNESS} (1 is real), not {hardness}."
        )
    if body == "linear":
        return None
    return _draw_hardness(rng) if hardness is None else float(hardness)


def _draw_hardness(rng: np.random.Generator) -> float:
    """Half of the bodies are easier than a real one, and half are about as hard or worse."""
    return float(np.interp(rng.random(), (0, 0.5, 1), (0, 0.85, 1.25)))


def through_hard_body(
    rng: np.random.Generator,
    maternal: np.ndarray,
    fetal: np.ndarray | None = None,
    sensors: int = 1,
    hardness: float | None = None,
    *,
    fs: float = 1000.0,
    breath: np.ndarray | None = None,
    moves_s: Sequence[float] = (),
) -> Heard:
    """Two hearts, as a chest sensor and some abdominal ones hear them through a random body.

    Args:
        rng: draws the body.
        maternal: (samples,), the mother's heart sounds, real or simulated.
        fetal: (samples,), the fetal sound at the first abdominal sensor, or None for silence.
        sensors: how many abdominal sensors there are.
        hardness: 0 is nearly linear, 1 is like the real paths, and 1.5 is far worse. None draws it.
        fs: the sampling rate in Hz.
        breath: (samples,), about -1 to 1. None draws it.
        moves_s: times at which the way from the chest to the abdomen changes suddenly.

    Example:
        >>> heard = through_hard_body(rng, mother, fetus, sensors=4)
        >>> chest, abdomen = heard.chest + 0.3 * heard.leak, heard.maternal + heard.noise + 0.3 * heard.fetal
    """
    hardness = _draw_hardness(rng) if hardness is None else hardness
    samples = len(maternal)
    mother, fetus, room = rng.spawn(3)
    if breath is None:
        breath = noise.breathing(mother, samples, fs, mother.uniform(10, 24))

    gates = _gates(mother, maternal, breath, fs)
    maternal = _at_the_skin(mother, maternal, fs, hardness)
    chest = _scattered(mother, noise.unit_rms(maternal)[None], maternal, gates, fs, hardness)[0]
    # The chest sensor has a way of its own, so the abdomen may even hear first.
    chest = np.pad(chest, (round(mother.uniform(0, 0.015) * hardness * fs), 0))[:samples]
    at_belly = through_body(mother, maternal, fs, breath, moves_s)
    direct = across_array(mother, at_belly, fs, sensors)
    abdomen = _scattered(mother, direct, at_belly, gates, fs, hardness)
    own = _sensor_noise(room, sensors + 1, samples, fs, hardness)

    leak, across = np.zeros(samples), np.zeros((sensors, samples))
    if fetal is not None:
        across = across_array(fetus, fetal, fs, sensors + 1)
        leak, across = across[-1] * 10 ** ((fetus.uniform(-60, -40) + 18 * hardness) / 20), across[:-1]
    if fetal is not None and sensors > 1:
        # A fetal heart is small, so it is nearer to being one source than the mother's.
        gates = _gates(fetus, fetal, breath, fs)
        others = _scattered(fetus, across[1:], fetal, gates, fs, hardness * fetus.uniform(0, 0.8))
        across[1:] = others * np.sqrt(np.square(across[1:]).mean(axis=1, keepdims=True))
    return Heard(chest + own[0], leak, abdomen, own[1:], across, hardness)


def hard_scene(
    rng: np.random.Generator,
    sources: Scene,
    snr_db: float,
    sensor: str,
    hardness: float,
    moves_s: Sequence[float],
) -> Scene:
    """`sources`, with its `chest` heard at the abdomen through the hard body, at exactly `snr_db`."""
    fs, fetal, sensors = sources.fs, sources.fetal, PIEZO_DISCS if sensor == "piezo" else 1
    heard = through_hard_body(
        rng, sources.chest, fetal, sensors, hardness, fs=fs, breath=sources.breath, moves_s=moves_s
    )
    maternal = heard.maternal + heard.noise
    gain = noise.gain_for_snr(fetal, maternal[0], sources.noise, snr_db)
    abdomen = heard.fetal + gain * maternal + across_array(rng, sources.noise, fs, sensors)
    chest = heard.chest + heard.leak / max(gain, 1.0)
    return replace(sources, maternal=gain * maternal[0], chest=chest, neighbours=abdomen[1:])


def _at_the_skin(rng: np.random.Generator, sound: np.ndarray, fs: float, hardness: float) -> np.ndarray:
    """`sound` as contact sensors feel it: deeper than in a stethoscope, with the body ringing after it."""
    slope_db = -hardness * rng.uniform(0, 6)
    sound = _coloured(sound, slope_db * np.arange(len(_COLOUR_HZ)).clip(1), fs)
    return sound + hardness * rng.uniform(0.2, 1.2) * (with_ringing(rng, sound, fs) - sound)


def _gates(rng: np.random.Generator, sound: np.ndarray, breath: np.ndarray, fs: float) -> np.ndarray:
    """(parts, samples): the gates of `_PART_SIZES`. The heart sounds are found from their loudness alone."""
    sample = np.arange(len(sound))
    loudness = uniform_filter1d(np.square(np.gradient(sound)), round(0.05 * fs))
    centres = find_peaks(loudness, height=0.5 * loudness.mean(), distance=0.15 * fs)[0]
    centres = np.unique([0, *centres, len(sound)])
    gaps = np.diff(centres)
    # S1 has the longer pause before it.
    is_first = np.pad(gaps[:-1] > gaps[1:], 1)
    nearest = np.repeat(np.arange(len(centres)), np.diff([0, *(centres[:-1] + gaps // 2), len(sound)]))
    lateness = np.clip((sample - centres[nearest]) / (0.02 * fs), -1, 1)
    steps = np.stack(
        [2.0 * is_first[nearest] - 1, lateness, breath, rng.standard_normal(len(centres))[nearest]]
    )
    flutter = [noise.wander(rng, sample / fs, period_s) for period_s in (0.03, 0.1)]
    return np.vstack([uniform_filter1d(steps, round(0.02 * fs)), flutter]).astype(np.float32)


def _scattered(
    rng: np.random.Generator,
    direct: np.ndarray,
    sound: np.ndarray,
    gates: np.ndarray,
    fs: float,
    hardness: float,
) -> np.ndarray:
    """(sensors, samples) at unit RMS: `direct`, the gated parts of `sound`, and each sensor's own colour."""
    samples, early = len(sound), round(_EARLIEST_S * fs)
    length = fft.next_fast_len(samples + round(_RESPONSE_S * fs), real=True)
    parts = fft.rfft(gates * noise.unit_rms(sound).astype(np.float32), length)
    sizes = _PART_SIZES * rng.lognormal(0, 0.4, len(gates))
    heard = np.empty(direct.shape)
    for row, straight in enumerate(direct):
        spectra = parts * fft.rfft(_responses(rng, len(gates), fs), length)
        weights = sizes * rng.lognormal(0, 0.4, len(gates))
        weights /= np.linalg.norm(spectra.view(np.float32), axis=1) + 1e-20
        scatter = fft.irfft(weights.astype(np.complex64) @ spectra, length)[early : early + samples]
        scatter_db = np.interp(hardness, (0, 0.6, 1, MAX_HARDNESS), (-36, -13, 1, 10)) + rng.normal(0, 2.5)
        total = noise.unit_rms(straight) + 10 ** (scatter_db / 20) * noise.unit_rms(scatter)
        colour_db = np.cumsum(rng.normal(0, 3.5 * hardness, len(_COLOUR_HZ)))
        heard[row] = noise.unit_rms(_coloured(total, colour_db, fs))
    return heard


def _responses(rng: np.random.Generator, count: int, fs: float) -> np.ndarray:
    """(count, taps): paths of six arrivals each, centred on `_EARLIEST_S`."""
    lags_s = rng.uniform(-0.008, 0.004, (count, 1)) + rng.exponential(0.008, (count, 6)).clip(max=0.06)
    responses = np.zeros((count, round(_RESPONSE_S * fs)), dtype=np.float32)
    taps = np.round((_EARLIEST_S + lags_s) * fs).astype(int)
    np.add.at(responses, (np.arange(count)[:, None], taps), rng.standard_normal(taps.shape))
    return responses


def _coloured(sound: np.ndarray, gains_db: np.ndarray, fs: float) -> np.ndarray:
    """`sound` with these gains at `_COLOUR_HZ`, and no delay."""
    length = fft.next_fast_len(len(sound) + round(_RESPONSE_S * fs), real=True)
    colour = np.interp(fft.rfftfreq(length, 1 / fs), _COLOUR_HZ, 10 ** (gains_db / 20))
    return fft.irfft(fft.rfft(sound, length) * colour, length)[: len(sound)]


def _sensor_noise(
    rng: np.random.Generator, sensors: int, samples: int, fs: float, hardness: float
) -> np.ndarray:
    """(sensors, samples), beside a heart of unit RMS: rumble, which they partly share, hiss and rubbing."""
    level_db = np.interp(hardness, (0, 0.6, 1, MAX_HARDNESS), (-44, -25, -14, -6)) + rng.normal(0, 3)
    shared = across_array(rng, noise.background(rng, samples, fs), fs, sensors)
    # A cable that is pulled shakes all sensors at once, and each makes a sound of its own of it.
    shaking = np.abs(noise.bursts(rng, samples, fs, 5 * hardness))
    shaking = uniform_filter1d(shaking, round(0.01 * fs))
    total = np.empty((sensors, samples))
    for row in range(sensors):
        rumble = noise.band_noise(
            rng, samples, fs, rng.uniform(4, 14), rng.uniform(14, 50), rng.uniform(1, 2.5)
        )
        hiss = rng.standard_normal(samples)
        rubbing = noise.bursts(rng, samples, fs, 4 * hardness) + 0.5 * shaking * (rumble + hiss)
        steady = rumble + rng.uniform(0, 0.8) * shared[row] + 10 ** rng.uniform(-1.8, -0.5) * hiss
        total[row] = 10 ** ((level_db + rng.normal(0, 3)) / 20) * (steady + rng.lognormal(0.3, 0.7) * rubbing)
    return total
