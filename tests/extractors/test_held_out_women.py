import numpy as np
import pytest

from data_modules.canceller_mixtures import CancellerMixturesDataModule
from data_modules.remix import RemixDataModule
from fpcg_ml.errors import FpcgError
from fpcg_ml.training.corpora.mixtures import load_splits


def test_no_woman_is_in_two_splits_of_the_learned_canceller(real_data):
    splits = load_splits(real_data).values()
    women = [{donor.subject for donor in s.fetuses + s.stethoscopes + s.mothers} for s in splits]
    assert sum(map(len, women)) == len(set.union(*women))


@pytest.mark.parametrize("body", ["hard", "linear"])
def test_mixtures_are_drawn_from_the_training_women_alone(real_data, body):
    module = CancellerMixturesDataModule(real_data, body=body, per_fetus=1, duration_s=3)
    draw = module.draws(()).draw
    drawn_from, training = draw.args[0], load_splits(real_data)["train"]
    for kind in ("fetuses", "stethoscopes", "mothers"):
        assert [d.subject for d in getattr(drawn_from, kind)] == [d.subject for d in getattr(training, kind)]
    first, again, other = (draw(np.random.default_rng(seed), 1500) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.signals, again.signals)
    assert first.signals.shape == (2, 1500)
    assert (first.fetal != other.fetal).all()


def test_a_remix_takes_only_the_named_women(real_data):
    module = RemixDataModule(real_data, 6, 10, fetuses=["p01", "p22", "p23"], mothers=[19, 27])
    pairs = {(r.subject, *r.meta["other_subjects"]) for r in module.load()}
    assert pairs == {(f"fpcgdb/p{f}", f"sufhsdb/{m}") for f, m in [("01", 19), ("22", 27), ("23", 19)]}
    with pytest.raises(FpcgError, match=r"Give a list of these: .*27"):
        RemixDataModule(real_data, mothers=[999]).load()
