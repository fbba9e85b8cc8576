"""The public data sets: where they come from, whom to credit, and where they are found on disk."""

import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fpcg_ml.datasets import chest_sets, ecg_sets, sound_sets
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording


@dataclass(frozen=True)
class PublicSet:
    summary: str
    credit: str
    project: str | None
    """Its folder under PhysioNet's files/, or None if it is not there."""
    patterns: tuple[str, ...]
    """The files that are its records. Where two have one stem, the earlier pattern wins."""
    read: Callable[..., Iterator[Recording]]
    fetched: str = ".*"
    """A regular expression for the files worth downloading."""


DATASETS = {
    "sufhsdb": PublicSet(
        "stethoscope sounds of fetuses and mothers, with CTG rates",
        "Sameni and Samieinasab, Shiraz University Fetal Heart Sounds Database 1.0.1, PhysioNet; ODC-By 1.0",
        "sufhsdb/1.0.1",
        ("[fm][0-9]*.wav",),
        sound_sets.read_sufhsdb,
    ),
    "fpcgdb": PublicSet(
        "20-minute fetal phonocardiograms at 333 Hz",
        "Ruffo, Cesarelli, Romano and Bifulco, Fetal PCG Database 1.0.0, PhysioNet",
        "fpcgdb/1.0.0",
        ("fetal_PCG_p*.dat", "fetal_PCG_p*.mat"),
        sound_sets.read_fpcgdb,
    ),
    "circor": PublicSet(
        "chest sounds of infants, children and pregnant women, with S1 and S2 checked by experts",
        "Oliveira et al., The CirCor DigiScope Phonocardiogram Dataset 1.0.3, PhysioNet; ODC-By 1.0",
        "circor-heart-sound/1.0.3",
        ("[0-9]*_[AMPT][Vh]*.wav",),
        chest_sets.read_circor,
        r"training_data/[^/]+\.(wav|tsv)|training_data\.csv|LICENSE\.txt",
    ),
    "after_running": PublicSet(
        "chest sounds of adults just after a treadmill, with no fetus",
        "Nie et al., SenSys 2025, by way of github.com/yixinzh97/exertion-aware-auscultation",
        None,
        ("d[0-9]*_P[0-9]*.wav",),
        chest_sets.read_after_running,
    ),
    "cinc2013": PublicSet(
        "one-minute abdominal ECGs with fetal QRS labels (set A)",
        "PhysioNet/Computing in Cardiology Challenge 2013, set A, with the organisers' labels; ODC-By 1.0",
        "challenge-2013/1.0.0",
        ("a[0-9][0-9].hea", "a[0-9][0-9].csv"),
        ecg_sets.read_cinc2013,
        r"set-a/a\d\d\.(hea|dat|fqrs)|LICENSE.txt",
    ),
    "adfecgdb": PublicSet(
        "abdominal ECGs in labour, with labels from a scalp lead",
        "Jezewski et al., Abdominal and Direct Fetal ECG Database 1.0.0, PhysioNet, with the authors' labels",
        "adfecgdb/1.0.0",
        ("r[0-9][0-9].edf",),
        ecg_sets.read_adfecgdb,
    ),
    "nifecgdb": PublicSet(
        "thoracic and abdominal ECGs of one woman, with maternal labels",
        "Non-Invasive Fetal ECG Database 1.0.0, PhysioNet",
        "nifecgdb/1.0.0",
        ("ecgca*.edf",),
        ecg_sets.read_nifecgdb,
    ),
    "daisy": PublicSet(
        "ten seconds of thoracic and abdominal ECG",
        "De Lathauwer, cutaneous potential recordings of a pregnant woman, DaISy",
        None,
        ("foetal_ecg.dat",),
        ecg_sets.read_daisy,
    ),
}


def data_root() -> Path:
    """Where the public sets are kept: FPCG_DATA, else `data` under the working directory."""
    return Path(os.environ.get("FPCG_DATA") or "data").expanduser()


def public_set(name: str) -> PublicSet:
    if name not in DATASETS:
        raise FpcgError(f"Unknown data set {name!r}. Choose one of: {', '.join(DATASETS)}.")
    return DATASETS[name]


def dataset_files(name: str, root: str | Path | None = None) -> list[Path]:
    """The record files of a set. `root` is its own folder, or one above it in PhysioNet's layout or ours."""
    described = public_set(name)
    root = data_root() if root is None else Path(str(root)).expanduser()
    project = (described.project or name).partition("/")[0]
    nested = [f"{name}*", f"{project}*", f"files/{project}", f"physionet.org/files/{project}"]
    for folders, depth in (
        ([path for pattern in nested for path in sorted(root.glob(pattern))], 3),
        ([root], 3),
    ):
        found: dict[str, Path] = {}
        for pattern in described.patterns:
            for level in range(depth):
                for path in (
                    path for folder in folders for path in sorted(folder.glob("*/" * level + pattern))
                ):
                    found.setdefault(path.stem, path)
        if found:
            return sorted(found.values(), key=lambda path: path.name)
    get = f"Run 'fpcg download {name}', or point" if described.project else "Point"
    raise FpcgError(
        f"No {name} records under {root}. {get} data.root or FPCG_DATA at the folder that holds them."
    )


def load_dataset(
    name: str, root: str | Path | None = None, records: Sequence[str] | None = None, **options: Any
) -> list[Recording]:
    """The records of a public set that are on disk, with their truth, subject and credit.

    Args:
        name: One of `DATASETS`, such as `circor` or `sufhsdb`.
        root: The set's folder, or one above it. By default FPCG_DATA, else `./data`.
        records: Keeps the records whose names match, with `*` as a wildcard.
        **options: `hearts` for sufhsdb (fetal, maternal or both) and circor (infants, children, pregnant
            or all), `clips` for fpcgdb, and `drop_unreliable` for cinc2013.

    Example:
        >>> mothers = load_dataset("circor", hearts="pregnant")
    """
    return list(iter_dataset(name, root, records, **options))


def iter_dataset(
    name: str, root: str | Path | None = None, records: Sequence[str] | None = None, **options: Any
) -> Iterator[Recording]:
    """`load_dataset`, one record at a time."""
    described = public_set(name)
    if unknown := options.keys() - inspect.signature(described.read).parameters.keys():
        raise FpcgError(f"{name} has no option {min(unknown)!r}. Leave it out.")
    files = dataset_files(name, root)
    if records is not None:
        patterns = str(records).split(",") if isinstance(records, str | int) else list(map(str, records))
        for pattern in patterns:
            if not any(fnmatchcase(path.stem, pattern) for path in files):
                raise FpcgError(f"{name} has no record {pattern!r} in {files[0].parent}.")
        files = [path for path in files if any(fnmatchcase(path.stem, pattern) for pattern in patterns)]
    loading = tqdm(
        described.read(files, **options), desc=name, unit=" records", delay=2, leave=False, disable=None
    )
    shared = {"origin": "real", "dataset": name, "credit": described.credit}
    recording = None
    for recording in loading:
        yield replace(recording, meta=recording.meta | shared)
    if recording is None:
        raise FpcgError(
            f"None of the {len(files)} {name} files in {files[0].parent} fits these options: {options}."
        )
