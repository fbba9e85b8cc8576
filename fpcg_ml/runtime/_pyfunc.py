"""The loader that logged MLflow models name. Their MLmodel files hold this module's name, so it must stay."""

from typing import Any

import numpy as np

from fpcg_ml.recording import Recording
from fpcg_ml.runtime.bundle import load_bundle


class _BundleModel:
    def __init__(self, path: str) -> None:
        self._bundle = load_bundle(path)

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> dict[str, np.ndarray]:
        """`model_input` is (time, channels), with the rate and channels that the run was trained on."""
        signals = np.asarray(model_input, dtype=np.float64).T
        output = self._bundle.pipeline.run(Recording(signals, self._bundle.layout))
        return {
            "fetal": output.fetal,
            "beats_s": output.beats.time_s,
            "fhr_bpm": output.rates.bpm,
            "quality": output.rates.quality,
        }


def _load_pyfunc(path: str) -> _BundleModel:
    return _BundleModel(path)
