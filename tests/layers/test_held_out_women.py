import pytest

from data_modules.remix import RemixDataModule
from experiments.learned_canceller.corpus import load_splits
from fpcg_ml.errors import FpcgError


def test_no_woman_is_in_two_splits_of_the_learned_canceller(real_data):
    splits = load_splits().values()
    women = [{donor.subject for donor in s.fetuses + s.stethoscopes + s.mothers} for s in splits]
    assert sum(map(len, women)) == len(set.union(*women))


def test_a_remix_takes_only_the_named_women(real_data):
    module = RemixDataModule(real_data, 6, 10, fetuses=["p01", "p22", "p23"], mothers=[19, 27])
    pairs = {(r.subject, *r.meta["other_subjects"]) for r in module.load()}
    assert pairs == {(f"fpcgdb/p{f}", f"sufhsdb/{m}") for f, m in [("01", 19), ("22", 27), ("23", 19)]}
    with pytest.raises(FpcgError, match=r"Give a list of these: .*27"):
        RemixDataModule(real_data, mothers=[999]).load()
