"""Rows of text to numbers: NumPy's C parser where a batch is plain, cell by cell where it is not."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.source import add_note
from fpcg_ml.formats.text import Span, TextFile, decode

COMMENT_MARKS = ("#", "%", "//")
_LEAD_OFF = re.compile(r"!|(leads?|electrodes?)[ _-]?off\W*", re.IGNORECASE)
_READOUT = re.compile(
    r"(?:(?:(?:avg|mean|fetal) )?(?:bpm|f?hr|heart[ _]?rate|pulse|ibi|rr|spo2|temp(?:erature)?|batt(?:ery)?)"
    # With no colon, `Pulse 1` is the name of a column.
    r"(?: ?[:=]\s*|[\s,;]++(?![1-9](?![\d.])))-?[\d.]++(?:,\d++)? ?(?:bpm|ms|%|\u00b0?C|V)?[\s,;|]*+)+"
    r"|[\d.]++ ?bpm",
    re.IGNORECASE,
)
_MISSING = re.compile(
    r"|-+|!|ovf|\?|\*|\u2013|\u2014|n/?a|null|none|#n/a|#nv|#num!|#value!|#div/0!|[-+]?1[.,]#[a-z]+\d*|-?nan(\(\w+\))?",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+]?(?:(?:\d++\.?\d*+|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ '\u00a0\u202f\u2019]\d{3})+(?:[.,]\d*)?")
_GROUPED_BY = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:\{decimal}\d*)?")
    for mark, decimal in (".,", ",.")
}
_EITHER_MARK = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_TO_ASCII = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x2212: ord("-")}


def to_ascii_signs(text: str) -> str:
    """The typographic minus, and the full-width forms of East Asian keyboards, as plain characters."""
    return text if text.isascii() else text.translate(_TO_ASCII)


@dataclass(frozen=True, slots=True)
class Dialect:
    """`delimiter` is None for runs of white space."""

    delimiter: str | None
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        if '"' in line:
            text = line.strip("\r") if self.delimiter else line.strip().replace("\t", " ")
            try:
                cells = next(csv.reader([text], delimiter=self.delimiter or " ", skipinitialspace=True))
            except csv.Error:
                cells = line.split(self.delimiter)
        else:
            cells = line.split(self.delimiter)
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float:
        """NaN for a mark of a missing value. Raises ValueError for anything but that or a number."""
        cell = to_ascii_signs(cell.strip().strip("'"))
        if _MISSING.fullmatch(cell):
            return math.nan
        group_mark = "," if self.decimal == "." else "."
        if _GROUPED.fullmatch(cell) or _GROUPED_BY[group_mark].fullmatch(cell):
            cell = re.sub(rf"[^-+\d{self.decimal}]", "", cell)
        plain = cell.replace(self.decimal, ".")
        if not _NUMBER.fullmatch(plain):
            raise ValueError(cell)
        return float(plain)

    def is_number(self, cell: str) -> bool:
        """True for a value, false for text and for marks of missing values."""
        try:
            return not math.isnan(self.number(cell))
        except ValueError:
            return False


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip().strip("'")))


def is_lead_off(line: str) -> bool:
    """Whether it is a row that sketches for the AD8232 print in place of a sample while a lead is loose."""
    return bool(_LEAD_OFF.fullmatch(line.strip()))


def is_readout(line: str) -> bool:
    """Whether it is a line such as `BPM: 135` or `BPM 135`, which sketches print between samples."""
    return bool(_READOUT.fullmatch(line.strip()))


def _proven_mark(cells: Sequence[str]) -> str | None:
    proofs = [
        max(".,", key=cell.rfind)
        for cell in cells
        if re.fullmatch(r"[-+\u2212]?[\d.,' \u00a0\u202f]+([eE][-+]?\d+)?", cell)
        and re.search(r"\d", cell)
        and not _EITHER_MARK.fullmatch(cell)
        and cell.count(max(".,", key=cell.rfind)) == 1
    ]
    return max(".,", key=proofs.count) if proofs else None


def decimal_mark(cells: Sequence[str]) -> str:
    """The decimal mark that these cells prove. Without proof, the mark in cells such as 1,234."""
    unproven = "," if any("," in cell and _EITHER_MARK.fullmatch(cell) for cell in cells) else "."
    return _proven_mark(cells) or unproven


def dialect_of(rows: Sequence[Sequence[str]], delimiter: str | None) -> Dialect:
    """The dialect of a table that a spreadsheet may have saved. Refuses a mark that could be either kind."""
    cells = [cell for row in rows for cell in row]
    for column in () if _proven_mark(cells) else zip_longest(*rows, fillvalue=""):
        example = next(filter(None, map(_EITHER_MARK.fullmatch, column)), None)
        # With a decimal mark every value has one; with thousands marks, small values have none.
        has_bare = sum(bool(re.fullmatch(r"[-+]?\d{2,3}", cell)) for cell in column) >= 2
        if example and (example[1] == "," if delimiter == "," else has_bare):
            raise FpcgError(
                f"The mark in {example[0]!r} could mean decimals or thousands. Leave out thousands marks."
            )
    return Dialect(delimiter, decimal_mark(cells))


def _without_padding(batch: bytes) -> bytes:
    """Without the empty rows that a spreadsheet leaves at the end."""
    filled = len(batch.rstrip(b'\r\n\t ,;"'))
    return batch[: batch.find(b"\n", filled) + 1 or None] if filled else b""


def _is_cut_number(cells: list[str], above: list[list[str]]) -> bool:
    """Whether the last cell lacks its exponent, or some of the digits that all 20 cells above it have."""
    at, cell = len(cells) - 1, cells[-1]
    if re.fullmatch(r"[-+]?[\d.,]+[eE][-+]?", cell):
        return True
    lengths = {len(re.split("[.,]", row[at], maxsplit=1)[-1]) for row in above if len(row) > at}
    if len(above) < 20 or len(lengths) != 1 or is_missing(cell):
        return False
    (digits,) = lengths
    if re.search(r"[.,]", "".join(above[-1][at:])):
        return len("".join(re.split("[.,]", cell, maxsplit=1)[1:])) < digits
    return digits > 2 and len(cell) < digits


@dataclass(frozen=True, slots=True)
class Table:
    """How the rows of a file are laid out."""

    file: TextFile
    dialect: Dialect
    notes: list[str]
    width: int
    """The cells in a full row, without any comment."""
    comments: bool = False
    """Whether a row may have more cells than that."""
    short_rows: bool = False
    """Whether a row may leave out empty cells at its end."""
    converters: dict[int, Callable[[str], float]] = field(default_factory=dict)
    repeated: frozenset[str] = frozenset()
    """Header lines, which some loggers write again among the samples."""
    is_first_numeric: bool = False
    """Whether rows start with a number, so that a line such as `Gain 2` is none of them."""

    def read(self, span: Span, columns: Sequence[int], skip_blank: bool = False) -> Iterator[np.ndarray]:
        """Yield float64 (columns, rows). `skip_blank` drops rows in which all of `columns` are empty."""
        for offset, batch in self.file.batches(span):
            if offset + len(batch) >= span.end:
                batch = self._without_cut_row(_without_padding(batch))
            if not batch:
                continue
            values = self._parse_plain(batch, columns)
            if values is None:
                values = self._parse_cells(offset, batch, columns, skip_blank)
            if len(values):
                yield values.T

    def _without_cut_row(self, batch: bytes) -> bytes:
        """A writer that was stopped leaves half a row, whose last number may lack digits or its exponent."""
        body, _, last = batch.rpartition(b"\n")
        cells = self.dialect.split(decode(last))
        lines = map(decode, body.rsplit(b"\n", 40)[-40:])
        above = [self.dialect.split(line) for line in lines if not is_readout(line)][-20:]
        if (
            not body
            or not above
            or not any(cells)
            or not (self.dialect.is_number(cells[0] or "0") or self.converters)
        ):
            return batch
        if len(cells) >= min(self.width, *map(len, above)) and not _is_cut_number(cells, above):
            return batch
        add_note(self.notes, "The file is truncated: its last row is incomplete and was left out.")
        return body + b"\n"

    def _parse_plain(self, batch: bytes, columns: Sequence[int]) -> np.ndarray | None:
        delimiter = self.dialect.delimiter
        if self.dialect.decimal == "," and delimiter != ",":
            if b"." in batch and not self.comments and not self.converters:
                return None
            batch = batch.replace(b",", b".")
        elif self.dialect.decimal == ",":
            return None
        lines = batch.decode("latin-1").removesuffix("\n").split("\n")
        if not lines[0].strip() or not (self.comments or self._is_rectangular(batch, lines)):
            return None
        # NumPy would not see a word in a column that is not asked for, and take the number beside it.
        has_words = re.search(rb"\n[ \t]*+[A-Za-z\x80-\xff]", b"\n" + batch) or b"bpm" in batch.lower()
        if has_words and any(is_readout(line) or self._is_message(line) for line in lines):
            return None
        try:
            values = np.loadtxt(
                lines,
                delimiter=delimiter,
                usecols=columns,
                comments=None,
                quotechar='"',
                ndmin=2,
                converters={
                    column: self.converters[column] for column in columns if column in self.converters
                }
                or None,
            )
        except ValueError:
            return None
        return values if len(values) == len(lines) else None

    def _is_message(self, line: str) -> bool:
        if not (self.is_first_numeric and line.lstrip()[:1].isalpha()):
            return False
        first = self.dialect.split(line)[0]
        return not (is_missing(first) or self.dialect.is_number(first))

    def _is_rectangular(self, batch: bytes, lines: list[str]) -> bool:
        """A row with a cell too many would be read with its values in the wrong channels."""
        if self.dialect.delimiter is None:
            return len(batch.split()) == self.width * len(lines)
        first = self.dialect.split(lines[0])
        if len(first) < self.width or any(first[self.width :]):
            return False
        mark = self.dialect.delimiter.encode()
        if len(first) > self.width and batch.replace(b"\r", b"").count(mark + b"\n") != len(lines):
            return False
        return batch.count(mark) == (len(first) - 1) * len(lines)

    def _parse_cells(self, offset: int, batch: bytes, columns: Sequence[int], skip_blank: bool) -> np.ndarray:
        rows = []
        lines = decode(batch).removesuffix("\n").split("\n")
        spaced = 5 * sum(not line.strip() for line in lines) > 2 * len(lines) - 3
        for index, line in enumerate(lines):
            text = line.strip().lstrip("\ufeff")
            cells = self.dialect.split(line)
            if text in self.repeated or (text.startswith(COMMENT_MARKS) and not is_missing(cells[0])):
                continue
            if is_readout(text):
                name = re.findall(r"[^\W\d]\w*(?: [^\W\d]\w*)*", text)[0]
                add_note(self.notes, f"Left out the lines that report {name}.")
                continue
            if is_lead_off(text):
                rows.append([math.nan] * len(columns))
                continue
            if not any(cells):
                if skip_blank or self.comments or len(cells) < self.width or (spaced and not text):
                    continue
                add_note(self.notes, "Empty rows among the samples count as missing samples.")
            try:
                if self._is_message(line):
                    self._value(cells[0], 0)  # Refuses it, even if that column is not asked for.
                if any(cells):
                    self._check_width(cells)
                wanted = [cells[column] if column < len(cells) else "" for column in columns]
                if any(wanted) or not skip_blank:
                    rows.append(
                        [self._value(cell, column) for cell, column in zip(wanted, columns, strict=True)]
                    )
            except FpcgError as error:
                raise FpcgError(f"Line {self.file.line_number(offset) + index}: {error}") from None
        return np.array(rows, dtype=np.float64).reshape(len(rows), len(columns))

    def _check_width(self, cells: list[str]) -> None:
        extra = [cell for cell in cells[self.width :] if cell]
        too_many = extra and not self.comments and not extra[0].startswith("#")
        if too_many or (len(cells) < self.width and not self.short_rows):
            raise FpcgError(
                f"it has {len(cells)} cells where other rows have {self.width}. Mend or delete that line."
            )

    def _value(self, cell: str, column: int) -> float:
        try:
            if column in self.converters and not is_missing(cell):
                return self.converters[column](cell)
            return self.dialect.number(cell)
        except ValueError:
            raise FpcgError(
                f"{cell[:40]!r} in column {column + 1} is not a number. Mend it, or leave the cell empty."
            ) from None
