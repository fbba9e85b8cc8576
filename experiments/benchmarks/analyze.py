"""`fpcg analyze` with each version's default stages, on simulated WAV files at 1 kHz, report included.

The ECG has four abdominal leads and no chest lead, and is slowest with no fetus. Twins are the slowest
sound, since they keep the twin network running.

A speed is that of a process which has already analysed a short file. The times are from
start to exit, with a warm kernel cache. Beside the release, the best of three counts.
"""

import tempfile
from pathlib import Path

import soundfile

from experiments.benchmarks import Row
from experiments.benchmarks._versions import NOW, Version, least_of_both
from fpcg_ml.simulate import simulate_ecg, simulate_pcg

TITLE = "analyze"
_TWO_CHANNELS = ("--thoracic", "1", "--abdominal", "2")
_FOUR_LEADS = ("--sensor", "ecg", "--abdominal", "1,2,3,4")
_BATCH_FILES = 6
_SPEED_SCRIPT = """
import sys, time
from fpcg_ml.cli.main import main
for path in sys.argv[1:3]:
    started_s = time.perf_counter()
    assert main(["analyze", path, *sys.argv[3:], "--out", "out"]) == 0
print(time.perf_counter() - started_s)
"""


def _warm_seconds(version: Version, scratch: Path, *arguments: object) -> float:
    return float(version.python(scratch, "-c", _SPEED_SCRIPT, *arguments).split()[-1])


def measure() -> list[Row]:
    sound, ecg = simulate_pcg(duration_s=300, snr_db=-10), simulate_ecg(duration_s=120)
    no_fetus = simulate_ecg(duration_s=120, snr_db=-75.0, noise_db=-45.0)
    fetus, twin = sound.truth.fetal, simulate_pcg(seed=1, duration_s=300).truth.fetal
    assert fetus is not None
    assert twin is not None
    cases = {
        "ECG, four leads, 2 minutes": (ecg.signals[list(ecg.layout.abdominal)], _FOUR_LEADS),
        "The same with no fetus": (no_fetus.signals[list(ecg.layout.abdominal)], _FOUR_LEADS),
        "Sound, chest and abdomen, 5 minutes": (sound.signals, _TWO_CHANNELS),
        "Sound, one microphone, 5 minutes": (fetus[None], ()),
        "The same with twins": ((fetus / fetus.std() + twin / twin.std())[None], ()),
    }
    with tempfile.TemporaryDirectory() as folder:
        scratch, rows = Path(folder), []

        def write(name: str, signals: object) -> Path:
            soundfile.write(scratch / f"{name}.wav", signals, 1000, subtype="FLOAT")
            return scratch / f"{name}.wav"

        for name, (signals, options) in cases.items():
            files = write("short", signals.T[:20_000]), write("long", signals.T)
            taken_s = least_of_both(_warm_seconds, scratch, *files, *options)
            now, release = (signals.shape[1] / 1000 / each_s for each_s in taken_s)
            rows.append(Row(name, now, "x real time", release=release))
        batch = [write(f"bed{number}", sound.signals.T) for number in range(_BATCH_FILES)]
        options = (*_TWO_CHANNELS, "--out", "out")
        minute = write("minute", sound.signals.T[:60_000])
        for name, paths in (
            ("A file of one minute", [minute]),
            (f"{_BATCH_FILES} files of 5 minutes", batch),
        ):
            now_s, release_s = least_of_both(Version.seconds, scratch, "analyze", *paths, *options)
            rows.append(Row(name, now_s, "s", release=release_s))
        one_job_s = NOW.seconds(scratch, "analyze", *batch, *options, "--jobs", 1)
    return [*rows, Row("The same with `--jobs 1`", one_job_s, "s")]
