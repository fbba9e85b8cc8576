"""A leaderboard for the terminal, Markdown, CSV, LaTeX and HTML, and its plot against input SNR."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import HEADINGS
from fpcg_ml.metrics.ranking import Estimate, Leaderboard, Standing
from fpcg_ml.report import tables
from fpcg_ml.report.pages import png_bytes, png_uri, render_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CURVES = 10
_SNR_BIN_DB = 1.5
_WOMEN_IN_A_NOTE = 4

_Pair = tuple[Standing, Standing]


def render(board: Leaderboard, form: str, plot: bytes | None = None) -> str:
    """`form` is text, md, csv, tex or html. CSV holds the numbers and no notes.

    HTML alone has a plot. It draws `snr_png` unless it is given one as `plot`, and an empty one is left out.
    """
    if form == "csv":
        return tables.as_csv(_numbers(board))
    rows, caption, pair = _rows(board), _caption(board), _pair(board)
    women = _women(pair) if pair else []
    if form == "html":
        plot = snr_png(board) if plot is None else plot
        return _page(rows, caption, board.warnings, png_uri(plot) if plot else None, pair)
    notes = [caption]
    if pair and (apart := [row for row in women if row["Difference"]][:_WOMEN_IN_A_NOTE]):
        listed = ", ".join(f"{row['Woman']} {row['Difference']:+.3g}" for row in apart)
        notes.append(f"{_difference(pair)} is largest for: {listed}. 'fpcg compare --women' lists all.")
    return _table(rows, [*notes, *(f"Warning: {text}" for text in board.warnings)], form)


def render_women(board: Leaderboard, form: str, method: str | None = None) -> str:
    """Each woman's score by the baseline and by `method`, by default the best other; furthest apart first."""
    if (pair := _pair(board, method)) is None:
        names = "; ".join(standing.entry.method for standing in board.standings)
        raise FpcgError(
            f"--women needs the baseline and another method on the same data. There are: {names}."
        )
    rows, caption = _women(pair), _women_caption(pair)
    if form == "csv":
        return tables.as_csv(rows)
    return _page(rows, caption, board.warnings) if form == "html" else _table(rows, [caption], form)


def _table(rows: tables.Rows, notes: list[str], form: str) -> str:
    notes = [tables.format_cell(note) for note in notes]
    if form == "md":
        return tables.as_markdown(rows) + "".join(f"\n{tables.escape_markdown(note)}\n" for note in notes)
    if form == "tex":
        return "".join(f"% {note}\n" for note in notes) + tables.as_latex(rows)
    return tables.as_text(rows) + "".join(f"{note}\n" for note in notes)


def _page(
    rows: tables.Rows, caption: str, warnings: list[str], image: str | None = None, pair: _Pair | None = None
) -> str:
    parts = {"rows": rows, "caption": caption, "warnings": warnings, "image": image}
    women = {"women": pair and _women(pair), "women_caption": pair and _women_caption(pair)}
    return render_page("leaderboard.html", name="Leaderboard", **parts, **women)


def _caption(board: Leaderboard) -> str:
    sources = dict.fromkeys(f"{s.entry.dataset} ({s.entry.origin})" for s in board.standings)
    modes = " and ".join(sorted({standing.entry.mode for standing in board.standings}))
    caption = f"Data: {', '.join(sources)}. Mode: {modes}. Means over women [95 % bootstrap interval]."
    tests = dict.fromkeys(
        f"{s.metric} against {s.baseline}" for s in board.standings if s.p_value is not None
    )
    return caption + (f" p: Wilcoxon test of {' and of '.join(tests)}, Holm-corrected." if tests else "")


def _rows(board: Leaderboard) -> list[dict[str, Any]]:
    is_tested = any(standing.p_value is not None for standing in board.standings)
    entries = [standing.entry for standing in board.standings]
    has_offline = any(entry.mode != "streaming" for entry in entries)
    sets = list(dict.fromkeys(entry.data for entry in entries))
    return [
        {"Method": entry.method}
        | ({"Data": f"{sets.index(entry.data) + 1}: {entry.dataset}"} if len(sets) > 1 else {})
        | ({"Mode": entry.mode} if has_offline else {})
        | {"Women": standing.women}
        | {
            HEADINGS.get(name, name): _cell(standing.estimates.get(name), name, name in entry.own_metrics)
            for name in board.columns
        }
        | ({"p": standing.p_value} if is_tested else {})
        for standing, entry in zip(board.standings, entries, strict=True)
    ]


def _cell(estimate: Estimate | None, metric: str, is_own: bool) -> str | None:
    if estimate is None:
        return None
    form = ".3g" if is_own or metric in ("rmse", "t_qrs_error", "spearman") else "z.1f"
    if estimate.interval is None:
        return format(estimate.value, "z.2f" if form == "z.1f" else form)
    return f"{estimate.value:{form}} [{estimate.interval[0]:{form}}, {estimate.interval[1]:{form}}]"


def _pair(board: Leaderboard, method: str | None = None) -> _Pair | None:
    """A method and its baseline."""
    by_name = {standing.entry.method: standing for standing in board.standings}
    for name, standing in by_name.items():
        if method in (None, name) and name != standing.baseline and standing.by_woman:
            return standing, by_name[standing.baseline]
    return None


def _difference(pair: _Pair) -> str:
    return f"The difference in {pair[0].metric}, {pair[0].entry.method} minus {pair[1].entry.method},"


def _women_caption(pair: _Pair) -> str:
    differences = [row["Difference"] for row in _women(pair) if row["Difference"] is not None]
    above, below = sum(value > 0 for value in differences), sum(value < 0 for value in differences)
    return f"{_difference(pair)} is above zero for {above} of {len(differences)} women and below for {below}."


def _women(pair: _Pair) -> list[dict[str, Any]]:
    """Those whom one method alone scored come first."""
    rows = []
    for woman in sorted(pair[0].by_woman.keys() | pair[1].by_woman.keys()):
        ours, theirs = (standing.by_woman.get(woman) for standing in pair)
        values = {pair[0].entry.method: ours, pair[1].entry.method: theirs}
        difference = None if ours is None or theirs is None else round(ours - theirs, 12)
        rows.append({"Woman": woman, **values, "Difference": difference})
    return sorted(rows, key=lambda row: -np.inf if row["Difference"] is None else -abs(row["Difference"]))


def _numbers(board: Leaderboard) -> list[dict[str, Any]]:
    rows = []
    for standing in board.standings:
        entry = standing.entry
        row: dict[str, Any] = {"method": entry.method, "dataset": entry.dataset, "origin": entry.origin}
        row |= {"data": entry.data, "mode": entry.mode, "runs": entry.runs, "women": standing.women}
        for name in board.columns:
            if estimate := standing.estimates.get(name):
                row[name] = estimate.value
                row |= zip((f"{name}_low", f"{name}_high"), estimate.interval or (), strict=False)
        rows.append(row | {"p_holm": standing.p_value})
    return rows


def snr_png(board: Leaderboard) -> bytes:
    """Empty if there is no `snr_figure`."""
    return png_bytes(figure) if (figure := snr_figure(board)) else b""


def snr_figure(board: Leaderboard) -> "Figure | None":
    """The leading methods against input SNR: dots are records, lines join the means of narrow bins."""
    entries = [row.entry for row in board.standings if any("snr_in" in s.averaged for s in row.entry.scores)]
    records = {
        entry.method: [score.metrics for score in entry.scores if "snr_in" in score.averaged]
        for entry in entries[:_MAX_CURVES]
    }
    known = {name for rows in records.values() for row in rows for name in row}
    names = [name for name in ("snr_out", "sdr", "f1") if name in known]
    if not names:
        return None
    from matplotlib.figure import Figure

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
