"""Reference files: beat labels and CTG traces."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import zip_longest
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.annotations import read_annotations
from fpcg_ml.formats.beat_table import Labels, labels_of
from fpcg_ml.formats.cells import is_readout
from fpcg_ml.formats.detect import blaming
from fpcg_ml.formats.label_columns import time_columns, times_in
from fpcg_ml.formats.shared_table import rows_of
from fpcg_ml.formats.sheet import MAX_SHEET_BYTES, Sheet, parse_sheet, read_sheet, sheet_text
from fpcg_ml.formats.spreadsheet import is_xlsx
from fpcg_ml.formats.text import text_encoding
from fpcg_ml.formats.text_headers import stated_rate
from fpcg_ml.formats.text_rewrites import cells_of_line
from fpcg_ml.formats.wfdb_record import frame_rate

_RATE_COLUMNS = (
    *("fhr_bpm", "fhr", "bpm", "rate_bpm", "hr", "hr_bpm", "fhr1"),
    *("fetal_heart_rate", "heart_rate"),
)


def read_beats(
    path: str | Path, fs: float | None = None, notes: list[str] | None = None, record: str | None = None
) -> np.ndarray:
    """The beat times in a label file of any supported form.

    Args:
        path: A table (text or .xlsx), an Audacity label track or a WFDB annotation file.
        fs: The recording's rate in Hz. Only labels that count samples need it.
        notes: A list that receives what was guessed or left out.
        record: The recording whose rows are wanted, where one table serves several.

    Returns:
        (beats,): sorted seconds. Of a span its middle, and of S1 and S2 only S1.

    Example:
        >>> beats_s = read_beats("day1/rec.beats.txt")
    """
    labels = read_labels(Path(path), [] if notes is None else notes, fs=fs, record=record)
    if len(labels.maternal_beats_s) and not len(labels.beats_s):
        raise FpcgError(f"{path}: It marks only the mother's beats.")
    return labels.beats_s


def read_labels(
    path: Path,
    notes: list[str],
    *,
    fs: float | None = None,
    frame_hz: float | None = None,
    duration_s: float | None = None,
    record: str | None = None,
    namesakes: Sequence[str] = (),
) -> Labels:
    """All that a label file says. WFDB annotations count frames, of which there are `frame_hz` a second."""
    with blaming(path), np.errstate(all="ignore"):
        if path.is_file() and 0 < path.stat().st_size <= MAX_SHEET_BYTES and not _is_table(path):
            labels = Labels(
                read_annotations(path, frame_hz or frame_rate(path.with_suffix(".hea")) or fs, notes)
            )
        else:
            text = sheet_text(path)
            sheet = rows_of(_beat_sheet(text), record, namesakes)
            # Samples may have been counted in a resampled copy of the recording.
            titles = text[:4000].splitlines()[: sheet.rows[0][0] - 1 if sheet.rows else 0]
            labels = labels_of(sheet, stated_rate(titles[:30], [], notes) or fs, duration_s, notes)
        return replace(
            labels, beats_s=_sorted(labels.beats_s), maternal_beats_s=_sorted(labels.maternal_beats_s)
        )


def read_ctg(
    path: Path, record: str | None = None, namesakes: Sequence[str] = (), required: bool = False
) -> np.ndarray:
    """(windows, 3): start_s, end_s, fhr_bpm. Empty cells and zeros, a monitor's signal loss, are left out.

    A table of several recordings that lacks `record` gives no windows, or an error if they are `required`.
    """
    with blaming(path):
        sheet = read_sheet(path, lambda names: bool(set(names) & set(_RATE_COLUMNS)))
        sheet = rows_of(sheet, record, namesakes, required)
        timed = [column for column in time_columns(sheet.names) if column.unit != "samples"]
        start, end = (next((c.number for c in timed if c.edge == edge), None) for edge in ("start", "end"))
        time = next((c.number for c in timed if c.unit and c.edge in ("point", "start")), None)
        rate = sheet.column(*_RATE_COLUMNS)
        if rate is None or (time is None and None in (start, end)):
            raise FpcgError(
                "A CTG table needs the columns time_s and fhr_bpm, or start_s, end_s and fhr_bpm."
            )
        bpm = np.array([sheet.number(cells[rate], line) for line, cells in sheet.rows])
        if start is not None and end is not None:
            windows = np.column_stack([times_in(sheet, start), times_in(sheet, end), bpm])
        else:
            times = times_in(sheet, time or 0)
            steps = np.diff(np.unique(times[np.isfinite(times)]))
            half_s = np.median(steps) / 2 if len(steps) else 0.125
            times = times + half_s * (time == start)
            windows = np.column_stack([times - half_s, times + half_s, bpm])
        for (line, _), (start_s, end_s, value) in zip(sheet.rows, windows.tolist(), strict=True):
            if value > 0 and not start_s < end_s:
                raise FpcgError(f"Line {line}: a rate needs a time, or a start that lies before its end.")
            if value < 0 or value > 300:
                raise FpcgError(f"Line {line}: {value:g} is not a heart rate in beats per minute.")
        windows = windows[bpm > 0]
        return windows[np.argsort(windows[:, 0], kind="stable")]


def read_states(path: Path) -> np.ndarray:
    """(rows, 3): start_s, end_s and state. 1 is S1, 2 systole, 3 S2, 4 diastole, and 0 unlabelled."""
    with blaming(path):
        sheet = read_sheet(path, lambda names: False)
        rows = [[sheet.number(cell, line) for cell in cells[:3]] for line, cells in sheet.rows]
        if any(len(row) != 3 for row in rows):
            raise FpcgError("Each row needs a start, an end and a state.")
        return np.array(rows).reshape(-1, 3)


def _is_table(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096)
    is_wide = head.count(0) > len(head) // 3
    return is_xlsx(path) or (bool(text_encoding(head)) and (is_wide or not head.endswith(b"\0\0")))


@lru_cache(maxsize=1)
def _beat_sheet(text: str) -> Sheet:
    """Cached, since one table may serve a thousand recordings."""
    # A line such as `BPM 135` sums the beats up, while `pulse 0.3` may be one of them.
    text = re.sub(r"(?im)^.*bpm.*", lambda line: "" if is_readout(line[0]) else line[0], text)
    # Audacity puts a label's frequencies on a line below it.
    text = re.sub(r'(?m)^"?\\"?[\t,; ].*$', "", text)
    if re.match(r" *(Elapsed time|Time) +Sample # +Type", text):  # rdann's names do not fit its columns.
        text = re.sub(r"(?m)\A.*|\t.*", "", text)
    text = re.sub(r"(?<=[,\t;])'([\w ]+)'", r"\1", text)  # MATLAB quotes text so.
    if re.fullmatch(r"\s*\[[^\[\]]*\]\s*", text):  # A list as Python or NumPy prints it.
        text = " ".join(text.strip().strip("[]").split())
    return parse_sheet(_down_the_lines(text), _names_times)


def _down_the_lines(text: str) -> str:
    """Times that run along one line, or along a named line for each kind, as columns."""
    lines = text.strip().split("\n", 8)
    if len(lines) > 8 or not (rows := [cells_of_line(line) for line in lines if line.strip()]):
        return text
    are_times = [
        all(re.fullmatch(r"[\d.,]+(e[-+]?\d+)?", cell, re.IGNORECASE) for cell in row[1:]) for row in rows
    ]
    names = {row[0] for row in rows if row[0][:1].isalpha()}
    if len(names) == len(rows) > 1 and all(are_times) and min(map(len, rows)) > 8:
        return "\n".join("\t".join(cells) for cells in zip_longest(*rows, fillvalue=""))
    *above, last = rows
    is_one_row = len(last) > 3 or (len(last) == 3 and "\t" not in lines[-1])
    if is_one_row and are_times[-1] and (not above or (len(above) == 1 and len(above[0]) == 1)):
        return "\n".join([*(name for (name,) in above), *last])
    return text


def _names_times(names: list[str]) -> bool:
    """A row such as `S1,0.3` is a label, though `S1` could head a column."""
    return bool(time_columns(names)) and not any(re.fullmatch(r"\d[\d_e]*", name) for name in names)


def _sorted(beats_s: np.ndarray) -> np.ndarray:
    beats_s = np.unique(beats_s)
    if len(outside_s := beats_s[~((beats_s >= 0) & (beats_s < 1e9))]):
        raise FpcgError(f"It has a beat at {outside_s[0]:g} s. Count time from the start of the recording.")
    if len(steps_s := np.diff(beats_s)) > 4 and not 0.05 <= np.median(steps_s) <= 30:
        raise FpcgError(
            f"Its beats are {np.median(steps_s):.3g} s apart. If they are not in seconds, head them "
            "'sample' or 'time_ms'; and write them without thousands marks."
        )
    return beats_s
