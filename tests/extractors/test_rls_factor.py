"""The stage keeps P as a factor times a matrix, and folds the two together now and then."""

import numpy as np
import pytest
import torch

from fpcg_ml.models import RLS
from fpcg_ml.stages import Signals


@pytest.mark.parametrize("windup_limit", [1e4, 0.5])
def test_equals_the_plain_loop_across_folds_and_guards_in_any_chunks(windup_limit):
    rng = np.random.default_rng(0)
    primary, reference = rng.standard_normal((2, 1500))
    reference[500:1000] = 0.0  # wakes the guard
    layer = RLS(
        6, forgetting=0.95, delta=0.1, windup_limit=windup_limit, fused=False
    )  # a fold each 270 samples
    with torch.no_grad():
        expected = layer(torch.tensor(primary)[None], torch.tensor(reference)[None, None])[0][0].numpy()
    stage, signals = layer.to_stage(), Signals.of(primary, reference)

    def in_chunks(size):
        state = stage.start(signals[:0])
        return Signals.join([stage.process(state, signals[at : at + size]) for at in range(0, 1500, size)])

    np.testing.assert_allclose(in_chunks(1500).abdominal[0], expected, atol=1e-7)
    for size in (1, 37):
        np.testing.assert_array_equal(in_chunks(size).abdominal, in_chunks(1500).abdominal)
