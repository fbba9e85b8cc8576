"""A leaderboard for the terminal, Markdown, CSV, LaTeX and HTML, and its plot against input SNR."""

import base64
import io
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcg_ml.metrics.directions import HEADINGS
from fpcg_ml.metrics.ranking import Estimate, Leaderboard
from fpcg_ml.report import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CURVES = 10
_SNR_BIN_DB = 1.5
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2rem; color: #1c2430; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .35rem .7rem; border-bottom: 1px solid #d5dae0; text-align: right; white-space: nowrap; }
th:first-child, td:first-child { text-align: left; }
div { overflow-x: auto; } img { max-width: 100%; } p { max-width: 60rem; }
.warning { background: #fff4d6; padding: .5rem .8rem; }
"""


def render(board: Leaderboard, form: str) -> str:
    """`form` is text, md, csv, tex or html. CSV holds the numbers alone; the others explain them."""
    if form == "csv":
        return tables.as_csv(_numbers(board))
    rows, caption = _rows(board), _caption(board)
    if form == "html":
        return _page(board, rows, caption)
    notes = [tables.format_cell(note) for note in (caption, *(f"Warning: {text}" for text in board.warnings))]
    if form == "md":
        return tables.as_markdown(rows) + "".join(f"\n{tables.escape_markdown(note)}\n" for note in notes)
    if form == "tex":
        return "".join(f"% {note}\n" for note in notes) + tables.as_latex(rows)
    return tables.as_text(rows) + "".join(f"{note}\n" for note in notes)


def _caption(board: Leaderboard) -> str:
    sources = dict.fromkeys(f"{s.entry.dataset} ({s.entry.origin})" for s in board.standings)
    caption = f"Data: {', '.join(sources)}. Means over women [95 % bootstrap interval]."
    if any(standing.p_value is not None for standing in board.standings):
        caption += f" p: Wilcoxon test of {board.metric} against {board.baseline}, Holm-corrected."
    return caption


def _rows(board: Leaderboard) -> list[dict[str, Any]]:
    is_tested = any(standing.p_value is not None for standing in board.standings)
    return [
        {"Method": standing.entry.method, "Women": standing.women}
        | {HEADINGS[name]: _cell(standing.estimates.get(name), name) for name in board.columns}
        | ({"p": standing.p_value} if is_tested else {})
        for standing in board.standings
    ]


def _cell(estimate: Estimate | None, metric: str) -> str | None:
    if estimate is None:
        return None
    form = ".3g" if metric in ("rmse", "t_qrs_error", "spearman") else "z.1f"
    if estimate.interval is None:
        return format(estimate.value, "z.2f" if form == "z.1f" else form)
    return f"{estimate.value:{form}} [{estimate.interval[0]:{form}}, {estimate.interval[1]:{form}}]"


def _numbers(board: Leaderboard) -> list[dict[str, Any]]:
    rows = []
    for standing in board.standings:
        entry = standing.entry
        row: dict[str, Any] = {"method": entry.method, "dataset": entry.dataset, "origin": entry.origin}
        row |= {"data": entry.data, "runs": entry.runs, "women": standing.women}
        for name in board.columns:
            if estimate := standing.estimates.get(name):
                row[name] = estimate.value
                row |= zip((f"{name}_low", f"{name}_high"), estimate.interval or (), strict=False)
        rows.append(row | {"p_holm": standing.p_value})
    return rows


def snr_figure(board: Leaderboard) -> "Figure | None":
    """The leading methods against input SNR: dots are records, lines join the means of narrow bins."""
    from matplotlib.figure import Figure

    records = {
        standing.entry.method: [s.metrics for s in standing.entry.scores if "snr_in" in s.averaged]
        for standing in board.standings[:_MAX_CURVES]
    }
    known = {name for rows in records.values() for row in rows for name in row}
    names = [name for name in ("snr_out", "sdr", "f1") if name in known]
    if not names:
        return None
    figure = Figure(figsize=(4 * len(names), 4.6), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for index, (method, rows) in enumerate(records.items()):
            snr, value = np.reshape([(row["snr_in"], row[name]) for row in rows if name in row], (-1, 2)).T
            bins = _bins(snr)
            means = [np.bincount(bins, values) / np.bincount(bins) for values in (snr, value)]
            label = method.replace("$", r"\$").lstrip("_") if name == names[0] else None
            axes.plot(snr, value, ".", color=f"C{index}", alpha=0.3)
            axes.plot(*means, "o-", color=f"C{index}", markersize=4, label=label)
        axes.set(xlabel=HEADINGS["snr_in"], ylabel=HEADINGS[name])
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=len(names) + 1, frameon=False)
    return figure


def _bins(snr_db: np.ndarray) -> np.ndarray:
    """Each value's bin. A bin starts at a value, as a fixed edge could cut through the records of one SNR."""
    starts: list[float] = []
    for value in np.sort(snr_db):
        if not starts or value > starts[-1] + _SNR_BIN_DB:
            starts.append(value)
    return np.searchsorted(starts, snr_db, side="right") - 1


def _page(board: Leaderboard, rows: list[dict[str, Any]], caption: str) -> str:
    def line(tag: str, cells: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(tables.format_cell(c))}</{tag}>" for c in cells) + "</tr>"

    parts = [f'<p class="warning">{escape(text)}</p>' for text in board.warnings]
    parts += [
        "<div><table>",
        line("th", rows[0]),
        *(line("td", row.values()) for row in rows),
        "</table></div>",
    ]
    parts.append(f"<p>{escape(caption)}</p>")
    if figure := snr_figure(board):
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=100)
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        parts.append(f'<img alt="Each method against input SNR" src="{source}">')
    head = '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>Leaderboard</title>'
    return "\n".join([head, f"<style>{_STYLE}</style>", "<h1>Leaderboard</h1>", *parts, "</html>\n"])
