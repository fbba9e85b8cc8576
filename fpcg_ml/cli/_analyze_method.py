"""The flags of `fpcg analyze` that choose the pipeline."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcg_ml.errors import FpcgError

if TYPE_CHECKING:
    from fpcg_ml.recording import Layout
    from fpcg_ml.runtime.pipeline import Pipeline


def add_method_options(parser: argparse.ArgumentParser) -> None:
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
    method.add_argument(
        "--offline",
        action="store_true",
        help="let the stages use the whole record (default: only what a live stream would have)",
    )
    method.add_argument(
        "--lead",
        metavar="CHANNEL",
        help="the ECG lead for fetal.wav, the report and T/QRS, by name or 1-based number "
        "(default: the one that shows the fetus best)",
    )
    method.add_argument("--calibration", type=Path, metavar="FILE", help="saved interferometer calibration")
    method.add_argument(
        "--save-calibration",
        type=Path,
        metavar="FILE",
        help="save the interferometer's calibration for later",
    )


class Method:
    """The options that choose the pipeline, checked once before any file is read."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        from fpcg_ml import catalog

        self._model: str | None = None if arguments.model == "default" else arguments.model
        self._detector = arguments.detector and catalog.instantiate("detector", arguments.detector)
        self._rate = arguments.rate and catalog.instantiate("rate", arguments.rate)
        self._is_offline: bool = arguments.offline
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
        if arguments.lead is not None and self.sensor != "ecg":
            raise FpcgError("--lead chooses among ECG leads. Add --sensor ecg, or use --abdominal.")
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
            pipeline = build_pipeline(
                layout, self._model, self._detector, self._rate, self._front_end, self._is_offline
            )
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
