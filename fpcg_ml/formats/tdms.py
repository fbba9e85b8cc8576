"""NI TDMS through npTDMS, which applies DAQmx scalings. Each group is a block."""

import logging
import struct
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nptdms.log import log_manager

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.clock import Clock, fill_gaps, fit_clock, simplest_rate
from fpcg_ml.formats.source import Block, BoundedFile, Channel, Source, check_channel_count, spans
from fpcg_ml.formats.tdms_slices import LeanTdmsFile, is_left_unscaled, slicer
from fpcg_ml.formats.timestamps import seconds_per, time_scale

MAX_SEGMENTS = 1_000_000
_LEAD_IN_BYTES = 28


def open_tdms(path: Path) -> Source:
    log_manager.set_level(logging.ERROR)  # Its warnings become our notes.
    notes = []
    size, is_cut_off = _intact_bytes(path)
    if is_cut_off:
        notes.append(
            "The file is truncated: its last segment was cut off. The samples before the cut were read."
        )
    # Given an open file, npTDMS ignores the .tdms_index beside it, which a power loss leaves out of step.
    file = BoundedFile(path, size)
    try:
        tdms = LeanTdmsFile(file, read_metadata_only=True, keep_open=True)
        blocks = [_block(tdms, group, size, notes) for group in tdms.groups()]
    except BaseException:
        file.close()
        raise
    weakref.finalize(tdms, file.close)
    return Source("tdms", [block for block in blocks if block.channels], notes)


def _intact_bytes(path: Path) -> tuple[int, bool]:
    """Follows the chain of segments: the bytes that it covers, and whether it breaks off."""
    size, at = path.stat().st_size, 0
    with path.open("rb") as file:
        for _ in range(MAX_SEGMENTS):
            file.seek(at)
            lead_in = file.read(_LEAD_IN_BYTES)
            if len(lead_in) < _LEAD_IN_BYTES or not lead_in.startswith(b"TDSm"):
                return at, at < size
            at += _LEAD_IN_BYTES + struct.unpack_from(">Q" if lead_in[4] & 64 else "<Q", lead_in, 12)[0]
            if at > size:
                return size, True
    raise FpcgError(f"It has over {MAX_SEGMENTS} segments, the limit. Run LabVIEW's TDMS Defragment on it.")


def _stated_rate(properties: dict[str, Any]) -> float | None:
    """LabVIEW writes an increment of 1 where the waveform had no timing."""
    step = properties.get("wf_increment")
    if not isinstance(step, int | float) or step == 1 or not 1e-9 < step < 1e9:
        return None
    step_s = step * (seconds_per(str(properties.get("wf_xunit_string"))) or 1.0)
    return simplest_rate((1 - 2e-7) / step_s, (1 + 2e-7) / step_s)


def _values(read: Callable[[int, int], np.ndarray], start: int, stop: int) -> np.ndarray:
    """Samples as float64, with NaN past the channel's end. Time stamps become seconds since the first."""
    stored = read(start, stop)
    if stored.dtype.kind == "M":
        stored = (stored - read(0, 1)) / np.timedelta64(1, "s")
    values = np.full(stop - start, np.nan)
    with np.errstate(invalid="ignore"):
        values[: len(stored)] = stored
    return values


def _time_axis(tdms: Any, channels: list[Any]) -> tuple[Any, float, Clock | None]:
    """The channel of times, if there is one, its unit in seconds, and its clock."""
    for channel in channels if len(channels) > 1 else []:
        stamped = channel.dtype.kind == "M"
        scale_s = 1.0 if stamped else time_scale(channel.name, str(channel.properties.get("unit_string")))
        if scale_s and len(channel):
            times = _values(slicer(tdms, channel), 0, min(len(channel), 100_000))
            if len(times) < 2 or np.mean(times[1:] >= times[:-1]) > 0.9:
                clock = fit_clock(times, scale_s) if len(times) > 2 else None
                return channel, scale_s, clock if clock and clock.fs > 1 + 1e-9 else None
    return None, 1.0, None


def _block(tdms: Any, group: Any, size: int, notes: list[str]) -> Block:
    check_channel_count(len(group.channels()))
    stored = [channel for channel in group.channels() if channel.dtype.kind in "fiubM" or not len(channel)]
    for channel in stored:
        if len(channel) > size:
            raise FpcgError(f"It is damaged: {channel.name!r} claims more samples than the file can hold.")
        if is_left_unscaled(tdms, channel):
            notes.append(f"{channel.name!r} has a scaling of an unknown type, so its values are raw.")
    time, scale_s, clock = _time_axis(tdms, stored)
    listed = [channel for channel in stored if channel.dtype.kind != "M"]
    rates = [_stated_rate(channel.properties) for channel in listed]
    timed = [
        bool(clock) and not rate and abs(len(channel) - len(time)) <= 0.1 * len(time)
        for channel, rate in zip(listed, rates, strict=True)
    ]
    channels = tuple(
        Channel(
            channel.name,
            str(channel.properties.get("unit_string") or channel.properties.get("NI_UnitDescription") or "")
            or None,
            clock.fs if clock and by_clock else rate,
            None if by_clock else len(channel),
            is_time=channel is time,
        )
        for channel, rate, by_clock in zip(listed, rates, timed, strict=True)
    )

    def pieces(wanted: list[Any]) -> Iterator[np.ndarray]:
        slicers = [slicer(tdms, channel) for channel in wanted]
        for start, stop in spans(max(map(len, wanted)), len(wanted)):
            yield np.stack([_values(read, start, stop) for read in slicers])

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        wanted = [listed[index] for index in chosen]
        if clock and all(timed[index] for index in chosen):
            return fill_gaps(pieces([time, *wanted]), clock, notes, scale_s)
        return pieces(wanted)

    return Block(channels, read, name=group.name, rows=max(map(len, listed), default=0))
