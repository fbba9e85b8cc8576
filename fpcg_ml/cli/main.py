"""The entry point. It imports only the chosen subcommand, so that help is instant."""

import atexit
import gc
import importlib
import os
import sys

from fpcg_ml import __version__
from fpcg_ml.errors import FpcgError

COMMANDS = {
    "analyze": "turn recordings into the fetal signal, beats, rate and a report",
    "inspect": "show what a file holds",
    "simulate": "write simulated recordings with their truth",
    "download": "fetch a public data set",
    "run": "fit, evaluate and track a method; -m sweeps",
    "tune": "search a method's settings with Optuna",
    "compare": "print a leaderboard of runs, with intervals",
    "ui": "open the MLflow UI on the run store",
    "export": "write a run's pipeline as one bundle file",
    "stream": "pass a file or raw PCM through a bundle; JSON lines out",
    "serve": "run the streaming daemon and its live page",
    "replay": "play a file to a daemon in real time",
}


def _usage() -> str:
    commands = "\n".join(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items())
    return (
        "usage: fpcg COMMAND [options]\n\n"
        "Fetal heart monitoring experiments. Research software, not a medical device.\n\n"
        f"{commands}\n\nRun 'fpcg COMMAND --help' for a command's options."
    )


def _own_the_process(command: str) -> None:
    """What only a process that is this one command may do to start and end sooner."""
    # Importing makes millions of objects that all stay, and the collector would walk them again and again.
    if command != "serve":
        gc.set_threshold(100_000, 20, 100)
        atexit.register(gc.freeze)
    os.environ.setdefault("FPCG_WITHOUT_LIGHTNING", "1")


def main(argv: list[str] | None = None) -> int:
    """Run a subcommand and return the exit code. Set FPCG_DEBUG=1 to see tracebacks."""
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"fpcg-ml {__version__}" if command == "--version" else _usage())
        return 0
    if command not in COMMANDS:
        print(f"fpcg: unknown command {command!r}. Choose one of: {', '.join(COMMANDS)}.", file=sys.stderr)
        return 2
    if argv is None:
        _own_the_process(command)
    try:
        return importlib.import_module(f"fpcg_ml.cli.{command}").main(arguments)
    except KeyboardInterrupt:
        print(f"fpcg {command}: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader left, as `head` does; keep Python from complaining while it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (FpcgError, OSError) as error:
        if os.environ.get("FPCG_DEBUG"):
            raise
        print(f"fpcg {command}: {error}", file=sys.stderr)
        return 1
