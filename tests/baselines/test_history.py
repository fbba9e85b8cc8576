import numpy as np

from fpcg_ml.baselines.history import History
from fpcg_ml.stages import Signals
from fpcg_ml.windowed import Window


def test_a_sensor_that_was_left_out_does_not_mute_the_past_of_the_others():
    sound = np.random.default_rng(0).standard_normal((3, 12_000))
    sound[0, 3000:] = 0
    history = History(3, memory_s=16, update_s=2)
    for start in range(0, 12_000, 2000):
        past = history.listen(Window(Signals.of(sound[:, start : start + 2000]), slice(None), start))
    assert history.in_use.tolist() == [False, True, True]
    np.testing.assert_allclose(past[1:], sound[1:] - sound[1:].mean(axis=1, keepdims=True))
