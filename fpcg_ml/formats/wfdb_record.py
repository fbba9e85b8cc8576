"""WFDB records. Importing wfdb takes a second, so plain PCM formats are read here; it reads the rest."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.pcm import read_frames, sample_bytes
from fpcg_ml.formats.source import (
    Block,
    Channel,
    Source,
    check_channel_count,
    missing,
    spans,
    truncation_note,
)
from fpcg_ml.formats.text import TextFile

# format: (PCM type, stored value of zero, value that marks an invalid sample), after WFDB's signal(5).
_PLAIN = {
    16: ("int16", 0, -(2**15)),
    24: ("int24", 0, -(2**23)),
    32: ("int32", 0, -(2**31)),
    61: ("int16be", 0, -(2**15)),
    80: ("uint8", 2**7, -(2**7)),
    160: ("uint16", 2**15, -(2**15)),
}
_PACKED_BYTES = {8: 1, 212: 1.5, 310: 4 / 3, 311: 4 / 3}
_FLOAT = r"[-+]?(?:\d++\.?\d*+|\.\d+)(?:[eE][-+]?\d+)?"
_RECORD = re.compile(
    rf"[^\s/]+(?P<segments>/\d+)?\s+(?P<count>\d+)(?:\s+(?P<fs>{_FLOAT})(?:/\S+)?(?:\s+(?P<frames>\d+)(?:\s.*)?)?)?"
)
_SIGNAL = re.compile(
    r"(?P<file>\S+)\s+(?P<format>\d+)(?:x(?P<per_frame>\d+))?(?::(?P<skew>\d+))?(?:\+(?P<offset>\d+))?"
    rf"(?:\s+(?P<gain>{_FLOAT})(?:\((?P<baseline>-?\d+)\))?(?:/(?P<unit>\S+))?"
    r"(?:\s+\d+(?:\s+(?P<zero>-?\d+)(?:\s+-?\d+(?:\s+-?\d+(?:\s+\d+(?:\s+(?P<name>.*))?)?)?)?)?)?)?"
)


@dataclass(frozen=True)
class _Signal:
    file: Path
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: float
    unit: str | None
    name: str


def is_wfdb_header(text: str) -> bool:
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    if len(lines) < 2 or not (record := _RECORD.fullmatch(lines[0])):
        return False
    return bool(record["segments"] or (_SIGNAL.fullmatch(lines[1]) and re.match(r"\S*\.[A-Za-z]", lines[1])))


def frame_rate(header: Path) -> float | None:
    """The frames a second that a header states, if there is such a file."""
    return float(_header_lines(header)[0]["fs"] or 0) or None if header.is_file() else None


def _header_lines(header: Path) -> tuple[re.Match[str], list[str]]:
    """The record line, and all lines but the comments."""
    file = TextFile(header)
    if file.whole.end > 1 << 20:
        raise FpcgError("It is too large for a WFDB header: the limit is 1 MiB.")
    lines = [text for _, line in file.lines(file.whole) if (text := line.strip()) and text[0] != "#"]
    if not lines or not (record := _RECORD.fullmatch(lines[0])):
        raise FpcgError(
            f"{header.name} does not start with a WFDB record line: name, signals, rate, samples."
        )
    return record, lines


def open_wfdb(header: Path) -> Source:
    record, lines = _header_lines(header)
    count, fs = int(record["count"]), float(record["fs"] or 0) or None
    check_channel_count(count)
    promised = int(record["frames"] or 0)
    described = int(record["segments"][1:]) if record["segments"] else count
    if len(lines) > described + 100:
        raise FpcgError(f"{header.name} is damaged: it announces {described} lines and has {len(lines) - 1}.")
    if record["segments"]:
        return _open_segments(header, fs, lines[1 : described + 1])
    if len(lines) <= count:
        raise FpcgError(f"{header.name} is truncated: it describes {len(lines) - 1} of its {count} signals.")
    signals = [_signal(line, header, number) for number, line in enumerate(lines[1 : count + 1], 1)]
    held = min((_frames_held(signal, signals, promised) for signal in signals), default=0)
    frames = min(held, promised or held)
    notes = [truncation_note(held, promised)] if held < promised else []

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        if all(signal.format in _PLAIN and signal.per_frame == 1 and not signal.skew for signal in signals):
            return _read_plain(signals, chosen, frames)
        return _read_with_wfdb(
            header, chosen, frames, count, whole=any(s.format == 8 for s in signals) or not promised
        )

    channels = tuple(
        Channel(
            signal.name,
            signal.unit,
            fs and fs * signal.per_frame,
            frames * signal.per_frame,
            per_frame=signal.per_frame,
        )
        for signal in signals
    )
    return Source("wfdb", [Block(channels, read)], notes)


def _signal(line: str, header: Path, number: int) -> _Signal:
    match = _SIGNAL.fullmatch(line)
    if not match:
        raise FpcgError(f"Signal {number} of {header.name} is not a WFDB signal line: {line[:60]!r}.")
    path = header.parent / match["file"]
    if not path.is_file():
        raise FpcgError(f"Its signal file {match['file']} is missing. Put it beside {header.name}.")
    return _Signal(
        file=path,
        format=int(match["format"]),
        per_frame=int(match["per_frame"] or 1) or 1,
        skew=int(match["skew"] or 0),
        offset=int(match["offset"] or 0),
        gain=float(match["gain"] or 0) or 200.0,
        baseline=float(match["baseline"] or match["zero"] or 0),
        unit=match["unit"] or "mV",
        name=match["name"] or f"channel {number}",
    )


def _frames_held(signal: _Signal, signals: list[_Signal], promised: int) -> int:
    if signal.format in (508, 516, 524):
        return promised
    if signal.format not in _PLAIN and signal.format not in _PACKED_BYTES:
        raise FpcgError(f"WFDB has no signal format {signal.format}. Check the header.")
    size = _PACKED_BYTES.get(signal.format) or sample_bytes(_PLAIN[signal.format][0])
    per_frame = sum(other.per_frame for other in signals if other.file == signal.file)
    return max(0, int((signal.file.stat().st_size - signal.offset) / (size * per_frame) + 1e-6))


def _read_plain(signals: list[_Signal], chosen: Sequence[int], frames: int) -> Iterator[np.ndarray]:
    for start, stop in spans(frames, len(signals)):
        rows: dict[int, np.ndarray] = {}
        for path in {signals[index].file for index in chosen}:
            sharing = [index for index, signal in enumerate(signals) if signal.file == path]
            pcm, zero, invalid = _PLAIN[signals[sharing[0]].format]
            offset = signals[sharing[0]].offset + start * len(sharing) * sample_bytes(pcm)
            stored = np.hstack(list(read_frames(path, pcm, len(sharing), stop - start, offset))) - zero
            stored[stored == invalid] = np.nan
            rows.update(zip(sharing, stored, strict=True))
        yield np.stack([(rows[index] - signals[index].baseline) / signals[index].gain for index in chosen])


def _read_with_wfdb(
    header: Path, chosen: Sequence[int], frames: int, count: int, whole: bool
) -> Iterator[np.ndarray]:
    """`whole` is for records that wfdb cannot enter midway: differences, or no stated length."""
    import wfdb

    name = str(header.resolve().with_suffix(""))
    for start, stop in [(0, None)] if whole else spans(frames, count):
        record = wfdb.rdrecord(name, sampfrom=start, sampto=stop, channels=list(chosen), smooth_frames=False)
        yield np.stack(record.e_p_signal)


def _open_segments(header: Path, fs: float | None, lines: list[str]) -> Source:
    """Each segment is a record of its own, or `~` for a gap. A first one of no length lists the signals."""
    if not all(listed := [re.fullmatch(r"(~|[-\w]+)\s+(\d+)", line) for line in lines]):
        raise FpcgError(f"{header.name} is damaged: each segment needs a name and a length.")
    segments = [(header.with_name(f"{match[1]}.hea"), int(match[2])) for match in listed if match]
    first = next((path for path, _ in segments if path.stem != "~"), None)
    if first is None:
        raise FpcgError(f"{header.name} has only gaps.")
    frames, notes = sum(length for _, length in segments), list[str]()
    signals = [match for line in _header_lines(first)[1][1:] if (match := _SIGNAL.fullmatch(line))]
    channels = tuple(
        Channel(
            signal["name"] or f"channel {number}",
            signal["unit"] or "mV",
            fs and fs * each,
            frames * each,
            per_frame=each,
        )
        for number, signal in enumerate(signals, 1)
        for each in [int(signal["per_frame"] or 1) or 1]
    )

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        for path, length in segments:
            left = length * channels[chosen[0]].per_frame
            if left and path.stem != "~":
                for chunk in _read_segment(path, channels, chosen, by_name=not segments[0][1], notes=notes):
                    yield chunk[:, :left]
                    left = max(0, left - chunk.shape[1])
            yield from missing(left, len(chosen))

    return Source("wfdb", [Block(channels, read)], notes)


def _read_segment(
    header: Path, channels: Sequence[Channel], chosen: Sequence[int], by_name: bool, notes: list[str]
) -> Iterator[np.ndarray]:
    """The chosen channels, with NaN for those that this segment lacks."""
    if _header_lines(header)[0]["segments"]:
        raise FpcgError(f"Its segment {header.name} has segments itself, which WFDB forbids.")
    source = open_wfdb(header)
    notes.extend(f"{header.name}: {note}" for note in source.notes if f"{header.name}: {note}" not in notes)
    stored = source.blocks[0].channels
    names = [channel.name for channel in stored]
    places = {
        row: names.index(channels[index].name) if by_name else index
        for row, index in enumerate(chosen)
        if not by_name or channels[index].name in names
    }
    for row, at in places.items():
        if (stored[at].unit, stored[at].per_frame) != (
            channels[chosen[row]].unit,
            channels[chosen[row]].per_frame,
        ):
            raise FpcgError(
                f"{stored[at].name!r} changes its unit or rate in {header.name}. Open that segment alone."
            )
    for chunk in source.blocks[0].read(list(places.values())) if places else ():
        filled = np.full((len(chosen), chunk.shape[1]), np.nan)
        filled[list(places)] = chunk
        yield filled
