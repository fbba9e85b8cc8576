"""Small tables that people type or save from a spreadsheet: manifests and label files."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.cells import Dialect, dialect_of, is_missing
from fpcg_ml.formats.spreadsheet import as_lines, is_xlsx, read_xlsx
from fpcg_ml.formats.text import TextFile, decode, text_encoding
from fpcg_ml.formats.timestamps import seconds_per, words_of

MAX_SHEET_BYTES = 32 << 20
_MAX_COLUMNS = 1024


@dataclass(frozen=True)
class Sheet:
    """`names` are in snake case, and empty if there is no header. `rows` are (line number, cells)."""

    names: list[str]
    rows: list[tuple[int, list[str]]]
    dialect: Dialect

    def column(self, *names: str) -> int | None:
        """The first of `names` that the sheet has."""
        return next((self.names.index(name) for name in names if name in self.names), None)

    def number(self, cell: str, line: int) -> float:
        """NaN if the cell is empty."""
        try:
            if math.isinf(value := self.dialect.number(cell)):
                raise ValueError(cell)
        except ValueError:
            raise FpcgError(
                f"Line {line}: {cell[:40]!r} is not a number. Mend it, or leave it empty."
            ) from None
        return value


def read_sheet(path: Path, is_header: Callable[[list[str]], bool]) -> Sheet:
    """Read a table whose header is the first row that `is_header` accepts; titles above it are skipped."""
    return parse_sheet(sheet_text(path), is_header)


def parse_sheet(text: str, is_header: Callable[[list[str]], bool]) -> Sheet:
    def accepts(cells: list[str]) -> bool:
        return is_header(_snake(cells)) and not re.match(r"[-+.]?\d", cells[0])

    for delimiter in ("\t", ";", "|", ","):
        rows = _rows(text, delimiter, limit=30)
        headers = [at for at, (_, cells) in enumerate(rows) if len(cells) > 1 and accepts(cells)]
        if headers and not any(mark in rows[headers[0]][1][0] for mark in "\t;"):
            return _sheet(_rows(text, delimiter), headers[0], delimiter)
    rows = _rows(text, "\t")
    # A title such as `Beat labels` may pass for a header, so the last one before the numbers counts.
    titles = list(takewhile(lambda row: not re.match(r"[-+.]?\d", row[1][0]), rows[:30]))
    for at, (_, cells) in reversed(list(enumerate(titles))):
        words = cells[0].split()
        below = rows[at + 1][1][0].split() if at + 1 < len(rows) else []
        if len(cells) == 1 and accepts(cells) and not 1 < len(words) == len(below):
            return _sheet(rows, at, "\t")
        if 1 < len(words) == len(below) and accepts(words) and re.search(r"^\s*\d", text, re.M):
            return _sheet([(line, " ".join(cells).split()) for line, cells in rows], at, None)
    for delimiter in ("\t", ";"):
        parted = [line for line in text.splitlines() if delimiter in line]
        # A mark that only a title has does not part the rows.
        if 2 * len(parted) > len(rows) or any(re.match(r"\W*\d", line) for line in parted):
            return _sheet(_rows(text, delimiter), None, delimiter)
    if re.search(r"\.\d*,|, |,.*,|,\d+\.\d|,[^\W\d]|[^\W\d]\d*,", text):
        return _sheet(_rows(text, ","), None, ",")
    return _sheet([(line, cells[0].split()) for line, cells in rows], None, None)


def sheet_text(path: Path) -> str:
    """The text of a table in any encoding, or of a workbook's first sheet."""
    if not path.is_file():
        raise FpcgError("There is no such file.")
    if path.stat().st_size > MAX_SHEET_BYTES:
        raise FpcgError(
            f"It is larger than the limit of {MAX_SHEET_BYTES >> 20} MiB for a manifest or labels."
        )
    if is_xlsx(path):
        return unicodedata.normalize("NFC", "\n".join(as_lines(iter(read_xlsx(path)))))
    with path.open("rb") as raw:
        head = raw.read(1 << 16)
    if head and not text_encoding(head):
        raise FpcgError("It is not text. Save it as CSV.")
    file = TextFile(path)
    raw_text = b"".join(batch for _, batch in file.batches(file.whole))
    # Western text has an accent here and there. Runs of them are another script, in a code page unknown.
    if foreign := re.search("[\udc80-\udcff]{3}", raw_text.decode("utf-8", errors="surrogateescape")):
        line = foreign.string.count("\n", 0, foreign.start()) + 1
        raise FpcgError(f"Line {line} is in an unknown code page. Save the file as UTF-8 (Excel: CSV UTF-8).")
    text = re.sub(r'[\ufeff\0]|\A\W*sep=."?(?=\r?\n)', "", decode(raw_text))
    if not text.strip():
        raise FpcgError("The file is empty.")
    return unicodedata.normalize("NFC", text)


def _rows(text: str, delimiter: str, limit: int | None = None) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[int, list[str]]] = []
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append((reader.line_num, cells))
            if len(rows) == limit:
                break
    except csv.Error as error:
        raise FpcgError(f"Line {reader.line_num}: {error}. Check its quotation marks.") from None
    return rows


def _snake(cells: list[str]) -> list[str]:
    return ["_".join(words_of(cell)) for cell in cells]


def _is_axis_unit(word: str) -> bool:
    return bool(seconds_per(word)) or word in ("sample", "samples")


def _is_units(cells: list[str], below: list[str]) -> bool:
    """Whether a row holds units, such as `s` and `bpm`. `1e-1 s` is a time if `5e-1 s` stands below it."""
    return any(map(_is_axis_unit, cells)) and not any(
        re.search(r"\d", cell) and (not seconds_per(cell) or under[-1:].isalpha())
        for cell, under in zip(cells, below, strict=True)
    )


def _sheet(rows: list[tuple[int, list[str]]], header: int | None, delimiter: str | None) -> Sheet:
    names = [] if header is None else _snake(rows[header][1])
    if max((len(cells) for _, cells in rows), default=0) > _MAX_COLUMNS:
        raise FpcgError(f"It has more than {_MAX_COLUMNS} columns. Save it with one row for each entry.")
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise FpcgError(f"It has two columns called {twice[0]!r}. Remove one.")
    body = [
        (line, cells)
        for line, cells in rows[0 if header is None else header + 1 :]
        if not (cells[0].startswith("#") and not is_missing(cells[0]))
        and not (names and _snake(cells) == names)
    ]
    width = len(names) or max((len(cells) for _, cells in body), default=0)
    for line, cells in body:
        if any(cells[width:]):
            raise FpcgError(
                f"Line {line} has {len(cells)} cells under {width} column names. "
                "Put quotation marks around a cell that holds the separator."
            )
    body = [(line, (cells + [""] * width)[:width]) for line, cells in body]
    if names and body and _is_units(units := _snake(body[0][1]), body[:2][-1][1]):
        names = [
            f"{name}_{unit}" if _is_axis_unit(unit) and unit not in name.split("_") else name
            for name, unit in zip(names, units, strict=True)
        ]
        del body[0]
    # Channel lists such as 1,2 are no evidence of a decimal comma.
    counted = [at for at in range(width) if not names or names[at] not in ("abdominal", "thoracic")]
    return Sheet(
        names, body, dialect_of([[cells[at] for at in counted] for _, cells in body[:2000]], delimiter)
    )
