"""Named arrays, as MATLAB and NumPy files hold them, to blocks of channels."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.clock import simplest_rate
from fpcg_ml.formats.source import Block, Channel, Source, check_channel_count, left_out_note, spans
from fpcg_ml.formats.timestamps import seconds_per, time_scale, unit_doubt, words_of
from fpcg_ml.formats.timing import behaves_like_time, fit_timing

_RATE = re.compile(r"(fs|sr|srate|sfreq|rate|samp(le|ling)?(rate|freq|frequency))(hz)?")
_STEP = re.compile(r"isi|dt|samp(le|ling)?(interval|period)")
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
    texts = {keys[name]: value for name, value in variables.items() if isinstance(value, list)}
    scalars = [
        (keys[name], float(np.ravel(v[...])[0])) for name, v in numeric.items() if math.prod(v.shape) == 1
    ]
    fs = _stated_rate(scalars, texts)
    titles = next((texts[key] for key in texts if key in _NAMES), [])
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
    short = {
        name: "too short" for length in lengths if 50 * length <= lengths[0] for name in by_length[length]
    }
    notes += [left_out_note("variable", short)] * bool(short)
    blocks = [
        _block(by_length[length], length, fs, titles, texts, notes)
        for length in lengths
        if 50 * length > lengths[0]
    ]
    return Source(file_format, blocks, notes)


def _stated_rate(scalars: list[tuple[str, float]], texts: dict[str, list[str]]) -> float | None:
    """From a rate, or from a step such as Biopac's `isi` with its `isi_units`."""
    rates = {value for key, value in scalars if _RATE.fullmatch(key)}
    for key, step in () if rates else scalars:
        unit = _unit_of(key, texts)
        unit_s = seconds_per(unit) if unit else 1.0 if step < 0.1 else None
        if _STEP.fullmatch(key) and unit_s and 1e-9 < step < 1e9:
            rates.add(simplest_rate((1 - 2e-7) / (step * unit_s), (1 + 2e-7) / (step * unit_s)))
    return rates.pop() if len(rates) == 1 and 0 < min(rates) < math.inf else None


def _unit_of(name: str, texts: dict[str, list[str]]) -> str:
    """What a variable such as `t_unit` or `isi_units` says of `t` or `isi`."""
    key = "".join(words_of(name))
    return "".join(texts.get(f"{key}units") or texts.get(f"{key}unit", [])).strip()


def _rows(array: Any, start: int, stop: int) -> np.ndarray:
    """Samples `start` to `stop` as (channels, time). Time is the longer axis."""
    with np.errstate(invalid="ignore", over="ignore"):
        if len(array.shape) == 2 and array.shape[1] > array.shape[0]:
            return np.asarray(array[:, start:stop], dtype=np.float64)
        return np.atleast_2d(np.asarray(array[start:stop], dtype=np.float64).T)


def _block(
    arrays: dict[str, Any],
    length: int,
    fs: float | None,
    titles: list[str],
    texts: dict[str, list[str]],
    notes: list[str],
) -> Block:
    counts = {name: math.prod(array.shape) // length for name, array in arrays.items()}
    check_channel_count(sum(counts.values()))
    time, timing = None, None
    for name, array in arrays.items():
        own = name.rpartition(".")[2]
        if counts[name] == 1 and len(arrays) > 1 and (scale_s := time_scale(own, _unit_of(own, texts))):
            stamps = partial(_stamps, array, length)
            if behaves_like_time(head := next(stamps())):
                is_unclear = unit_doubt(own, _unit_of(own, texts), head)
                time, timing = name, None if is_unclear else fit_timing(head, stamps, scale_s)
    if timing and (timing.fs <= 1 + 1e-9 or (fs and abs(timing.fs / fs - 1) > 0.01)):
        timing = None
    if time and not timing:
        notes.append(left_out_note("variable", {time: "times that give no rate, or another than stated"}))
    elif timing and not timing.clock and not fs:
        notes.append(f"Samples were stamped as they arrived. Their mean rate, {timing.fs:g} Hz, was taken.")
    places = [(name, row) for name in arrays if name != time for row in range(counts[name])]
    names = [name if counts[name] == 1 else f"{name} {row + 1}" for name, row in places]
    units = texts.get("units", [])
    channels = tuple(
        Channel(
            name,
            units[at] or None if len(units) == len(names) else None,
            fs or (timing.fs if timing else None),
            None if timing else length,
        )
        for at, name in enumerate(titles if len(titles) == len(names) else names)
    )

    def pieces(wanted: list[tuple[str, int]]) -> Iterator[np.ndarray]:
        for start, stop in spans(length, len(places)):
            loaded = {name: _rows(arrays[name], start, stop) for name in dict(wanted)}
            yield np.stack([loaded[name][row] for name, row in wanted])

    def read_untimed(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        return pieces([places[index] for index in chosen])

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        if timing and time:
            return timing.fill(pieces([(time, 0), *(places[index] for index in chosen)]), notes)
        return read_untimed(chosen)

    title = ",".join(name for name in arrays if name != time)
    return Block(channels, read, name=title, rows=length, read_untimed=read_untimed)


def _stamps(array: Any, length: int) -> Iterator[np.ndarray]:
    return (_rows(array, start, start + 100_000)[0] for start in range(0, length, 100_000))
