import multiprocessing
import os

from fpcg_ml.errors import FpcgError
from fpcg_ml.runtime.analysis.workers import map_in_workers


def square_or_die(number, progress):
    progress(0.5)
    if number < 0:
        os._exit(3)
    return number**2, os.getpid()


def test_results_keep_their_order_and_a_dead_worker_fails_only_its_item():
    done = []
    results = list(map_in_workers(square_or_die, [1, -1, -1, 2, 3, 4], 2, done.append))
    assert [isinstance(result, FpcgError) or result[0] for result in results] == [1, True, True, 4, 9, 16]
    assert "exit code 3" in str(results[1])
    assert done == sorted(done) and done[-1] == 6


def test_no_more_workers_start_than_asked_and_none_outlives_its_caller():
    before = set(multiprocessing.active_children())
    results = map_in_workers(square_or_die, range(20), 2, float)
    assert len({next(results)[1] for _ in range(10)} - {os.getpid()}) in (1, 2)
    results.close()
    assert set(multiprocessing.active_children()) == before
