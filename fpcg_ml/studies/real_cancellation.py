"""How far the fetal beats stand out after each canceller, on real records with chest leads and no labels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.signal import butter, sosfiltfilt
from tqdm import tqdm

from fpcg_ml.datasets import load_dataset
from fpcg_ml.recording import Recording
from fpcg_ml.rhythm.qrs.band import FRAME
from fpcg_ml.rhythm.qrs.maternal import MaternalFinder
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.studies.ecg_cases import first_seconds
from fpcg_ml.studies.result import StudyResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QRS_BAND_HZ = (8.0, 90.0)
_QRS_OFFSETS = np.arange(-35, 36)
_APART_SAMPLES = 90
_FEWEST_BEATS_PER_S = 1.0
_PLOTTED_SAMPLES = 3000


def qrs_band(output: Output) -> np.ndarray:
    """(leads, time): the extracted leads without wander, P and T."""
    return sosfiltfilt(
        butter(2, _QRS_BAND_HZ, "bandpass", fs=RATE_HZ, output="sos"), output.signals.abdominal
    )


def fetal_over_maternal_db(leads: np.ndarray, fetal: np.ndarray, maternal: np.ndarray) -> np.ndarray:
    """(leads,): the median peak-to-peak at the `fetal` samples over that at the `maternal` ones.

    Beats of the two hearts that coincide are left out.
    """

    def height(beats: np.ndarray, others: np.ndarray) -> np.ndarray:
        beats = beats[np.abs(beats[:, None] - others).min(axis=1) > _APART_SAMPLES]
        return np.median(
            np.ptp(leads.take(beats[:, None] + _QRS_OFFSETS, axis=1, mode="clip"), axis=2), axis=1
        )

    return 20 * np.log10(height(fetal, maternal) / height(maternal, fetal))


def beats_of(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """Samples of the fetal beats that template subtraction gives, and of the mother's on the chest leads."""
    output = build_pipeline(recording.layout, "template").run(recording)
    chest = output.signals.thoracic
    maternal = MaternalFinder(len(chest), recording.duration_s + 1).push(chest, 0) * FRAME
    return np.round(output.beats.time_s * RATE_HZ).astype(int), maternal


def run(
    models: Sequence[str] = ("anfis", "anfis3", "rls", "template"),
    sets: Sequence[str] = ("daisy", "nifecgdb"),
    root: str | None = None,
    duration_s: float = 60.0,
) -> StudyResult:
    """Every model is read on one lead, the best by the mean of all models, and the first model is plotted."""
    recordings = [first_seconds(each, duration_s) for name in sets for each in load_dataset(name, root)]
    metrics: dict[str, float] = {}
    rows, panels = [], []
    for recording in tqdm(recordings, "records", disable=None):
        fetal, maternal = beats_of(recording)
        row: dict[str, Any] = {"record": recording.name, "fetal beats": len(fetal)}
        rows.append(row)
        if len(fetal) < _FEWEST_BEATS_PER_S * recording.duration_s:
            continue
        leads = {m: qrs_band(build_pipeline(recording.layout, m).run(recording)) for m in ("none", *models)}
        contrasts = {model: fetal_over_maternal_db(each, fetal, maternal) for model, each in leads.items()}
        lead = int(np.mean([contrasts[model] for model in models], axis=0).argmax())
        row |= {"lead": lead + 1} | {model: float(each[lead]) for model, each in contrasts.items()}
        metrics |= {
            f"test/{recording.name}/{m.replace('+', '_')}/fetal_over_maternal_db": row[m] for m in contrasts
        }
        panels.append(
            (f"{recording.name}, lead {lead + 1}", leads["none"][lead], leads[models[0]][lead], fetal)
        )
    figures = {"before_and_after": _plot(panels, models[0])} if panels else {}
    return StudyResult(metrics, {"fetal_over_maternal_db": rows}, figures, origin="real")


def _plot(panels: Sequence[tuple[str, np.ndarray, np.ndarray, np.ndarray]], model: str) -> "Figure":
    """The middle of each record."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.6 * len(panels), 3.6), layout="constrained")
    grid = figure.subplots(2, len(panels), sharex="col", squeeze=False)
    for (upper, lower), (title, before, after, fetal) in zip(grid.T, panels, strict=True):
        shown = np.arange(len(before) // 2, min(len(before), len(before) // 2 + _PLOTTED_SAMPLES))
        upper.plot(shown / RATE_HZ, before[shown], color="0.35", linewidth=0.7)
        lower.plot(shown / RATE_HZ, after[shown], linewidth=0.7)
        marks_s = fetal[np.isin(fetal, shown)] / RATE_HZ
        lower.plot(marks_s, np.full(len(marks_s), 1.25 * after[shown].max()), "v", color="C3", markersize=4)
        upper.set_title(title, fontsize="medium")
        lower.set_xlabel("Time (s)")
    grid[0, 0].set_ylabel("Abdomen")
    grid[1, 0].set_ylabel(f"After {model}")
    return figure
