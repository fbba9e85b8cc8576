"""Part of a TDMS channel in bounded memory. All use of npTDMS's internals is here.

npTDMS loads a whole stored chunk to return any part of it, and a defragmented file holds each channel as
one chunk. For such channels this reads the raw values at the places that npTDMS's index gives.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from nptdms import TdmsFile
from nptdms.scaling import get_scaling

from fpcg_ml.formats.tdms_timeline import TIMING_PROPERTIES, Timeline

_LARGE_CHUNK_VALUES = 1 << 19
_MAX_LAYOUTS = 1000
_INTERLEAVED, _BIG_ENDIAN, _DAQMX = 1 << 5, 1 << 6, 1 << 7


class LeanTdmsFile(TdmsFile):
    """Segments of one layout share its description, which npTDMS would keep for each segment and channel.

    npTDMS also keeps only the last value of a property. `timelines` follows each channel's timing, by path.
    """

    def _read_file(self, reader: Any, *arguments: Any, **options: Any) -> None:
        read_segment = reader._read_segment_metadata
        self.timelines: defaultdict[str, Timeline] = defaultdict(Timeline)
        layouts: dict[tuple, tuple[list, list]] = {}

        def read_and_share(*where: Any) -> Any:
            segment, properties = read_segment(*where)
            for path, written in (properties or {}).items():
                if timing := {key: value for key, value in written if key in TIMING_PROPERTIES}:
                    before = reader.object_metadata.get(path)
                    self.timelines[path].update(before.num_values if before else 0, timing)
            objects = segment.ordered_objects
            if not segment.toc_mask & _DAQMX:
                key = tuple((o.path, o.has_data, o.data_type, o.number_values, o.data_size) for o in objects)
                if key not in layouts and len(layouts) < _MAX_LAYOUTS:
                    layouts[key] = objects, [stored for stored in objects if stored.has_data]
                if key in layouts:
                    segment.ordered_objects, segment.data_objects_cached = layouts[key]
            return segment, properties

        reader._read_segment_metadata = read_and_share
        try:
            super()._read_file(reader, *arguments, **options)
        finally:
            del reader._read_segment_metadata


@dataclass(frozen=True)
class _Extent:
    """Values from number `first` on lie at byte `offset`, `stride` bytes apart."""

    first: int
    offset: int
    stride: int
    dtype: np.dtype


def _scaling(tdms: Any, channel: Any) -> Any:
    return get_scaling(channel.properties, tdms[channel.group_name].properties, tdms.properties)


def is_left_unscaled(tdms: Any, channel: Any) -> bool:
    """npTDMS returns raw values where it does not know a scale's type."""
    needed = (
        channel.properties.get("NI_Number_Of_Scales")
        and channel.properties.get("NI_Scaling_Status") != "scaled"
    )
    return bool(needed) and _scaling(tdms, channel) is None


def slicer(tdms: Any, channel: Any) -> Callable[[int, int], np.ndarray]:
    """A function from (start, stop) to the scaled values between them, fewer past the channel's end."""
    extents, scaling = _large_extents(tdms, channel), _scaling(tdms, channel)
    firsts = [*(extent.first for extent in extents), len(channel)]

    def read(start: int, stop: int) -> np.ndarray:
        stop = min(stop, len(channel))
        if start >= stop:
            return np.empty(0)
        if not extents:
            return channel.read_data(start, stop - start)
        pieces = []
        while start < stop:
            at = bisect_right(firsts, start, hi=len(extents)) - 1
            extent, count = extents[at], min(stop, firsts[at + 1]) - start
            tdms._reader._file.seek(extent.offset + (start - extent.first) * extent.stride)
            raw = tdms._reader._file.read((count - 1) * extent.stride + extent.dtype.itemsize)
            pieces.append(np.ndarray(count, extent.dtype, raw, strides=extent.stride))
            start += count
        values = np.concatenate(pieces)
        return values if scaling is None else scaling.scale(SimpleNamespace(data=values))

    return read


def _large_extents(tdms: Any, channel: Any) -> list[_Extent]:
    """Where the channel's values lie; empty if its chunks are small or of a kind that is left to npTDMS."""
    segments = getattr(getattr(tdms, "_reader", None), "_segments", None) or []
    if channel.dtype.kind not in "fiu" or not any(
        stored.number_values > _LARGE_CHUNK_VALUES
        for segment in segments
        for stored in segment.ordered_objects
    ):
        return []
    extents, first = [], 0
    for segment in segments:
        objects = [stored for stored in segment.ordered_objects if stored.has_data]
        paths = [stored.path for stored in objects]
        if channel.path not in paths:
            continue
        if segment.toc_mask & _DAQMX or any(stored.data_type.size is None for stored in objects):
            return []
        at = paths.index(channel.path)
        dtype = np.dtype(objects[at].data_type.nptype).newbyteorder(
            ">" if segment.toc_mask & _BIG_ENDIAN else "<"
        )
        interleaved = segment.toc_mask & _INTERLEAVED
        sizes = [stored.data_type.size if interleaved else stored.data_size for stored in objects]
        chunk_bytes = sum(stored.data_size for stored in objects)
        for chunk in range(segment.num_chunks):
            if first < len(channel):
                offset = segment.data_position + chunk * chunk_bytes + sum(sizes[:at])
                extents.append(_Extent(first, offset, sum(sizes) if interleaved else dtype.itemsize, dtype))
            shortened = segment.final_chunk_lengths_override if chunk == segment.num_chunks - 1 else None
            first += objects[at].number_values if shortened is None else shortened.get(channel.path, 0)
    return extents
