"""How much of one sensor's heart sounds another sensor explains, in real bodies and in simulated ones."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import butter, coherence, sosfilt, spectrogram
from tqdm import tqdm

from fpcg_ml.catalog import build_extractors
from fpcg_ml.simulate.body import through_body
from fpcg_ml.simulate.hard_body import through_hard_body
from fpcg_ml.simulate.noise import HEART_BAND_HZ
from fpcg_ml.simulate.real_paths import chest_array_files, read_chest_array
from fpcg_ml.simulate.remix import maternal_donors
from fpcg_ml.stages import RATE_HZ, Signals, process_whole
from fpcg_ml.studies.result import StudyResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BANDS_HZ = ((15, 30), (30, 60), (60, 100), (100, 200))
_BAND = butter(4, HEART_BAND_HZ, "bandpass", fs=RATE_HZ, output="sos")
_SAMPLES = 18 * RATE_HZ
_SETTLED = slice(5 * RATE_HZ, None)
_FIXED_TAPS = 64


def run(
    records: int = 32, hardnesses: Sequence[float] = (0, 0.6, 1, 1.3), root: str | None = None
) -> StudyResult:
    """Every ordered pair of real sensors, and `records` pairs from each simulated body. There is no fetus."""
    hearts = [read_chest_array(path).sounds for path in chest_array_files(root)]
    real = [
        sounds[[a, b]] for sounds in hearts for a in range(len(sounds)) for b in range(len(sounds)) if a != b
    ]
    mothers, rng = maternal_donors(root), np.random.default_rng(0)
    chests = [np.resize(mothers[n % len(mothers)].sound, _SAMPLES) for n in range(records)]
    bodies = {"real": real, "linear": [np.stack([c, through_body(rng, c, RATE_HZ)]) for c in chests]}
    for hardness in hardnesses:
        heard = [through_hard_body(rng, chest, hardness=hardness) for chest in chests]
        bodies[f"hard {hardness:g}"] = [np.stack([h.chest, h.maternal[0] + h.noise[0]]) for h in heard]

    rows: dict[str, dict[str, Any]] = {}
    for body, pairs in tqdm(bodies.items(), "bodies", disable=None):
        measured = [measure(*pair) for pair in pairs]
        for name in measured[0]:
            low, median, high = np.percentile([each[name] for each in measured], (10, 50, 90))
            digits = 1 if "dB" in name else 2
            cell = f"{median:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"
            rows.setdefault(name, {"median (10 to 90 %)": name})[body] = cell
    return StudyResult({}, {"bodies": list(rows.values())}, {"coherence": _plot(bodies)}, origin="mixed")


def measure(chest: np.ndarray, abdomen: np.ndarray) -> dict[str, float]:
    """Of one pair of sensors, each (samples,) at 1 kHz."""
    hz, coherent = coherence(chest, abdomen, RATE_HZ, nperseg=256)
    measures = {f"Coherence, {a}-{b} Hz": coherent[(hz >= a) & (hz < b)].mean() for a, b in _BANDS_HZ}
    reference, heard = sosfilt(_BAND, [chest, abdomen])

    def removed_db(left: np.ndarray) -> float:
        return 10 * np.log10(heard[_SETTLED].var() / left[_SETTLED].var())

    delayed = sliding_window_view(np.pad(reference, (_FIXED_TAPS - 17, 16)), _FIXED_TAPS).copy()
    weights = np.linalg.lstsq(delayed.T @ delayed, heard @ delayed, rcond=1e-9)[0]
    measures[f"Removed by the best fixed filter of {_FIXED_TAPS} taps (dB)"] = removed_db(
        heard - delayed @ weights
    )
    for model in ("rls", "kalman"):
        signals = Signals.of(abdomen, chest)
        for stage in build_extractors(model):
            signals = process_whole(stage, signals)
        measures[f"Removed by {model} (dB)"] = removed_db(sosfilt(_BAND, signals.abdominal[0]))

    hz, _, power = spectrogram(np.stack([reference, heard]), RATE_HZ, "hann", 64, 32)
    loudness = np.log(power[:, (hz >= 30) & (hz < 100)].sum(axis=1) + 1e-300)
    return measures | {"Correlation of loudness, 30-100 Hz": np.corrcoef(loudness)[0, 1]}


def _plot(bodies: dict[str, list[np.ndarray]]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for body, pairs in bodies.items():
        hz = np.fft.rfftfreq(256, 1 / RATE_HZ)
        curves = [coherence(*pair, RATE_HZ, nperseg=256)[1] for pair in pairs]
        low, median, high = np.percentile(curves, (10, 50, 90), axis=0)
        if body == "real":
            axes.fill_between(hz, low, high, color="0.87", label="real, 10 to 90 %")
        axes.plot(hz, median, label=body, color="black" if body == "real" else None)
    axes.set(xlim=HEART_BAND_HZ, ylim=(0, 1.02), xlabel="Frequency (Hz)", ylabel="Median coherence")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
