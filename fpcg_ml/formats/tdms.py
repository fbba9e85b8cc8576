"""NI TDMS through npTDMS, which applies DAQmx scalings. Each run of each group is a block."""

import logging
import struct
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nptdms.log import log_manager

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.clock import MAX_GAP_S
from fpcg_ml.formats.source import (
    Block,
    BoundedFile,
    Channel,
    Source,
    add_note,
    check_channel_count,
    check_missing,
    left_out_note,
    spans,
)
from fpcg_ml.formats.tdms_slices import LeanTdmsFile, is_left_unscaled, slicer
from fpcg_ml.formats.tdms_timeline import Run, delay_s
from fpcg_ml.formats.timestamps import time_scale, unit_doubt
from fpcg_ml.formats.timing import Timing, behaves_like_time, fit_timing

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
        blocks = [block for group in tdms.groups() for block in _blocks(tdms, group, size, notes)]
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


def _values(read: Callable[[int, int], np.ndarray], start: int, stop: int) -> np.ndarray:
    """Samples as float64, with NaN past the channel's end. Time stamps become seconds since the first."""
    stored = read(start, stop)
    if stored.dtype.kind == "M":
        stored = (stored - read(0, 1)) / np.timedelta64(1, "s")
    values = np.full(stop - start, np.nan)
    with np.errstate(invalid="ignore"):
        values[: len(stored)] = stored
    return values


@dataclass(frozen=True)
class _Track:
    """A run of a channel on the block's time axis: stored samples `firsts[i]` on lie from `places[i]` on."""

    channel: Any
    fs: float | None
    firsts: np.ndarray
    """(pieces + 1,): the last entry is where the run's samples end."""
    places: np.ndarray

    @property
    def samples(self) -> int:
        return int(self.places[-1] + self.firsts[-1] - self.firsts[-2])

    def values(self, read: Callable[[int, int], np.ndarray], start: int, stop: int) -> np.ndarray:
        values = np.full(stop - start, np.nan)
        reach = np.searchsorted(self.places, [start, stop - 1], "right")
        for at in range(max(0, reach[0] - 1), reach[1]):
            shift = int(self.firsts[at] - self.places[at])
            low, high = max(start, int(self.places[at])), min(stop, int(self.firsts[at + 1]) - shift)
            if low < high:
                values[low - start : high - start] = _values(read, low + shift, high + shift)
        return values


def _stamps(tdms: Any, channel: Any) -> Iterator[np.ndarray]:
    read = slicer(tdms, channel)
    return (_values(read, at, min(len(channel), at + 100_000)) for at in range(0, len(channel), 100_000))


def _time_axis(tdms: Any, channels: list[Any]) -> tuple[Any, Timing | None]:
    """The channel of times, if there is one, and its timing."""
    for channel in channels if len(channels) > 1 else []:
        unit = str(channel.properties.get("unit_string"))
        scale_s = 1.0 if channel.dtype.kind == "M" else time_scale(channel.name, unit)
        if scale_s and len(channel):
            stamps = partial(_stamps, tdms, channel)
            if behaves_like_time(head := next(stamps())):
                gives_rate = len(head) > 2 and not unit_doubt(channel.name, unit, head)
                timing = fit_timing(head, stamps, scale_s) if gives_rate else None
                return channel, timing if timing and timing.fs > 1 + 1e-9 else None
    return None, None


def _blocks(tdms: Any, group: Any, size: int, notes: list[str]) -> list[Block]:
    check_channel_count(len(group.channels()))
    stored = [channel for channel in group.channels() if channel.dtype.kind in "fiubM" or not len(channel)]
    for channel in stored:
        if len(channel) > size:
            raise FpcgError(f"It is damaged: {channel.name!r} claims more samples than the file can hold.")
        if is_left_unscaled(tdms, channel):
            notes.append(f"{channel.name!r} has a scaling of an unknown type, so its values are raw.")
    time, timing = _time_axis(tdms, stored)
    listed = [channel for channel in stored if channel.dtype.kind != "M"]
    used = {channel.path for channel in [*listed, time] if channel is not None}
    if others := {c.name: "no numbers" for c in group.channels() if c.path not in used}:
        notes.append(left_out_note("channel", others))
    runs = [
        [
            run
            for at, run in enumerate(tdms.timelines[channel.path].runs)
            if not at or run.first < len(channel)
        ]
        or [Run(0, None, 0.0, None)]
        for channel in listed
    ]
    return [
        _block(tdms, group.name, _tracks(listed, runs, number, notes), time, timing, notes)
        for number in range(max(map(len, runs), default=0))
    ]


def _tracks(listed: list[Any], runs: list[list[Run]], number: int, notes: list[str]) -> list[_Track]:
    """Run `number` of each channel that has one, aligned with the others of its rate."""
    present = [
        (channel, own[number], own[number + 1].first if number + 1 < len(own) else len(channel))
        for channel, own in zip(listed, runs, strict=True)
        if number < len(own)
    ]
    tracks = []
    for channel, run, end in present:
        peers = [peer for c, peer, _ in present if len(c) and peer.fs == run.fs]
        late_s = delay_s(run, peers) if run.fs and len(channel) else 0.0
        if late_s > MAX_GAP_S:
            notes.append(
                f"{channel.name!r} claims to begin {late_s:.0f} s after the others, which was ignored."
            )
        late = round(late_s * run.fs) if run.fs and late_s <= MAX_GAP_S else 0
        if late:
            notes.append(
                f"{channel.name!r} began {late_s:.4g} s later than another channel, and was aligned."
            )
        pauses = [(first, length) for first, length in run.pauses if first < end]
        if pauses:
            add_note(notes, "Its start times show pauses between writes. They count as missing samples.")
        lengths = [late, *(length for _, length in pauses)]
        check_missing(sum(lengths))
        firsts = np.array([run.first, *(first for first, _ in pauses), end])
        tracks.append(_Track(channel, run.fs, firsts, firsts[:-1] - run.first + np.cumsum(lengths)))
    return tracks


def _block(
    tdms: Any, name: str, tracks: list[_Track], time: Any, timing: Timing | None, notes: list[str]
) -> Block:
    timed = [bool(timing) and not t.fs and abs(t.samples - len(time)) <= 0.1 * len(time) for t in tracks]
    if timing and not timing.clock and any(timed):
        add_note(
            notes, f"Samples were stamped as they arrived. Their mean rate, {timing.fs:g} Hz, was taken."
        )
    channels = tuple(
        Channel(
            track.channel.name,
            str(properties.get("unit_string") or properties.get("NI_UnitDescription") or "") or None,
            timing.fs if timing and by_clock else track.fs,
            None if by_clock else track.samples,
            is_time=track.channel is time,
        )
        for track, by_clock in zip(tracks, timed, strict=True)
        for properties in [track.channel.properties]
    )

    def pieces(wanted: list[_Track]) -> Iterator[np.ndarray]:
        slicers = [slicer(tdms, track.channel) for track in wanted]
        for start, stop in spans(max(track.samples for track in wanted), len(wanted)):
            yield np.stack([t.values(read, start, stop) for t, read in zip(wanted, slicers, strict=True)])

    def read_untimed(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        return pieces([tracks[index] for index in chosen])

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        if timing and all(timed[index] for index in chosen):
            stamps = _Track(time, None, np.array([0, len(time)]), np.array([0]))
            return timing.fill(pieces([stamps, *(tracks[index] for index in chosen)]), notes)
        return read_untimed(chosen)

    return Block(
        channels, read, name=name, rows=max(track.samples for track in tracks), read_untimed=read_untimed
    )
