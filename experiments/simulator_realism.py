"""How untidy the simulator is, beside the model-labelled minutes of fpcgdb. Needs FPCG_DATA.

Prints the table of docs/simulator.md. `--plot` draws both side by side, `--docs-plot` the simulator alone.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import butter, sosfiltfilt
from scipy.stats import kurtosis

from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.simulate.remix import fetal_donors

Minute = tuple[np.ndarray, np.ndarray]
"""Samples at 1 kHz, and the indices of S1."""

_BAND = butter(4, (15, 150), "bandpass", fs=1000, output="sos")
_ONE_MICROPHONE_SNR_DB = 3.0
_MEASURES = (
    "Likeness of successive S1 (correlation)",
    "Spread of S1 loudness (dB)",
    "S1 over the pause before it (dB)",
    "Kurtosis",
    "Spectral centroid (Hz)",
)


def measure(samples: np.ndarray, beats: np.ndarray) -> list[float]:
    sound = sosfiltfilt(_BAND, samples)
    beats = beats[(beats > 200) & (beats < len(sound) - 200)]

    def around(first_ms: int, last_ms: int) -> np.ndarray:
        return sound[beats[:, None] + np.arange(first_ms, last_ms)]

    def level_db(stretches: np.ndarray) -> np.ndarray:
        return 10 * np.log10(np.square(stretches).mean(axis=1))

    def unit(stretches: np.ndarray) -> np.ndarray:
        return stretches / np.linalg.norm(stretches, axis=1, keepdims=True)

    s1 = around(-50, 50)
    # The best of small shifts, since a label is not exact to the sample.
    likeness = [(unit(s1)[:-1] * unit(around(lag - 50, lag + 50))[1:]).sum(axis=1) for lag in range(-20, 21)]
    power = np.square(np.abs(np.fft.rfft(sound)))
    return [
        float(np.median(np.max(likeness, axis=0))),
        float(level_db(s1).std()),
        float(np.median(level_db(s1) - level_db(around(-140, -80)))),
        float(kurtosis(sound, fisher=False)),
        float(np.fft.rfftfreq(len(sound), 0.001) @ power / power.sum()),
    ]


def real_minutes() -> list[Minute]:
    minutes = []
    for donor in fetal_donors():
        if donor.beats_s is not None:
            beats = np.round(1000 * donor.beats_s).astype(int)
            minutes.append((donor.sound[beats[0] : beats[-1]], beats - beats[0]))
    return minutes


def simulated_minutes(count: int, clean: bool) -> list[Minute]:
    """The abdominal channel, or with `clean` its fetal part alone."""
    minutes = []
    for seed in range(count):
        recording = simulate_pcg(seed, snr_db=_ONE_MICROPHONE_SNR_DB)
        sound = recording.truth.fetal if clean else recording.signals[1]
        minutes.append((sound, np.round(1000 * recording.truth.beats_s).astype(int)))
    return minutes


def plot(rows: list[tuple[str, Minute]], path: Path) -> None:
    figure = Figure(figsize=(11, 1.1 * len(rows) + 0.5), layout="constrained")
    axes = figure.subplots(len(rows), 2, sharex="col", width_ratios=(3, 2))
    for (close, wide), (name, (samples, beats)) in zip(axes, rows, strict=True):
        time_s = np.arange(len(samples)) / 1000
        close.plot(time_s[10_000:13_000], samples[10_000:13_000], color="#123f7a", linewidth=0.7)
        close.plot(
            beats / 1000, np.ones(len(beats)), "v", color="#c2560c", transform=close.get_xaxis_transform()
        )
        close.set(xlim=(10, 13), yticks=[], ylabel=name)
        wide.plot(time_s[:30_000], samples[:30_000], color="#123f7a", linewidth=0.3)
        wide.set(xlim=(0, 30), yticks=[])
    for axis in axes[-1]:
        axis.set_xlabel("time (s)")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--docs-plot", type=Path)
    arguments = parser.parse_args()
    real, simulated = real_minutes(), simulated_minutes(40, clean=False)
    sets = (real, simulated, simulated_minutes(40, clean=True))
    spans = [
        np.percentile([measure(*minute) for minute in minutes], (0, 50, 100), axis=0) for minutes in sets
    ]
    print("| Median (range) | Real | Simulated, 3 dB | Its clean fetal signal |\n|---|---|---|---|")
    for column, name in enumerate(_MEASURES):
        digits = 2 if column == 0 else 1
        cells = ("{1:.{3}f} ({0:.{3}f} to {2:.{3}f})".format(*span[:, column], digits) for span in spans)
        print(f"| {name} | {' | '.join(cells)} |")
    if arguments.plot:
        plot([("real", m) for m in real] + [("simulated", m) for m in simulated[:5]], arguments.plot)
    if arguments.docs_plot:
        plot([(f"seed {seed}", minute) for seed, minute in enumerate(simulated[:4])], arguments.docs_plot)


if __name__ == "__main__":
    main()
