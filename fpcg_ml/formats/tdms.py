"""NI TDMS through npTDMS, which applies DAQmx scalings. Each group is a block."""

import logging
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile
from nptdms.log import log_manager

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.clock import Clock, fill_gaps, fit_clock, simplest_rate
from fpcg_ml.formats.source import Block, Channel, Source, check_channel_count, spans
from fpcg_ml.formats.timestamps import seconds_per, time_scale

_LEAD_IN_BYTES = 28


def open_tdms(path: Path) -> Source:
    log_manager.set_level(logging.ERROR)  # Its warnings become our notes.
    notes = []
    if _is_cut_off(path):
        notes.append(
            "The file is truncated: its last segment was cut off. The samples before the cut were read."
        )
    # Given an open file, npTDMS ignores the .tdms_index beside it, which a power loss leaves out of step.
    with path.open("rb") as file, TdmsFile.open(file) as tdms:
        blocks = [_block(path, group, notes) for group in tdms.groups()]
    return Source("tdms", [block for block in blocks if block.channels], notes)


def _is_cut_off(path: Path) -> bool:
    """Whether the chain of segment lengths fails to end where the file does."""
    size, at = path.stat().st_size, 0
    with path.open("rb") as file:
        while at < size:
            file.seek(at)
            if len(lead_in := file.read(_LEAD_IN_BYTES)) < _LEAD_IN_BYTES:
                return True
            at += _LEAD_IN_BYTES + struct.unpack_from(">Q" if lead_in[4] & 64 else "<Q", lead_in, 12)[0]
    return at > size


def _stated_rate(properties: dict[str, Any]) -> float | None:
    """LabVIEW writes an increment of 1 where the waveform had no timing."""
    step = properties.get("wf_increment")
    if not isinstance(step, int | float) or step == 1 or not 1e-9 < step < 1e9:
        return None
    step_s = step * (seconds_per(str(properties.get("wf_xunit_string"))) or 1.0)
    return simplest_rate((1 - 2e-7) / step_s, (1 + 2e-7) / step_s)


def _values(channel: Any, start: int, stop: int, origin: Any = None) -> np.ndarray:
    """Samples as float64, with NaN past the channel's end. Time stamps become seconds since `origin`."""
    stored = channel.read_data(start, stop - start) if start < len(channel) else np.empty(0)
    if stored.dtype.kind == "M":
        stored = (stored - origin) / np.timedelta64(1, "s")
    values = np.full(stop - start, np.nan)
    with np.errstate(invalid="ignore"):
        values[: len(stored)] = stored
    return values


def _time_axis(channels: list[Any]) -> tuple[Any, float, Clock | None]:
    """The channel of times, if there is one, its unit in seconds, and its clock."""
    for channel in channels if len(channels) > 1 else []:
        stamped = channel.dtype.kind == "M"
        scale_s = 1.0 if stamped else time_scale(channel.name, str(channel.properties.get("unit_string")))
        if scale_s and len(channel):
            times = _values(channel, 0, min(len(channel), 100_000), channel[0])
            if len(times) < 2 or np.mean(times[1:] >= times[:-1]) > 0.9:
                clock = fit_clock(times, scale_s) if len(times) > 2 else None
                return channel, scale_s, clock if clock and clock.fs > 1 + 1e-9 else None
    return None, 1.0, None


def _block(path: Path, group: Any, notes: list[str]) -> Block:
    check_channel_count(len(group.channels()))
    stored = [channel for channel in group.channels() if channel.dtype.kind in "fiubM" or not len(channel)]
    time, scale_s, clock = _time_axis(stored)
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
    group_name, time_name = group.name, time.name if time is not None else ""

    def pieces(names: list[str]) -> Iterator[np.ndarray]:
        with path.open("rb") as file, TdmsFile.open(file) as tdms:
            wanted = [tdms[group_name][name] for name in names]
            origin = wanted[0][0] if wanted[0].dtype.kind == "M" else None
            longest = max(map(len, wanted))
            if longest > 8 * path.stat().st_size:
                raise FpcgError(f"It is damaged: it claims {longest} samples, more than it can hold.")
            for start, stop in spans(longest, len(wanted)):
                yield np.stack([_values(channel, start, stop, origin) for channel in wanted])

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        names = [channels[index].name for index in chosen]
        if clock and all(timed[index] for index in chosen):
            return fill_gaps(pieces([time_name, *names]), clock, notes, scale_s)
        return pieces(names)

    return Block(channels, read, name=group_name, rows=max(map(len, listed), default=0))
