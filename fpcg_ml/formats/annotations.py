"""Beat times from WFDB annotation files, after annot(5). wfdb's reader stops at a code it does not know."""

import re
from pathlib import Path

import numpy as np

from fpcg_ml.errors import FpcgError

_BEATS = {*range(1, 14), 25, 30, 34, 35, 38, 41}
_NOT_BEATS = {0, 14, 16, *range(18, 25), *range(26, 30), 31, 32, 33, 36, 37, 39, 40}
_SKIP, _AUX = 59, 63


def read_annotations(path: Path, fs: float | None, notes: list[str]) -> np.ndarray:
    """Seconds (beats,). `fs` is the record's frame rate, used unless the file states a time resolution."""
    raw = path.read_bytes()
    words = np.frombuffer(raw, "<u2", len(raw) // 2).tolist()
    marks, tick, at = [], 0, 0
    while at < len(words) and words[at]:
        code, value = divmod(words[at], 1024)
        at += 1
        if code == _SKIP and at + 2 <= len(words):
            tick += (words[at] ^ 0x8000) * 65536 + words[at + 1] - 2**31
            at += 2
        elif code == _AUX:
            if stated := re.match(rb"## time resolution: (\d+\.?\d*)", raw[2 * at : 2 * at + value]):
                fs = float(stated[1]) or fs
            at += (value + 1) // 2
        elif code < _SKIP:
            tick += value
            marks.append((code, tick))
    if at >= len(words):
        raise FpcgError("It is truncated, or no WFDB annotation file: it lacks the end mark.")
    if not fs:
        raise FpcgError("It counts samples, and their rate is not known. Put the record's .hea beside it.")
    codes = {code for code, _ in marks}
    unknown = codes - _BEATS - _NOT_BEATS
    # A file with no standard beat uses a code of its own for them.
    kept = codes & _BEATS or unknown
    if unknown:
        fate = "taken as beats" if kept is unknown else "left out"
        notes.append(
            f"{path.name}: annotations of unknown code {', '.join(map(str, sorted(unknown)))} were {fate}."
        )
    return np.array([tick for code, tick in marks if code in kept], dtype=np.float64) / fs
