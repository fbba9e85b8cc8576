"""Picks one recording's rows from a table of labels that serves several."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.label_kinds import FETAL_WORDS
from fpcg_ml.formats.sheet import Sheet

RECORD_COLUMNS = (
    *("path", "file_path", "filepath", "file", "filename", "file_name", "fname", "begin_file"),
    *("record", "recording", "record_name", "record_id", "recording_id"),
)
_OWNER_COLUMN = re.compile(r"(subject|patient|participant|woman|session|case|rec)(_?(id|no|name))?|id")
_FILE_NAME = re.compile(r".+\.(wav|flac|mp3|m4a|ogg|hea|dat|[eb]df|tdms|lvm|acq|mat|csv|txt)", re.IGNORECASE)
_SUFFIX = re.compile(r"\.[A-Za-z][A-Za-z0-9]{1,4}$")


def rows_of(sheet: Sheet, record: str | None, namesakes: Sequence[str] = (), required: bool = True) -> Sheet:
    """The rows that name `record`, a path within its folder. All rows, if the table names no recordings.

    `namesakes` are the paths of other recordings that use this table. Rows that fit one of them as well are
    refused, as `rec.wav` is for `day1/rec.wav` and `day2/rec.wav`.
    """
    column = _record_column(sheet)
    if column is None or not sheet.rows:
        return sheet
    listed = sorted({cells[column] for _, cells in sheet.rows})
    if listed == [""]:
        return sheet
    if "" in listed:
        line = next(line for line, cells in sheet.rows if not cells[column])
        raise FpcgError(f"Line {line} names no recording. Fill in {sheet.names[column]!r} in every row.")
    if record is None:
        if len(listed) > 1:
            raise FpcgError(
                f"It labels several recordings, such as {_quoted(listed[:3])}. Split it by recording."
            )
        return sheet
    own = _best_matches(record, listed)
    if not own and required:
        close = near_misses(record, listed)
        hint = f"The nearest are {_quoted(close)}" if close else f"It names {_quoted(listed[:3])}"
        zeros = " A spreadsheet saves 01 as 1." * any(_loose(name) == _loose(record) for name in close)
        raise FpcgError(f"No row names the recording {record!r}. {hint}.{zeros * ('0' in record)}")
    is_exact = any(_parts(name) == _parts(record) for name in own)
    for other in () if is_exact else namesakes:
        if shared := own & _best_matches(other, listed):
            raise FpcgError(
                f"Its rows for {min(shared)!r} fit both {record} and {other}. Name each by its whole path."
            )
    if len({_parts(name) for name in own}) > 1:
        raise FpcgError(
            f"{_quoted(sorted(own)[:3])} could each be {record}. Name it by its path in the folder."
        )
    return replace(sheet, rows=[row for row in sheet.rows if row[1][column] in own])


def _record_column(sheet: Sheet) -> int | None:
    """The column that is called so, or holds file names, or parts the rows among several women or visits."""
    if (named := sheet.column(*RECORD_COLUMNS)) is not None or not sheet.rows:
        return named
    for column, first in enumerate(sheet.rows[0][1]):
        if _FILE_NAME.fullmatch(first) and all(_FILE_NAME.fullmatch(row[column]) for _, row in sheet.rows):
            return column
    for column, name in enumerate(sheet.names):
        if _OWNER_COLUMN.fullmatch(name):
            owners = {cells[column].lower() for _, cells in sheet.rows}
            if 1 < len(owners) <= len(sheet.rows) / 8 and not owners & FETAL_WORDS:
                return column
    return None


def near_misses(name: str, known: Iterable[str]) -> list[str]:
    """Up to three of `known` that `name` may mean, such as those that differ in case or leading zeros."""
    known = list(known)
    alike = [other for other in known if _loose(other) == _loose(name)]
    return alike[:3] or get_close_matches(name, known, 3, 0.5)


def _best_matches(record: str, listed: list[str]) -> set[str]:
    ranks = {name: rank for name in listed if (rank := _rank(record, name))}
    best = max(ranks.values(), default=None)
    matches = {name for name, rank in ranks.items() if rank == best}
    # a.wav and a.csv may be two recordings, but a table for a.wav also serves its copy a.flac.
    return {
        name for name in matches if not _suffix(record) or _suffix(name) in ("", _suffix(record))
    } or matches


def _rank(record: str, name: str) -> tuple[int, bool] | None:
    """How well `name` fits: the folders that agree, and whether nothing is left over. None if it cannot."""
    own, given = _parts(record), _parts(name)
    if given == ("-".join(own),):  # The name that runs give it.
        return len(own), True
    shared = min(len(own), len(given))
    return (shared, own == given) if own[-shared:] == given[-shared:] else None


def _parts(name: str) -> tuple[str, ...]:
    return tuple(part for part in re.split(r"[/\\]", _SUFFIX.sub("", name)) if part != ".") or ("",)


def _suffix(name: str) -> str:
    return "".join(_SUFFIX.findall(name)).lower()


def _loose(name: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)|\.0$|[\s_-]", "", _parts(name)[-1].casefold())


def _quoted(names: Iterable[str]) -> str:
    return ", ".join(repr(name[:60]) for name in names)
