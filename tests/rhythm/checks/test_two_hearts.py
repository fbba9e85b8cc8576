import numpy as np
import pytest
from scipy.special import logit

from fpcg_ml.rhythm.checks.two_hearts import TwoHeartsWatch


def listen(watch, chance, present=20.0):
    for _ in range(160):
        watch.push(np.full(40, present), np.full(40, logit(chance)))
    return [notice.code for notice in watch.take_notices()]


@pytest.mark.parametrize(
    ("chance", "present", "warns"), [(0.45, 20, True), (0.35, 20, False), (0.9, 0, False)]
)
def test_a_likely_second_heart_beside_a_clear_first_one_warns_once(chance, present, warns):
    assert listen(TwoHeartsWatch(0.4), chance, present) == ["two_hearts"] * warns


def test_the_episode_ends_only_well_under_the_threshold():
    watch = TwoHeartsWatch(0.4)
    listen(watch, 0.5)
    assert listen(watch, 0.3) == []
    assert watch.hears_two
    listen(watch, 0.1)
    assert not watch.hears_two
