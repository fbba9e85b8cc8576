"""The input and the clean fetal signal on one time base and one scale."""

from collections.abc import Sequence

import numpy as np

from fpcg_ml.catalog import build_stage
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.stages import RATE_HZ, Extractor, FrontEnd, Signals

_STANDARD_ERRORS = 5.0


def condition(recording: Recording, front_end: FrontEnd, extractors: Sequence[Extractor] = ()) -> Signals:
    """A whole recording after a front end and any extractors."""
    raw = np.asarray(recording.signals, dtype=np.float64)
    signals = front_end.process(front_end.start(recording.layout), raw, final=True)
    for extractor in extractors:
        signals = extractor.process(extractor.start(signals[:0]), signals, final=True)
    return signals


def clean_fetal(recording: Recording, front_end: FrontEnd, mixture: Signals) -> np.ndarray | None:
    """(time,): the fetal part of `mixture.abdominal[0]`, or None if the recording has no such truth.

    The truth passes the front end's resampler and band. It keeps its own scale unless the mixture
    contradicts it, as after demodulation; no method's output has a say in that.
    """
    if recording.truth.fetal is None:
        return None
    sensor = "ecg" if recording.layout.sensor == "ecg" else "acoustic"
    if recording.layout.sensor != sensor:
        band = {"band_hz": front_end.band_hz} if hasattr(front_end, "band_hz") else {}
        front_end = build_stage("sensor", {"use": sensor, **band}, FrontEnd)
    alone = Recording(recording.truth.fetal[None], Layout(recording.layout.fs, ("fetal",), (0,), (), sensor))
    fetal = condition(alone, front_end).abdominal[0][: len(mixture)]
    fetal = np.pad(fetal, (0, len(mixture) - len(fetal)))
    return fetal * _gain(fetal * mixture.valid, mixture.abdominal[0])


def _gain(fetal: np.ndarray, mixture: np.ndarray) -> float:
    energy = fetal @ fetal
    if energy == 0:
        return 1.0
    fitted = float(fetal @ mixture / energy)
    per_second = np.add.reduceat(fetal * (mixture - fitted * fetal), np.arange(0, len(fetal), RATE_HZ))
    margin = max(_STANDARD_ERRORS * np.linalg.norm(per_second) / energy, 0.05)
    return next((gain for gain in (1.0, -1.0) if abs(fitted - gain) <= margin), fitted)
