"""Excel workbooks through openpyxl. Each sheet becomes lines of text, which the readers of text take."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any

from fpcg_ml.errors import FpcgError

MAX_UNPACKED_BYTES = 512 << 20
_EXCEL_ROWS = 1 << 20


def is_xlsx(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def sheets_of(path: Path) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """Yield each visible sheet's name and its rows of text. Formulas give the value that was saved."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise FpcgError(
                f"It unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB. Save it as CSV."
            )
    # openpyxl warns of styles and extensions that it does not know, which hold no values.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        for sheet in load_workbook(file, read_only=True, data_only=True).worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # Some writers state a wrong size, which would cut the rows.
                rows = islice(sheet.iter_rows(values_only=True), _EXCEL_ROWS)
                yield sheet.title, ([_text(value) for value in row] for row in rows)


def read_xlsx(path: Path) -> list[list[str]]:
    """The rows of the first sheet."""
    for _, rows in sheets_of(path):
        return list(rows)
    return []


def without_side_cells(rows: Iterator[list[str]], notes: list[str]) -> Iterator[list[str]]:
    """Settings and sums to the right of the samples, past an empty column, become titles."""
    head = list(islice(rows, 400))
    filled = [sum(map(bool, column)) for column in zip_longest(*head, fillvalue="")]
    last = max((at for at, count in enumerate(filled) if 4 * count > len(head)), default=len(filled))
    edge = next((at for at in range(last, len(filled)) if not filled[at]), len(filled))
    if len(head) < 100 or not any(filled[edge:]):
        yield from chain(head, rows)
        return
    notes.append(f"Left out the cells to the right of the samples, past the empty column {edge + 1}.")
    yield from (["# " + " ".join(filter(None, row[edge:]))] for row in head if any(row[edge:]))
    yield from (row[:edge] for row in chain(head, rows))


def as_lines(rows: Iterator[list[str]]) -> Iterator[str]:
    """Cells joined by tabs. A workbook leaves out the empty cells that end a row; they are put back."""
    width = 0
    for row in rows:
        width = max(width, len(row))
        line = io.StringIO()
        csv.writer(line, delimiter="\t", lineterminator="").writerow(row + [""] * (width - len(row)))
        yield line.getvalue()


def _text(value: Any) -> str:
    if isinstance(value, datetime | time):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, float):
        # As text, 1.234 could have a thousands mark. 1.2340 cannot.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    return "" if value is None else " ".join(str(value).split())
