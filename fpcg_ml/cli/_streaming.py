"""What `stream`, `serve` and `replay` share."""

import argparse
import json
import math
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from fpcg_ml.errors import FpcgError

BUNDLE_HELP = "a file from `fpcg export`, or `default` for the best shipped method for the input's channels"


def positive(kind: type[int] | type[float]) -> Callable[[str], Any]:
    """An argparse type."""

    def number(text: str) -> Any:
        value = kind(text)
        if not 0 < value < math.inf:
            raise argparse.ArgumentTypeError(f"must be above 0, not {text}")
        return value

    return number


def add_token_option(parser: argparse._ActionsContainer) -> None:
    # There is no --token: other users can read a command line.
    parser.add_argument(
        "--token-file",
        type=Path,
        metavar="FILE",
        help="holds the daemon's token (default: the variable FPCG_TOKEN)",
    )


def read_token(arguments: argparse.Namespace) -> str | None:
    if arguments.token_file is None:
        return os.environ.get("FPCG_TOKEN", "").strip() or None
    token = arguments.token_file.read_text(encoding="utf-8-sig", errors="replace").strip()
    if not token:
        raise FpcgError(f"The token file {arguments.token_file} is empty. Write the token into it.")
    return token


def print_events(events: Iterable[dict[str, Any]]) -> None:
    """JSON lines, flushed so that a pipe gets them at once."""
    if text := "".join(json.dumps(event) + "\n" for event in events):
        print(text, end="", flush=True)


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(note, file=sys.stderr)
