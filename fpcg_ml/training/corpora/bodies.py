"""A mother and a fetus as a chest sensor and abdominal ones hear them, before and after a real extractor."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fpcg_ml.catalog import build_extractors
from fpcg_ml.datasets.truth import uncovered
from fpcg_ml.recording import Truth
from fpcg_ml.rhythm.envelopes import BANDS, FRAME, FRAME_HZ
from fpcg_ml.simulate import noise
from fpcg_ml.simulate.hard_body import through_hard_body
from fpcg_ml.stages import RATE_HZ, Extractor, Signals, process_whole
from fpcg_ml.training.corpora import hearts
from fpcg_ml.training.corpora.clips import CLIP_S, SAMPLES, TIME_S, Labels, Rng, Track, as_bands, gain
from fpcg_ml.training.corpora.donors import Donors

_CANCELLERS = {"learned_canceller": 0.7, "kalman": 0.2, "nlms": 0.1}
_KALMAN_PASSES = np.array([1, 1, 1, 1, 1, 1, 1, 0.85, 0.03, 0.003], dtype=np.float32)
"""The Kalman cancellers give nothing above 250 Hz."""


@dataclass(frozen=True)
class Mixture:
    """`chest` (time,), and the `maternal` and `fetal` parts (sensors, time) of the abdominal sensors.

    `maternal` holds the sensors' noise too. Unless `sounds_adult`, only the chest can tell her from a fetus.
    """

    chest: np.ndarray
    maternal: np.ndarray
    fetal: np.ndarray
    labels: Labels
    sounds_adult: bool
    hardness: float

    @property
    def truth(self) -> Truth:
        """For scoring a recording of it."""
        if not self.fetal.any():
            return Truth(beats_s=np.empty(0))
        s1_s, edges = self.labels.s1_s, np.diff(self.labels.known, prepend=False, append=False)
        if not len(beats_s := s1_s[(s1_s >= 0) & (s1_s < CLIP_S)]):
            return Truth(self.fetal[0])
        known_s = np.flatnonzero(edges).reshape(-1, 2) / FRAME_HZ
        return Truth(self.fetal[0], beats_s, unlabelled_s=uncovered(known_s, CLIP_S))


@dataclass(frozen=True)
class Body:
    """A `Mixture` in subbands, and the output of a canceller that `passes` a share of each band."""

    chest: np.ndarray
    maternal: np.ndarray
    fetal: np.ndarray
    cancelled: np.ndarray
    passes: np.ndarray
    labels: Labels
    sounds_adult: bool
    hardness: float


@dataclass(frozen=True)
class Separated:
    """In subbands, what the default separator makes of an array, and its estimate of the mother."""

    abdominal: np.ndarray
    mother: np.ndarray
    labels: Labels


def draw_mixture(rng: Rng, donors: Donors, sensors: int, fetus_share: float, fades: bool = False) -> Mixture:
    """Through a body from nearly linear to worse than real, with the fetus around -9 dB.

    One that `fades` comes or goes at some time.
    """
    # With no fetus, the mother who sounds like one is the case to learn, so she is drawn more often.
    kind = rng.random() ** (1.0 if fetus_share else 0.4)
    is_exerted = rng.random() < 0.15
    if kind < 0.42:
        mother = hearts.simulated_adult(rng, is_exerted)
    elif kind < 0.82:
        mother = donors.adult(rng, is_exerted)
    else:
        mother = donors.played(rng, (1.25, 1.9)) if kind < 0.93 else hearts.simulated_fetus(rng)
    fetus = _fetus(rng, donors) if rng.random() < fetus_share else Track(np.zeros(SAMPLES))
    fetal = fetus.samples / noise.band_rms(fetus.samples, RATE_HZ) if fetus.samples.any() else None
    labels = fetus.labels
    if fades and fetal is not None:
        # Before the canceller, which would else leave traces of a fetus that is said to be gone.
        after_s = rng.choice([-1, -1, 1]) * (TIME_S - rng.uniform(3, CLIP_S - 4))
        fetal, labels = (
            fetal * np.clip(0.5 + after_s / 0.2, 0, 1),
            replace(labels, present=after_s[::FRAME] > 0),
        )
    heard = through_hard_body(
        rng,
        noise.unit_rms(mother.samples),
        fetal,
        sensors,
        0.0 if rng.random() < (0.17 if fetus.samples.any() else 0.35) else None,
        moves_s=[rng.uniform(2, CLIP_S)] if rng.random() < 0.15 else [],
    )
    maternal = heard.maternal + heard.noise
    if rng.random() < 0.4:
        maternal += gain(rng, -50, -28) * rng.standard_normal(maternal.shape)
    level = 10 ** ((rng.normal(-9, 5) if rng.random() < 0.85 else rng.uniform(-5, 20)) / 20)
    level *= float(noise.band_rms(maternal[0], RATE_HZ)[0])
    chest = heard.chest + min(level, 1.0) * heard.leak
    if rng.random() < 0.25:  # the swell of breathing, as a front end leaves it
        maternal = maternal + gain(rng, 0, 30) * noise.breathing(rng, SAMPLES, RATE_HZ, rng.uniform(12, 25))
    return Mixture(chest, maternal, level * heard.fetal, labels, kind < 0.82, heard.hardness)


def _fetus(rng: Rng, donors: Donors) -> Track:
    if rng.random() < 0.55:
        return donors.fetus(rng)
    track = hearts.simulated_fetus(rng)
    # A real fetal recording has noise of its own, which no model is asked to remove.
    own_noise = gain(rng, -25, -5) * noise.background(rng, SAMPLES, RATE_HZ) * (rng.random() < 0.5)
    return Track(noise.unit_rms(track.samples) + own_noise, track.labels)


@cache
def _model(name: str) -> tuple[Extractor, ...]:
    return build_extractors(name)


def draw_body(rng: Rng, donors: Donors, sensors: int, fetus_share: float, fades: bool = False) -> Body:
    mixture = draw_mixture(rng, donors, sensors, fetus_share, fades)
    name = str(rng.choice(list(_CANCELLERS), p=list(_CANCELLERS.values())))
    signals = Signals.of(mixture.maternal + mixture.fetal, mixture.chest)
    for stage in _model(name):
        signals = process_whole(stage, signals)
    chest, maternal, fetal, left = map(
        as_bands, (mixture.chest, mixture.maternal, mixture.fetal, signals.abdominal)
    )
    return Body(
        chest,
        maternal,
        fetal,
        left,
        passes=np.ones(BANDS, dtype=np.float32) if name == "nlms" else _KALMAN_PASSES,
        labels=mixture.labels,
        sounds_adult=mixture.sounds_adult,
        hardness=mixture.hardness,
    )


def draw_separated(rng: Rng, donors: Donors) -> Separated:
    """The separator's filter jumps and at times follows the wrong heart, which a detector must live with."""
    sensors, fades = int(rng.choice([2, 3, 4, 4, 4])), rng.random() < 0.1
    while not (mixture := draw_mixture(rng, donors, sensors, 0.8, fades)).sounds_adult:
        pass
    signals = process_whole(_model("convolutive")[0], Signals.of(mixture.maternal + mixture.fetal))
    return Separated(as_bands(signals.abdominal), as_bands(signals.thoracic[0]), mixture.labels)
