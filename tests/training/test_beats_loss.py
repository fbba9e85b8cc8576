"""How much the default detector loss lets a window count."""

import math

import numpy as np
import torch

from fpcg_ml.training.tasks.beats import without_outliers

FLAT = -0.1 * math.log(0.1) - 0.9 * math.log(0.9)


def gradients(losses, shares):
    losses = torch.tensor(losses, requires_grad=True)
    without_outliers(losses, torch.tensor(shares), torch.full((len(shares),), 400)).sum().backward()
    return losses.grad


def test_only_a_window_with_beats_that_is_worse_than_a_flat_answer_counts_less():
    found = gradients([0.1, 0.2, 0.3, 2 * FLAT, 5.0], [0.1, 0.1, 0.1, 0.1, 0.0])
    np.testing.assert_allclose(found, [1, 1, 1, 1 / 16, 1], rtol=1e-5)


def test_a_new_network_learns_at_full_speed():
    np.testing.assert_allclose(gradients([3.0, 3.0, 3.0], [0.1] * 3), 1)
    np.testing.assert_allclose(gradients([3.0, 9.0], [0.0] * 2), 1)
