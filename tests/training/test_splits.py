from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import wfdb

from fpcg_ml.datasets import load_dataset
from fpcg_ml.datasets.ecg_sets import read_cinc2013
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.training.splits import Protocol, count_folds, split_recordings, women

CUT_FROM = {
    "r01": ["a04", "a05", "a22"],
    "r04": ["a13", "a20", "a25"],
    "r07": ["a19", "a23", "a24"],
    "r08": ["a08", "a15", "a17"],
    "r10": ["a03", "a12", "a14"],
}
SOURCE_OF = {cut: source for source, cuts in CUT_FROM.items() for cut in cuts}


def recording(name, subject, **meta):
    return Recording(np.zeros((1, 1)), Layout(1000, ("a",), (0,)), name, subject, meta=meta)


def every_split(recordings, kind, seed=0):
    protocol = Protocol(kind, folds=3, split_seed=seed)
    folds = range(count_folds(recordings, protocol))
    return [split_recordings(recordings, replace(protocol, fold=fold)) for fold in folds]


def assert_apart(parts, who):
    heard = [{woman for each in part for woman in who(each)} for part in parts.values()]
    assert not any(first & second for first, second in combinations(heard, 2))


def true_woman(recording):
    """From the record's name, and so independent of the subject that the reader gave it."""
    name = recording.name.rpartition("/")[2]
    return {SOURCE_OF.get(name, name)}


@pytest.mark.parametrize("kind", ["holdout", "kfold", "loso"])
@pytest.mark.parametrize("seed", range(10))
def test_no_woman_is_on_two_sides_and_folds_test_each_record_once(kind, seed):
    rng = np.random.default_rng(seed)
    recordings = [
        recording(f"r{index}", f"w{rng.integers(25)}", other_subjects=[f"w{rng.integers(25)}"] * (index < 6))
        for index in range(50)
    ]
    splits = every_split(recordings, kind, seed)
    for parts in splits:
        assert_apart(parts, women)
        assert all(parts.values())
        assert sum(map(len, parts.values())) == 50
    if kind != "holdout":
        assert sorted(r.name for parts in splits for r in parts["test"]) == sorted(r.name for r in recordings)


def test_the_order_of_the_files_changes_no_split():
    recordings = [recording(f"r{index}", f"w{index // 2}") for index in range(20)]
    forward, backward = (
        split_recordings(order, Protocol())["test"] for order in (recordings, recordings[::-1])
    )
    assert {r.name for r in forward} == {r.name for r in backward}


def test_a_given_split_that_shares_a_woman_is_refused():
    with pytest.raises(FpcgError, match="eve is in both"):
        split_recordings(
            [recording("a", "eve", split="train"), recording("b", "eve", split="test")], Protocol()
        )


def test_challenge_records_cut_from_adfecgdb_stay_with_their_woman(tmp_path):
    names = [f"a{number:02}" for number in range(1, 31)]
    samples = np.random.default_rng(0).standard_normal((2000, 4))
    for name in names:
        leads = [f"AECG{lead}" for lead in "1234"]
        wfdb.wrsamp(name, 1000, ["uV"] * 4, leads, samples, fmt=["16"] * 4, write_dir=str(tmp_path))
    challenge = list(read_cinc2013([tmp_path / f"{name}.hea" for name in names]))
    sources = [recording(name, f"adfecgdb/{name}") for name in CUT_FROM]
    for kind in ("holdout", "kfold", "loso"):
        for parts in every_split([*challenge, *sources], kind):
            assert_apart(parts, true_woman)
    parts = split_recordings(challenge, Protocol(), other_source=sources)
    assert_apart(parts, true_woman)
    assert len(parts["train"] + parts["val"]) == 15


def test_the_real_sets_share_no_woman_in_either_direction(real_data):
    challenge, sources = load_dataset("cinc2013", real_data), load_dataset("adfecgdb", real_data)
    shared = {w for r in challenge for w in true_woman(r)} & {w for r in sources for w in true_woman(r)}
    assert shared
    assert_apart(split_recordings(challenge, Protocol(), other_source=sources), true_woman)
    assert_apart(split_recordings(sources, Protocol(), other_source=challenge), true_woman)
