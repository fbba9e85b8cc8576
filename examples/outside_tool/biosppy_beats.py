"""Finds S1 in WAV files with BioSPPy, and writes the times for `fpcg run predictions=OUT`.

It imports nothing of fpcg-ml. Run it in an environment of its own, with `pip install biosppy peakutils`.
"""

import argparse
from pathlib import Path

import numpy as np
from biosppy.signals import pcg
from scipy.io import wavfile


def find_s1(path: Path) -> np.ndarray:
    """Times in seconds. These are the steps of `pcg.pcg`, less its mean rate, which fails above 150 bpm."""
    fs, samples = wavfile.read(path)
    peaks = pcg.find_peaks(samples.astype(float), fs)["peaks"]
    if len(peaks) < 3:
        return np.empty(0)
    return peaks[pcg.identify_heart_sounds(peaks, fs)["heart_sounds"] == 1] / fs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the WAV files")
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for path in sorted(arguments.folder.rglob("*.wav")):
        out = arguments.out / f"{path.stem}.beats.csv"
        np.savetxt(out, find_s1(path), "%.3f", header="time_s", comments="")
