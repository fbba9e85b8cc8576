import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from fpcg_ml.rhythm.decoder import HISTORY_FRAMES, RhythmDecoder
from fpcg_ml.rhythm.envelopes import BANDS
from fpcg_ml.rhythm.periodicity import FEATURES, new_periodicity, with_periodicity

SHORTEST, LONGEST, STIFFNESS, JUMP_COST = 4, 11, 6.0, 2.5
INTERVALS = range(SHORTEST, LONGEST + 1)


def plain_viterbi(evidence, irregular_cost):
    """The docstring's recursion, written as it reads. Each function gives a score and its path."""

    def then(source, frame, interval, cost):
        return source[0] + evidence[frame, interval - SHORTEST] - cost, (*source[1], frame)

    def moves(sources, frame, interval, low, high, cost):
        is_heard = evidence[frame].max() > 0.5
        gaps = [gap for gap in range(SHORTEST, min(14, frame + 1)) if gap / high <= interval <= gap / low]
        allowed = gaps if is_heard and irregular_cost < np.inf else []
        return [then(sources(frame - gap, interval), frame, interval, cost) for gap in allowed]

    @cache
    def early(frame, interval):
        return max([(-np.inf, ()), *moves(leaving, frame, interval, 0.52, 0.86, irregular_cost)])

    @cache
    def arriving(frame, interval):
        return max(
            then(leaving(frame - interval, interval), frame, interval, 0),
            early(frame, interval),
            *moves(leaving, frame, interval, 1.14, 2.1, irregular_cost),
            *moves(early, frame, interval, 1.0, 1.5, 0.5),
        )

    @cache
    def leaving(frame, interval):
        if frame < 0:
            return 0.0, ()
        costs = {q: min(STIFFNESS * abs(np.log(interval / q)), JUMP_COST) for q in INTERVALS}
        return max((arriving(frame, q)[0] - cost, arriving(frame, q)[1]) for q, cost in costs.items())

    frames = len(evidence)
    for t in range(frames):  # in order, or a long record would recurse too deep
        leaving(t, SHORTEST)
    return max(leaving(t, r) for r in INTERVALS for t in range(frames - r, frames))[1]


@pytest.mark.parametrize("irregular_cost", [np.inf, 1.0])
@pytest.mark.parametrize("seed", range(10))
def test_equals_a_plain_viterbi_search_in_any_chunks(seed, irregular_cost):
    rng = np.random.default_rng(seed)
    evidence = rng.normal(-2, 2, (120, len(INTERVALS)))
    decoder = RhythmDecoder(SHORTEST, LONGEST, STIFFNESS, JUMP_COST, irregular_cost)
    for start, stop in pairwise([0, *np.sort(rng.integers(0, 120, 5)), 120]):
        path = decoder.push(evidence[start:stop])
    assert tuple(path) == plain_viterbi(evidence, irregular_cost)


@pytest.mark.parametrize("irregular_cost", [np.inf, 1.0])
def test_past_its_history_and_through_pickles_it_still_equals_that_search(irregular_cost):
    rng = np.random.default_rng(0)
    evidence = rng.normal(-2, 2, (HISTORY_FRAMES + 203, len(INTERVALS)))
    decoder = RhythmDecoder(SHORTEST, LONGEST, STIFFNESS, JUMP_COST, irregular_cost)
    for chunk in np.array_split(evidence, 37):
        decoder = pickle.loads(pickle.dumps(decoder))
        path = decoder.push(chunk)
    assert path.tolist() == [beat for beat in plain_viterbi(evidence, irregular_cost) if beat >= 203]


@pytest.mark.parametrize("odd", [[30, 54], [30], [84], [70]], ids=["early", "restart", "dropped", "blocked"])
def test_follows_an_odd_beat_that_a_regular_search_passes_over(odd):
    beats = np.cumsum([5, *[42] * 8, *odd, *[42] * 8])
    evidence = np.full((beats[-1] + 10, 100), -5.0)
    evidence[beats] = 4.0
    np.testing.assert_array_equal(RhythmDecoder(26, 125, 25.0, 10.0, 4.0).push(evidence), beats)
    assert not np.array_equal(RhythmDecoder(26, 125, 25.0, 10.0).push(evidence), beats)


def test_bridges_a_missing_beat_and_skips_a_stray_one():
    evidence = np.full((100, len(INTERVALS)), -3.0)
    beats = np.arange(3, 100, 8)
    evidence[beats] = 3.0
    evidence[beats[5]] = -2.0
    evidence[beats[8] + 4] = 3.0
    np.testing.assert_array_equal(RhythmDecoder(SHORTEST, LONGEST, STIFFNESS, 10.0).push(evidence), beats)


@pytest.mark.parametrize("seed", range(4))
def test_periodicity_finds_a_cycle_of_any_shape_and_none_in_noise(seed):
    rng = np.random.default_rng(seed)
    envelopes = rng.normal(0, 0.5, (1400, BANDS)).astype(np.float32)
    envelopes[:, 7:] = np.tile(envelopes[:70, 7:], (20, 1))
    features, whole = np.zeros((2, len(envelopes), FEATURES), dtype=np.float32)
    memory = new_periodicity()
    for part in (slice(0), slice(7), slice(7, 900), slice(900, None)):
        with_periodicity(envelopes[part], memory, features[part])
    with_periodicity(envelopes, new_periodicity(), whole)
    np.testing.assert_array_equal(features, whole)
    strength, _, pace = features[-1, BANDS:].reshape(3, 3).T
    assert strength[2] > 1.7 > 1.2 > strength[:2].max()
    assert pace[2] / strength[2] == pytest.approx(np.log(0.7 / 0.5))


@pytest.mark.parametrize("evidence", [np.nan, -np.inf])
def test_without_any_possible_beat_the_path_is_empty(evidence):
    assert not len(RhythmDecoder(24, 125, 20, 6).push(np.full((300, 1), evidence)))
