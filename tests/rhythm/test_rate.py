import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.rhythm.coincidence import CoincidenceWatch
from fpcg_ml.rhythm.rate import IntervalRate
from fpcg_ml.stages import Beats, Rates

BEATS_S = np.arange(0.2, 30, 0.4)


def trace(beats_s):
    rate = IntervalRate()
    return rate.process(rate.start(), Beats(30.0, beats_s, np.ones(len(beats_s))), final=True)


@pytest.mark.parametrize(
    "beats_s",
    [
        BEATS_S,
        np.delete(BEATS_S, 30),
        np.delete(BEATS_S, [30, 32]),
        np.delete(BEATS_S, [0, 1, 3, 5, 6, 7, 8]),
        np.sort(np.append(BEATS_S, 12.37)),
    ],
)
def test_missed_and_extra_beats_leave_gaps_and_no_wrong_rate(beats_s):
    bpm = trace(beats_s).bpm
    np.testing.assert_allclose(bpm[np.isfinite(bpm)], 150)
    assert np.isfinite(bpm).mean() > 0.8


def test_no_rate_is_carried_into_a_loss():
    rates = trace(BEATS_S[(BEATS_S < 10) | (BEATS_S > 20)])
    lost = (rates.time_s >= 10) & (rates.time_s <= 20)
    assert np.isnan(rates.bpm[lost]).all()
    assert not rates.quality[lost].any()


@pytest.mark.parametrize(("fetal_bpm", "warnings"), [(103.0, 1), (140.0, 0), (np.nan, 0)])
def test_coinciding_rates_warn_once(fetal_bpm, warnings):
    time_s = np.arange(240) / 4
    fetal, maternal = (Rates(time_s, np.full(240, bpm), np.ones(240)) for bpm in (fetal_bpm, 100.0))
    watch = CoincidenceWatch()
    assert len(watch.push(fetal, Rates()) + watch.push(Rates(), maternal)) == warnings


@pytest.mark.parametrize("seed", range(20))
def test_beat_matching_is_the_largest_one_to_one_matching(seed):
    true_s, detected_s = np.random.default_rng(seed).uniform(0, 2, (2, 25))
    close = np.abs(true_s[:, None] - detected_s) <= 0.05
    assert score_beats(true_s, detected_s).matched == close[linear_sum_assignment(close, maximize=True)].sum()
