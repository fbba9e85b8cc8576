import numpy as np
import pytest

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.signal import snr_db
from fpcg_ml.simulate.remix import Donor, pair_donors, remix


def donor(name, seconds=12):
    return Donor(name, np.random.default_rng(len(name)).standard_normal(1000 * seconds))


@pytest.mark.parametrize("duration_s", [8, 30, 70])
@pytest.mark.parametrize("seed", range(3))
def test_labels_stay_on_their_sounds_and_the_snr_is_exact(seed, duration_s):
    beats_s = np.arange(20_000, 40_000, 400) / 1000
    sound = np.zeros(50_000)
    sound[20_000:40_000:400] = 1
    recording = remix(
        seed, Donor("fetus", sound, beats_s), donor("mother"), duration_s, -10, path_change=True
    )
    truth = recording.truth
    clicks_s = np.flatnonzero(truth.fetal) / 1000
    np.testing.assert_allclose(clicks_s[clicks_s <= truth.labelled_s[1] + 0.1][1:], truth.beats_s[1:])
    assert snr_db(truth.fetal, recording.signals[1]) == pytest.approx(-10)
    assert recording.duration_s == duration_s


def test_an_excerpt_from_anywhere_has_no_beat_truth():
    fetus = Donor("fetus", donor("fetus").sound, np.arange(1.0, 5.0))
    assert remix(0, fetus, donor("mother"), 5, labelled=False).truth.beats_s is None


def test_too_few_mothers_are_refused():
    with pytest.raises(FpcgError, match="of their own"):
        pair_donors([donor("a"), donor("b")], [donor("c")])


def test_no_woman_of_the_real_donors_crosses_a_split(real_data):
    from data_modules.remix import RemixDataModule

    module = RemixDataModule(real_data, records=20, duration_s=10, clips=2)
    parts = [
        {woman for recording in part for woman in (recording.subject, *recording.meta["other_subjects"])}
        for part in module.split().values()
    ]
    assert all(parts) and sum(map(len, parts)) == len(set.union(*parts))
    assert sum(bool(recording.meta["moves_s"]) for recording in module.recordings) == 10
    assert sum(recording.truth.beats_s is not None for recording in module.recordings) == 12


def test_missing_donors_say_how_to_get_them(tmp_path):
    from data_modules.remix import RemixDataModule

    with pytest.raises(FpcgError, match="fpcg download"):
        RemixDataModule(tmp_path).load()


def test_synthetic_records_take_listed_values_in_turn_and_seeds_share_no_woman():
    from data_modules.synthetic_pcg import SyntheticPcgDataModule

    first, second = (SyntheticPcgDataModule(None, 3, seed, [-9, -3, 0]).recordings for seed in (0, 1))
    assert [snr_db(r.truth.fetal, r.signals[1]) for r in first] == pytest.approx([-9, -3, 0])
    assert len({recording.subject for recording in first + second}) == 6
