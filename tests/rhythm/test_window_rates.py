from itertools import pairwise

import numpy as np
import pytest

from fpcg_ml.catalog import instantiate
from fpcg_ml.stages import Beats

NAMES = ["direct", "count", "auto_weight", "exponential"]
AT_150 = np.arange(0.03, 60, 0.4)


def trace(name, beats_s):
    stage = instantiate("rate", name)
    return stage.process(stage.start(), Beats(60.0, beats_s, np.ones(len(beats_s))), final=True).bpm


@pytest.mark.parametrize("name", NAMES)
def test_a_steady_rate_is_exact_from_the_first_point_and_loss_stays_loss(name):
    bpm = trace(name, AT_150[(AT_150 < 20) | (AT_150 > 23)])
    np.testing.assert_allclose(bpm[np.isfinite(bpm)], 150)
    assert np.isnan(bpm[80:92]).all()
    assert np.isfinite(bpm).mean() > 0.75


@pytest.mark.parametrize(("name", "missed_bpm"), [("direct", 150 * 8 / 9), ("count", 135)])
def test_a_missed_beat_pulls_the_plain_estimators(name, missed_bpm):
    assert trace(name, np.delete(AT_150, 75))[120] == pytest.approx(missed_bpm)


@pytest.mark.parametrize("name", ["auto_weight", "exponential"])
def test_missed_and_extra_beats_drop_out_of_the_weighted_ones(name):
    bpm = trace(name, np.sort([*np.delete(AT_150, [75, 78]), 10.23, 40.15]))
    np.testing.assert_allclose(bpm[2:-2], 150)


def test_the_exponential_average_is_the_weighted_mean_of_the_past():
    beats_s = np.cumsum(np.linspace(0.38, 0.5, 136))
    plain, averaged = trace("auto_weight", beats_s)[2:200], trace("exponential", beats_s)[2:200]
    expected = [np.average(plain[: n + 1], weights=0.9 ** (np.arange(n, -1, -1) / 4)) for n in range(198)]
    np.testing.assert_allclose(averaged, expected)


def test_the_exponential_average_forgets_the_rate_before_a_loss():
    bpm = trace("exponential", np.concatenate([AT_150[:50], np.arange(30, 60, 0.8)]))[120:]
    np.testing.assert_allclose(bpm[np.isfinite(bpm)], 75)


@pytest.mark.parametrize("name", NAMES)
def test_any_chunking_of_ragged_beats_gives_the_same_trace(name):
    rng, stage = np.random.default_rng(0), instantiate("rate", name)
    beats_s = np.sort(np.concatenate([AT_150[rng.random(150) > 0.3], rng.uniform(0, 60, 15)]))
    state, parts, edges_s = stage.start(), [], [0, *np.sort(rng.uniform(0, 60, 200)), 60]
    for start_s, until_s in pairwise(edges_s):
        new_s = beats_s[(beats_s >= start_s) & (beats_s < until_s)]
        parts.append(stage.process(state, Beats(until_s, new_s, np.ones(len(new_s))), until_s == 60).bpm)
    np.testing.assert_array_equal(np.concatenate(parts), trace(name, beats_s))
