"""Peak resident memory of a process that runs `fpcg analyze` on 12 hours of one channel at 333 Hz.

Each file repeats a simulated minute. The TDMS file has ten segments a second, as a LabVIEW loop writes them,
and each costs an entry in an index. The stages are the cheapest (`--model none --detector peaks`), since this
is about the readers.
"""

import io
import tempfile
from pathlib import Path

import numpy as np
from nptdms import ChannelObject, TdmsWriter

from experiments.benchmarks import Row
from experiments.benchmarks._versions import NOW
from fpcg_ml.simulate import simulate_pcg

TITLE = "Twelve hours of WFDB, TDMS and text"
_FS = 333
_OPTIONS = ("--out", "out", "--fs", _FS, "--model", "none", "--detector", "peaks")
_MINUTES = 720
_SEGMENTS_A_MINUTE = 600


def measure() -> list[Row]:
    fetal = simulate_pcg(duration_s=60, fs=_FS).truth.fetal
    assert fetal is not None
    minute = (9000 * fetal / np.abs(fetal).max()).astype("<i2")
    rows = []
    for name, write in _WRITERS.items():
        with tempfile.TemporaryDirectory() as scratch:
            path = write(Path(scratch), minute)
            rows.append(Row(name, NOW.peak_mb(path.parent, "analyze", path, *_OPTIONS), "MB"))
    return rows


def _repeat(path: Path, minute: bytes) -> Path:
    with path.open("wb") as file:
        file.writelines([minute] * _MINUTES)
    return path


def _wfdb(folder: Path, minute: np.ndarray) -> Path:
    (folder / "night.hea").write_text(f"night 1 {_FS} {len(minute) * _MINUTES}\nnight.dat 16\n")
    return _repeat(folder / "night.dat", minute.tobytes())


def _tdms(segments: list[np.ndarray]) -> bytes:
    with TdmsWriter(buffer := io.BytesIO()) as writer:
        for samples in segments:
            writer.write_segment([ChannelObject("Measurement", "abdomen", samples.astype(np.float64))])
    return buffer.getvalue()


def _tdms_in_segments(folder: Path, minute: np.ndarray) -> Path:
    return _repeat(folder / "night.tdms", _tdms(np.array_split(minute, _SEGMENTS_A_MINUTE)))


def _text(folder: Path, minute: np.ndarray) -> Path:
    return _repeat(folder / "night.csv", "".join(f"{count / 1e4:.4f}\n" for count in minute).encode())


_WRITERS = {
    "WFDB": _wfdb,
    "TDMS, 432,000 segments": _tdms_in_segments,
    "Delimited text": _text,
}
