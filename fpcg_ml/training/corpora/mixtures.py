"""The mixtures of a chest and an abdominal sensor that the learned canceller trains on, and their women."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter, resample_poly

from fpcg_ml.recording import Recording
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.simulate.body import through_body
from fpcg_ml.simulate.hard_body import through_hard_body
from fpcg_ml.simulate.remix import (
    ALL_CLIPS,
    Donor,
    fetal_donors,
    maternal_donors,
    named_donors,
    remix,
    stethoscope_donors,
)
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.training.examples import Example

# Abdomens from fpcgdb, abdomens from sufhsdb, and chests from sufhsdb. The test split holds the three women
# with labelled beats.
_WOMEN = {
    "train": ("p02 p03 p04 p05 p08 p10 p11 p12 p13 p16", "1 3 5 63 65", "16 26 44 53 64 65 108 111"),
    "val": ("p17 p18 p19 p20", "9", "10 36 62"),
    "test": ("p01 p06 p15 p22 p23 p24 p25 p26", "78 80 82 84 87", "19 27 47 72 90"),
}


@dataclass(frozen=True)
class Split:
    """Donors of abdominal sounds, from a microphone or a stethoscope, and of chest sounds."""

    fetuses: list[Donor]
    stethoscopes: list[Donor]
    mothers: list[Donor]

    def remixes(self, per_fetus: int, first_seed: int = 0, **settings: Any) -> list[Recording]:
        """Records as `remix` makes them with `settings`. Every second one has a path change."""
        return [
            remix(
                first_seed + n,
                self.fetuses[n // per_fetus],
                self.mothers[n % len(self.mothers)],
                path_change=n % 2 == 1,
                **settings,
            )
            for n in range(per_fetus * len(self.fetuses))
        ]


def load_splits(root: str | Path | None = None) -> dict[str, Split]:
    """The `train`, `val` and `test` women, from the folder that holds fpcgdb and sufhsdb."""
    pools = fetal_donors(root, ALL_CLIPS), stethoscope_donors(root), maternal_donors(root)
    return {name: Split(*map(named_donors, pools, map(str.split, women))) for name, women in _WOMEN.items()}


def only(splits: Collection[Split], women: Collection[str]) -> Split:
    """The donors of all `splits` who are among `women`."""
    pools = zip(*((split.fetuses, split.stethoscopes, split.mothers) for split in splits), strict=True)
    return Split(*([d for donors in pool for d in donors if d.subject in women] for pool in pools))


def draw_mixture(
    split: Split, body: str, hardness: float | None, rng: np.random.Generator, samples: int
) -> Example:
    """A new abdomen and chest. `simulate_pcg` explains `body` and `hardness`.

    The example's `fetal` keeps the abdomen's own noise: a mask that learned to remove it would do so in the
    mother's rhythm, and leave a pulse where there is no fetus.
    """
    abdomens = split.stethoscopes if split.stethoscopes and rng.random() < 0.15 else split.fetuses
    fetal, chest = (
        _varied(rng, donors[rng.integers(len(donors))].sound, samples) for donors in (abdomens, split.mothers)
    )
    if rng.random() < 0.2:
        fetal, chest = _simulated(rng, samples)
    moves_s = list(rng.uniform(0.12, 0.96, rng.choice(3, p=(0.45, 0.45, 0.1))) * samples / RATE_HZ)
    breath = noise.breathing(rng, samples, RATE_HZ, rng.uniform(10, 26))
    gain = 10 ** (-(rng.uniform(-15, -5) if rng.random() < 0.7 else rng.uniform(-25, 12)) / 20)
    if body == "hard":
        heard = through_hard_body(rng, chest, fetal, 1, hardness, breath=breath, moves_s=moves_s)
        chest, maternal = heard.chest + heard.leak / max(gain, 1.0), gain * heard.maternal[0]
        fetal = fetal + gain * heard.noise[0]
    else:
        maternal = gain * _through_linear_body(rng, chest, breath, moves_s)
    if rng.random() < 0.04:  # a reference that explains nothing
        maternal[:] = 0
    target = (
        fetal
        + 10 ** (-rng.uniform(20, 50) / 20) * rng.standard_normal(samples)
        + _artefacts(rng, samples, 0.2)
    )
    chest = (
        chest
        + 10 ** (-rng.uniform(30, 55) / 20) * rng.standard_normal(samples)
        + _artefacts(rng, samples, 0.15)
    )
    if rng.random() < 0.1:
        target += rng.uniform(0, 0.7) * noise.hum(rng, samples, RATE_HZ)
        chest += rng.uniform(0, 0.05) * noise.hum(rng, samples, RATE_HZ)
    if rng.random() < 0.12:  # the sensors are still being put on
        placing = rng.integers(300, 2500)
        maternal[:placing] = 0
        chest[:placing] = (
            10 ** rng.uniform(-1, 1)
            * noise.band_noise(rng, samples, RATE_HZ, 10, rng.uniform(40, 300))[:placing]
        )
    return Example(np.stack([target + maternal, chest]), 1, np.ones(samples, dtype=bool), target)


def _through_linear_body(
    rng: np.random.Generator, chest: np.ndarray, breath: np.ndarray, moves_s: list[float]
) -> np.ndarray:
    """Some paths bend, drift, breathe or ring more than the simulator's own ever do."""
    limits = {"nonlinearity": 0.2, "drift": 0.25, "breath_depth": 0.4}
    harder = {name: rng.uniform(0, limit) for name, limit in limits.items() if rng.random() < 0.15}
    heard = through_body(rng, chest, RATE_HZ, breath, moves_s, **harder)
    if rng.random() < 0.15:
        tail = (
            rng.uniform(0.05, 0.3) * rng.standard_normal(100) * np.exp(-np.arange(100) / rng.uniform(5, 25))
        )
        heard = noise.unit_rms(heard + lfilter(tail, 1, heard))
    return heard


def _varied(rng: np.random.Generator, sound: np.ndarray, samples: int) -> np.ndarray:
    """From anywhere in a loop of `sound`, at another speed and spectral tilt, with unit RMS."""
    sound = resample_poly(sound, rng.integers(15, 27), 20)
    sound = lfilter([1, -rng.uniform(0, 0.9)], [1, -rng.uniform(0, 0.9)], sound)
    return noise.unit_rms(np.resize(np.roll(sound, rng.integers(len(sound))), samples))


def _simulated(rng: np.random.Generator, samples: int) -> tuple[np.ndarray, np.ndarray]:
    record = simulate_pcg(
        int(rng.integers(2**30, 2**31)), max(2, samples / RATE_HZ), week=rng.uniform(24, 42)
    )
    assert record.truth.fetal is not None
    rumble = 10 ** (-rng.uniform(3, 25) / 20) * noise.background(rng, samples, RATE_HZ)
    fetal, chest = record.truth.fetal[:samples], record.signals[record.layout.thoracic[0], :samples]
    return noise.unit_rms(fetal) + rumble, noise.unit_rms(chest)


def _artefacts(rng: np.random.Generator, samples: int, chance: float) -> np.ndarray:
    if rng.random() > chance:
        return np.zeros(samples)
    return 10 ** rng.uniform(-0.5, 1) * (
        noise.bursts(rng, samples, RATE_HZ, 6) + noise.movement(rng, samples, RATE_HZ, 3)
    )
