"""The leaderboard's statistics against statsmodels, SciPy and worked examples."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.formula.api import mixedlm, ols
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multitest import multipletests

from fpcg_ml.metrics.agreement import bland_altman, spearman
from fpcg_ml.metrics.statistics import bootstrap_interval, holm, paired_p_value


def differences(counts):
    rng = np.random.default_rng(0)
    woman = np.repeat(np.arange(len(counts)), counts)
    return pd.DataFrame(
        {"woman": woman, "d": rng.normal(1, 3, len(counts))[woman] + rng.normal(0, 2, len(woman))}
    )


def sd_of_limits(table):
    limits = bland_altman(table.d, np.zeros(len(table)), table.woman)
    assert limits.bias == pytest.approx(table.d.mean())
    return (limits.loa_high - limits.loa_low) / (2 * 1.96)


def test_limits_equal_a_mixed_models_for_equal_numbers_of_pairs():
    table = differences([10] * 8)
    fitted = mixedlm("d ~ 1", table, groups=table.woman).fit()
    assert sd_of_limits(table) == pytest.approx(np.sqrt(fitted.cov_re.iloc[0, 0] + fitted.scale), rel=1e-3)
    assert sd_of_limits(table) > 1.02 * table.d.std()


def test_limits_follow_the_analysis_of_variance_for_unequal_numbers():
    # The numbers of pairs in Bland and Altman's example of 2007, for which the divisor is 3288 / 660.
    table = differences([5, 4, 6, 5, 6, 4, 4, 6, 3, 5, 6, 6])
    between, within = anova_lm(ols("d ~ C(woman)", table).fit()).mean_sq
    assert sd_of_limits(table) == pytest.approx(np.sqrt(within + (between - within) * 660 / 3288))


def test_limits_of_single_pairs_are_of_reference_minus_estimate():
    limits = bland_altman([141, 142, 143, 150], [140, 140, 140, np.nan])
    assert (limits.bias, limits.loa_low, limits.loa_high, limits.pairs) == pytest.approx((2, 0.04, 3.96, 3))


def test_the_paired_test_equals_a_count_over_all_signs():
    # Darwin's pairs of maize plants, in eighths of an inch.
    heights = np.array([49, -67, 8, 16, 6, 23, 28, 41, 14, 29, 56, 24, 75, 60, -48])
    ranks = stats.rankdata(np.abs(heights))
    sums = np.array(list(product((0, 1), repeat=15))) @ ranks
    exact = 2 * np.mean(sums <= ranks[heights < 0].sum())
    assert paired_p_value(heights, np.zeros(15)) == pytest.approx(exact) == pytest.approx(0.04126, abs=1e-5)
    assert paired_p_value(heights, heights) == 1


@pytest.mark.parametrize("seed", range(5))
def test_holm_equals_statsmodels(seed):
    p_values = (np.random.default_rng(seed).random(7) ** 3).round(2)
    assert holm(p_values) == pytest.approx(multipletests(p_values, method="holm")[1])


def test_the_interval_equals_scipys_bootstrap():
    values = np.random.default_rng(0).exponential(size=25)
    theirs = stats.bootstrap([values], np.mean, method="percentile", n_resamples=50_000, random_state=1)
    assert bootstrap_interval(values) == pytest.approx(tuple(theirs.confidence_interval), abs=0.03)
    assert bootstrap_interval([1.0]) is None


def test_spearman_is_of_ranks_and_absent_for_a_constant():
    assert spearman([1, 2, 3, 4, 5], [1, 10, 1000, 100, 1e4]) == pytest.approx(0.9)
    assert spearman([1, 2, 3], [7, 7, 7]) is None
