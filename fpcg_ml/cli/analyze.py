"""`fpcg analyze`: recordings to the fetal signal, beats, rate and a report."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from copy import copy
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcg_ml.cli._analyze_method import Method, add_method_options
from fpcg_ml.cli._compiling import announce_compiling
from fpcg_ml.cli.input_options import add_input_options, open_from_arguments
from fpcg_ml.errors import FpcgError

if TYPE_CHECKING:
    from tqdm import tqdm

    from fpcg_ml.formats import Input
    from fpcg_ml.runtime.analysis import Analysis

_PROGRESS = "{desc}: {percentage:3.0f}%|{bar}| {n:.1f}/{total:.1f} min of signal [{elapsed}<{remaining}]"
_OPEN_ENDED_PROGRESS = "{desc}: {n:.0f} min of signal [{elapsed}]"
_BATCH_PROGRESS = "{desc}: {percentage:3.0f}%|{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fpcg analyze",
        description="Write DIR/<file stem>/ for each recording: fetal.wav, beats.csv, fhr.csv, summary.json, "
        "report.html and an Audacity label track. Exits with 1 if any file failed. Not a medical device.",
    )
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where the results go")
    parser.add_argument("--jobs", type=int, metavar="N", help="use at most N cores (default: all)")
    add_method_options(parser)
    add_input_options(parser)
    return parser


def main(argv: list[str]) -> int:
    # An absent --sensor stays None, so that a bundle can supply it.
    arguments = _parser().parse_intermixed_args(argv, argparse.Namespace(sensor=None))
    if arguments.jobs is not None and arguments.jobs < 1:
        raise FpcgError(f"--jobs must be 1 or more, not {arguments.jobs}. Leave it out to use every core.")
    if "numpy" not in sys.modules:  # the process is ours, and not that of a program that calls us
        _tune_process()
    announce_compiling()
    method = Method(arguments)
    arguments.sensor = method.sensor
    paths = list({os.path.realpath(path): path for path in arguments.files}.values())
    if arguments.save_calibration and (method.sensor != "interferometer" or len(paths) > 1):
        raise FpcgError("--save-calibration takes one recording, with --sensor interferometer.")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no failure
        sys.stdout.reconfigure(errors="backslashreplace")
    with _cleaning_up_on_sigterm():
        if (jobs := _jobs(arguments.jobs, len(paths))) > 1:
            failed = _analyze_together(paths, method, arguments, jobs)
        else:
            failed = sum(not _analyze_here(path, method, arguments) for path in paths)
    if failed and len(paths) > 1:
        print(f"fpcg analyze: {failed} of {len(paths)} files failed.", file=sys.stderr)
    return int(failed > 0)


def _tune_process() -> None:
    # On such small matrices, BLAS threads only spin.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Searching Numba's modules for garbage, as they load and at exit, takes a third of a short file's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _jobs(limit: int | None, files: int) -> int:
    if files == 1 or limit == 1 or os.environ.get("FPCG_DEBUG"):
        return 1
    from joblib import cpu_count  # it knows a container's and a scheduler's limits

    return min(files, limit or files, cpu_count())


def _analyze_here(path: Path, method: Method, arguments: argparse.Namespace) -> bool:
    """Analyse one file in this process, and say whether that worked."""
    try:
        source = open_from_arguments(path, arguments)
        early_notes = list(source.notes)
        for note in early_notes:
            print(f"{path}: {note}", flush=True)
        minutes = source.samples and source.samples / source.layout.fs / 60
        with _bar(path.name, minutes, _PROGRESS if minutes else _OPEN_ENDED_PROGRESS) as bar:
            result = _analyze(
                source,
                arguments.out,
                method,
                arguments,
                lambda s: bar.update(s / 60 - bar.n),
                two_threads=arguments.jobs != 1,
            )
        _announce(path, result.summary, result.folder, early_notes)
        if arguments.save_calibration:
            from fpcg_ml.sensors.calibration import calibrate, save_calibration

            save_calibration(calibrate(source.layout, source.chunks()), arguments.save_calibration)
            print(f"{path}: calibration -> {arguments.save_calibration}")
    except BrokenPipeError:
        raise
    except Exception as error:  # whatever one file does, the others get their results
        if os.environ.get("FPCG_DEBUG"):
            raise
        _complain(path, error)
        return False
    return True


def _analyze_together(paths: list[Path], method: Method, arguments: argparse.Namespace, jobs: int) -> int:
    """Analyse files in `jobs` processes, and count those that failed.

    Only this process publishes and prints, in the files' order, so the outcome is that of one job.
    """
    from fpcg_ml.runtime.analysis.folder import publish, staging_folder
    from fpcg_ml.runtime.analysis.workers import map_in_workers

    failed = 0
    with staging_folder(arguments.out) as staging, _bar("analyze", len(paths), _BATCH_PROGRESS) as bar:
        task = partial(_analyze_in_worker, staging, method, arguments)
        with closing(map_in_workers(task, paths, jobs, lambda done: bar.update(done - bar.n))) as outcomes:
            for path, (notes, result) in zip(paths, map(_with_notes, outcomes), strict=True):
                if sys.stderr.isatty():
                    bar.clear()
                for note in notes:
                    print(f"{path}: {note}", flush=True)
                try:
                    if isinstance(result, FpcgError):
                        raise result
                    folder = publish(result.folder, arguments.out, path)
                except (FpcgError, OSError) as error:
                    _complain(path, error)
                    failed += 1
                else:
                    _announce(path, result.summary, folder, notes)
    return failed


def _analyze_in_worker(
    staging: Path,
    method: Method,
    arguments: argparse.Namespace,
    path: Path,
    progress: Callable[[float], object],
) -> tuple[list[str], "Analysis | FpcgError"]:
    """The notes on opening a file, and its result in a folder of its own under `staging`."""
    notes: list[str] = []
    try:
        source = open_from_arguments(path, arguments)
        notes += source.notes
        duration_s = (source.samples or float("inf")) / source.layout.fs
        out_dir = Path(tempfile.mkdtemp(dir=staging))
        return notes, _analyze(source, out_dir, method, arguments, lambda s: progress(min(1, s / duration_s)))
    except Exception as error:
        return notes, FpcgError(_cause(error))


def _with_notes(outcome: Any) -> tuple[list[str], "Analysis | FpcgError"]:
    return ([], outcome) if isinstance(outcome, FpcgError) else outcome


def _analyze(
    source: "Input",
    out_dir: Path,
    method: Method,
    arguments: argparse.Namespace,
    progress: Callable[[float], object],
    two_threads: bool = False,
) -> "Analysis":
    from fpcg_ml.runtime.analysis import analyze

    pipeline, model = method.pipeline_for(source.layout)
    lead = None if arguments.lead is None else _lead_name(source.path, arguments)
    return analyze(
        source,
        out_dir,
        pipeline,
        model,
        progress,
        offline=arguments.offline,
        lead=lead,
        two_threads=two_threads,
    )


def _lead_name(path: Path, arguments: argparse.Namespace) -> str:
    """--lead counts and matches the file's channels as --abdominal does."""
    alone = copy(arguments)
    alone.abdominal, alone.thoracic = arguments.lead, "none"
    return ",".join(open_from_arguments(path, alone).layout.names)


def _bar(title: str, total: float | None, layout: str) -> "tqdm":
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # no thread may run while workers are forked
    delay_s, every_s = (2.0, 0.2) if sys.stderr.isatty() else (10.0, 10.0)
    return tqdm(
        desc=title,
        total=total,
        bar_format=layout,
        delay=delay_s,
        mininterval=every_s,
        miniters=0,
        leave=False,
    )


def _announce(path: Path, summary: dict[str, Any], folder: Path, told_notes: list[str]) -> None:
    for note in summary["notes"]:
        if note not in told_notes:
            print(f"{path}: {note}")
    for notice in summary["notices"]:
        print(f"{path}: warning: {_notice_text(notice)}", file=sys.stderr)
    print(f"{path}: {_headline(summary)} -> {folder / 'report.html'}", flush=True)


def _notice_text(notice: dict[str, Any]) -> str:
    when = "" if notice["time_s"] is None else f" at {notice['time_s']:.0f} s"
    repeats = f", {notice['count']} times in all" if notice["count"] > 1 else ""
    return f"{notice['message']} ({notice['code']}{when}{repeats})"


def _headline(summary: dict[str, Any]) -> str:
    fetal_bpm = summary["median_fhr_bpm"]
    parts = ["no fetal rate" if fetal_bpm is None else f"fetal rate {fetal_bpm:.0f} bpm"]
    parts.append(f"coverage {int(summary['coverage'])} %")
    others = {
        "maternal_bpm": "maternal rate {:.0f} bpm",
        "breathing_per_min": "breathing {:.0f}/min",
        "lead": "lead {}",
        "t_qrs": "T/QRS {:.2f}",
    }
    parts += [text.format(summary[key]) for key, text in others.items() if summary[key] is not None]
    if fetal_bpm is not None and not summary["mother_checked"]:
        parts.append("not checked against the mother")
    parts.append(f"model {summary['model']}" + " (offline)" * (summary["mode"] == "offline"))
    return ", ".join(parts)


def _cause(error: Exception) -> str:
    if isinstance(error, FpcgError | OSError):
        return str(error)
    return f"Unexpected {type(error).__name__}: {error}. Set FPCG_DEBUG=1 to see where."


def _complain(path: Path, error: Exception) -> None:
    print(f"fpcg analyze: {path}: {_cause(error).removeprefix(f'{path}: ')}", file=sys.stderr)


@contextmanager
def _cleaning_up_on_sigterm() -> Iterator[None]:
    """A job that a scheduler ends leaves no half-written folder behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
