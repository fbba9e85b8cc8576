"""Heart sounds, rendered at given beat times.

A sound is a few overlapping falling chirps, as valves close one after the other and the tissue rings. Typical
pitches, lengths and S1-S2 intervals are after Cesarelli et al. 2012; each heart is drawn widely around them.
"""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.simulate.noise import wander

WEEKS = (20, 42)
POSITIONS = ("anterior", "lateral", "posterior")
"""Where the fetal back lies: against the sensor, to one side, or away from it."""

# Weeks 34 to 40 are published; the ends are extrapolated.
_PITCH_WEEKS = (20, 34, 35, 36, 37, 38, 39, 40, 42)
_S1_HZ = (72.0, 53.55, 45.44, 41.59, 39.39, 37.91, 37.52, 36.89, 36.0)
_S2_HZ = (88.0, 65.64, 63.37, 59.25, 57.94, 56.64, 55.99, 55.18, 54.0)
_CHIRPS = 4


@dataclass(frozen=True)
class Sound:
    """One heart sound. `variation` scales how much its shape and loudness change from beat to beat."""

    pitch_hz: float
    length_s: float
    amplitude: float = 1.0
    variation: float = 1.0


@dataclass(frozen=True)
class Heart:
    """S1 and S2, with centres `systole_s + systole_per_rr * RR + systole_per_bpm * rate` apart."""

    s1: Sound
    s2: Sound
    systole_s: float
    systole_per_rr: float = 0.0
    systole_per_bpm: float = 0.0


def draw_fetal_heart(rng: np.random.Generator, week: float = 36, position: str = "anterior") -> Heart:
    """A fetal heart. More tissue between it and the sensor dulls the sounds and makes them less steady."""
    if not WEEKS[0] <= week <= WEEKS[1]:
        raise FpcgError(f"The week of pregnancy must be {WEEKS[0]} to {WEEKS[1]}, not {week}.")
    if position not in POSITIONS:
        raise FpcgError(f"Unknown fetal position {position!r}. Choose one of: {', '.join(POSITIONS)}.")
    depth = POSITIONS.index(position)
    pitch = rng.lognormal(-0.08 * depth, 0.15)
    variation = rng.uniform(0.7, 1.3) + 0.15 * depth
    s1_hz, s2_hz = (pitch * float(np.interp(week, _PITCH_WEEKS, table)) for table in (_S1_HZ, _S2_HZ))
    return Heart(
        Sound(s1_hz, rng.uniform(0.065, 0.11), 1.0, variation),
        Sound(s2_hz * rng.lognormal(0, 0.1), rng.uniform(0.045, 0.075), rng.lognormal(-0.5, 0.4), variation),
        systole_s=rng.uniform(0.215, 0.262),
        systole_per_bpm=-0.0005,
    )


def draw_maternal_heart(rng: np.random.Generator) -> Heart:
    """An adult heart, from the 15 Hz thud of a contact sensor to a stethoscope's sounds in the fetal band."""
    pitch_hz = float(np.exp(rng.uniform(np.log(15), np.log(60))))
    variation = rng.uniform(0.5, 1.0)
    return Heart(
        Sound(pitch_hz, rng.uniform(0.1, 0.15), 1.0, variation),
        Sound(
            pitch_hz * rng.uniform(1.1, 1.6), rng.uniform(0.07, 0.11), rng.lognormal(-0.45, 0.3), variation
        ),
        systole_s=rng.uniform(0.14, 0.19),
        systole_per_rr=0.2,
    )


def second_sound_times(heart: Heart, beats_s: np.ndarray) -> np.ndarray:
    """(beats,): the centre of the S2 that follows each S1."""
    rr_s = np.gradient(beats_s) if len(beats_s) > 1 else np.full(len(beats_s), 0.6)
    systole_s = heart.systole_s + heart.systole_per_rr * rr_s + heart.systole_per_bpm * 60 / rr_s
    return beats_s + np.minimum(systole_s, 0.55 * rr_s)


def render_heart(
    rng: np.random.Generator, heart: Heart, beats_s: np.ndarray, samples: int, fs: float
) -> np.ndarray:
    """(samples,): S1 centred on each of `beats_s`, and its S2."""
    first = render_sound(rng, heart.s1, beats_s, samples, fs)
    return first + render_sound(rng, heart.s2, second_sound_times(heart, beats_s), samples, fs)


def render_sound(
    rng: np.random.Generator, sound: Sound, times_s: np.ndarray, samples: int, fs: float
) -> np.ndarray:
    """(samples,): the sound at each of `times_s`, which are the centres of its energy to half a sample."""

    def vary() -> np.ndarray:
        """(beats, 1): part slow change, part new at each beat."""
        change = 0.8 * wander(rng, times_s, rng.uniform(2, 8)) + 0.6 * rng.standard_normal(len(times_s))
        return (sound.variation * change[:, None]).astype(np.float32)

    reach = round(1.6 * sound.length_s * fs)
    offsets = np.arange(-reach, reach + 1)
    time_s = (offsets / fs).astype(np.float32)
    shapes = np.zeros((len(times_s), len(offsets)), dtype=np.float32)
    for chirp in range(_CHIRPS):
        # The first chirp carries the sound; the others are weaker, and spread in time and pitch.
        spread = min(chirp, 1)
        amplitude = rng.uniform(0.2, 0.6) if chirp else 1.0
        pitch_hz = sound.pitch_hz * 2 ** (spread * rng.uniform(-1.0, 1.1)) * np.exp(0.05 * vary())
        width_s = sound.length_s * rng.uniform(0.16, 0.26) * np.exp(0.08 * vary())
        local_s = time_s - sound.length_s * (spread * rng.uniform(-0.25, 0.4) + 0.04 * vary())
        stretched = local_s / width_s
        envelope = np.exp(-0.5 * np.square(stretched * (1.05 - 0.35 * np.tanh(stretched))))
        cycles = np.minimum(pitch_hz, 0.3 * fs) * (local_s - rng.uniform(0, 0.1) * local_s * stretched)
        wave = np.sin(2 * np.pi * (cycles + rng.random() + 0.07 * vary()))
        shapes += amplitude * np.exp((0.12 + 0.2 * spread) * vary()) * envelope * wave
    shapes *= sound.amplitude * np.exp(0.18 * vary())
    energy = np.square(shapes)
    centres = energy @ offsets / np.maximum(energy.sum(axis=1), 1e-30)
    return overlap_add(shapes, np.round(times_s * fs - centres).astype(np.intp) - reach, samples)


def overlap_add(shapes: np.ndarray, starts: np.ndarray, samples: int) -> np.ndarray:
    """(samples,): the rows of `shapes` (sounds, length) summed from their first samples `starts` on."""
    index = starts[:, None] + np.arange(shapes.shape[1])
    inside = (index >= 0) & (index < samples)
    return np.bincount(index[inside], shapes[inside], samples).astype(np.float64)
