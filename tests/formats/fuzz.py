"""Feeds seeded mutations of a small file of each kind to its parser, under caps on memory and CPU time.

`python -m tests.formats.fuzz FOLDER ROUNDS [SEED]` prints each case that ends in anything but a result or an
FpcgError, and keeps its file in FOLDER.
"""

import faulthandler
import random
import re
import resource
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import soundfile
from scipy.io import savemat

from fpcg_ml.datasets.manifest import read_manifest
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import read_recording
from fpcg_ml.formats.detect import blaming, open_source
from fpcg_ml.formats.labels import read_beats, read_ctg
from fpcg_ml.formats.summary import summarize_block
from fpcg_ml.sensors.calibration import load_calibration
from tests.formats import writers
from tests.formats.test_recorders import EXPORTS
from tests.formats.writers import put

MAX_EXTRA_BYTES = 1 << 30
MAX_CPU_S = 3
WORDS = [
    b"",
    b"0",
    b"-1",
    b"1e-9",
    b"1e308",
    b"9" * 10,
    b"9" * 400,
    b"3000",
    b"nan",
    b"inf",
    b'"',
    b"\n",
    b"\t",
    b",",
]
OCTETS = [
    b"\0",
    b"\xff",
    b"\x7f",
    b"\x80",
    b"\0" * 4,
    b"\xff" * 4,
    b"\xff\xff\xff\x7f",
    b"\0\0\0\x40",
    b"\xff" * 8,
]


class OutOfTime(BaseException):
    """Not an Exception, which the readers would turn into their own error."""


def recording(path):
    """What `fpcg inspect` does, and then what `fpcg run` does."""
    source = open_source(path)
    with blaming(path):
        for block in source.blocks:
            summarize_block(block)
    read_recording(path, sensor="piezo", block=1 if path.suffix == ".txt" else None)


def seed_files(folder):
    """Each file, and the parser that it is for."""
    signals = writers.noise(2, 40)
    counts = (signals * 50).astype("i2")
    bounds = {"datastart": [[1.0], [41]], "dataend": [[40.0], [80]], "samplerate": [[100.0], [100]]}
    for name in ("a.wav", "a.flac"):
        soundfile.write(folder / name, counts.T, 1000)
    savemat(folder / "chart.mat", {"data": signals.ravel(), "titles": ["ab", "cd"], **bounds}, format="4")
    savemat(folder / "v5.mat", {"rec": {"x": signals, "fs": 250, "names": np.array(["a", "b"], object)}})
    savemat(folder / "v7.mat", {"x": signals, "fs": 250}, do_compression=True)
    writers.write_mat73(folder / "v73.mat", {"x": signals, "fs": 250.0, "names": ["ab", "cd"]})
    np.save(folder / "a.npy", signals)
    np.savez(folder / "a.npz", x=signals, t=np.arange(40) / 100)
    edf = writers.write_edf(folder / "a.edf", signals, fs=10, annotations=[])
    put(edf, edf.read_bytes().replace(b"EDF+C", b"EDF+D"))
    header = writers.write_wfdb(folder / "r", counts).read_text()
    put(folder / "packed.hea", header.replace(".dat 16", ".dat 212"))
    put(folder / "joined.hea", "joined/2 2 1000 80\nr 40\nr 40\n")
    put(folder / "a.tdms", writers.tdms_bytes(*[{"chest": signals[0], "abdomen": counts[1]}] * 2))
    put(folder / "a.csv", writers.csv_text(signals))
    put(
        folder / "stamps.csv", "time;x\n" + "".join(f"2024-03-01 10:00:00,{n:02d};{n},5\n" for n in range(40))
    )
    put(
        folder / "a.lvm", writers.lvm_text(*(writers.lvm_segment(signals[:, :9], x0=x0) for x0 in (0, 0.009)))
    )
    put(folder / "chart.txt", writers.labchart_text(signals[:, :9]) * 2)
    writers.write_xlsx(folder / "a.xlsx", one=[["time", "x"], *([n / 100, n % 3] for n in range(9))])
    put(folder / "a.acq", writers.acq_bytes(counts))
    for name in ("biopac", "opensignals", "plotter", "units in cells"):
        put(folder / f"{name}.log", "\n".join(EXPORTS[name][0].splitlines()[:40]))
    put(folder / "bursts.csv", "time_ms,x\n" + "".join(f"{n // 8 * 160},{n % 5}\n" for n in range(60)))
    parsers = {path: recording for path in sorted(folder.iterdir()) if path.suffix != ".dat"}
    manifest = 'file,subject,abdominal,week,fs,channels\na.wav,1,"1,2",36+2,100,2\nb.wav,2,1,31,,\n'
    coupler = '{"offsets": [1, 1, 1], "amplitudes": [1, 1, 1], "angles_deg": [0, 120, 240]}'
    return parsers | {
        put(folder / "manifest.csv", manifest): lambda path: read_manifest(path, folder),
        put(folder / "beats.csv", "record,time_s\nr,0.5\nr,0:01.25\nr,2\n"): lambda p: read_beats(
            p, 100, [], "r"
        ),
        put(folder / "r.fqrs", writers.annotation_bytes([(1, 9), (1, 3000)])): lambda p: read_beats(
            p, 100, []
        ),
        put(
            folder / "states.tsv", "".join(f"{n / 10}\t{(n + 1) / 10}\t{n % 4 + 1}\n" for n in range(12))
        ): read_beats,
        put(folder / "ctg.csv", "time_s;fhr_bpm\n1;140,5\n2;0\n3;150\n"): read_ctg,
        put(
            folder / "rig.json", f'{{"format": "fpcg-calibration-1", "sensors": [{coupler}]}}'
        ): load_calibration,
    }


def mutated(content, rng):
    for _ in range(rng.randint(1, 3)):
        # Most of the structure is at the start.
        at = int(len(content) * rng.random() ** 2)
        numbers, kind = list(re.finditer(rb"\d[\d.]*", content)), rng.randrange(9)
        if kind < 3 and numbers:
            start, stop = numbers[int(len(numbers) * rng.random() ** 2)].span()
            content = content[:start] + rng.choice(WORDS).ljust((stop - start) * (kind == 0)) + content[stop:]
        elif kind < 6:
            octets = rng.choice([*OCTETS, rng.randbytes(1), rng.randbytes(1), rng.randbytes(4)])
            content = content[:at] + octets + content[at + len(octets) :]
        elif kind == 6:
            content = content[:at] + content[max(0, at + rng.randint(-60, 60)) :]
        elif kind == 7 and rng.random() < 0.2:  # A long run finds what takes quadratic time.
            content = content[:at] + content[at : at + rng.choice([1, 1, 2, 30])] * 30_000 + content[at:]
        else:
            content = content[: rng.randint(0, len(content))]
    return content


def fault_of(parse, path):
    signal.setitimer(signal.ITIMER_PROF, MAX_CPU_S)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            parse(path)
    except FpcgError as error:
        if "MemoryError" in str(error):
            return error
    except (Exception, OutOfTime) as error:
        return error
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return next((found.message for found in caught if found.category is RuntimeWarning), None)


def out_of_time(*_):
    raise OutOfTime


def main(folder, rounds, seed=0):
    faulthandler.enable()
    signal.signal(signal.SIGPROF, out_of_time)
    parsers, faults = seed_files(folder), 0
    for path, parse in parsers.items():
        try:
            parse(path)  # Every seed file is sound, and its reader is imported before the cap.
        except FpcgError as error:
            assert "--fs" in str(error), error
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + MAX_EXTRA_BYTES,) * 2)
    for path, parse in parsers.items():
        content = path.read_bytes()
        for number in range(rounds):
            case = folder / f"case-{number}-{path.name}"
            put(case, mutated(content, random.Random(f"{seed} {case.name}")))
            if (fault := fault_of(parse, case)) is None:
                case.unlink()
            else:
                faults += 1
                print(case.name, repr(fault)[:200], flush=True)
    print(f"{len(parsers) * rounds} cases, {faults} faults")
    return faults


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    sys.exit(bool(main(Path(sys.argv[1]), *map(int, sys.argv[2:]))))
