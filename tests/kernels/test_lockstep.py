import weakref
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from onnx import parser

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels import lockstep
from fpcg_ml.kernels.lockstep import meet, run_in_lockstep
from fpcg_ml.kernels.onnx_session import OnnxSession


def test_functions_share_the_calls_of_a_kind_and_fail_alone():
    meetings = []

    def double(values):
        meetings.append(values)
        return [KeyError(value) if value == 3 else 2 * value for value in values]

    def work(value, times):
        for _ in range(times):
            value = meet(double, value > 100, value)
        return value

    jobs = [(1, 2), (3, 2), (5, 1), (200, 1), (7, 0)]
    outcomes = run_in_lockstep([partial(work, *job) for job in jobs])
    assert isinstance(outcomes.pop(1), KeyError)
    assert outcomes == [4, 10, 400, 7]
    assert meetings == [[1, 3, 5], [200], [2]]


def test_nothing_of_a_finished_function_is_kept():
    for _ in range(2):
        streams = [np.zeros(1) for _ in range(3)]
        alive = [weakref.ref(each) for each in streams]
        run_in_lockstep([partial(meet, list, "kind", each) for each in streams])
        del streams
        assert [each() for each in alive] == [None] * 3


def session_of(body, shape):
    header = '<ir_version: 8, opset_import: ["" : 17]>'
    model = parser.parse_model(f"{header} g (float[{shape}] x) => (float[{shape}] y) {{ {body} }}")
    return OnnxSession(model.SerializeToString())


@pytest.mark.parametrize(
    ("body", "shape", "can_batch"),
    [
        ("y = Relu(x)", "batch, 4", True),
        ("y = Softmax<axis = 1>(x)", "1, 4", True),
        ("y = Softmax<axis = 0>(x)", "batch, 4", False),
        ("s = Constant<value_ints = [1, 4]>() y = Reshape(x, s)", "1, 4", False),
        ("s = Constant<value_ints = [1, -1]>() y = Reshape(x, s)", "1, 4", False),
    ],
    ids=["free axis", "exported for one", "mixes its rows", "fails on a batch", "folds the batch"],
)
def test_a_graph_is_batched_only_if_no_stream_can_tell(body, shape, can_batch):
    session, random = session_of(body, shape), np.random.default_rng(0)
    for _ in range(7):
        feeds = [{"x": x} for x in random.standard_normal((3, 1, 4), dtype=np.float32)]
        together = run_in_lockstep([partial(session.run, None, feed) for feed in feeds])
        np.testing.assert_array_equal(together, [session.run(None, feed) for feed in feeds])
    assert (session.can_batch, session.batches) == (can_batch, {3: 7 if can_batch else 1})


def test_one_streams_bad_input_fails_that_stream_and_batching_goes_on():
    session, good = session_of("y = Relu(x)", "batch, 4"), np.ones((1, 4), np.float32)
    outcomes = run_in_lockstep([partial(session.run, None, {"x": x}) for x in (good, good.astype(float))])
    np.testing.assert_array_equal(outcomes[0], [good])
    assert isinstance(outcomes[1], FpcgError)
    assert session.can_batch


def test_a_slow_function_cannot_hide_its_cost_among_quick_ones(monkeypatch):
    spent_s = []
    monkeypatch.setattr(lockstep, "time", SimpleNamespace(thread_time=lambda: sum(spent_s)))

    def joint(arguments):
        spent_s.append(6)
        return arguments

    def work(own_s):
        spent_s.append(own_s)
        return meet(joint, "kind", own_s)

    timed = lockstep.timed_in_lockstep([partial(work, own_s) for own_s in (1, 30, 0)])
    assert timed == [(1, 3), (30, 32), (0, 2)]
