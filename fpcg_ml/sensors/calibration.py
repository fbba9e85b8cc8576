"""Saved calibrations of interferometers: one coupler a sensor, abdominal sensors first."""

import json
from collections.abc import Iterable
from dataclasses import astuple
from pathlib import Path

import numpy as np

from fpcg_ml.atomic import write_text
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.sensors.coupler import Coupler
from fpcg_ml.sensors.demodulation import Demodulator

Calibration = tuple[tuple[tuple[float, ...], ...], ...]
"""For each sensor, its three offsets, its three amplitudes and its three angles in degrees."""

_FORMAT = "fpcg-calibration-1"
_KEYS = ("offsets", "amplitudes", "angles_deg")
_MAX_BYTES = 100_000


def calibrate(layout: Layout, chunks: Iterable[np.ndarray]) -> Calibration:
    """The calibration at the end of a recording, given as raw chunks (channels, time)."""
    if len(layout.abdominal) % 3 or len(layout.thoracic) % 3:
        raise FpcgError("Calibration needs the three detectors of each sensor, not its demodulated phase.")
    sensors = np.reshape(layout.abdominal + layout.thoracic, (-1, 3))
    demodulators = [Demodulator(layout.fs) for _ in sensors]
    for chunk in chunks:
        for rows, demodulator in zip(sensors, demodulators, strict=True):
            demodulator.push(chunk[rows])
    couplers = []
    for rows, demodulator in zip(sensors, demodulators, strict=True):
        if demodulator.coupler is None:
            raise FpcgError(
                f"The phase at {', '.join(layout.names[row] for row in rows)} swings too little to "
                "calibrate. Record a few seconds while you press on the sensor."
            )
        couplers.append(astuple(demodulator.coupler))
    return tuple(couplers)


def save_calibration(calibration: Calibration, path: str | Path) -> None:
    sensors = [dict(zip(_KEYS, coupler, strict=True)) for coupler in calibration]
    write_text(path, json.dumps({"format": _FORMAT, "sensors": sensors}, indent=1) + "\n")


def load_calibration(path: str | Path) -> Calibration:
    try:
        with Path(path).open("rb") as file:
            return parse_calibration(file.read(_MAX_BYTES))
    except OSError as error:
        raise FpcgError(f"Cannot read the calibration {path}: {error.strerror}.") from error


def parse_calibration(content: bytes) -> Calibration:
    """The calibration in the bytes of a saved file."""
    try:
        saved = json.loads(content)
        if saved["format"] != _FORMAT or not saved["sensors"]:
            raise ValueError(_FORMAT)
        rows = np.array([[sensor[key] for key in _KEYS] for sensor in saved["sensors"]], dtype=np.float64)
        return tuple(astuple(Coupler(*map(tuple, sensor))) for sensor in rows.tolist())
    except FpcgError:
        raise
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise FpcgError(
            f'This is not a calibration. It must be JSON with "format": "{_FORMAT}" and a list of "sensors", '
            f"each with three {', '.join(_KEYS)}."
        ) from error
