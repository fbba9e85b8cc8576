"""The layers of the streaming networks. Each maps (batch, steps, width) to the same, with steps of 20 ms.

A layer is called with a `Past`, which gives it the steps before this chunk. Training passes None instead:
the past is then silence, and the layer takes a route that is several times faster on whole windows.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from fpcg_ml.kernels.frame_layers import COMB, CONTEXT, CONVOLUTION, FRAMES_PER_STEP, GRID, LAGS, LONGEST_LAG
from fpcg_ml.rhythm.envelopes import FRAME_HZ

STEP_HZ = FRAME_HZ // FRAMES_PER_STEP
_BLOCK_STEPS = 60


class Past:
    """Hands each layer its share of a stream's `state` (batch, size), and gathers the next state.

    Without a state, the stream has just begun.
    """

    def __init__(self, state: Tensor | None) -> None:
        self._state, self._used = state, 0
        self._kept: list[Tensor] = []

    def before(self, x: Tensor, steps: int) -> Tensor:
        """`x` (batch, time, width), after the `steps` that it held before this chunk."""
        start, self._used = self._used, self._used + steps * x.shape[2]
        if self._state is None:
            line = _after_silence(x, steps)
        else:
            line = torch.cat([self._state[:, start : self._used].reshape(-1, steps, x.shape[2]), x], dim=1)
        self._kept.append(line[:, -steps:].reshape(-1, steps * x.shape[2]))
        return line

    def next_state(self) -> Tensor:
        return torch.cat(self._kept, dim=1)


class Layer(nn.Module):
    delay_steps = 0
    plan: list[int]
    """Only if it has a kernel: its numbers in `fpcg_ml.kernels.frame_layers`."""


class Convolution(Layer):
    """A residual convolution of width 3 (Bai et al. 2018). One that `looks_ahead` answers `dilation` late.

    If `is_gated`, it adds W (a * sigmoid(b)), where a and b are the halves of the convolution (Dauphin et al.
    2017). Otherwise it adds the convolution of its rectified input.
    """

    def __init__(self, width: int, dilation: int, looks_ahead: bool, is_gated: bool) -> None:
        super().__init__()
        self.dilation, self.delay_steps = dilation, dilation * looks_ahead
        self.plan = [CONVOLUTION, dilation, int(looks_ahead), int(is_gated)]
        self.taps = nn.Linear(3 * width, width)
        self.gate = nn.Linear(width // 2, width) if is_gated else None

    def forward(self, hidden: Tensor, past: Past | None) -> Tensor:
        step, width = self.dilation, hidden.shape[2]
        line = past.before(hidden, 2 * step) if past else _after_silence(hidden, 2 * step)
        if past:
            heard = torch.cat([line[:, : -2 * step], line[:, step:-step], hidden], dim=2)
            mixed = self.taps(heard if self.gate else heard.relu())
        else:
            # As images of height 1 with the channels last, for which CPUs have their fastest convolutions.
            kernel = self.taps.weight.view(width, 1, 3, width).permute(0, 3, 1, 2)
            image = (line if self.gate else line.relu())[:, None].permute(0, 3, 1, 2)
            mixed = conv2d(image, kernel, self.taps.bias, dilation=(1, step)).permute(0, 2, 3, 1)[:, 0]
        if self.gate:
            # On a CPU, torch's own `glu` is several times slower, and so is the sigmoid of a view.
            value, gate = mixed.chunk(2, dim=-1)
            mixed = self.gate(value * gate.contiguous().sigmoid())
        return (line[:, step:-step] if self.delay_steps else hidden) + mixed


class Context(Layer):
    """Scales and shifts each feature by what the last `steps` held on average (Hu et al. 2018).

    So the network can learn which bands hold the fetus, and gather slight signs of an adult.
    """

    def __init__(self, width: int, steps: int = 6 * STEP_HZ) -> None:
        super().__init__()
        self.steps, self.plan = steps, [CONTEXT, steps, 0, 0]
        self.summary, self.control = nn.Linear(width, width // 4), nn.Linear(width // 4, 2 * width)

    def forward(self, hidden: Tensor, past: Past | None) -> Tensor:
        scale, shift = self.control(_moving_mean(self.summary(hidden).relu(), self.steps, past)).chunk(2, -1)
        return hidden * (2 * scale.sigmoid()) + shift


class Comb(Layer):
    """Finds the fetal beat interval, and recalls what was heard one, two and three intervals ago.

    With q and v two projections of the input, and M a matrix that gathers each lag with its multiples:

        c[t, L] = mean over the last 4 s of sum over k of M[L, k] q[t] . q[t - k]
        echo(v)[t] = sum over L of softmax(c)[t, L] v[t - L]

    It adds a projection of echo(v), of that echo's echo and so on, and of the softmax itself. Beats that are
    too faint to be heard alone then add up.
    """

    def __init__(self, width: int, size: int = 8, echoes: int = 3, steps: int = 4 * STEP_HZ) -> None:
        super().__init__()
        self.echoes, self.steps, self.plan = echoes, steps, [COMB, steps, size, echoes]
        self.project = nn.Linear(width, 2 * size)
        self.gather = nn.Linear(2 * LONGEST_LAG + 1, LAGS)
        self.answer = nn.Linear(echoes * size + LAGS + 1, width)
        self._scores = torch.empty(0)
        with torch.no_grad():
            self.gather.weight *= 0.1
            for row in range(LAGS):
                self.gather.weight[row, LONGEST_LAG + row] += 1
                self.gather.weight[row, 2 * row] += 0.5

    def forward(self, hidden: Tensor, past: Past | None) -> Tensor:
        query, echo = self.project(hidden).chunk(2, dim=-1)
        query, steps = query.tanh(), hidden.shape[1]
        products = _diagonals(
            _blocks(query, past) @ _lines(query, 2 * LONGEST_LAG, past), 2 * LONGEST_LAG + 1
        )
        scores = 8 * _moving_mean(self.gather(_joined(products, steps, past)), self.steps, past)
        weights = scores.softmax(-1)
        clarity = 0.2 * ((weights * scores).sum(-1, keepdim=True) - scores.mean(-1, keepdim=True))
        heard = [weights.to(echo.dtype), clarity.to(echo.dtype)]
        if not past:
            self._scores = scores
        band = _as_band(_blocks(_on_grid(heard[0], past), past), LONGEST_LAG)
        for _ in range(self.echoes):
            echo = _joined(band @ _lines(_on_grid(echo, past, GRID / 4), LONGEST_LAG, past).mT, steps, past)
            heard.append(echo)
        return hidden + self.answer(torch.cat(heard, dim=-1))

    def take_scores(self) -> Tensor:
        """c of the last whole window, for a loss. It is let go, or the module could not be copied."""
        scores, self._scores = self._scores, torch.empty(0)
        return scores


def _after_silence(x: Tensor, steps: int) -> Tensor:
    return pad(x, (0, 0, steps, 0))


def _moving_mean(x: Tensor, steps: int, past: Past | None) -> Tensor:
    """The mean of the last `steps` of `x` (batch, time, width)."""
    if not past:
        sums = x.float().mT.cumsum(-1).mT
        return (sums - _after_silence(sums, steps)[:, :-steps]) / steps
    x = _on_grid(x, past)
    line = past.before(x, steps)
    return (line[:, :steps].sum(1, keepdim=True) + (x - line[:, :-steps]).cumsum(1)) / steps


def _on_grid(x: Tensor, past: Past | None, grid: float = GRID) -> Tensor:
    """Sums of numbers on a grid are exact in any order, so a stream's chunking cannot change a bit."""
    return (x * grid).round() / grid if past else x


def _blocks(x: Tensor, past: Past | None) -> Tensor:
    """(..., block, width): a stream's chunk is one block, and a whole window is cut into many."""
    return x if past else pad(x, (0, 0, 0, -x.shape[1] % _BLOCK_STEPS)).unflatten(1, (-1, _BLOCK_STEPS))


def _joined(blocks: Tensor, steps: int, past: Past | None) -> Tensor:
    return blocks if past else blocks.flatten(1, 2)[:, :steps]


def _lines(x: Tensor, before: int, past: Past | None) -> Tensor:
    """(..., width, before + block): each block of `x` with the steps before it."""
    if past:
        return past.before(x, before).mT
    line = pad(x, (0, 0, before, -x.shape[1] % _BLOCK_STEPS))
    return line.unfold(1, before + _BLOCK_STEPS, _BLOCK_STEPS)


def _diagonals(matrices: Tensor, count: int) -> Tensor:
    """(..., rows, count): the first diagonals of (..., rows, rows + count - 1), as columns."""
    rows, columns = matrices.shape[-2:]
    # Reading the rows back one longer moves each a place to the left.
    return pad(matrices.flatten(-2), (0, rows)).unflatten(-1, (rows, columns + 1))[..., :count]


def _as_band(diagonals: Tensor, before: int) -> Tensor:
    """(..., rows, before + rows): the matrices that begin with these `diagonals`, and are zero elsewhere."""
    rows, count = diagonals.shape[-2:]
    columns = before + rows
    padded = pad(diagonals, (0, columns + 1 - count)).flatten(-2)
    return padded[..., : rows * columns].unflatten(-1, (rows, columns))
