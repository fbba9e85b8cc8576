"""What the first network gets wrong: a slowish fetus behind a ringing wall, and machines that throb."""

from dataclasses import replace

import numpy as np

from experiments.beat_detector.scenes import Pools
from experiments.beat_detector.sources import CLIP_S, SAMPLES, Clip, Rng, as_clip, log_uniform, pool
from fpcg_ml.simulate import noise, sounds
from fpcg_ml.simulate.body import with_ringing
from fpcg_ml.simulate.rhythms import beat_times
from fpcg_ml.stages import RATE_HZ


def _ringing_heart(rng: Rng, heart: sounds.Heart, bpm: float) -> tuple[np.ndarray, np.ndarray]:
    trace_s = np.arange(0, CLIP_S + 0.3, 0.25)
    trace_bpm = bpm + log_uniform(rng, 0.5, 4) * noise.wander(rng, trace_s, rng.uniform(1, 6))
    s1_s = beat_times(rng, trace_s, trace_bpm, CLIP_S, 0.003)
    return with_ringing(rng, sounds.render_heart(rng, heart, s1_s, SAMPLES, RATE_HZ), RATE_HZ), s1_s


def _ringing_fetus(rng: Rng) -> Clip:
    heart = sounds.draw_fetal_heart(rng, rng.uniform(26, 42), rng.choice(sounds.POSITIONS))
    signal, s1_s = _ringing_heart(
        rng, heart, rng.uniform(55, 135) if rng.random() < 0.75 else rng.uniform(135, 215)
    )
    return as_clip(signal, s1_s, sounds.second_sound_times(heart, s1_s))


def _ringing_mother(rng: Rng) -> Clip:
    """Or ringing itself would come to mean a fetus."""
    return as_clip(_ringing_heart(rng, sounds.draw_maternal_heart(rng), rng.uniform(60, 125))[0])


def _throbbing_tones(rng: Rng) -> Clip:
    time_s, throb_hz = np.arange(SAMPLES) / RATE_HZ, rng.uniform(1.5, 3.3)
    if rng.random() < 0.4:
        tones = np.sin(
            2 * np.pi * (rng.choice([50, 50, 100, 150]) + rng.choice([-0.5, 0.5]) * throb_hz) * time_s
        )
    else:
        hz = log_uniform(rng, 20, 300)
        tones = np.sin(2 * np.pi * hz * time_s) + rng.uniform(0.5, 1) * np.sin(
            2 * np.pi * (hz + throb_hz) * time_s
        )
    return as_clip(rng.standard_normal(SAMPLES) + log_uniform(rng, 3, 3000) * tones)


def with_hard_cases(pools: Pools, seed: int) -> Pools:
    rng = np.random.default_rng(seed)
    return replace(
        pools,
        fetuses=pools.fetuses + pool(rng, 1500, _ringing_fetus),
        mothers=pools.mothers + pool(rng, 400, _ringing_mother),
        steady=pools.steady + pool(rng, 60, _throbbing_tones),
    )
