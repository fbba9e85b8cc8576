"""`fpcg compare`: a leaderboard of tracked runs."""

import argparse
import sys
from pathlib import Path

_FORMS = {"text": "text", "txt": "text", "markdown": "md", "md": "md", "csv": "csv"}
_FORMS |= {"latex": "tex", "tex": "tex", "html": "html"}


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "fpcg compare",
        description="Rank runs, with intervals over women and paired tests. Seeds and folds are pooled.",
    )
    parser.add_argument("runs", nargs="*", metavar="RUN", help="a run or sweep, by id or name (default: all)")
    parser.add_argument("--filter", help="an MLflow filter, such as \"tags.dataset = 'remix'\"")
    parser.add_argument(
        "--metric",
        help="what to rank and test by (default: the first of sdr, f1 and fhr_mae that differs)",
    )
    parser.add_argument("--columns", metavar="A,B", help="the metrics to show")
    parser.add_argument("--baseline", metavar="METHOD", help="what to test against (default: the leader)")
    parser.add_argument(
        "--women",
        action="store_true",
        help="list each woman's score by two methods, in place of the leaderboard",
    )
    parser.add_argument("--method", help="with --women, the baseline's rival (default: the best other)")
    parser.add_argument(
        "--part", choices=("test", "val"), default="test", help="which scores (default: test)"
    )
    parser.add_argument("--format", choices=_FORMS, help="default: by the suffix of --out, else text")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write the table here, not to the terminal")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="plot against input SNR: .png, .pdf or .svg"
    )
    arguments = parser.parse_intermixed_args(argv)
    form = _FORMS.get(arguments.format or (arguments.out.suffix[1:].lower() if arguments.out else "text"))
    if form is None:
        parser.error("--out must end in .txt, .md, .csv, .tex or .html, or come with --format")
    if arguments.method and not arguments.women:
        parser.error("--method goes with --women")
    if arguments.plot and arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        parser.error("--plot must end in .png, .pdf or .svg")

    from fpcg_ml.atomic import atomic_path, write_text
    from fpcg_ml.errors import FpcgError
    from fpcg_ml.metrics.ranking import rank
    from fpcg_ml.report.leaderboard import render, render_women, snr_figure
    from fpcg_ml.runs.comparison import load_entries, select_runs
    from fpcg_ml.tracking.store import open_store

    store = open_store(create=False)
    entries = load_entries(store, select_runs(store, arguments.runs, arguments.filter), arguments.part)
    metric = arguments.metric and arguments.metric.removeprefix(f"{arguments.part}/")
    board = rank(entries, metric, arguments.columns and arguments.columns.split(","), arguments.baseline)
    text = render_women(board, form, arguments.method) if arguments.women else render(board, form)
    if arguments.out:
        write_text(arguments.out, text)
    else:
        print(text, end="")
    for warning in board.warnings if arguments.out or arguments.women or form != "text" else ():
        print(f"Warning: {warning}", file=sys.stderr)
    if arguments.plot:
        if (figure := snr_figure(board)) is None:
            raise FpcgError("These runs have no input SNR to plot against: it needs the clean fetal signal.")
        with atomic_path(arguments.plot) as path:
            figure.savefig(path, dpi=150)
    return 0
