"""A copy of a stream's state, from which another worker goes on exactly where this one was."""

import io
import pickle
from dataclasses import fields
from typing import Any

import numpy as np

from fpcg_ml.runtime.daemon.workers.messages import Snapshot
from fpcg_ml.runtime.pipeline import Pipeline

_PIECE_BYTES = 1 << 16


def take_snapshot(state: Any, pipeline: Pipeline) -> Snapshot | None:
    """None if the state cannot be pickled, as that of a user's stage may not."""
    pieces = _Pieces()
    try:
        _Pickler(pieces, pipeline).dump(state)
    except Exception:  # Pickling raises almost anything.
        return None
    return list(pieces)


def restore_snapshot(snapshot: Snapshot, pipeline: Pipeline) -> Any:
    return _Unpickler(io.BytesIO(b"".join(snapshot)), pipeline).load()


class _Pieces(list[pickle.PickleBuffer]):
    def write(self, data: Any) -> None:
        view = pickle.PickleBuffer(data).raw()
        for start in range(0, len(view), _PIECE_BYTES):
            self.append(pickle.PickleBuffer(bytes(view[start : start + _PIECE_BYTES])))


def _shared(pipeline: Pipeline) -> list[Any]:
    """What every worker has, and a snapshot only points to: the pipeline and its networks."""
    stages = (pipeline.front_end, *pipeline.extractors, pipeline.detector, pipeline.rate, pipeline.maternal)
    values = (getattr(stage, each.name) for stage in stages if stage for each in fields(stage))
    return [pipeline, *(value for value in values if isinstance(value, bytes))]


class _Pickler(pickle.Pickler):
    def __init__(self, pieces: _Pieces, pipeline: Pipeline) -> None:
        super().__init__(pieces, pickle.HIGHEST_PROTOCOL)
        self._pipeline, *networks = _shared(pipeline)
        self._places = {network: place for place, network in enumerate(networks, 1)}

    def persistent_id(self, value: Any) -> int | None:
        if type(value) is bytes:
            return self._places.get(value)
        return 0 if value is self._pipeline else None

    def reducer_override(self, value: Any) -> Any:
        """A view stays a view: a stage may write through one name and read through another."""
        base = value.base if type(value) is np.ndarray else None
        if not (type(base) is np.ndarray and base.flags.c_contiguous and value.size) or value.dtype.hasobject:
            return NotImplemented
        return np.ndarray, (
            value.shape,
            value.dtype,
            base,
            value.ctypes.data - base.ctypes.data,
            value.strides,
        )


class _Unpickler(pickle.Unpickler):
    def __init__(self, buffer: io.BytesIO, pipeline: Pipeline) -> None:
        super().__init__(buffer)
        self._shared = _shared(pipeline)

    def persistent_load(self, place: int) -> Any:
        return self._shared[place]
