"""WFDB records. Importing wfdb takes a second, so plain PCM formats are read here; it reads the rest."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.pcm import read_frames, sample_bytes
from fpcg_ml.formats.source import Block, Channel, Source, check_channel_count, spans, truncation_note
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


def open_wfdb(header: Path) -> Source:
    file = TextFile(header)
    if file.whole.end > 1 << 20:
        raise FpcgError("It is too large for a WFDB header: the limit is 1 MiB.")
    lines = [text for _, line in file.lines(file.whole) if (text := line.strip()) and text[0] != "#"]
    if not lines or not (record := _RECORD.fullmatch(lines[0])):
        raise FpcgError(
            f"{header.name} does not start with a WFDB record line: name, signals, rate, samples."
        )
    count, fs = int(record["count"]), float(record["fs"] or 0) or None
    check_channel_count(count)
    promised = int(record["frames"] or 0)
    described = int(record["segments"][1:]) if record["segments"] else count
    if len(lines) > described + 100:
        raise FpcgError(f"{header.name} is damaged: it announces {described} lines and has {len(lines) - 1}.")
    if record["segments"]:
        return _open_segments(header, fs, promised)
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
        Channel(signal.name, signal.unit, fs and fs * signal.per_frame, frames * signal.per_frame)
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


def _open_segments(header: Path, fs: float | None, frames: int) -> Source:
    import wfdb

    first = wfdb.rdheader(str(header.resolve().with_suffix("")), rd_segments=True)
    layout = next(segment for segment in first.segments if segment is not None)
    channels = tuple(
        Channel(name or f"channel {number}", unit, fs and fs * per_frame, frames * per_frame)
        for number, (name, unit, per_frame) in enumerate(
            zip(layout.sig_name, layout.units, layout.samps_per_frame, strict=True), 1
        )
    )
    block = Block(
        channels, lambda chosen: _read_with_wfdb(header, chosen, frames, len(channels), whole=False)
    )
    return Source("wfdb", [block], [])
