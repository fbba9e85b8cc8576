"""`fpcg analyze`: recordings to the fetal signal, beats, rate and a report."""

import argparse
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcg_ml.cli._compiling import announce_compiling
from fpcg_ml.cli.input_options import add_input_options, open_from_arguments
from fpcg_ml.errors import FpcgError

if TYPE_CHECKING:
    from fpcg_ml.recording import Layout
    from fpcg_ml.runtime.pipeline import Pipeline

_PROGRESS = "{desc}: {percentage:3.0f}%|{bar}| {n:.1f}/{total:.1f} min of signal [{elapsed}<{remaining}]"
_OPEN_ENDED_PROGRESS = "{desc}: {n:.0f} min of signal [{elapsed}]"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fpcg analyze",
        description="Write DIR/<file stem>/ for each recording: fetal.wav, beats.csv, fhr.csv, "
        "summary.json and report.html. Exits with 1 if any file failed. Not a medical device.",
    )
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where the results go")
    method = parser.add_argument_group("method")
    method.add_argument(
        "--model",
        metavar="NAME|BUNDLE",
        help="a method such as nlms, a chain such as rls+svr, or a bundle from 'fpcg export', which also "
        "sets --sensor (default: the best shipped one for the channels)",
    )
    method.add_argument(
        "--detector", metavar="NAME", help="beat detector (default: the sensor's, or the bundle's)"
    )
    method.add_argument("--rate", metavar="NAME", help="rate estimator (default: interval, or the bundle's)")
    method.add_argument("--calibration", type=Path, metavar="FILE", help="saved interferometer calibration")
    method.add_argument(
        "--save-calibration",
        type=Path,
        metavar="FILE",
        help="save the interferometer's calibration for later",
    )
    add_input_options(parser)
    return parser


def main(argv: list[str]) -> int:
    # An absent --sensor stays None, so that a bundle can supply it.
    arguments = _parser().parse_intermixed_args(argv, argparse.Namespace(sensor=None))
    announce_compiling()
    method = _Method(arguments)
    arguments.sensor = method.sensor
    paths = list({os.path.realpath(path): path for path in arguments.files}.values())
    if arguments.save_calibration and (method.sensor != "interferometer" or len(paths) > 1):
        raise FpcgError("--save-calibration takes one recording, with --sensor interferometer.")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no failure
        sys.stdout.reconfigure(errors="backslashreplace")
    failed = 0
    with _cleaning_up_on_sigterm():
        for path in paths:
            try:
                _analyze_file(path, method, arguments)
            except BrokenPipeError:
                raise
            except Exception as error:  # whatever one file does, the others get their results
                if os.environ.get("FPCG_DEBUG"):
                    raise
                failed += 1
                print(f"fpcg analyze: {_explain(error, path)}", file=sys.stderr)
    if failed and len(paths) > 1:
        print(f"fpcg analyze: {failed} of {len(paths)} files failed.", file=sys.stderr)
    return int(failed > 0)


class _Method:
    """The options that choose the pipeline, checked once before any file is read."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        from fpcg_ml import catalog

        self._model: str | None = None if arguments.model == "default" else arguments.model
        self._detector = arguments.detector and catalog.instantiate("detector", arguments.detector)
        self._rate = arguments.rate and catalog.instantiate("rate", arguments.rate)
        self._bundled: Pipeline | None = None
        self.sensor: str = arguments.sensor or "acoustic"
        if self._model and _is_bundle(self._model, catalog.config_names("model")):
            from fpcg_ml.runtime.bundle import load_bundle

            self._bundled = load_bundle(self._model).pipeline
            self.sensor = self._bundled.sensor
            if arguments.sensor not in (None, self.sensor):
                raise FpcgError(
                    f"This bundle is for the {self.sensor} sensor. Leave out --sensor, or --model."
                )
        elif self._model:
            catalog.build_extractors(self._model)  # a mistyped name fails once, not for each file
        self._front_end: Any = self._bundled.front_end if self._bundled else None
        if arguments.calibration:
            from fpcg_ml.sensors.calibration import load_calibration

            if self.sensor != "interferometer":
                raise FpcgError("--calibration is for the interferometer. Add --sensor interferometer.")
            front_end = self._front_end or catalog.instantiate("sensor", self.sensor)
            self._front_end = replace(front_end, calibration=load_calibration(arguments.calibration))

    def pipeline_for(self, layout: "Layout") -> tuple["Pipeline", str]:
        """The pipeline, and its name."""
        from fpcg_ml.runtime.pipeline import build_pipeline, default_model

        if not self._bundled:
            pipeline = build_pipeline(layout, self._model, self._detector, self._rate, self._front_end)
            return pipeline, self._model or default_model(layout)
        pipeline = replace(self._bundled, front_end=self._front_end, rate=self._rate or self._bundled.rate)
        if self._detector:
            fitted = build_pipeline(layout, pipeline.extractors, self._detector, front_end=self._front_end)
            pipeline = replace(pipeline, detector=fitted.detector)
        return pipeline, Path(str(self._model)).name


def _is_bundle(model: str, methods: list[str]) -> bool:
    if all(name in methods for name in model.split("+")):
        return False
    return Path(model).exists() or bool(Path(model).suffix) or len(Path(model).parts) > 1


def _analyze_file(path: Path, method: _Method, arguments: argparse.Namespace) -> None:
    from tqdm import tqdm

    from fpcg_ml.runtime.analysis import analyze

    source = open_from_arguments(path, arguments)
    early_notes = list(source.notes)
    for note in early_notes:
        print(f"{path}: {note}", flush=True)
    pipeline, model = method.pipeline_for(source.layout)
    with tqdm(
        desc=path.name,
        total=source.samples and source.samples / source.layout.fs / 60,
        bar_format=_PROGRESS if source.samples else _OPEN_ENDED_PROGRESS,
        delay=2.0 if sys.stderr.isatty() else 10.0,
        mininterval=0.2 if sys.stderr.isatty() else 10.0,
        leave=False,
    ) as bar:
        result = analyze(
            source, arguments.out, pipeline, model, lambda done_s: bar.update(done_s / 60 - bar.n)
        )
    for note in result.summary["notes"]:
        if note not in early_notes:
            print(f"{path}: {note}")
    for notice in result.summary["notices"]:
        print(f"{path}: warning: {_notice_text(notice)}", file=sys.stderr)
    print(f"{path}: {_headline(result.summary)} -> {result.folder / 'report.html'}", flush=True)
    if arguments.save_calibration:
        from fpcg_ml.sensors.calibration import calibrate, save_calibration

        save_calibration(calibrate(source.layout, source.chunks()), arguments.save_calibration)
        print(f"{path}: calibration -> {arguments.save_calibration}")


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
        "t_qrs": "T/QRS {:.2f}",
    }
    parts += [text.format(summary[key]) for key, text in others.items() if summary[key] is not None]
    return ", ".join([*parts, f"model {summary['model']}"])


def _explain(error: Exception, path: Path) -> str:
    message = str(error)
    if not isinstance(error, FpcgError | OSError):
        message = f"Unexpected {type(error).__name__}: {message}. Set FPCG_DEBUG=1 to see where."
    return message if message.startswith(f"{path}:") else f"{path}: {message}"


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
