"""Training scenes for the learned detector and mask. Each is new, and mixed from pools of clips.

A scene has a fetus, a mother, both or neither, in noise of any colour and level. It is heard by one
microphone, or through a body by a chest sensor and one or more abdominal ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import convolve1d

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.mask import LearnedMask, MaskStream
from fpcg_ml.rhythm.envelopes import BANDS, FRAME, FRAME_HZ, subbands
from fpcg_ml.training.corpora import disturbances, hearts, twins
from fpcg_ml.training.corpora.bodies import Body, Separated, draw_body, draw_separated
from fpcg_ml.training.corpora.clips import (
    CLIP_S,
    FRAMES,
    Clip,
    Labels,
    Pool,
    Rng,
    Track,
    draw_span,
    draw_spectrum,
    draw_stretch,
    gain,
    log_uniform,
    loudness,
    rms_by_band,
)
from fpcg_ml.training.corpora.donors import Donors
from fpcg_ml.training.examples import Example

_EXERTED_ALONE, _EXERTED_BESIDE_FETUS = 0.68, 0.13
_TWIN_SHARE = 0.25


@dataclass(frozen=True)
class Scene:
    """Subbands (rows, frames, bands) of the `abdominal` sensors, and (frames, bands) of the `chest`, if any.

    `valid`, `present` and `known` (frames,) say where there is a signal, a fetus, and a complete label.
    `s2_s` is None if S2 has no labels. Behind a canceller, `before` is its input and `fetal` the part of its
    output that is wanted. `has_adult` is None where nobody knows whether an adult's heart is heard.
    `twin_s` holds the times of a second fetus's S1 and S2.
    """

    abdominal: np.ndarray
    chest: np.ndarray | None
    valid: np.ndarray
    present: np.ndarray
    known: np.ndarray
    s1_s: np.ndarray
    s2_s: np.ndarray | None = None
    before: np.ndarray | None = None
    fetal: np.ndarray | None = None
    twin_s: tuple[np.ndarray, np.ndarray] | None = None
    has_adult: bool | None = None


def drawn_example(draw: Callable[[Rng, int], Scene], rng: Rng, samples: int) -> Example:
    """A scene as the platform passes it on. It has no samples, for it was mixed in subbands."""
    extras: dict[str, Any] = {"scene": draw(rng, samples)}
    return Example(np.empty((0, 0)), 0, np.empty(0, dtype=bool), extras=extras)


def scene_of(example: Example) -> Scene:
    """The scene that was drawn, or that of a recorded window."""
    if "scene" in example.extras:
        return example.extras["scene"]  # type: ignore[return-value]
    frames = len(example.valid) // (2 * FRAME) * 2
    bands = subbands(example.signals)[:, :frames].copy()
    valid, known, distance_s = (
        x[::FRAME][:frames].copy() for x in (example.valid, example.known, example.distance_s)
    )
    chest = bands[example.abdominal] if len(bands) > example.abdominal else None
    s1_s = np.empty(0) if example.beats_s is None else example.beats_s
    return Scene(bands[: example.abdominal], chest, valid, valid & (distance_s < 1.0), known, s1_s)


class Scenes:
    """The corpus. Its pools fill as scenes are drawn, and take most of the memory that training needs.

    Args:
        donors: The real sounds to learn from.
        mask: Masks most of the scenes that went through a canceller, for a detector that will hear it.
        seed: Of the pools.
    """

    def __init__(self, donors: Donors, mask: LearnedMask | None = None, seed: int = 0) -> None:
        def clips(name: str, size: int, make: Callable[[Rng], Track]) -> Pool[Clip]:
            return Pool(name, size, partial(_clip, make), seed)

        def bodies(size: int, sensors: int, fetus_share: float, fades: bool = False) -> Pool[Body]:
            make = partial(draw_body, donors=donors, sensors=sensors, fetus_share=fetus_share, fades=fades)
            return Pool(f"bodies {sensors} {fetus_share}" + " fading" * fades, size, make, seed)

        self._mask = mask
        self._fetuses = (
            clips("fetuses", 6000, hearts.simulated_fetus),
            clips("real fetuses", 4000, donors.fetus),
        )
        self._adults = {
            is_exerted: tuple(
                clips(f"{name} {is_exerted}", 1500, partial(make, is_exerted=is_exerted))
                for name, make in (("adults", hearts.simulated_adult), ("real adults", donors.adult))
            )
            for is_exerted in (False, True)
        }
        self._fast_mothers = clips("fast mothers", 6000, partial(twins.fast_mother, donors=donors))
        self._clutter = (
            clips("clutter", 1000, disturbances.simulated_clutter),
            clips("real clutter", 1000, partial(_real_clutter, donors)),
        )
        self._clicks = clips("clicks", 800, disturbances.clicks)
        self._steady = clips("steady", 1500, disturbances.steady_noise)
        self._pairs, self._mothers = bodies(3600, 1, 1.0), bodies(1800, 1, 0.0)
        self._arrays, self._fading = bodies(450, 4, 0.8), bodies(1000, 1, 1.0, fades=True)
        self._separated = Pool("separated", 1000, partial(draw_separated, donors=donors), seed)

    def for_detector(self, rng: Rng, samples: int) -> Scene:
        """Any set-up, with or without a fetus."""
        frames, kind = _frames(samples), rng.random()
        if kind < 0.45:
            return self._one_microphone(rng, frames)
        if kind < 0.57:
            return self._behind_separator(rng, frames, self._separated.draw(rng))
        pools = (self._arrays, self._mothers, self._fading, self._pairs)
        pool = pools[rng.choice(len(pools), p=(0.14, 0.25, 0.15, 0.46))]
        return self._through_body(rng, frames, pool, pool.draw)

    def for_twins(self, rng: Rng, samples: int) -> Scene:
        """Any set-up. Most have a fetus at a usual rate, and half of those a second one."""
        frames, kind, has_twins = _frames(samples), rng.random(), rng.random() < 0.5
        if rng.random() < 0.33:
            return self._beside_fast_mother(rng, frames, has_twins and rng.random() < 0.25)
        if kind < 0.1:
            return self._one_microphone(rng, frames)
        if kind < 0.18:
            return self._through_body(rng, frames, self._pairs, self._pairs.draw)
        if kind < 0.55:
            return self._one_microphone(rng, frames, fetuses=1 + has_twins)
        if kind < 0.6:
            return self._behind_separator(rng, frames, twins.separated(rng, self._separated, has_twins))
        if kind < 0.72:  # With no chest sensor, the mother is what passes for a twin.
            while not (mother := self._pairs.draw(rng)).sounds_adult:
                pass
            fetal = twins.body(rng, self._pairs, has_twins and rng.random() < 0.6)
            return replace(self._uncancelled(rng, frames, mother, fetal, -2), chest=None)
        pool = self._arrays if kind < 0.75 else self._pairs
        return self._through_body(rng, frames, pool, partial(twins.body, pool=pool, has_twins=has_twins))

    def for_mask(self, rng: Rng, samples: int) -> Scene:
        """A fetus and what a canceller leaves of the mother."""
        return self._cancelled(rng, _frames(samples), self._pairs.draw(rng), with_clutter=False)

    def _through_body(self, rng: Rng, frames: int, pool: Pool[Body], draw: Callable[[Rng], Body]) -> Scene:
        if rng.random() < (0.75 if pool is self._arrays else 0.22):
            return self._uncancelled(rng, frames, pool.draw(rng), draw(rng))
        scene = self._cancelled(rng, frames, draw(rng), with_clutter=True)
        return _masked(scene, self._mask) if self._mask and rng.random() < 0.7 else scene

    def _one_microphone(self, rng: Rng, frames: int, fetuses: int | None = None) -> Scene:
        """A given number of `fetuses`, 1 or 2, beat at usual rates and throughout."""
        has_fetus = bool(fetuses) or rng.random() < 0.6
        present = np.full(frames, has_fetus)
        if has_fetus and not fetuses and rng.random() < 0.2:
            present = ~draw_span(rng, frames, 12.0)
        # An adult alone takes the fetus's place, so that neither level nor noise tells them apart.
        adult_leads = not has_fetus and rng.random() < 0.72
        pools = self._adults[rng.random() < _EXERTED_ALONE] if adult_leads else self._fetuses
        has_twins = fetuses == 2 if fetuses else bool(present.all()) and rng.random() < _TWIN_SHARE
        if has_twins or fetuses:
            is_real = rng.random() < 0.65
            labels, lead, start = twins.clip(rng, self._fetuses[is_real], frames, has_twins)
        else:
            labels, lead, start, is_real = _draw(rng, frames, pools, 0.5 if adult_leads else 0.45)

        # The noise floor is 1 in every band; levels are those of a source's best band.
        floor = draw_spectrum(rng, 7) * rms_by_band(lead) ** rng.uniform(0, 1)
        lead = lead / floor
        lowest_db = 4 if is_real or has_twins or fetuses else -5
        level = gain(rng, lowest_db, lowest_db + 18) if rng.random() < 0.7 else gain(rng, 12, 50)
        mix = lead * (level / rms_by_band(lead).max() * (present | adult_leads)[:, None]).astype(np.float32)
        mix += self._noise(rng, frames)
        if adult_beside := not adult_leads and rng.random() < (0.5 if fetuses else 0.35):
            adults = self._adults[rng.random() < _EXERTED_BESIDE_FETUS * (2 if fetuses else 1)]
            mother = _draw(rng, frames, adults, 0.5)[1] / floor ** rng.uniform(0, 1)
            mix += mother * (level * gain(rng, -18 if has_fetus else -5, 14) / rms_by_band(mother).max())
        for _ in range(rng.choice([0, 1, 1, 2]) if has_fetus or adult_leads else rng.choice([0, 0, 1, 2])):
            clutter = _draw(rng, frames, self._clutter, 0.5)[1] / floor ** rng.uniform(0, 1)
            mix += clutter * (level * gain(rng, -20, 10) / rms_by_band(clutter).max())

        if rng.random() < 0.15:  # bands above a slow recorder's limit hold only what leaks into them
            edge = rng.integers(5, BANDS - 1)
            mix[:, edge:] = mix[:, edge - 1 : edge] * np.float32(0.01) ** np.arange(1, BANDS - edge + 1)
        if rng.random() < 0.15:
            mix[draw_span(rng, frames, 12.0)] *= log_uniform(rng, 0.03, 30)
        scene = _scene(rng, mix[None], None, labels, start, present)
        return replace(scene, has_adult=adult_leads or adult_beside)

    def _beside_fast_mother(self, rng: Rng, frames: int, has_twins: bool) -> Scene:
        labels, fetal, start = twins.clip(rng, self._fetuses[rng.random() < 0.65], frames, has_twins)
        mother = self._fast_mothers.draw(rng).bands[draw_stretch(rng, frames)] * draw_spectrum(rng, 3)
        mix = fetal + mother * (gain(rng, -5, 11) * loudness(fetal) / loudness(mother))
        mix += self._noise(rng, frames) * (rms_by_band(mix) * draw_spectrum(rng, 4) * gain(rng, -32, -8))
        return _scene(rng, mix[None], None, labels, start)

    def _uncancelled(self, rng: Rng, frames: int, body: Body, other: Body, usual_db: float = -8) -> Scene:
        """One body's mother with another's fetus, as the sensors give them."""
        rows = _rows(rng, len(body.fetal) > 1)
        hers, its = draw_stretch(rng, frames), draw_stretch(rng, frames)
        maternal, fetal = body.maternal[rows, hers], other.fetal[rows, its] * draw_spectrum(rng, 2)
        level = loudness(maternal[0]) * 10 ** (rng.normal(usual_db, 6) / 20)
        fetal *= level / loudness(fetal[0])
        mix = maternal + fetal
        chest, extra = self._disturbed(rng, body, body.chest[hers], maternal, fetal, True)
        if len(rows) > 1 and rng.random() < 0.15:  # a sensor that is off, or that hears no heart
            mix[-1] = self._noise(rng, frames) * rms_by_band(mix[-1]) * rng.integers(2)
        has_chest = not body.sounds_adult or rng.random() < (0.2 if len(rows) > 1 else 0.65)
        return _scene(rng, mix + extra, chest if has_chest else None, other.labels, its.start)

    def _behind_separator(self, rng: Rng, frames: int, body: Separated) -> Scene:
        rows, span = [0, *rng.permutation(range(1, len(body.abdominal)))], draw_stretch(rng, frames)
        mix = body.abdominal[rows, span]
        if rng.random() < 0.7:
            level = rms_by_band(mix[0]) * draw_spectrum(rng, 4) * gain(rng, -20, -4)
            mix += np.array([self._noise(rng, frames) for _ in rows]) * level
        colour = draw_spectrum(rng, 2.5)
        return _scene(rng, mix * colour, body.mother[span] * colour, body.labels, span.start)

    def _cancelled(self, rng: Rng, frames: int, body: Body, with_clutter: bool) -> Scene:
        rows, span = _rows(rng, len(body.fetal) > 1), draw_stretch(rng, frames)
        colour, louder = draw_spectrum(rng, 2.5), gain(rng, -6, 6)
        fetal, maternal = body.fetal[rows, span] * colour, body.maternal[rows, span] * (louder * colour)
        wanted = fetal * body.passes
        left = louder * (body.cancelled[rows, span] * colour - wanted)
        chest, extra = self._disturbed(rng, body, body.chest[span], left, wanted, with_clutter)
        scene = _scene(rng, wanted + left + extra * body.passes, chest, body.labels, span.start)
        return replace(scene, before=fetal + maternal + extra, fetal=wanted)

    def _disturbed(
        self,
        rng: Rng,
        body: Body,
        chest: np.ndarray,
        maternal: np.ndarray,
        fetal: np.ndarray,
        with_clutter: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chest with more noise, and the noise and knocks that the abdominal sensors get."""
        frames, extra = len(chest), np.zeros_like(maternal)
        if rng.random() < 0.4:
            colour = rms_by_band(maternal[0]) * draw_spectrum(rng, 4) * gain(rng, -20, -2)
            extra += np.array([self._noise(rng, frames) for _ in extra]) * colour
        is_deaf = body.sounds_adult and rng.random() < 0.04
        chest_noise = self._noise(rng, frames) * (
            rms_by_band(chest) * draw_spectrum(rng, 6) * gain(rng, -35, 0)
        )
        chest = chest_noise if is_deaf else chest + chest_noise * (rng.random() < 0.5)
        if rng.random() < 0.4:
            clutter = _draw(rng, frames, self._clutter, 0.3)[1]
            clutter, is_shared = clutter / loudness(clutter), rng.random() < 0.5
            if is_shared or rng.random() < 0.5:
                chest = chest + clutter * (draw_spectrum(rng, 4) * loudness(chest) * gain(rng, -20, 0))
            if is_shared or with_clutter:
                level = loudness(maternal[0] + fetal[0] * with_clutter) * gain(rng, -20, 0)
                extra += clutter * (level * np.array([draw_spectrum(rng, 4)[None] for _ in extra]))
        if rng.random() < 0.7 * body.hardness:
            extra += np.array([self._clicks_beside(rng, maternal[0] + fetal[0]) for _ in extra])
            chest = chest + self._clicks_beside(rng, chest) * (rng.random() < 0.6)
        return chest, extra

    def _clicks_beside(self, rng: Rng, bands: np.ndarray) -> np.ndarray:
        clicks = self._clicks.draw(rng).bands
        return clicks[draw_stretch(rng, len(bands))] * (
            loudness(bands) / loudness(clicks) * gain(rng, -16, 0)
        )

    def _noise(self, rng: Rng, frames: int) -> np.ndarray:
        """(frames, bands): of unit RMS in every band."""
        bands = self._steady.draw(rng).bands[draw_stretch(rng, frames)]
        return bands / rms_by_band(bands)


def _clip(make: Callable[[Rng], Track], rng: Rng) -> Clip:
    return Clip.of(make(rng))


def _real_clutter(donors: Donors, rng: Rng) -> Track:
    return donors.clutter(rng) or disturbances.simulated_clutter(rng)


def _frames(samples: int) -> int:
    if not 2 * FRAME_HZ <= samples // FRAME <= FRAMES:
        raise FpcgError(f"A drawn scene lasts 2 to {CLIP_S:g} s. Set fit.window_s within that.")
    return samples // (2 * FRAME) * 2


def _rows(rng: Rng, is_array: bool) -> np.ndarray:
    return rng.permutation(4)[: rng.choice([2, 3, 4, 4])] if is_array else np.zeros(1, dtype=int)


def _draw(
    rng: Rng, frames: int, pools: tuple[Pool[Clip], ...], real_share: float
) -> tuple[Labels, np.ndarray, int, bool]:
    """From the simulated or the real pool: labels, a stretch of bands, its start, and which pool it was."""
    is_real = rng.random() < real_share
    clip, stretch = pools[is_real].draw(rng), draw_stretch(rng, frames)
    bands = clip.bands[stretch]
    if is_real and rng.random() < 0.4:  # another pitch
        bands = bands[:, np.clip(np.arange(BANDS) - rng.integers(-2, 4), 0, BANDS - 1)]
    return clip.labels, bands * draw_spectrum(rng, 4), stretch.start, is_real


def _scene(
    rng: Rng,
    abdominal: np.ndarray,
    chest: np.ndarray | None,
    labels: Labels,
    start: int,
    present: np.ndarray | None = None,
) -> Scene:
    """With the labels from frame `start` of their clip on, and at times a gap."""
    frames = abdominal.shape[1]
    valid = (
        ~draw_span(rng, frames, log_uniform(rng, 0.1, 6))
        if rng.random() < 0.1
        else np.ones(frames, dtype=bool)
    )
    if labels.present is not None:
        present = labels.present[start : start + frames]
    present = valid & (len(labels.s1_s) > 0 or not labels.known.all() if present is None else present)
    s1_s, s2_s = (times_s - start / FRAME_HZ for times_s in (labels.s1_s, labels.s2_s))
    known = labels.known[start : start + frames] | ~present
    twin_s = labels.twin_s and (labels.twin_s[0] - start / FRAME_HZ, labels.twin_s[1] - start / FRAME_HZ)
    return Scene(abdominal, chest, valid, present, known, s1_s, s2_s, twin_s=twin_s, has_adult=True)


def _masked(scene: Scene, mask: LearnedMask) -> Scene:
    assert scene.before is not None
    assert scene.chest is not None
    rows, delay = len(scene.abdominal), mask.network_delay_frames
    heard = np.concatenate([scene.before, scene.abdominal, scene.chest[None]], dtype=np.complex64)
    bands, valid = np.pad(heard, ((0, 0), (0, delay), (0, 0))), np.pad(scene.valid, (0, delay))
    shares, gains = MaskStream(mask.network, rows).push(bands[:rows], bands[rows:-1], bands[-1], valid)
    blended = scene.abdominal + shares[:, :-delay].astype(np.float32) * (scene.before - scene.abdominal)
    return replace(scene, abdominal=blended * _as_heard(gains[:, delay:]))


def _as_heard(gains: np.ndarray) -> np.ndarray:
    """Analysing the masked sound again blurs the gains, over its window and into the neighbouring bands."""
    for axis, share in ((1, 0.25), (2, 0.12)):
        gains = convolve1d(gains, [share, 1 - 2 * share, share], axis, mode="nearest")
    return gains.astype(np.float32)
