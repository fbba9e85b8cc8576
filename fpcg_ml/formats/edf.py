"""EDF, EDF+ and BDF, record by record.

edfio loads a BDF whole, leaves EDF+D's pauses out and cannot calibrate a blank channel, so this reads the
specification's fixed layout itself (Kemp and Olivan 2003). The tests compare it with edfio.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.clock import MAX_GAP_S
from fpcg_ml.formats.pcm import decode_pcm, sample_bytes
from fpcg_ml.formats.source import Block, Channel, Source, check_channel_count, check_loadable, missing, spans
from fpcg_ml.formats.text import decode

_FIELD_BYTES = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "samples per record": 8,
}


def is_edf(head: bytes) -> bool:
    return head.startswith(b"\xffBIOSEMI") or (head.startswith(b"0       ") and b"\n" not in head[:256])


def patient_field(path: Path) -> str:
    with path.open("rb") as file:
        return decode(file.read(88)[8:]).strip()


def open_edf(path: Path) -> Source:
    with path.open("rb") as file:
        head = file.read(256)
        count = int(_number(head[252:256], "number of signals")) if len(head) == 256 else 1
        check_channel_count(count)
        described = file.read(256 * max(count, 0))
    if count < 1 or len(described) < 256 * count:
        raise FpcgError("Its EDF header is truncated.")
    fields, at = {}, 0
    for field, size in _FIELD_BYTES.items():
        fields[field] = [described[at + size * n : at + size * (n + 1)] for n in range(count)]
        at += size * count
    labels = [decode(label).strip("\0 ") for label in fields["label"]]
    lengths = [int(_number(raw, "samples per record")) for raw in fields["samples per record"]]
    if min(lengths) < 0 or not sum(lengths):
        raise FpcgError("Its EDF header is damaged: a record has no samples.")
    pcm = "int24" if head[0] == 0xFF else "int16"
    edges = np.cumsum([0, *lengths]) * sample_bytes(pcm)
    record_bytes, record_s = int(edges[-1]), _number(head[244:252], "record duration")
    records = (path.stat().st_size - 256 * (count + 1)) // record_bytes
    check_loadable(8 * record_bytes * bool(records), "Save it with shorter data records.")
    promised = int(_number(head[236:244], "number of records"))
    notes = []
    if records < promised:
        notes.append(
            f"The file is truncated: it holds {records} of the {promised} records that its header promises."
        )
    records = min(records, promised) if promised > 0 else records
    annotations = [n for n in range(count) if labels[n] in ("EDF Annotations", "BDF Annotations")]
    signals = [n for n in range(count) if n not in annotations]
    scales = {n: _calibration(fields, n) for n in signals}
    notes += [f"{labels[n]!r} is blank: its header gives it no range." for n in signals if not scales[n]]
    paused = head[192:197] in (b"EDF+D", b"BDF+D") and bool(annotations) and record_s > 0

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        wanted = [signals[index] for index in chosen]
        length, next_s = lengths[wanted[0]], None
        with path.open("rb") as file:
            file.seek(256 * (count + 1))
            for start, stop in spans(records, record_bytes if not paused else 1 << 30):
                raw = np.frombuffer(file.read((stop - start) * record_bytes), np.uint8).reshape(
                    -1, record_bytes
                )
                if paused:
                    onset_s = _onset_s(
                        raw[0, edges[annotations[0]] : edges[annotations[0] + 1]].tobytes(), next_s
                    )
                    lost = 0 if next_s is None else round((onset_s - next_s) * length / record_s)
                    yield from missing(lost, len(wanted))
                    next_s = onset_s + record_s
                stored = [decode_pcm(raw[:, edges[n] : edges[n + 1]].tobytes(), pcm, 1)[0] for n in wanted]
                lines = [scales[n] or (np.nan, np.nan) for n in wanted]
                yield np.stack(
                    [gain * row + offset for row, (gain, offset) in zip(stored, lines, strict=True)]
                )

    channels = tuple(
        Channel(
            labels[n] or f"channel {n + 1}",
            decode(fields["unit"][n]).strip("\0 ") or None,
            float(f"{lengths[n] / record_s:.12g}") if record_s > 0 and lengths[n] else None,
            None if paused else records * lengths[n],
        )
        for n in signals
    )
    return Source("bdf" if pcm == "int24" else "edf", [Block(channels, read)], notes)


def _number(raw: bytes, field: str) -> float:
    try:
        value = float(raw.strip(b"\0 ").replace(b",", b"."))
    except ValueError:
        value = np.nan
    if not abs(value) < 1e30:
        raise FpcgError(f"Its EDF header is damaged: the {field} is {decode(raw).strip()!r}, not a number.")
    return value


def _calibration(fields: dict[str, list[bytes]], signal: int) -> tuple[float, float] | None:
    """(gain, offset) from digital to physical values, or None for a blank channel."""
    names = ("physical minimum", "physical maximum", "digital minimum", "digital maximum")
    low, high, digital_low, digital_high = (
        _number(fields[name][signal].strip() or b"0", name) for name in names
    )
    if digital_low == digital_high or low == high:
        return None
    gain = (high - low) / (digital_high - digital_low)
    return gain, low - gain * digital_low


def _onset_s(annotation: bytes, expected_s: float | None) -> float:
    match = re.match(rb"[-+]\d{1,12}(\.\d*)?(?=\x14)", annotation)
    if not match:
        raise FpcgError("It is a discontinuous EDF+ file, but a record lacks its start time.")
    if expected_s is not None and not -1e-3 < float(match[0]) - expected_s <= MAX_GAP_S:
        raise FpcgError(
            f"A record starts at {float(match[0]):g} s after one that ends at {expected_s:g} s. "
            f"Records must be in order, with pauses of at most {MAX_GAP_S} s."
        )
    return float(match[0])
