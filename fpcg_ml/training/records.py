"""Recordings as a module hears them: conditioned once, kept on disk, and read a window at a time."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from fpcg_ml.metrics.alignment import clean_fetal, condition
from fpcg_ml.recording import Recording, Truth
from fpcg_ml.stages import RATE_HZ, Extractor, FrontEnd, Signals
from fpcg_ml.tracking.cache import cached_file
from fpcg_ml.training.examples import Example, padded
from fpcg_ml.training.recording_file import release_pages

Extras = Callable[[Recording, Signals], dict[str, np.ndarray]]
_BEAT_MARGIN_S = 1.0


@dataclass(frozen=True)
class Record:
    """One conditioned recording. Its file holds each array with time first, so a window is one read."""

    name: str
    subject: str
    truth: Truth
    path: Path
    samples: int
    abdominal: int
    thoracic: int
    places: dict[str, tuple[int, np.ndarray]]
    """Each array's offset in the file, and an empty one of its type and row shape."""

    @property
    def has_fetal(self) -> bool:
        return "fetal" in self.places

    def whole(self) -> Example:
        return self.example(0, self.samples)

    def example(self, start: int, samples: int) -> Example:
        """The window from sample `start`. Beyond the recording's ends it is a gap."""
        first, last = (min(max(edge, 0), self.samples) for edge in (start, start + samples))
        arrays = {}
        # Plain reads: mapping the file anew for each window would take longer than all else here.
        with self.path.open("rb", buffering=0) as file:
            for name, (offset, empty) in self.places.items():
                part = np.empty((last - first, *empty.shape[1:]), empty.dtype)
                file.seek(offset + first * math.prod(part.shape[1:]) * part.itemsize)
                file.readinto(part.reshape(-1).view(np.uint8).data)
                is_whole = len(part) == samples
                arrays[name] = np.ascontiguousarray(part.T) if is_whole else padded(part.T, -start, samples)
        signals, valid, fetal = arrays.pop("signals"), arrays.pop("valid"), arrays.pop("fetal", None)
        start_s, end_s, truth = start / RATE_HZ, (start + samples) / RATE_HZ, self.truth
        beats_s = labelled = None
        if truth.beats_s is not None:
            near = truth.beats_s.searchsorted((start_s - _BEAT_MARGIN_S, end_s + _BEAT_MARGIN_S))
            beats_s = truth.beats_s[slice(*near)] - start_s
            if truth.labelled_s is not None or truth.unlabelled_s is not None:
                labelled = truth.is_labelled(np.arange(start, start + samples) / RATE_HZ)
        ctg_bpm = _ctg_bpm(truth.ctg, start_s, end_s)
        return Example(signals, self.abdominal, valid, fetal, beats_s, labelled, ctg_bpm, arrays)


def _ctg_bpm(ctg: np.ndarray | None, start_s: float, end_s: float) -> float:
    """The mean of the CTG's windows over this time, if they cover half of it."""
    if ctg is None:
        return np.nan
    ctg = ctg[ctg[:, 2] > 0]
    overlap_s = (np.minimum(ctg[:, 1], end_s) - np.maximum(ctg[:, 0], start_s)).clip(0)
    is_covered = 2 * overlap_s.sum() >= end_s - start_s
    return float(np.average(ctg[:, 2], weights=overlap_s)) if is_covered else np.nan


def conditioned_record(
    recording: Recording,
    front_end: FrontEnd,
    before: Sequence[Extractor],
    extras: Extras | None,
    folder: Path,
    key: str,
) -> Record:
    """`recording` after these stages. `key` must cover it, them and `extras`."""

    def write(path: Path) -> None:
        signals = condition(recording, front_end, before)
        fetal = clean_fetal(recording, front_end, signals)
        arrays = {"signals": np.vstack([signals.abdominal, signals.thoracic]), "fetal": fetal}
        stored = {name: np.where(signals.valid, x, 0.0) for name, x in arrays.items() if x is not None}
        stored |= {"valid": signals.valid} | (extras(recording, signals) if extras else {})
        stored = {name: np.ascontiguousarray(x.T) for name, x in stored.items()}
        safetensors.numpy.save_file(stored, path, {"abdominal": str(len(signals.abdominal))})
        release_pages(recording)

    def read(path: Path) -> Record:
        try:
            with safetensors.safe_open(path, "np") as file:
                samples, channels = file.get_slice("signals").get_shape()
                abdominal = int(file.metadata()["abdominal"])
                empties = {name: file.get_slice(name)[0:1][:0].copy() for name in list(file.keys())}
        except safetensors.SafetensorError as error:
            raise ValueError(error) from error
        with path.open("rb") as raw:  # the format: the header's length, the JSON header, the arrays
            header = json.loads(raw.read(int.from_bytes(raw.read(8), "little")))
            places = {name: (raw.tell() + header[name]["data_offsets"][0], x) for name, x in empties.items()}
        beats_s = recording.truth.beats_s
        truth = replace(recording.truth, fetal=None, beats_s=None if beats_s is None else np.sort(beats_s))
        shape = samples, abdominal, channels - abdominal
        return Record(recording.name, recording.subject, truth, path, *shape, places)

    return cached_file(folder, key, ".safetensors", write, read)
