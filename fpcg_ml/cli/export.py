"""`fpcg export`: a run's pipeline, or a shipped method, as one bundle file."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcg_ml.cli._compiling import announce_compiling
from fpcg_ml.errors import FpcgError

if TYPE_CHECKING:
    import numpy as np

    from fpcg_ml.recording import Layout
    from fpcg_ml.runtime.pipeline import Pipeline

_CHANNELS = {"with_reference": (1, 1), "several_channels": (0, 4), "one_channel": (0, 1)}
"""Thoracic and abdominal sensors, by the names that a sensor's config gives its default models."""
_CHANNELS_FOR_NEED = {"thoracic": "with_reference", "several_channels": "several_channels"}
_USUAL_CHANNELS = {"piezo": "several_channels", "ecg": "several_channels"}

_Export = tuple["Pipeline", "Layout", dict[str, Any], dict[str, "np.ndarray"]]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fpcg export",
        description="Write a pipeline as one bundle file, checked against the trained model.",
    )
    parser.add_argument(
        "run",
        metavar="RUN",
        nargs="?",
        help="a run's id or name, latest, best, best:METRIC, or a models:/ URI",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("model.fpcg"), metavar="FILE", help="default %(default)s"
    )
    shipped = parser.add_argument_group("a shipped method in place of a run")
    shipped.add_argument(
        "--model", metavar="NAME", help="a method's name, a chain such as rls+svr, or `default`"
    )
    shipped.add_argument(
        "--sensor", choices=("acoustic", "interferometer", "piezo", "ecg"), help="default acoustic"
    )
    shipped.add_argument(
        "--input", choices=_CHANNELS, help="the channels it is for (default: what the method needs)"
    )
    shipped.add_argument("--detector", metavar="NAME", help="default: the sensor's")
    shipped.add_argument("--rate", metavar="NAME", help="default: interval")
    return parser


def main(argv: list[str]) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    is_shipped = any(getattr(arguments, name) for name in ("model", "sensor", "input", "detector", "rate"))
    if bool(arguments.run) == is_shipped:
        parser.error("name either a RUN, or a shipped method with --model")
    if arguments.out.is_dir():
        raise FpcgError(f"{arguments.out} is a folder. Give --out a file name, such as model.fpcg.")

    from fpcg_ml.atomic import atomic_path
    from fpcg_ml.runtime.bundle import load_bundle, save_bundle
    from fpcg_ml.runtime.probe import check_probe

    announce_compiling()
    pipeline, layout, source, probe = _shipped(arguments) if is_shipped else _trained(arguments.run)
    # A daemon may be watching the file, so only a bundle that has passed may take its place.
    with atomic_path(arguments.out) as candidate:
        save_bundle(pipeline, layout, candidate, source)
        difference = check_probe(load_bundle(candidate), probe)
    stages = (pipeline.front_end, *pipeline.extractors, pipeline.detector, pipeline.rate)
    print(
        f"Wrote {arguments.out} ({arguments.out.stat().st_size / 1000:.1f} kB) from "
        f"{source.get('run_name') or source.get('model')}\n"
        f"  stages      {' > '.join(type(stage).__name__ for stage in stages)}\n"
        f"  input       {layout.sensor}: {len(layout.abdominal)} abdominal, {len(layout.thoracic)} thoracic\n"
        f"  look-ahead  {pipeline.lookahead_s:.2f} s\n"
        f"  probe       agrees with the model (relative difference {difference:.1g})\n"
        f"Serve it with: fpcg serve {arguments.out}"
    )
    return 0


def _trained(reference: str) -> _Export:
    from fpcg_ml.tracking.trained_bundle import fetch_trained_bundle

    trained = fetch_trained_bundle(reference)
    return trained.bundle.pipeline, trained.bundle.layout, trained.source, trained.probe


def _shipped(arguments: argparse.Namespace) -> _Export:
    from fpcg_ml.catalog import load_config
    from fpcg_ml.recording import Layout
    from fpcg_ml.runtime.pipeline import build_pipeline, default_model
    from fpcg_ml.runtime.probe import record_probe

    model = None if arguments.model == "default" else arguments.model
    about = load_config("model", model.split("+")[0]).get("about", {}) if model else {}
    sensors = about.get("sensors") or ["acoustic"]
    sensor = arguments.sensor or ("acoustic" if "acoustic" in sensors else sensors[0])
    if model:
        channels = _CHANNELS_FOR_NEED.get(about.get("needs", ""), "one_channel")
    else:
        channels = _USUAL_CHANNELS.get(sensor, "with_reference")
    rows_per_sensor = 3 if sensor == "interferometer" else 1
    chest, belly = (rows_per_sensor * count for count in _CHANNELS[arguments.input or channels])
    names = (*(f"thoracic {n + 1}" for n in range(chest)), *(f"abdominal {n + 1}" for n in range(belly)))
    layout = Layout(1000.0, names, tuple(range(chest, chest + belly)), tuple(range(chest)), sensor)
    pipeline = build_pipeline(layout, model, arguments.detector, arguments.rate)
    return pipeline, layout, {"model": model or default_model(layout)}, record_probe(pipeline, layout)
