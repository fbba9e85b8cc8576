"""The denoisers of one channel, on 10 s of a simulated fetal heart in white noise, with shipped settings.

At 0 dB the error of SVR passes theta in every segment, so each one pays for a search: its slowest case.
"""

from functools import partial

import numpy as np

from experiments.benchmarks import Row, best_seconds
from fpcg_ml.catalog import build_extractors
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.stages import Signals, process_whole

TITLE = "Adaptive SVR and its rivals"
_DURATION_S = 10.0
_CASES = (("svr", 0), ("svr", 20), ("emd", 0), ("wavelet", 0), ("wtst", 0), ("line_enhancer", 0))


def measure() -> list[Row]:
    fetal = simulate_pcg(duration_s=_DURATION_S).truth.fetal
    assert fetal is not None
    hiss = np.random.default_rng(0).standard_normal(len(fetal))
    inputs = {snr_db: Signals.of(noise.unit_rms(fetal) + 10 ** (-snr_db / 20) * hiss) for _, snr_db in _CASES}
    seconds = best_seconds(*(partial(_denoise, name, inputs[snr_db]) for name, snr_db in _CASES), repeats=2)
    return [
        Row(f"`{name}` at {snr_db} dB", _DURATION_S / taken, "x real time")
        for (name, snr_db), taken in zip(_CASES, seconds, strict=True)
    ]


def _denoise(name: str, signals: Signals) -> None:
    (stage,) = build_extractors(name)
    process_whole(stage, signals)
