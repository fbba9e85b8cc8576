"""Training scenes: a fetus, a mother, both or neither, in noise of any colour and level."""

from dataclasses import dataclass, field

import numpy as np

from experiments.beat_detector.sources import FRAMES, Clip, Rng, log_uniform
from fpcg_ml.rhythm.envelopes import BANDS, FRAME_HZ, log_envelopes, new_levels

SCENE_FRAMES = 12 * FRAME_HZ
_TIME_S = np.arange(SCENE_FRAMES) / FRAME_HZ
_TARGET_WIDTH_S = 0.017


@dataclass(frozen=True)
class Pools:
    fetuses: list[Clip]
    mothers: list[Clip]
    clutter: list[Clip]
    steady: list[Clip]
    real_fetuses: list[Clip] = field(default_factory=list)
    real_mothers: list[Clip] = field(default_factory=list)
    real_clutter: list[Clip] = field(default_factory=list)


@dataclass(frozen=True)
class Scene:
    """`envelopes` (frames, bands), `targets` (frames, 3) for S1, S2 and presence, `known` (frames,)."""

    envelopes: np.ndarray
    targets: np.ndarray
    known: np.ndarray
    s1_s: np.ndarray


def _spectrum(rng: Rng, spread_db: float) -> np.ndarray:
    """(bands,): smooth random gains."""
    knots_db = rng.normal(0, spread_db, 4)
    return (10 ** (np.interp(np.linspace(0, 3, BANDS), range(4), knots_db) / 20)).astype(np.float32)


def _rms(bands: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(np.abs(bands[::3])).mean(axis=0)) + np.float32(1e-9)


def _gain(rng: Rng, low_db: float, high_db: float) -> float:
    return 10 ** (rng.uniform(low_db, high_db) / 20)


def _draw(
    rng: Rng, simulated: list[Clip], real: list[Clip], real_share: float
) -> tuple[Clip, np.ndarray, int, bool]:
    """A clip, a stretch of its bands, where that starts, and whether the clip is real."""
    is_real = bool(real) and rng.random() < real_share
    clips = real if is_real else simulated
    clip, start = clips[rng.integers(len(clips))], int(rng.integers(FRAMES - SCENE_FRAMES))
    bands = clip.bands[start : start + SCENE_FRAMES]
    if is_real and rng.random() < 0.4:  # another pitch
        bands = bands[:, np.clip(np.arange(BANDS) - rng.integers(-2, 4), 0, BANDS - 1)]
    return clip, bands * _spectrum(rng, 4), start, is_real


def _span(rng: Rng, longest_s: float) -> np.ndarray:
    start_s = rng.uniform(-0.5 * longest_s, _TIME_S[-1])
    return (start_s <= _TIME_S) & (start_s + rng.uniform(0.1, 1) * longest_s > _TIME_S)


def _bumps(times_s: np.ndarray) -> np.ndarray:
    padded = np.concatenate([[-1e3], times_s, [1e3]])
    after = padded.searchsorted(_TIME_S)
    distance_s = np.minimum(padded[after] - _TIME_S, _TIME_S - padded[after - 1])
    return np.exp(-0.5 * np.minimum(distance_s / _TARGET_WIDTH_S, 8) ** 2)


def draw_scene(rng: Rng, pools: Pools) -> Scene:
    clip, fetus, start, fetus_is_real = _draw(rng, pools.fetuses, pools.real_fetuses, 0.45)
    has_fetus = rng.random() < 0.68
    present = np.full(SCENE_FRAMES, has_fetus)
    if has_fetus and rng.random() < 0.25:
        present = ~_span(rng, 12.0)

    # The noise floor is 1 in every band; levels are those of a source's best band.
    floor = _spectrum(rng, 7) * _rms(fetus) ** rng.uniform(0, 1)
    fetus = fetus / floor
    lowest_db = 4 if fetus_is_real else -5
    level = _gain(rng, lowest_db, lowest_db + 18) if rng.random() < 0.75 else _gain(rng, 12, 50)
    mix = fetus * (level / _rms(fetus).max() * present[:, None]).astype(np.float32)
    steady = _draw(rng, pools.steady, [], 0)[1]
    mix += steady / _rms(steady)
    if rng.random() < (0.35 if has_fetus else 0.75):
        mother = _draw(rng, pools.mothers, pools.real_mothers, 0.5)[1] / floor ** rng.uniform(0, 1)
        mix += mother * (level * _gain(rng, -18 if has_fetus else -5, 14) / _rms(mother).max())
    for _ in range(rng.choice([0, 1, 1, 2])):
        clutter = _draw(rng, pools.clutter, pools.real_clutter, 0.5)[1] / floor ** rng.uniform(0, 1)
        mix += clutter * (level * _gain(rng, -20, 10) / _rms(clutter).max())

    if rng.random() < 0.15:  # bands above a slow recorder's limit hold only what leaks into them
        edge = rng.integers(5, BANDS - 1)
        mix[:, edge:] = mix[:, edge - 1 : edge] * np.float32(0.01) ** np.arange(1, BANDS - edge + 1)
    if rng.random() < 0.15:
        mix[_span(rng, 12.0)] *= log_uniform(rng, 0.03, 30)
    valid = ~_span(rng, log_uniform(rng, 0.1, 6)) if rng.random() < 0.1 else np.ones(SCENE_FRAMES, dtype=bool)
    present &= valid

    s1_s, s2_s = clip.s1_s - start / FRAME_HZ, clip.s2_s - start / FRAME_HZ
    targets = np.stack([_bumps(s1_s), _bumps(s2_s), np.ones(SCENE_FRAMES)], axis=1) * present[:, None]
    s1_s = s1_s[(s1_s >= 0) & (s1_s < _TIME_S[-1])]
    return Scene(
        log_envelopes(mix.astype(np.complex64), valid, new_levels()),
        targets.astype(np.float32),
        clip.known[start : start + SCENE_FRAMES] | ~present,
        s1_s[present[(s1_s * FRAME_HZ).astype(int)]],
    )
