"""A training step is the forward pass, a mean square loss and the backward pass, on a float32 batch of 16 x
4,000 samples with 32 taps. The PyTorch loop is the same layer with `fused=False`, and must give the same
gradients. Memory is the growth of a new process's peak resident size, once the kernels are loaded.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch

from experiments.benchmarks import Row, best_seconds
from fpcg_ml.models import LMS, NLMS, RLS

TITLE = "LMS, NLMS and RLS: training"
_LAYERS = (LMS, NLMS, RLS)
_STATUS = Path("/proc/self/status")


def measure() -> list[Row]:
    torch.set_num_threads(1)
    rows = [*map(_against_loop, _LAYERS), *map(_two_threads, _LAYERS)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        memory_mb = pool.submit(_rls_memory_mb).result() if _STATUS.exists() else None
    return [*rows, Row("RLS, 61 taps, backpropagation through 60 s", memory_mb, "MB a record")]


def _batch(records: int, samples: int) -> torch.Tensor:
    return torch.randn(records, 2, samples, generator=torch.Generator().manual_seed(0))


def _step(layer: torch.nn.Module, batch: torch.Tensor) -> tuple[torch.Tensor, ...]:
    error, _ = layer(batch[:, 0], batch[:, 1:])
    return torch.autograd.grad(error.square().mean(), list(layer.parameters()))


def _against_loop(kind: type) -> Row:
    batch, gradients = _batch(16, 4000), []
    (fused_s,) = best_seconds(partial(_step, kind(32), batch), repeats=20)
    (loop_s,) = best_seconds(lambda: gradients.append(_step(kind(32, fused=False), batch)), repeats=1)
    torch.testing.assert_close(_step(kind(32), batch), gradients[0], rtol=1e-5, atol=1e-9)
    name, note = (
        f"{kind.__name__} step, against the PyTorch loop",
        f"{1e3 * fused_s:.1f} ms and {loop_s:.2f} s",
    )
    return Row(name, loop_s / fused_s, "x", note=note)


def _two_threads(kind: type) -> Row:
    layer, batch = kind(32), _batch(16, 20_000)

    def step_on(threads: int) -> None:
        torch.set_num_threads(threads)
        _step(layer, batch)

    two_s, one_s = best_seconds(partial(step_on, 2), partial(step_on, 1))
    return Row(
        f"{kind.__name__} step, two threads against one", one_s / two_s, "x", note="16 x 20,000 samples"
    )


def _rls_memory_mb() -> float:
    layer, batch = RLS(61), _batch(1, 60_000)
    _step(layer, batch[..., :100])
    before_mb = _status_mb("VmRSS")
    _step(layer, batch)
    return _status_mb("VmHWM") - before_mb


def _status_mb(key: str) -> float:
    return int(_STATUS.read_text().split(f"{key}:")[1].split()[0]) * 1024 / 1e6
