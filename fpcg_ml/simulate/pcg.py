"""A whole simulated phonocardiogram, with its truth."""

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording, Truth
from fpcg_ml.simulate import noise, sounds
from fpcg_ml.simulate.body import through_body, with_ringing
from fpcg_ml.simulate.hard_body import hard_scene, hardness_of
from fpcg_ml.simulate.rhythms import fetal_rhythm, maternal_rhythm
from fpcg_ml.simulate.sensors import Scene, capture, sensor_rate

MAX_SAMPLES = 15_000_000
"""A simulation is held in memory: about 4 hours at 1 kHz, or 30 minutes at 8 kHz."""


def simulate_pcg(
    seed: int = 0,
    duration_s: float = 60.0,
    snr_db: float = -5.0,
    rhythm: str = "normal",
    week: float = 36,
    sensor: str = "acoustic",
    *,
    position: str | None = None,
    baseline_bpm: float | None = None,
    maternal_bpm: float | None = None,
    noise_db: float | None = None,
    moves_per_min: float = 0.2,
    artefacts_per_min: float = 4.0,
    dropouts_per_min: float = 0.0,
    mains_hz: float = 50.0,
    loose_sensor: bool = False,
    fs: float | None = None,
    body: str = "linear",
    hardness: float | None = None,
) -> Recording:
    """Simulate one woman. What is None is drawn from the seed.

    Args:
        seed: the same seed and settings give the same samples.
        duration_s: from 2 s up to `MAX_SAMPLES` samples.
        snr_db: the fetal sound over all else at the first abdominal sensor, exactly. The mother's heart makes
            up what the noise leaves. Sensors other than `acoustic` add their breathing swing and hum on top.
        rhythm: a FIGO pattern of `rhythms.RHYTHMS`; `premature`, `dropped` or `blocked` beats;
            `pathological` or `random`; or parts in turn, as in `normal+late`.
        week: of the pregnancy, 20 to 42. It sets the pitch of the fetal sounds.
        sensor: `acoustic` (chest, abdomen), `interferometer` (three detectors each), `piezo` (four abdominal
            discs) or `pvdf` (one film at 8 kHz).
        position: of the fetal back: `anterior`, `lateral` or `posterior`.
        baseline_bpm: the fetal baseline rate.
        maternal_bpm: the mother's mean rate, 35 to 200.
        noise_db: the fetal sound over the noise that the chest sensor does not hear, and so the best SNR that
            a canceller can reach in the linear body. It is raised if it would take more than half of what
            `snr_db` allows.
        moves_per_min: sudden changes of the body path.
        artefacts_per_min: movements and bursts.
        dropouts_per_min: gaps of 0.2 to 5 s, in which all channels are NaN.
        mains_hz: the frequency of the hum.
        loose_sensor: whether one disc of a piezo array hears only noise.
        fs: the sampling rate in Hz, if not the sensor's usual one.
        body: `linear`, where one filter nearly explains the abdomen from the chest, or `hard`.
        hardness: of the hard body: 0 is nearly linear, 1 is like real paths, and 1.5 is far worse.

    Returns:
        A recording with `signals` (channels, samples), and the clean fetal signal and the beats in `truth`.

    Example:
        >>> recording = simulate_pcg(seed=1, duration_s=10, snr_db=-10, body="hard", hardness=1)
        >>> recording.signals.shape
        (2, 10000)
    """
    fs = sensor_rate(sensor, fs)
    rates = (moves_per_min, artefacts_per_min, dropouts_per_min)
    _check(seed, duration_s, fs, (snr_db, noise_db or 0.0), rates, maternal_bpm)
    if not 40 <= mains_hz <= 70:
        raise FpcgError(f"The mains frequency must be 40 to 70 Hz, not {mains_hz:g}.")
    samples = round(duration_s * fs)
    # A generator for each part: changing one setting leaves the other parts as they were.
    woman, fetus, mother, path, room, device, gaps, tissue = np.random.default_rng(seed).spawn(8)
    hardness = hardness_of(tissue, body, hardness)
    drawn_position = str(woman.choice(sounds.POSITIONS, p=(0.5, 0.3, 0.2)))
    position = position or drawn_position
    breathing_per_min, drawn_noise_db = woman.uniform(12, 22), woman.uniform(10, 19)
    heart = sounds.draw_fetal_heart(woman, week, position)
    if noise_db is None:
        noise_db = drawn_noise_db - 1.5 * sounds.POSITIONS.index(position) + 0.3 * min(week - 35, 0)
    noise_db = max(noise_db, snr_db + 3.0)

    fetal_beats = fetal_rhythm(fetus, duration_s, rhythm, baseline_bpm)
    maternal_beats = maternal_rhythm(mother, duration_s, maternal_bpm, breathing_per_min)
    breath = noise.breathing(mother, samples, fs, breathing_per_min)
    closeness = np.exp(0.25 * noise.wander(fetus, np.arange(samples) / fs, 15.0)) * (1 + 0.1 * breath)
    fetal = sounds.render_heart(fetus, heart, fetal_beats.beats_s, samples, fs)
    fetal = noise.unit_rms(closeness * with_ringing(fetus, fetal, fs))
    mothers_heart = sounds.draw_maternal_heart(woman)
    chest = noise.unit_rms(sounds.render_heart(mother, mothers_heart, maternal_beats.beats_s, samples, fs))
    chest += mother.uniform(0.03, 0.15) * (1 + 0.5 * breath) * noise.band_noise(mother, samples, fs, 15, 120)

    moves_s = np.sort(path.uniform(0, duration_s, path.poisson(moves_per_min * duration_s / 60)))
    maternal = through_body(path, chest, fs, breath, moves_s.tolist())
    ambient = 10 ** (-noise_db / 20) * _ambient(room, breath, fs, artefacts_per_min, mains_hz)
    maternal *= noise.gain_for_snr(fetal, maternal, ambient, snr_db)
    chest += 10 ** (-room.uniform(30, 42) / 20) * _ambient(room, breath, fs, artefacts_per_min, mains_hz)

    scene = Scene(fs, fetal, maternal, ambient, chest, breath, mains_hz)
    if hardness is not None:
        scene = hard_scene(tissue, scene, snr_db, sensor, hardness, moves_s.tolist())
    captured = capture(device, scene, sensor, loose_sensor)
    for span in noise.random_spans(gaps, samples, fs, dropouts_per_min, (0.2, 5.0)):
        captured.signals[:, span] = np.nan
    truth = Truth(
        fetal=captured.fetal,
        beats_s=fetal_beats.beats_s,
        maternal_beats_s=maternal_beats.beats_s,
        breathing_per_min=breathing_per_min,
        events=fetal_beats.events,
    )
    meta = {
        "origin": "simulated",
        "seed": int(seed),
        "week": week,
        "position": position,
        "rhythm": fetal_beats.name,
        "baseline_bpm": float(np.median(fetal_beats.baseline_bpm)),
        "snr_db": float(snr_db),
        "noise_db": float(noise_db),
        "moves_s": moves_s.tolist(),
    } | ({} if hardness is None else {"hardness": hardness})
    return Recording(captured.signals, captured.layout, f"{sensor}_{seed}", f"simulated/{seed}", truth, meta)


def _ambient(
    rng: np.random.Generator, breath: np.ndarray, fs: float, artefacts_per_min: float, mains_hz: float
) -> np.ndarray:
    """All that one sensor hears but the two hearts, at unit RMS."""
    samples = len(breath)
    total = noise.background(rng, samples, fs) + rng.uniform(0, 0.3) * breath
    total += rng.uniform(0, 0.3) * noise.hum(rng, samples, fs, mains_hz)
    total += rng.uniform(0.02, 0.15) * rng.standard_normal(samples)
    total += 4 * noise.movement(rng, samples, fs, 0.3 * artefacts_per_min)
    total += 6 * noise.bursts(rng, samples, fs, 0.7 * artefacts_per_min)
    return noise.unit_rms(total)


def _check(
    seed: int,
    duration_s: float,
    fs: float,
    levels_db: tuple[float, ...],
    rates_per_min: tuple[float, ...],
    maternal_bpm: float | None,
) -> None:
    if seed < 0:
        raise FpcgError(f"The seed must be 0 or more, not {seed}.")
    if not 250 <= fs <= 48_000:
        raise FpcgError(f"The simulator's rate must be 250 to 48,000 Hz, not {fs:g}.")
    if not 2 <= duration_s <= MAX_SAMPLES / fs:
        raise FpcgError(
            f"At {fs:g} Hz the duration must be 2 to {MAX_SAMPLES / fs:.0f} s, not {duration_s:g}."
        )
    if not all(abs(level_db) <= 100 for level_db in levels_db):
        raise FpcgError("The SNR and the noise level must be between -100 and 100 dB.")
    if not all(0 <= rate <= 120 for rate in rates_per_min):
        raise FpcgError("Moves, artefacts and dropouts must each be 0 to 120 a minute.")
    if maternal_bpm is not None and not 35 <= maternal_bpm <= 200:
        raise FpcgError(f"The maternal rate must be 35 to 200 bpm, not {maternal_bpm:g}.")
