"""Both routes through each layer, against its equation in a plain loop."""

import numpy as np
import pytest
import torch

from fpcg_ml.kernels.frame_layers import LAGS, LONGEST_LAG
from fpcg_ml.models.frame_layers import Comb, Context, Past

WIDTH, STEPS = 16, 170


def earlier(rows, step):
    return rows[step] if step >= 0 else torch.zeros_like(rows[0])


def context_by_loop(layer, hidden):
    summary = layer.summary(hidden).relu()
    means = torch.stack([summary[max(0, t + 1 - layer.steps) : t + 1].sum(0) for t in range(STEPS)])
    scale, shift = layer.control(means / layer.steps).chunk(2, -1)
    return 2 * scale.sigmoid() * hidden + shift


def comb_by_loop(layer, hidden):
    query, echo = layer.project(hidden).chunk(2, -1)
    query, lags = query.tanh(), range(2 * LONGEST_LAG, -1, -1)
    products = [torch.stack([earlier(query, t - lag) for lag in lags]) @ query[t] for t in range(STEPS)]
    gathered = layer.gather(torch.stack(products))
    scores = torch.stack([gathered[max(0, t + 1 - layer.steps) : t + 1].sum(0) for t in range(STEPS)])
    scores = 8 * scores / layer.steps
    weights = scores.softmax(-1)
    heard = [weights, 0.2 * ((weights * scores).sum(-1) - scores.mean(-1))[:, None]]
    for _ in range(layer.echoes):
        pasts = [[earlier(echo, t - LONGEST_LAG + k) for k in range(LAGS)] for t in range(STEPS)]
        echo = torch.stack([weights[t] @ torch.stack(pasts[t]) for t in range(STEPS)])
        heard.append(echo)
    return hidden + layer.answer(torch.cat(heard, -1))


@pytest.mark.parametrize(("kind", "by_loop"), [(Context, context_by_loop), (Comb, comb_by_loop)])
@torch.no_grad()
def test_whole_windows_and_streams_follow_the_equation(kind, by_loop):
    torch.manual_seed(0)
    layer, hidden = kind(WIDTH, steps=40), torch.randn(2, STEPS, WIDTH)
    expected = torch.stack([by_loop(layer, row) for row in hidden])
    state, parts = None, []
    for part in hidden.split([1, 68, 101], dim=1):
        past = Past(state)
        parts.append(layer(part, past))
        state = past.next_state()
    np.testing.assert_allclose(layer(hidden, None), expected, atol=1e-4)
    np.testing.assert_allclose(torch.cat(parts, dim=1), expected, atol=4e-3)


@torch.no_grad()
def test_an_untrained_comb_already_prefers_the_interval_of_a_train():
    torch.manual_seed(0)
    layer, cycle = Comb(WIDTH), 3 * torch.randn(1, 37, WIDTH)
    layer(cycle.repeat(1, 12, 1), None)
    assert LONGEST_LAG - layer.take_scores()[0, -1].argmax() == 37
