"""Fits `quality_weights`, the only learned part of the fetal QRS detector."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from fpcg_ml.recording import Recording
from fpcg_ml.rhythm.qrs.fetal import FetalQrsDetector
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.studies.ecg_cases import first_seconds, simulated_without_fetus, with_leads, without_fetus
from fpcg_ml.windowed import Window

_SIMULATED_WOMEN = 18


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


def is_real(true_s: np.ndarray | None, detected_s: np.ndarray) -> np.ndarray:
    """Whether each detection lies within 50 ms of a true beat."""
    distances_s = np.abs(detected_s[:, None] - (np.empty(0) if true_s is None else true_s))
    return distances_s.min(axis=1, initial=np.inf) <= 0.05


def examples(recordings: Sequence[Recording], model: str) -> np.ndarray:
    """(candidate beats, 1 + cues): whether each is real, then its cues."""
    rows = []
    for recording in recordings:
        listener = _Listener()
        build_pipeline(recording.layout, model, listener).run(recording)
        heard = np.concatenate(listener.heard)
        rows.append(np.column_stack([is_real(recording.truth.beats_s, heard[:, 0]), heard[:, 1:]]))
    return np.concatenate(rows)


def variants(recording: Recording, number: int) -> list[Recording]:
    """A labelled minute: whole, on one lead, and with the fetus gone from its start or from 20 s."""
    minute, leads = first_seconds(recording, 60), recording.layout.abdominal
    return [
        minute,
        with_leads(minute, [leads[number % len(leads)]]),
        without_fetus(minute, 20 * (number % 2)),
    ]


def simulated_cases() -> list[Recording]:
    """Every kind of rhythm in noise on one to four leads, then noise and mothers alone."""
    women = [
        simulate_ecg(seed, 40, -20, "random", noise_db=-3.0 * (seed % 6)) for seed in range(_SIMULATED_WOMEN)
    ]
    present = [with_leads(each, each.layout.abdominal[: 1 + number % 4]) for number, each in enumerate(women)]
    return present + [each for group in simulated_without_fetus(0).values() for each in group]


def fit_weights(parts: Sequence[np.ndarray]) -> tuple[float, ...]:
    """Logistic regression on arrays from `examples`."""
    rows = np.concatenate(parts)
    fit = LogisticRegression(C=10, fit_intercept=False, max_iter=2000).fit(rows[:, 1:], rows[:, 0])
    return tuple(fit.coef_[0].round(2).tolist())
