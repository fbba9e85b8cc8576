import pickle

import numpy as np
import pytest

from fpcg_ml.kernels.backlog import Backlog


@pytest.mark.parametrize("seed", range(5))
def test_holds_what_plain_concatenation_would(seed):
    rng = np.random.default_rng(seed)
    backlog, plain = Backlog(3, zeros=7), np.zeros((3, 7))
    for _ in range(300):
        new = rng.random((3, rng.integers(rng.choice([2, 400, 9000]))))
        held, plain = backlog.push(new[:2], new[2:2], new[2:]), np.hstack([plain, new])
        spent = rng.integers(plain.shape[1] + 1)
        backlog.drop(spent)
        np.testing.assert_array_equal(held, plain)
        plain = plain[:, spent:]


def test_one_long_chunk_leaves_no_large_memory_behind():
    backlog = Backlog(2)
    backlog.push(np.ones((2, 60_000)))
    backlog.drop(59_900)
    assert backlog.held.base.nbytes < 20_000


def test_a_pickle_holds_the_samples_and_no_spare_memory():
    backlog = Backlog(2)
    backlog.push(np.arange(200.0).reshape(2, 100))
    backlog.drop(90)
    pickled = pickle.dumps(backlog)
    assert len(pickled) < 500
    np.testing.assert_array_equal(pickle.loads(pickled).held, backlog.held)
