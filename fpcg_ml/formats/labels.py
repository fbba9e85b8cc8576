"""Reference files: beat labels and CTG traces."""

import re
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.annotations import read_annotations
from fpcg_ml.formats.cells import is_missing
from fpcg_ml.formats.detect import blaming
from fpcg_ml.formats.sheet import MAX_SHEET_BYTES, Sheet, read_sheet
from fpcg_ml.formats.text import text_encoding
from fpcg_ml.formats.timestamps import clock_seconds, is_clock_time, seconds_per, time_scale

_SAMPLE_COLUMNS = ("sample", "samples", "sample_number", "sample_index")
_BEAT_WORDS = ("beat", "beats", "s1", "peak", "peaks", "qrs", "onset")
_RATE_COLUMNS = (
    "fhr_bpm",
    "fhr",
    "bpm",
    "rate_bpm",
    "hr",
    "hr_bpm",
    "fhr1",
    "fetal_heart_rate",
    "heart_rate",
)


def read_beats(path: Path, fs: float, notes: list[str], record: str | None = None) -> np.ndarray:
    """Sorted beat times in seconds, from a table or a WFDB annotation file of a recording at `fs` Hz.

    A table with a `record` column serves several recordings; only the rows of `record` are returned.
    """
    with blaming(path):
        if path.is_file() and 0 < path.stat().st_size <= MAX_SHEET_BYTES and not _is_text(path):
            beats = read_annotations(path, fs, notes)
        else:
            beats = _beats_of(_rows_of(read_sheet(path, _names_beats), record), fs)
        if (beats < 0).any():
            raise FpcgError(
                f"It has a beat at {beats.min():g} s. Count time from the start of the recording."
            )
        return np.unique(beats)


def read_ctg(path: Path, record: str | None = None) -> np.ndarray:
    """(windows, 3): start_s, end_s, fhr_bpm. Empty cells and zeros, a monitor's signal loss, are left out."""
    with blaming(path):
        sheet = _rows_of(read_sheet(path, lambda names: bool(set(names) & set(_RATE_COLUMNS))), record)
        start, end, time = (_named(sheet.names, word) for word in ("start", "end", None))
        rate = sheet.column(*_RATE_COLUMNS)
        if rate is None or (time is None and None in (start, end)):
            raise FpcgError(
                "A CTG table needs the columns time_s and fhr_bpm, or start_s, end_s and fhr_bpm."
            )
        bpm = np.array([sheet.number(cells[rate], line) for line, cells in sheet.rows])
        if start is not None and end is not None:
            windows = np.column_stack([_seconds(sheet, start), _seconds(sheet, end), bpm])
        else:
            times = _seconds(sheet, time or 0)
            steps = np.diff(np.unique(times[np.isfinite(times)]))
            half_s = np.median(steps) / 2 if len(steps) else 0.125
            windows = np.column_stack([times - half_s, times + half_s, bpm])
        for (line, _), (start_s, end_s, value) in zip(sheet.rows, windows.tolist(), strict=True):
            if value > 0 and not start_s < end_s:
                raise FpcgError(f"Line {line}: a rate needs a time, or a start that lies before its end.")
            if value < 0 or value > 300:
                raise FpcgError(f"Line {line}: {value:g} is not a heart rate in beats per minute.")
        windows = windows[bpm > 0]
        return windows[np.argsort(windows[:, 0], kind="stable")]


def _is_text(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096)
    is_wide = head.count(0) > len(head) // 3
    return bool(text_encoding(head)) and (is_wide or not head.endswith(b"\0\0"))


def _named(names: list[str], word: str | None) -> int | None:
    """The column of times called `word`, with or without a unit; for None, any column of times."""
    for column, name in enumerate(names):
        words = [part for part in name.split("_") if not seconds_per(part)]
        if word in words[:1] and set(words[1:]) <= {"time"}:
            return column
        if word is None and len(words) <= 2 and time_scale(name):
            return column
    return None


def _beat_column(names: list[str]) -> int | None:
    found = (_named(names, word) for word in (None, *_BEAT_WORDS, "start"))
    return next((column for column in found if column is not None), None)


def _names_beats(names: list[str]) -> bool:
    return _beat_column(names) is not None or bool(set(names) & set(_SAMPLE_COLUMNS))


def _rows_of(sheet: Sheet, record: str | None) -> Sheet:
    column = sheet.column("record", "file")
    if column is None or record is None:
        return sheet
    rows = [
        (line, cells) for line, cells in sheet.rows if record in (cells[column], Path(cells[column]).stem)
    ]
    return Sheet(sheet.names, rows, sheet.dialect)


def _seconds(sheet: Sheet, column: int) -> np.ndarray:
    words = sheet.names[column].split("_") if sheet.names else []
    scale_s = next(filter(None, map(seconds_per, words)), 1.0)
    return np.array(
        [
            clock_seconds(cell)
            if is_clock_time(cell := cells[column])
            else scale_s * sheet.number(cell, line)
            for line, cells in sheet.rows
        ]
    )


def _beats_of(sheet: Sheet, fs: float) -> np.ndarray:
    sheet = _first_sounds(sheet)
    if not sheet.rows:
        return np.empty(0)
    time, sample = _beat_column(sheet.names), sheet.column(*_SAMPLE_COLUMNS)
    if (
        not sheet.names
        and not sheet.dialect.is_number(first := sheet.rows[0][1][0])
        and not (is_clock_time(first) or is_missing(first))
    ):
        raise FpcgError(f"No column is called time_s, time_ms or sample. It starts with {first[:40]!r}.")
    if time is None and sample is not None:
        beats = _seconds(sheet, sample) / fs
    else:
        beats = _seconds(sheet, time or 0)
    end = _named(sheet.names, "end") if sheet.names else 1 if _is_audacity(sheet) else None
    if end is not None and (not sheet.names or time == _named(sheet.names, "start")):
        beats = (beats + _seconds(sheet, end)) / 2
    beats = beats[np.isfinite(beats)]
    whole = len(beats) > 2 and (beats == beats.round()).all()
    if whole and not sheet.names:
        step = np.median(np.diff(np.sort(beats)))
        # Sample numbers, as PhysioNet lists them, unless milliseconds would give a heart's pace too.
        if not 0.2 <= step / fs <= 2 or (fs != 1000 and 250 <= step <= 1200):
            raise FpcgError(
                "Its whole numbers could be samples or milliseconds. Head them 'sample' or 'time_ms'."
            )
        return beats / fs
    if len(steps := np.diff(np.unique(beats))) > 4 and not 0.05 <= np.median(steps) <= 30:
        raise FpcgError(
            f"Its beats are {np.median(steps):.3g} s apart. If they are not in seconds, head them "
            "'sample' or 'time_ms'; and write them without thousands marks."
        )
    return beats


def _is_audacity(sheet: Sheet) -> bool:
    """Audacity exports start, end and text, separated by tabs."""
    cells = sheet.rows[0][1]
    return sheet.dialect.delimiter == "\t" and len(cells) == 3 and sheet.dialect.is_number(cells[1])


def _first_sounds(sheet: Sheet) -> Sheet:
    """Where a column tells S1 from S2, only the S1 rows."""
    for column in range(len(sheet.rows[0][1]) if sheet.rows else 0):
        if any(re.fullmatch("f?s2", cells[column], re.IGNORECASE) for _, cells in sheet.rows):
            rows = [row for row in sheet.rows if re.fullmatch("f?s1", row[1][column], re.IGNORECASE)]
            return Sheet(sheet.names, rows, sheet.dialect)
    return sheet
