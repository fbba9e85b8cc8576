"""A fetus for a scene, alone or with a twin. Both are chosen alike, so only the second heart tells."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fpcg_ml.simulate import noise
from fpcg_ml.simulate.body import through_body
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.training.corpora import hearts
from fpcg_ml.training.corpora.bodies import Body, Separated
from fpcg_ml.training.corpora.clips import (
    FRAMES,
    SAMPLES,
    Clip,
    Labels,
    Pool,
    Rng,
    Track,
    draw_spectrum,
    draw_stretch,
    gain,
    loudness,
    rms_by_band,
)
from fpcg_ml.training.corpora.donors import Donors

_Heard = TypeVar("_Heard", Clip, Body, Separated)
_SECOND_DB = (-7, 1)


def clip(rng: Rng, pool: Pool[Clip], frames: int, has_twins: bool) -> tuple[Labels, np.ndarray, int]:
    """The labels of a clip, a stretch of its bands (frames, bands), and where that starts."""
    first, span = _draw(rng, pool, _is_usual), draw_stretch(rng, frames)
    second = _draw(rng, pool, _is_usual, first)
    bands = first.bands + _beside(rng, first.bands[None], second.bands[None], has_twins)[0]
    return _labels(first, second, has_twins), bands[span] * draw_spectrum(rng, 4), span.start


def body(rng: Rng, pool: Pool[Body], has_twins: bool) -> Body:
    """The second fetus comes by another body's paths, and passes the canceller as the first does."""
    first = _draw(rng, pool, _is_usual)
    second = _draw(rng, pool, _is_usual, first)
    added, labels = _beside(rng, first.fetal, second.fetal, has_twins), _labels(first, second, has_twins)
    cancelled = first.cancelled + added * first.passes
    return replace(first, fetal=first.fetal + added, cancelled=cancelled, labels=labels)


def separated(rng: Rng, pool: Pool[Separated], has_twins: bool) -> Separated:
    """The second fetus brings what the separator left of another mother."""
    first = _draw(rng, pool, _is_usual)
    second = _draw(rng, pool, _is_usual, first)
    rows = min(len(first.abdominal), len(second.abdominal))
    abdominal = first.abdominal[:rows] + _beside(rng, first.abdominal, second.abdominal[:rows], has_twins)
    return replace(first, abdominal=abdominal, labels=_labels(first, second, has_twins))


def fast_mother(rng: Rng, donors: Donors) -> Track:
    """What passes most easily for a twin: an adult at a fetal rate, as with a fever or in labour."""
    make, is_exerted = donors.adult if rng.random() < 0.35 else hearts.simulated_adult, rng.random() < 0.5
    sound = noise.unit_rms(make(rng, is_exerted, rng.uniform(110, 190 if is_exerted else 165)).samples)
    breath = noise.breathing(rng, SAMPLES, RATE_HZ, rng.uniform(12, 25))
    return Track(through_body(rng, sound, RATE_HZ, breath) if rng.random() < 0.6 else sound)


def _draw(rng: Rng, pool: Pool[_Heard], suits: Callable[[Labels], bool], but: _Heard | None = None) -> _Heard:
    while (heard := pool.draw(rng)) is but or not suits(heard.labels):
        pass
    return heard


def _is_usual(labels: Labels) -> bool:
    """Whether a fetus is surely heard throughout, at a usual rate."""
    is_heard = len(labels.s1_s) > 1 and labels.known.mean() > 0.7 and labels.present is None
    return bool(is_heard and 110 < 60 / np.median(np.diff(labels.s1_s)) < 180)


def _labels(first: _Heard, second: _Heard, has_twins: bool) -> Labels:
    own, twin = first.labels, second.labels
    return replace(own, known=own.known & twin.known, twin_s=(twin.s1_s, twin.s2_s)) if has_twins else own


def _beside(rng: Rng, first: np.ndarray, second: np.ndarray, has_twins: bool) -> np.ndarray:
    """What to add to `first` (sensors, frames, bands): a twin, nothing, or its sounds with no rhythm.

    Without that last kind, any noisy fetus would pass for two.
    """
    if not has_twins:
        if rng.random() < 0.45:
            return np.zeros_like(second)
        pieces = np.split(np.arange(FRAMES), np.cumsum(rng.integers(12, 40, FRAMES // 12)))
        second = second[:, np.concatenate([pieces[index] for index in rng.permutation(len(pieces))])]
    # One sensor hears both, so the second takes on most of the first one's spectrum.
    second = second * (rms_by_band(first[0]) / rms_by_band(second[0])) ** rng.uniform(0.4, 1)
    return second * (gain(rng, *_SECOND_DB) * loudness(first[0]) / loudness(second[0]))
