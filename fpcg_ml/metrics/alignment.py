"""The input and the clean fetal signal on one time base and one scale."""

from collections.abc import Sequence

import numpy as np

from fpcg_ml.catalog import build_stage
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.sensors.sound import SoundFrontEnd
from fpcg_ml.stages import RATE_HZ, Extractor, FrontEnd, Signals, process_whole

_STANDARD_ERRORS = 5.0


def condition(recording: Recording, front_end: FrontEnd, extractors: Sequence[Extractor] = ()) -> Signals:
    """A whole recording after a front end and any extractors."""
    raw = np.asarray(recording.signals, dtype=np.float64)
    signals = front_end.process(front_end.start(recording.layout), raw, final=True)
    for extractor in extractors:
        signals = process_whole(extractor, signals)
    return signals


def clean_fetal(recording: Recording, front_end: FrontEnd, mixture: Signals) -> np.ndarray | None:
    """(time,): the fetal part of `mixture.abdominal[0]`, or None if the recording has no such truth."""
    fetal = conditioned_truth(recording, front_end, len(mixture))
    return None if fetal is None else fetal * gain_in(mixture, fetal)


def conditioned_truth(recording: Recording, front_end: FrontEnd, samples: int) -> np.ndarray | None:
    """(samples,): the clean fetal signal through the front end's resampler and band, at its own scale."""
    if recording.truth.fetal is None:
        return None
    sensor = "ecg" if recording.layout.sensor == "ecg" else "acoustic"
    if recording.layout.sensor != sensor:
        band = {"band_hz": front_end.band_hz} if hasattr(front_end, "band_hz") else {}
        front_end = build_stage("sensor", {"use": sensor, **band}, FrontEnd)
    if isinstance(front_end, SoundFrontEnd):  # it would clean the truth otherwise than the mixture
        front_end = front_end.uncleaned()
    alone = Recording(recording.truth.fetal[None], Layout(recording.layout.fs, ("fetal",), (0,), (), sensor))
    fetal = condition(alone, front_end).abdominal[0][:samples]
    return np.pad(fetal, (0, samples - len(fetal)))


def gain_in(signals: Signals, fetal: np.ndarray) -> float:
    """The gain of `fetal` in the first abdominal channel; no method's output has a say in it.

    It is 1 unless the channel contradicts that, as after demodulation, and 0 if the channel is deaf to it.
    """
    fetal, mixture = fetal * signals.valid, signals.abdominal[0]
    energy = fetal @ fetal
    if energy == 0:
        return 1.0
    fitted = float(fetal @ mixture / energy)
    per_second = np.add.reduceat(fetal * (mixture - fitted * fetal), np.arange(0, len(fetal), RATE_HZ))
    margin = _STANDARD_ERRORS * np.linalg.norm(per_second) / energy
    candidates = ((1.0, max(margin, 0.05)), (-1.0, max(margin, 0.05)), (0.0, margin))
    return next((gain for gain, reach in candidates if abs(fitted - gain) <= reach), fitted)
