"""The public sets of heart sounds: sufhsdb and fpcgdb."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fpcg_ml.datasets.truth import labelled_span, windows_within
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import read_recording
from fpcg_ml.formats.detect import blaming
from fpcg_ml.formats.labels import read_beats, read_ctg
from fpcg_ml.formats.sheet import sheet_text
from fpcg_ml.formats.spreadsheet import read_xlsx
from fpcg_ml.recording import Recording, Truth

_CTG_WINDOW_S = 10
# The spreadsheet notes that these were recorded from the same women as earlier numbers.
_SAME_WOMAN = {71: 57, 73: 65, 74: 66}
_FPCGDB_HZ = 333
_FPCGDB_LABELS = Path(__file__).with_name("fpcgdb_s1_model_labelled.csv")


def read_sufhsdb(files: list[Path], hearts: str = "fetal") -> Iterator[Recording]:
    """fN is the abdomen and mN the chest of one woman. An mN holds no fetal beats, and its truth says so."""
    if hearts not in ("fetal", "maternal", "both"):
        raise FpcgError(f"hearts must be fetal, maternal or both, not {hearts!r}.")
    spreadsheet, table = (files[0].parent / name for name in ("FetalPCGSpreadsheet.xlsx", "ctg_fhr.csv"))
    rates, facts = _read_spreadsheet(spreadsheet) if spreadsheet.is_file() else ({}, {})
    for path in files:
        heart = "fetal" if path.stem[0] == "f" else "maternal"
        if hearts not in (heart, "both"):
            continue
        number = int(re.findall(r"\d+", path.stem)[0])
        recording = read_recording(path, abdominal=1)
        ctg = rates.get(path.stem)
        if ctg is None and table.is_file():
            ctg = read_ctg(table, path.stem)
        ctg = windows_within(ctg, recording.duration_s) if ctg is not None else np.empty((0, 3))
        yield replace(
            recording,
            subject=f"sufhsdb/{_SAME_WOMAN.get(number, number)}",
            truth=Truth(ctg=ctg if len(ctg) else None, beats_s=None if heart == "fetal" else np.empty(0)),
            meta=recording.meta | facts.get(number, {}) | {"heart": heart},
        )


def _read_spreadsheet(path: Path) -> tuple[dict[str, np.ndarray], dict[int, dict[str, Any]]]:
    """CTG windows by record name, and facts by the woman's number.

    The sheet gives a rate per 10 s and no offsets: value i is taken to cover seconds 10i to 10i + 10. Twins
    have rows of their own, such as `17-1: right twin`. A woman's row is not given to her takes f9-1 and f9-2,
    since it cannot belong to both.
    """
    rates: dict[str, np.ndarray] = {}
    facts: dict[int, dict[str, Any]] = {}
    with blaming(path):
        rows = [dict(zip("ABCDEFGH", cells, strict=False)) for cells in read_xlsx(path)[1:]]
    for row in rows:
        if not (match := re.match(r"(?:F93(?=\d{3})|F)?(\d+)(-\d)?", row.get("A", ""))):
            continue
        number = int(match[1])
        if week := re.match(r"\d\d", row.get("D", "")):
            facts.setdefault(number, {})["week"] = int(week[0])
        if "twin" in row["A"]:
            facts.setdefault(number, {})["twins"] = True
        windows = [
            (_CTG_WINDOW_S * at, _CTG_WINDOW_S * (at + 1), int(value))
            for at, value in enumerate(row.get("H", "").split("-"))
            if value.strip().isdecimal()
        ]
        if windows:
            rates[f"f{number}{match[2] or ''}"] = np.array(windows, dtype=np.float64)
    return rates, facts


def read_fpcgdb(files: list[Path], clips: bool = False) -> Iterator[Recording]:
    """`clips` adds the 10 s .mat exports of women with no full record.

    The authors published no labels. Ours are model-labelled, one clean minute of each of three records.
    """
    full = {path.stem for path in files if path.suffix == ".dat"}
    for path in files:
        is_clip = path.suffix == ".mat"
        if is_clip and (path.stem.removesuffix("m") in full or (full and not clips)):
            continue
        recording = read_recording(path, fs=_FPCGDB_HZ)
        meta: dict[str, Any] = recording.meta | {"clip": is_clip}
        if week := re.search(r"GW_(\d+)", path.stem):
            meta["week"] = int(week[1])
        truth = Truth()
        labels = path.with_name("s1_model_labelled.csv")
        labels = labels if labels.is_file() else _FPCGDB_LABELS
        if path.stem in sheet_text(labels):
            beats_s = read_beats(labels, _FPCGDB_HZ, meta["notes"], path.stem)
            truth = Truth(beats_s=beats_s, labelled_s=labelled_span(beats_s, recording.duration_s))
            meta["labels"] = "model-labelled"
        yield replace(recording, subject=f"fpcgdb/{path.stem.split('_')[2]}", truth=truth, meta=meta)
