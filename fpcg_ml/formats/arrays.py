"""Named arrays, as MATLAB and NumPy files hold them, to blocks of channels."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.clock import fill_gaps, fit_clock
from fpcg_ml.formats.source import Block, Channel, Source, check_channel_count, spans
from fpcg_ml.formats.timestamps import time_scale, words_of

_RATE = re.compile(r"(fs|sr|srate|sfreq|rate|samp(le|ling)?(rate|freq|frequency))(hz)?")
_NAMES = ("channels", "names", "channelnames", "chnames", "labels", "titles")
_MIN_SAMPLES = 8


def open_arrays(file_format: str, variables: dict[str, Any]) -> Source:
    """Variables of one length form a block. A value is a list of strings, or like an array."""
    keys = {name: "".join(words_of(name.rpartition(".")[2])) for name in variables}
    numeric = {
        name: value
        for name, value in variables.items()
        if not isinstance(value, list) and value.dtype.kind in "fiub"
    }
    rates = {
        float(np.ravel(value[...])[0])
        for name, value in numeric.items()
        if math.prod(value.shape) == 1 and _RATE.fullmatch(keys[name])
    }
    fs = rates.pop() if len(rates) == 1 else None
    titles = next((v for name, v in variables.items() if isinstance(v, list) and keys[name] in _NAMES), [])
    by_length: dict[int, dict[str, Any]] = {}
    for name, value in numeric.items():
        if len(value.shape) in (1, 2) and max(value.shape) >= _MIN_SAMPLES and min(value.shape):
            by_length.setdefault(max(value.shape), {})[name] = value
    if not by_length:
        held = ", ".join(
            f"{name} {getattr(value, 'shape', '(text)')}" for name, value in list(variables.items())[:12]
        )
        raise FpcgError(f"It holds no vector or matrix of real samples, only: {held or 'nothing'}.")
    notes: list[str] = []
    lengths = sorted(by_length, reverse=True)
    # Beside a signal, a far shorter vector is a list of beats or settings.
    blocks = [
        _block(by_length[length], length, fs if fs and 0 < fs < math.inf else None, titles, notes)
        for length in lengths
        if 50 * length > lengths[0]
    ]
    return Source(file_format, blocks, notes)


def _rows(array: Any, start: int, stop: int) -> np.ndarray:
    """Samples `start` to `stop` as (channels, time). Time is the longer axis."""
    with np.errstate(invalid="ignore", over="ignore"):
        if len(array.shape) == 2 and array.shape[1] > array.shape[0]:
            return np.asarray(array[:, start:stop], dtype=np.float64)
        return np.atleast_2d(np.asarray(array[start:stop], dtype=np.float64).T)


def _block(
    arrays: dict[str, Any], length: int, fs: float | None, titles: list[str], notes: list[str]
) -> Block:
    counts = {name: math.prod(array.shape) // length for name, array in arrays.items()}
    check_channel_count(sum(counts.values()))
    time, clock, scale_s = None, None, 1.0
    for name, array in arrays.items():
        if counts[name] == 1 and len(arrays) > 1 and (scale := time_scale(name.rpartition(".")[2])):
            times = _rows(array, 0, 100_000)[0]
            if np.mean(times[1:] >= times[:-1]) > 0.9:
                time, clock, scale_s = name, fit_clock(times, scale), scale
    if clock and (clock.fs <= 1 + 1e-9 or (fs and abs(clock.fs / fs - 1) > 0.01)):
        clock = None
    places = [(name, row) for name in arrays if name != time for row in range(counts[name])]
    names = [name if counts[name] == 1 else f"{name} {row + 1}" for name, row in places]
    channels = tuple(
        Channel(name, None, fs or (clock.fs if clock else None), None if clock else length)
        for name in (titles if len(titles) == len(names) else names)
    )

    def pieces(wanted: list[tuple[str, int]]) -> Iterator[np.ndarray]:
        for start, stop in spans(length, len(places)):
            loaded = {name: _rows(arrays[name], start, stop) for name in dict(wanted)}
            yield np.stack([loaded[name][row] for name, row in wanted])

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        wanted = [places[index] for index in chosen]
        return (
            fill_gaps(pieces([(time, 0), *wanted]), clock, notes, scale_s)
            if clock and time
            else pieces(wanted)
        )

    return Block(channels, read, name=",".join(name for name in arrays if name != time), rows=length)
