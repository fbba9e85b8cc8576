"""ANFIS3 (two inputs, six bell functions each, 36 first-order rules) fitted to 3 minutes of simulated ECG.

Every package gets the same 180,000 samples and one full-batch epoch of hybrid learning, from an even grid,
and is timed once after a warm-up. The error is the RMS of what is left of the abdominal lead, on those
samples. The streaming rows cancel four abdominal leads.
"""

import contextlib
import importlib.util
import io
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from experiments.benchmarks import Row, best_seconds
from fpcg_ml.catalog import build_extractors
from fpcg_ml.models import ANFIS
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.stages import Signals, process_whole

TITLE = "ANFIS and fetal ECG"
_DURATION_S, _STREAM_S = 180.0, 60.0
_FUNCTIONS, _DELAY, _EPOCHS = 6, 4, 1

Predict = Callable[[], np.ndarray]


def _ours(x: np.ndarray, y: np.ndarray) -> Predict:
    model = ANFIS(inputs=2, functions=_FUNCTIONS, ridge=1e-11).double().fit(x, y, _EPOCHS)
    return lambda: model.predict(x).detach().numpy()


def _anfis_toolbox(x: np.ndarray, y: np.ndarray) -> Predict:
    from anfis_toolbox import ANFISRegressor

    model = ANFISRegressor(n_mfs=_FUNCTIONS, mf_type="bell", optimizer="hybrid", epochs=_EPOCHS)
    model.fit(x, y)
    return lambda: model.predict(x)


def _neuro_fuzzy_toolbox(x: np.ndarray, y: np.ndarray) -> Predict:
    import neuro_fuzzy_toolbox as peer

    inputs, targets = torch.tensor(x), torch.tensor(y)
    model = peer.h_ANFIS(2, _FUNCTIONS, dtype=torch.float64)
    model.init_premises(inputs)
    # One batch of all indices: the default loader would fetch the samples one by one.
    data = torch.utils.data.TensorDataset(inputs, targets)
    loader = torch.utils.data.DataLoader(data, sampler=[slice(None)], batch_size=None)
    with contextlib.redirect_stdout(io.StringIO()):
        peer.Hybrid_learning_algorithm(_EPOCHS, torch.nn.MSELoss(), ridge_lambda=1e-6)(model, loader)
    return lambda: model(inputs).detach().numpy()


_PEERS = {"anfis_toolbox": _anfis_toolbox, "neuro_fuzzy_toolbox": _neuro_fuzzy_toolbox}


def _samples() -> tuple[np.ndarray, np.ndarray]:
    """A chest lead and its delayed copy (samples, 2) within -1 to 1, and an abdominal lead of variance 1."""
    leads = simulate_ecg(0, _DURATION_S).signals
    chest = leads[0] / np.abs(leads[0]).max()
    return np.column_stack([chest, np.roll(chest, _DELAY)]), leads[2] / leads[2].std()


def measure() -> list[Row]:
    x, y = _samples()
    fits = {"fpcg-ml": _ours} | {name: fit for name, fit in _PEERS.items() if importlib.util.find_spec(name)}
    seconds, errors = {}, {}
    for name, fit in fits.items():
        fit(x[:2000], y[:2000])
        started = time.perf_counter()
        predict = fit(x, y)
        seconds[name] = time.perf_counter() - started
        errors[name] = float(np.sqrt(np.mean((predict().ravel() - y) ** 2)))
    rows = [
        Row(f"Hybrid fit, {name}", seconds[name], "s", note=f"RMS error {errors[name]:.5f}") for name in fits
    ]
    rows += [
        Row(f"Hybrid fit, {name}", None, "s", note=f"pip install {name} to time it")
        for name in _PEERS
        if name not in fits
    ]
    if peers := [name for name in fits if name in _PEERS]:
        rows += [
            Row("Against the fastest peer", min(seconds[p] for p in peers) / seconds["fpcg-ml"], "x"),
            Row("Our error over the lowest peer's", errors["fpcg-ml"] / min(errors[p] for p in peers), "x"),
        ]
    leads = simulate_ecg(0, _STREAM_S).signals
    signals, names = Signals.of(leads[2:], leads[:2]), ("anfis", "anfis3", "ftf", "template")
    taken = best_seconds(*(partial(_cancel, name, signals) for name in names), repeats=2)
    return rows + [
        Row(f"`{n}` as a stream", _STREAM_S / s, "x real time") for n, s in zip(names, taken, strict=True)
    ]


def _cancel(name: str, signals: Signals) -> None:
    for stage in build_extractors(name):
        signals = process_whole(stage, signals)
