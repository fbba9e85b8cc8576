"""The folder of `analyze`'s results. It appears whole, and replaces only an earlier result of its file."""

import itertools
import json
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fpcg_ml.errors import FpcgError

FETAL, BEATS, RATES, REPORT, SUMMARY = "fetal.wav", "beats.csv", "fhr.csv", "report.html", "summary.json"
_FILES = (FETAL, BEATS, RATES, REPORT, SUMMARY)
_MAX_READ_BYTES = 50_000_000
_MAX_NAME_BYTES = 255


def labels_name(recording: Path) -> str:
    """The name under which a label track is found when it lies beside `recording`."""
    name = f"{recording.stem}.beats.txt"
    return name if len(os.fsencode(name)) <= _MAX_NAME_BYTES else "beats.txt"


def fingerprint(path: Path) -> dict[str, str]:
    """Tells later whether someone has corrected the file."""
    with path.open("rb") as file:
        return {"name": path.name, "crc32": f"{zlib.crc32(file.read(_MAX_READ_BYTES)):08x}"}


@contextmanager
def staging_folder(out_dir: Path) -> Iterator[Path]:
    """A hidden folder in `out_dir` to write into. It is removed unless it was published."""
    staging = out_dir / f".partial-{secrets.token_hex(6)}"
    try:
        staging.mkdir(parents=True)
        yield staging
    except BrokenPipeError:  # whoever read the messages has left
        raise
    except OSError as error:  # readers raise FpcgError, so this is the output's fault
        raise FpcgError(f"Cannot write in {out_dir} ({error.strerror}). Choose another --out.") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def publish(staging: Path, out_dir: Path, recording: Path) -> Path:
    """Move the results to the first of STEM, STEM-2, ... that holds no other files of their names."""
    stem = recording.stem.strip(".") or "recording"
    for number in itertools.count(1):
        folder = out_dir / (stem if number == 1 else f"{stem}-{number}")
        if not (folder.exists() or folder.is_symlink()):
            try:
                return staging.rename(folder)
            except OSError:
                if not folder.exists():  # otherwise another process was faster
                    raise
        if folder.is_dir() and _is_free_for(folder, recording):
            for name in (labels_name(recording), *_FILES):
                shutil.move(staging / name, folder / name)
            break
    return folder


def _is_free_for(folder: Path, recording: Path) -> bool:
    labels = folder / labels_name(recording)
    if not (labels.exists() or any((folder / name).exists() for name in _FILES)):
        return True
    try:
        with (folder / SUMMARY).open("rb") as file:
            summary = json.loads(file.read(_MAX_READ_BYTES))
        if labels.exists() and fingerprint(labels) != summary["label_track"]:
            return False
        return summary["written_by"].startswith("fpcg-ml") and summary["file"] == str(recording.resolve())
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False
