from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from fpcg_ml.rhythm.decoder import RhythmDecoder
from fpcg_ml.rhythm.envelopes import BANDS
from fpcg_ml.rhythm.periodicity import Periodicity

SHORTEST, LONGEST, STIFFNESS, JUMP_COST = 4, 11, 6.0, 2.5
INTERVALS = range(SHORTEST, LONGEST + 1)


def plain_viterbi(evidence):
    """The docstring's recursion, written as it reads."""

    @cache
    def leaving(frame, interval):
        if frame < 0:
            return 0.0, ()
        options = []
        for previous in INTERVALS:
            score, path = leaving(frame - previous, previous)
            cost = min(STIFFNESS * abs(np.log(interval / previous)), JUMP_COST)
            options.append((score + evidence[frame, previous - SHORTEST] - cost, (*path, frame)))
        return max(options)

    frames = len(evidence)
    return max(leaving(t, r) for r in INTERVALS for t in range(frames - r, frames))[1]


@pytest.mark.parametrize("seed", range(10))
def test_equals_a_plain_viterbi_search_in_any_chunks(seed):
    rng = np.random.default_rng(seed)
    evidence = rng.normal(0, 2, (120, len(INTERVALS)))
    decoder = RhythmDecoder(SHORTEST, LONGEST, STIFFNESS, JUMP_COST)
    for start, stop in pairwise([0, *np.sort(rng.integers(0, 120, 5)), 120]):
        path = decoder.push(evidence[start:stop])
    assert tuple(path) == plain_viterbi(evidence)


def test_bridges_a_missing_beat_and_skips_a_stray_one():
    evidence = np.full((100, len(INTERVALS)), -3.0)
    beats = np.arange(3, 100, 8)
    evidence[beats] = 3.0
    evidence[beats[5]] = -2.0
    evidence[beats[8] + 4] = 3.0
    np.testing.assert_array_equal(RhythmDecoder(SHORTEST, LONGEST, STIFFNESS, 10.0).push(evidence), beats)


def test_periodicity_finds_a_cycle_of_any_shape_and_none_in_noise():
    rng = np.random.default_rng(0)
    envelopes = rng.normal(0, 0.5, (1400, BANDS)).astype(np.float32)
    envelopes[:, 7:] = np.tile(envelopes[:70, 7:], (20, 1))
    periodicity = Periodicity()
    features = np.concatenate([periodicity.push(part) for part in np.split(envelopes, [0, 7, 900])])
    np.testing.assert_array_equal(features, Periodicity().push(envelopes))
    strength, _, pace = features[-1, BANDS:].reshape(3, 3).T
    assert strength[2] > 2 > 1 > strength[:2].max()
    assert pace[2] / strength[2] == pytest.approx(np.log(0.7 / 0.5))
