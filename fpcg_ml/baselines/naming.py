"""Which separated source is the fetus, the mother or her breathing, judged from the sources alone."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.stages import RATE_HZ

_FRAME_HZ = 50
_FRAME = RATE_HZ // _FRAME_HZ
_LISTEN = 6 * RATE_HZ
_SHORTEST_BEAT, _LONGEST_BEAT = round(0.27 * _FRAME_HZ), round(1.4 * _FRAME_HZ)
_CHANCE_PERIODICITY = 0.15
_MEMORY_S = 60.0
_SLOW_FRAME = RATE_HZ // 10
_DIFFERENCE = 4
_FETAL_SYSTOLE = (round(0.14 * _FRAME_HZ), round(0.22 * _FRAME_HZ))
_ADULT_SYSTOLE = (round(0.24 * _FRAME_HZ), round(0.34 * _FRAME_HZ))
# A mother at 105 bpm has evenly spaced sounds, and so passes for a heart at 210.
_PACE_BPM, _PACE = np.array([105.0, 130.0, 175.0, 205.0]), np.array([-1.0, 1.0, 1.0, 0.0])
_LOUDNESS_WEIGHT = 0.05


@dataclass(frozen=True)
class Names:
    """Row numbers of the sources; the other rows are noise."""

    fetal: int | None
    maternal: int | None
    breathing: int | None


class SourceNamer:
    """Keeps a minute's evidence for each source, so that a deceleration does not swap the two hearts."""

    def __init__(self) -> None:
        self._evidence = np.empty((0, 2))
        self._heard_s = 0.0

    def name(self, sources: np.ndarray, shares: np.ndarray, likeness: np.ndarray, new_s: float) -> Names:
        """Name `sources` (sources, time), of which the last `new_s` seconds are new.

        `shares` (sources,) is each one's part of the sensors' power, and `likeness` (sources, sources of the
        last call) their correlation with the last call's sources.
        """
        sources = np.ascontiguousarray(sources[:, -_LISTEN:])
        is_slow = _slow_share(sources) > 0.6
        is_sound = ~is_slow & (_hum_share(sources) < 0.6)
        latest = rhythms(sources) * is_sound[:, None]
        kinship = likeness**2 / (np.square(likeness).sum(axis=1, keepdims=True) + 1e-12)
        self._heard_s = min(self._heard_s + new_s, _MEMORY_S)
        known = kinship @ self._evidence
        self._evidence = known + (latest - known) * new_s / self._heard_s
        fetal, maternal = _choose_hearts(self._evidence, shares, np.flatnonzero(is_sound), self._heard_s)
        return Names(fetal, maternal, int((shares * is_slow).argmax()) if is_slow.any() else None)


def rhythms(sources: np.ndarray) -> np.ndarray:
    """(sources, 2): how much like a heart each is of late (0 to 1), and that weighted by its pace.

    The weight runs from -1 for an adult's heart to 1 for a fetal one.
    """
    return np.array([_rhythm(source) for source in np.ascontiguousarray(sources[:, -_LISTEN:])])


def _choose_hearts(
    evidence: np.ndarray, shares: np.ndarray, sounds: np.ndarray, heard_s: float
) -> tuple[int | None, int | None]:
    """The best pair of a fast and a slow heart. Until rhythms show, the mother is taken to be the loudest."""
    heart, pace = evidence.T
    if len(sounds) < 2:
        only = int(sounds[0]) if len(sounds) else None
        return (only, None) if only is None or pace[only] >= 0 else (None, only)
    loudness = np.maximum(np.log10(shares / shares[sounds].max() + 1e-12), -3)
    doubt = _LOUDNESS_WEIGHT * (1 + 30 / heard_s**2)
    as_fetal = heart + pace + doubt * loudness
    as_maternal = heart - pace + 2 * doubt * loudness
    pairs = [(int(fetal), int(maternal)) for fetal in sounds for maternal in sounds if fetal != maternal]
    return max(pairs, key=lambda pair: as_fetal[pair[0]] + as_maternal[pair[1]])


def _slow_share(sources: np.ndarray) -> np.ndarray:
    """(sources,): about the share of power below 5 Hz."""
    frames = sources[:, sources.shape[1] % _SLOW_FRAME :].reshape(len(sources), -1, _SLOW_FRAME)
    return np.square(frames.mean(axis=2)).mean(axis=1) / (np.square(sources).mean(axis=1) + 1e-300)


def _hum_share(sources: np.ndarray) -> np.ndarray:
    """(sources,): the correlation across 0.1 s, which holds whole cycles of both 50 and 60 Hz."""
    repeated = np.einsum("st,st->s", sources[:, _SLOW_FRAME:], sources[:, :-_SLOW_FRAME])
    return repeated / (np.einsum("st,st->s", sources, sources) + 1e-300)


@jit
def _envelope_correlation(source: np.ndarray) -> np.ndarray:
    """The autocorrelation of the envelope at `_FRAME_HZ`, up to the longest beat that the source can show."""
    energy = np.zeros((len(source) - _DIFFERENCE) // _FRAME)
    for n in range(len(energy) * _FRAME):
        energy[n // _FRAME] += (source[n + _DIFFERENCE] - source[n]) ** 2  # rumble must not hide the sounds
    envelope = (energy[:-2] + 2 * energy[1:-1] + energy[2:]) ** 0.25
    # Loudness that changes over seconds is not rhythm.
    swing = np.empty(len(envelope))
    for frame in range(len(envelope)):
        swing[frame] = envelope[frame] - envelope[max(0, frame - 25) : frame + 26].mean()
    correlation = np.zeros(min(_LONGEST_BEAT, len(swing) // 2) + 2)
    for lag in range(len(correlation)):
        for frame in range(lag, len(swing)):
            correlation[lag] += swing[frame] * swing[frame - lag]
    return correlation / (correlation[0] + 1e-300)


@jit
def _rhythm(source: np.ndarray) -> tuple[float, float]:
    """How much like a heart a source is (0 to 1), and that weighted from -1 for adult to 1 for fetal."""
    correlation = _envelope_correlation(source)
    if len(correlation) <= _ADULT_SYSTOLE[1] + 1:
        return 0.0, 0.0
    tallest = correlation[_SHORTEST_BEAT:-1].max()
    heart = max(0.0, tallest - _CHANCE_PERIODICITY)
    # Multiples of the period repeat too, so take the first peak that is nearly the tallest.
    beat = _SHORTEST_BEAT
    while beat < len(correlation) - 2 and correlation[beat] < max(0.75 * tallest, correlation[beat + 1]):
        beat += 1
    bpm = 60 * _FRAME_HZ / beat
    pace = np.interp(bpm, _PACE_BPM, _PACE)
    # S2 follows S1 sooner in a fetus, whatever the rate.
    adult_s2 = correlation[_ADULT_SYSTOLE[0] : _ADULT_SYSTOLE[1]].max()
    fetal_s2 = correlation[_FETAL_SYSTOLE[0] : _FETAL_SYSTOLE[1]].max()
    systole = min(1.0, max(-1.0, 1 - 3 * (adult_s2 - fetal_s2)))
    return heart, heart * (pace + systole) / 2
