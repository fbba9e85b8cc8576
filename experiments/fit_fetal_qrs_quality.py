"""Fit `quality_weights` of the fetal QRS detector on the development records, and print them.

FPCG_DATA=... python experiments/fit_fetal_qrs_quality.py
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from tqdm import tqdm

from fpcg_ml.datasets import load_dataset
from fpcg_ml.recording import Recording
from fpcg_ml.rhythm.qrs.fetal import FetalQrsDetector
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.studies.fetal_qrs import DEVELOPMENT, is_real, simulated_without_fetus, with_leads, without_fetus
from fpcg_ml.windowed import Window


@dataclass(frozen=True)
class _Listener(FetalQrsDetector):
    """Keeps the times and cues of the beats that each hop decides on."""

    heard: list[np.ndarray] = field(default_factory=list)

    def _recent_cues(self, memory: Any, window: Window) -> tuple[np.ndarray, np.ndarray]:
        times_s, cues = super()._recent_cues(memory, window)
        samples = times_s * RATE_HZ - window.start
        due = (samples >= window.keep.start) & (samples < window.keep.stop)
        self.heard.append(np.column_stack([times_s, cues])[due])
        return times_s, cues


def _recordings() -> list[Recording]:
    real = [
        replace(each, signals=each.signals[:, : 60 * RATE_HZ])
        for each in load_dataset("cinc2013", drop_unreliable=True) + load_dataset("adfecgdb")
        if each.name in DEVELOPMENT
    ]
    real = [replace(e, truth=replace(e.truth, beats_s=e.truth.beats_s[e.truth.beats_s < 60])) for e in real]
    single = [with_leads(each, [each.layout.abdominal[n % 4]]) for n, each in enumerate(real)]
    cut = [without_fetus(each, from_s) for each in real for from_s in (0, 20)]
    simulated = [
        with_leads(simulate_ecg(seed, 40, -20, "random", noise_db=-3.0 * (seed % 6)), [2, 3, 4, 5][: 1 + seed % 4])
        for seed in range(18)
    ]
    absent = [each for group in simulated_without_fetus(0).values() for each in group]
    absent = [replace(each, truth=replace(each.truth, beats_s=None)) for each in absent]
    return real + single + cut + simulated + absent


def main() -> None:
    cues, labels = [], []
    for recording in tqdm(_recordings(), disable=None):
        listener = _Listener()
        build_pipeline(recording.layout, detector=listener).run(recording)
        heard = np.concatenate(listener.heard)
        cues.append(heard[:, 1:])
        labels.append(is_real(recording.truth.beats_s, heard[:, 0]))
    fit = LogisticRegression(C=10, fit_intercept=False, max_iter=2000)
    print("quality_weights:", fit.fit(np.concatenate(cues), np.concatenate(labels)).coef_[0].round(2).tolist())


if __name__ == "__main__":
    main()
