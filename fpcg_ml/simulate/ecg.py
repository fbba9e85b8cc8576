"""Abdominal fetal ECG: two chest leads, four abdominal leads, and a nonlinear body between them.

Each heart is a dipole whose P, Q, R, S and T waves are Gaussians with directions of their own (after
McSharry et al. 2003 and Sameni et al. 2007). A lead is a projection of the dipole.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.simulate import noise
from fpcg_ml.simulate.rhythms import fetal_rhythm, maternal_rhythm
from fpcg_ml.simulate.sounds import overlap_add
from fpcg_ml.stages import RATE_HZ

PAPER_SNR_DB = (-16.0, -33.01, -27.7, -23.35)
"""The input SNRs of the four abdominal leads in Martinek et al., doi:10.5772/64068."""
CHEST_LEAD_OF = (0, 1, 1, 0)
"""The chest lead that each abdominal lead resembles: the pairs of that paper's tables."""
STATES = {
    "normal": ((0.05, 0.15), 0.0, "normal"),
    "hypoxemia": ((0.15, 0.22), 0.0, "reduced_variability"),
    "hypoxia": ((0.24, 0.35), 0.0, "late"),
    "asphyxia": ((0.35, 0.5), -0.1, "bradycardia"),
}
"""The range of T/QRS, the ST level over QRS, and the usual rhythm. Teaching values, not clinical limits."""
_NAMES = ("Thorax_1", "Thorax_2", "Abdomen_1", "Abdomen_2", "Abdomen_3", "Abdomen_4")
_LONGEST_S = 4 * 3600
_FETAL_QRS_MV = 0.03
# Rows P, Q, R, S, T; columns centre (s), width (s) and height.
_MATERNAL_WAVES = np.array(
    [[-0.16, 0.022, 0.1], [-0.024, 0.008, -0.15], [0, 0.01, 1], [0.026, 0.009, -0.3], [0.26, 0.045, 0.28]]
)
_FETAL_WAVES = np.array(
    [[-0.095, 0.011, 0.08], [-0.014, 0.004, -0.2], [0, 0.005, 1], [0.014, 0.0045, -0.35], [0.16, 0.024, 1]]
)
_BEAT_S = np.arange(-300, 500) / RATE_HZ


def simulate_ecg(
    seed: int = 0,
    duration_s: float = 60.0,
    snr_db: float | Sequence[float] = -16.0,
    rhythm: str | None = None,
    week: float = 40,
    *,
    state: str = "normal",
    t_qrs: float | None = None,
    nonlinearity: float = 1.0,
    axis_spread: float = 0.3,
    breathing: float = 0.05,
    noise_db: float | None = 10.0,
    mains_hz: float | None = 50.0,
    baseline_bpm: float | None = None,
    maternal_bpm: float | None = None,
) -> Recording:
    """Six leads in mV at 1 kHz. The truth is the first abdominal lead's fetal signal, R peaks and T/QRS.

    Args:
        seed: Each seed draws another woman.
        duration_s: The length.
        snr_db: The fetal signal over all else, exactly: for every abdominal lead, or for each of the four.
        rhythm: The fetal rhythm, as for `simulate_pcg`. By default it is that of `state`.
        week: Of gestation, 20 to 42. The fetal QRS widens with it.
        state: `normal`, `hypoxemia`, `hypoxia` or `asphyxia`. It sets T/QRS, the ST level and the rhythm.
        t_qrs: The fetal T/QRS, in place of the one that `state` draws.
        nonlinearity: 0 for a linear body, up to 5.
        axis_spread: The radians by which each abdominal lead is turned away from its chest lead.
        breathing: The radians by which a breath rocks it. If this and `axis_spread` are 0, one chest lead
            determines the mother's part.
        noise_db: The fetal signal over muscle noise, wander and hum. None leaves those out.
        mains_hz: The frequency of the hum, or None for no hum.
        baseline_bpm: The fetal baseline. It is drawn by default.
        maternal_bpm: The mother's rate. By default it is drawn from 65 to 95.

    Returns:
        A recording with signals of shape (6, time): two thoracic leads, and then four abdominal ones.

    Example:
        >>> simulate_ecg(seed=0, duration_s=10).signals.shape
        (6, 10000)
    """
    snrs_db = _checked_snrs(snr_db, noise_db)
    if state not in STATES:
        raise FpcgError(f"Unknown fetal state {state!r}. Choose one of: {', '.join(STATES)}.")
    if not (2 <= duration_s <= _LONGEST_S and 20 <= week <= 42 and seed >= 0):
        raise FpcgError(
            f"An ECG needs a duration of 2 to {_LONGEST_S} s, a week of 20 to 42 and a seed >= 0."
        )
    if not (
        0 <= nonlinearity <= 5 and 0 <= axis_spread <= 2 and 0 <= breathing <= 1 and abs(t_qrs or 0) <= 1
    ):
        raise FpcgError(
            "Keep nonlinearity in 0 to 5, axis_spread in 0 to 2, breathing and |t_qrs| in 0 to 1."
        )
    rng, noise_rng = np.random.default_rng(seed).spawn(2)
    samples = round(duration_s * RATE_HZ)
    t_qrs_range, st_level, usual_rhythm = STATES[state]
    drawn_t_qrs, breaths_per_min = rng.uniform(*t_qrs_range), rng.uniform(12, 20)
    t_qrs = drawn_t_qrs if t_qrs is None else t_qrs
    fetus = fetal_rhythm(rng, duration_s, rhythm or usual_rhythm, baseline_bpm)
    mother = maternal_rhythm(rng, duration_s, maternal_bpm or rng.uniform(65, 95), breaths_per_min)
    fetal = _fetal_leads(rng, fetus.beats_s, samples, week, t_qrs, st_level)
    dipole = _maternal_dipole(rng, mother.beats_s, samples)
    chest_axes = _unit(np.array([[1.0, 0.4, 0.0], [1.0, -0.4, 0.3]]) + 0.15 * rng.standard_normal((2, 3)))
    breath = breathing * noise.breathing(rng, samples, RATE_HZ, breaths_per_min)
    leads = list(chest_axes @ dipole)
    for clean, chest_lead, lead_snr_db in zip(fetal, CHEST_LEAD_OF, snrs_db, strict=True):
        turn, rocking = _unit(rng.standard_normal((2, 3)))
        seen = _unit(chest_axes[chest_lead] + axis_spread * turn) @ dipole + breath * (rocking @ dipole)
        maternal, rest = _through_body(rng, seen, nonlinearity), np.zeros(samples)
        if noise_db is not None:
            rest = noise.rms(clean) * 10 ** (-noise_db / 20) * _disturbance(noise_rng, samples, mains_hz)
        leads.append(clean + rest + noise.gain_for_snr(clean, maternal, rest, lead_snr_db) * maternal)
    if noise_db is not None:
        leads[:2] = [lead + 0.003 * _disturbance(noise_rng, samples, mains_hz) for lead in leads[:2]]
    return Recording(
        np.array(leads),
        Layout(RATE_HZ, _NAMES, (2, 3, 4, 5), (0, 1), "ecg", ("mV",) * 6),
        f"ecg_{seed}",
        f"synthetic_ecg/{seed}",
        Truth(fetal[0], fetus.beats_s, maternal_beats_s=mother.beats_s, t_qrs=t_qrs, events=fetus.events),
        {"origin": "simulated", "week": week, "snr_db": snrs_db[0], "rhythm": fetus.name, "state": state},
    )


def _checked_snrs(snr_db: float | Sequence[float], noise_db: float | None) -> list[float]:
    snrs_db = [float(each) for each in (snr_db if isinstance(snr_db, Sequence) else [snr_db] * 4)]
    highest_db = 60.0 if noise_db is None else noise_db
    if len(snrs_db) != 4 or not all(-80 <= each < highest_db for each in snrs_db):
        raise FpcgError(
            f"snr_db must be one value or four, from -80 to below {highest_db:g} (noise_db), not {snr_db}."
        )
    return snrs_db


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _bump(time_s: np.ndarray, centre_s: np.ndarray | float, width_s: float) -> np.ndarray:
    return np.exp(-0.5 * np.square((time_s - centre_s) / width_s))


def _wave_train(
    beats_s: np.ndarray, samples: int, centre_s: np.ndarray | float, width_s: float, heights: np.ndarray
) -> np.ndarray:
    """One wave of every beat, placed between samples. `centre_s` is one value, or one for each beat."""
    starts = np.floor(beats_s * RATE_HZ).astype(int)
    centres_s = beats_s - starts / RATE_HZ + centre_s
    shapes = heights[:, None] * _bump(_BEAT_S, centres_s[:, None], width_s)
    return overlap_add(shapes, starts + round(_BEAT_S[0] * RATE_HZ), samples)


def _intervals_s(beats_s: np.ndarray) -> np.ndarray:
    return np.gradient(beats_s) if len(beats_s) > 1 else np.ones(len(beats_s))


def _maternal_dipole(rng: np.random.Generator, beats_s: np.ndarray, samples: int) -> np.ndarray:
    """(3, samples) in mV. The QT interval follows the square root of the heart period."""
    waves = _MATERNAL_WAVES * rng.uniform(0.85, 1.15, _MATERNAL_WAVES.shape)
    directions = _unit([1.0, 0, 0] + 0.35 * rng.standard_normal((len(waves), 3)))
    centres_s = [*waves[:-1, 0], waves[-1, 0] * np.sqrt(np.minimum(_intervals_s(beats_s), 1.1) / 0.8)]
    trains = [
        _wave_train(beats_s, samples, centre_s, width_s, height * rng.normal(1, 0.015, len(beats_s)))
        for centre_s, (_, width_s, height) in zip(centres_s, waves, strict=True)
    ]
    return directions.T @ trains


def _fetal_leads(
    rng: np.random.Generator, beats_s: np.ndarray, samples: int, week: float, t_qrs: float, st_level: float
) -> np.ndarray:
    """(4, samples) in mV. The complex widens with age. The first lead has exactly `t_qrs`."""
    waves = _FETAL_WAVES * rng.uniform(0.9, 1.1, _FETAL_WAVES.shape)
    waves[:4, :2] *= 0.7 + 0.3 * (week - 20) / 20
    qrs = np.ptp(sum(height * _bump(_BEAT_S, centre, width) for centre, width, height in waves[1:4]))
    waves[-1, 2] = t_qrs * qrs
    waves = np.vstack([waves, [0.07, 0.016, st_level * qrs]])
    beat_heights = rng.normal(1, 0.04, len(beats_s))
    trains = [
        _wave_train(beats_s, samples, centre, width, height * beat_heights) for centre, width, height in waves
    ]
    views = rng.choice([-1, 1], (4, 1)) * rng.uniform(0.5, 1.3, (4, 1)) * rng.normal(1, 0.3, (4, len(waves)))
    views[0] = 1.0
    return _FETAL_QRS_MV / qrs * views @ trains


def _through_body(rng: np.random.Generator, lead: np.ndarray, nonlinearity: float) -> np.ndarray:
    """Saturation, rectification and a product with the recent past, then a delay and a short smear."""
    x = lead / (np.abs(lead).max() or 1.0)
    earlier = lfilter(np.eye(9)[rng.integers(3, 9)], 1.0, x)
    saturation, square, product = rng.uniform([1.5, -0.5, -0.5], [3.0, 0.5, 0.5])
    drive = max(nonlinearity * saturation, 1e-6)
    bent = np.tanh(drive * x) / np.tanh(drive) + nonlinearity * (square * x**2 + product * x * earlier) / 2
    delay_s, smear_s = rng.uniform([0.001, 0.0005], [0.005, 0.002])
    response = _bump(np.arange(12) / RATE_HZ, delay_s, smear_s)
    return rng.choice([-1, 1]) * lfilter(response, 1.0, bent)


def _disturbance(rng: np.random.Generator, samples: int, mains_hz: float | None) -> np.ndarray:
    """Unit RMS: muscle noise that comes and goes, baseline wander, electrode movement and hum."""
    swell = np.exp(0.4 * noise.wander(rng, np.arange(samples) / RATE_HZ, 3.0))
    total = swell * noise.band_noise(rng, samples, RATE_HZ, 10, 150)
    total += noise.band_noise(rng, samples, RATE_HZ, 0.1, 0.7) + noise.movement(rng, samples, RATE_HZ, 2.0)
    return noise.unit_rms(total + (0.5 * noise.hum(rng, samples, RATE_HZ, mains_hz) if mains_hz else 0.0))
