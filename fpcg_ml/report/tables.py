"""Rows of column to value, as text, Markdown, CSV and LaTeX. In each, a user's text stays text."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

Rows = Sequence[Mapping[str, Any]]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"}


def format_cell(value: Any) -> str:
    """Two decimals, or three digits for very small and large numbers; a dash for what is absent."""
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value)
        if not math.isfinite(number):
            return "-"
        return f"{number:.2f}" if number == 0 or 0.1 <= abs(number) < 1e6 else f"{number:.2g}"
    return "-" if value is None else re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(value))


def columns_of(rows: Rows) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def _cells(rows: Rows) -> list[list[str]]:
    columns = columns_of(rows)
    return [[format_cell(c) for c in columns], *([format_cell(row.get(c)) for c in columns] for row in rows)]


def as_text(rows: Rows) -> str:
    cells = _cells(rows)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "".join(
        "  ".join(cell.rjust(widths[i]) if i else cell.ljust(widths[i]) for i, cell in enumerate(line)) + "\n"
        for line in cells
    )


def escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*|<>&$~]|\](?=[(\[])|(?<!\w)_|_(?!\w)", r"\\\g<0>", text)


def as_markdown(rows: Rows) -> str:
    cells = [[escape_markdown(cell) for cell in line] for line in _cells(rows)]
    cells.insert(1, ["---:" if index else "---" for index in range(len(cells[0]))])
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def as_csv(rows: Rows) -> str:
    """Numbers keep their precision. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def safe(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return None
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value

    columns, text = columns_of(rows), io.StringIO()
    lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(safe, line) for line in lines)
    return text.getvalue()


def as_latex(rows: Rows) -> str:
    """A booktabs table."""
    escaped = [[cell.translate(str.maketrans(_LATEX)) for cell in line] for line in _cells(rows)]
    # After \\ or a rule, LaTeX would read a leading [ or * as an argument.
    head, *body = (re.sub(r"^(?=[\[*])", "{}", " & ".join(line)) + r" \\" for line in escaped)
    opening = r"\begin{tabular}{l" + "r" * (len(escaped[0]) - 1) + "}"
    return "\n".join([opening, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])
