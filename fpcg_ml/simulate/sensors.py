"""What each kind of sensor records of the sounds in the body."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.simulate import noise

SENSOR_RATES_HZ = {"acoustic": 1000.0, "interferometer": 1000.0, "piezo": 1000.0, "pvdf": 8000.0}
"""The simulated sensors, and the rate of each."""
PIEZO_DISCS = 4


@dataclass(frozen=True)
class Scene:
    """Sources, each (samples,). The first abdominal sensor hears `fetal` + `maternal` + `noise`."""

    fs: float
    fetal: np.ndarray
    maternal: np.ndarray
    noise: np.ndarray
    chest: np.ndarray
    breath: np.ndarray
    mains_hz: float = 50.0
    neighbours: np.ndarray | None = None
    """(sensors - 1, samples): all that the other abdominal sensors hear. None mixes the sources for them."""

    @property
    def abdomen(self) -> np.ndarray:
        return self.fetal + self.maternal + self.noise


@dataclass(frozen=True)
class Capture:
    """Raw `signals` (channels, samples), and the clean `fetal` (samples,) in a front end's output unit."""

    signals: np.ndarray
    layout: Layout
    fetal: np.ndarray


def sensor_rate(sensor: str, fs: float | None = None) -> float:
    """`fs`, or else the usual rate of a simulated sensor."""
    if sensor not in SENSOR_RATES_HZ:
        raise FpcgError(
            f"Cannot simulate the sensor {sensor!r}. Choose one of: {', '.join(SENSOR_RATES_HZ)}."
        )
    return SENSOR_RATES_HZ[sensor] if fs is None else float(fs)


def microphones(rng: np.random.Generator, scene: Scene) -> Capture:
    """A chest and an abdominal microphone, each with its own gain."""
    abdomen = scene.abdomen
    chest_gain, gain = (rng.uniform(0.3, 0.9) / np.abs(sound).max() for sound in (scene.chest, abdomen))
    layout = Layout(scene.fs, ("thoracic", "abdominal"), abdominal=(1,), thoracic=(0,))
    return Capture(np.stack([chest_gain * scene.chest, gain * abdomen]), layout, gain * scene.fetal)


def interferometers(rng: np.random.Generator, scene: Scene) -> Capture:
    """Two Mach-Zehnder sensors, with three photodetectors each. The clean signal is a phase in rad."""
    chest_v, _ = _photodetectors(rng, scene.chest, scene)
    abdomen_v, rad_per_unit = _photodetectors(rng, scene.abdomen, scene)
    names = ("T1", "T2", "T3", "A1", "A2", "A3")
    layout = Layout(scene.fs, names, (3, 4, 5), (0, 1, 2), "interferometer", ("V",) * 6)
    return Capture(np.concatenate([chest_v, abdomen_v]), layout, rad_per_unit * scene.fetal)


def _photodetectors(rng: np.random.Generator, sound: np.ndarray, scene: Scene) -> tuple[np.ndarray, float]:
    """u_k = offset_k + swing_k * cos(phase + 2 pi k / 3 + error_k), of an imperfect 3x3 coupler."""
    time_s = np.arange(len(sound)) / scene.fs
    # A working rig is sampled fast enough to unwrap, so the largest step stays well under pi.
    rad_per_unit = min(rng.uniform(0.15, 0.5) / noise.rms(sound), 2.0 / np.abs(np.diff(sound)).max())
    thermal_rad = rng.uniform(0, 2 * np.pi) + 2 * noise.wander(rng, time_s, 60.0)
    phase_rad = rad_per_unit * sound + rng.uniform(5, 14) * scene.breath + thermal_rad
    angles_rad = np.deg2rad(np.array([[0.0], [120.0], [240.0]]) + rng.uniform(-7.5, 7.5, (3, 1)))
    offsets_v = rng.uniform(2.0, 3.2, (3, 1))
    visibility = rng.uniform(0.55, 0.85, (3, 1)) * (1 + 0.02 * noise.wander(rng, time_s, 90.0))
    light_v = offsets_v * (1 + visibility * np.cos(phase_rad + angles_rad))
    return light_v + 0.002 * rng.standard_normal(light_v.shape), rad_per_unit


def piezo_array(rng: np.random.Generator, scene: Scene, loose_sensor: bool = False) -> Capture:
    """Four abdominal discs, in mV. Each hears its own mix of the sources; a loose one hears none of them."""
    samples, level = len(scene.fetal), noise.rms(scene.fetal)
    sources = np.stack([scene.fetal, scene.maternal, scene.noise, rng.uniform(3, 10) * level * scene.breath])
    mixing = rng.uniform(0.25, 1.3, (4, 4)) * np.where(rng.random((4, 4)) < (0.25, 0.1, 0.5, 0), -1, 1)
    # Sound reaches the discs a fraction of a millisecond apart; to first order, a delay adds a derivative.
    delays_s = rng.uniform(-2e-4, 2e-4, (4, 4))
    mixing[0], delays_s[0] = 1.0, 0.0
    signals = mixing @ sources - (mixing * delays_s * scene.fs) @ np.gradient(sources, axis=1)
    if scene.neighbours is not None:
        signals[1:] = scene.neighbours + mixing[1:, 3:] * sources[3]
    if loose_sensor:
        rattle = noise.band_noise(rng, samples, scene.fs, 2, 200) + noise.bursts(rng, samples, scene.fs, 20)
        signals[rng.integers(1, 4)] = rng.uniform(1, 4) * level * rattle
    signals += level * rng.uniform(0.1, 1, (4, 1)) * noise.hum(rng, samples, scene.fs, scene.mains_hz)
    signals += level * rng.uniform(0.01, 0.04) * rng.standard_normal(signals.shape)
    gain_mv = rng.uniform(0.3, 1.5) / level
    layout = Layout(scene.fs, ("Ch1", "Ch2", "Ch3", "Ch4"), (0, 1, 2, 3), (), "piezo", ("mV",) * 4)
    return Capture(gain_mv * signals, layout, gain_mv * scene.fetal)


def pvdf_film(rng: np.random.Generator, scene: Scene) -> Capture:
    """One film on the abdomen, with breathing, hum and the hiss of its charge amplifier."""
    samples, level = len(scene.fetal), noise.rms(scene.fetal)
    hum = noise.hum(rng, samples, scene.fs, scene.mains_hz)
    pickup = rng.uniform(1, 4) * scene.breath + rng.uniform(0.1, 0.7) * hum
    signal = scene.abdomen + level * (pickup + rng.uniform(0.05, 0.3) * rng.standard_normal(samples))
    gain = rng.uniform(0.3, 0.9) / np.abs(signal).max()
    return Capture(
        gain * signal[None], Layout(scene.fs, ("abdominal",), (0,), (), "piezo"), gain * scene.fetal
    )


def capture(rng: np.random.Generator, scene: Scene, sensor: str, loose_sensor: bool = False) -> Capture:
    """`scene` as one of the sensors in `SENSOR_RATES_HZ` records it."""
    if sensor == "piezo":
        return piezo_array(rng, scene, loose_sensor)
    return {"acoustic": microphones, "interferometer": interferometers, "pvdf": pvdf_film}[sensor](rng, scene)
