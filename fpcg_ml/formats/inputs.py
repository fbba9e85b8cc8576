"""A file as the pipeline takes it: one block, the channels that have a role, one rate."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.blocks import choose_block, is_empty
from fpcg_ml.formats.detect import blaming, open_source
from fpcg_ml.formats.roles import Selector, choose_roles
from fpcg_ml.formats.source import MAX_DURATION_S, MAX_RATE_HZ, Channel, check_loadable, chunks_of
from fpcg_ml.recording import Layout, Recording


@dataclass(frozen=True)
class Input:
    """An opened recording. Its rows are the channels that have a role, in the file's order."""

    path: Path
    format: str
    layout: Layout
    samples: int | None
    """None where only reading tells, as in text."""
    notes: list[str]
    """What the user should be told. Reading may add to it, as when the last row turns out to be cut off."""
    _read: Callable[[], Iterator[np.ndarray]] = field(repr=False)
    samples_per_frame: int = 1
    """Above 1 in a WFDB record of several rates, whose annotations count frames."""

    def chunks(self) -> Iterator[np.ndarray]:
        """Yield float64 (channels, time) from the start, with NaN for missing samples. Memory stays flat."""
        done = 0
        with blaming(self.path):
            for chunk in self._read():
                done += chunk.shape[1]
                _check_duration(done, self.layout.fs)
                if chunk.shape[1]:
                    yield np.ascontiguousarray(chunk)
            if not done:
                raise FpcgError(" ".join(["It holds no samples: it is empty after its header.", *self.notes]))

    def read(self) -> Recording:
        """All of it, in memory."""
        pieces, size = [], 0
        with blaming(self.path):
            advice = "Split it, or use 'fpcg analyze', which streams."
            check_loadable(8 * len(self.layout.names) * (self.samples or 0), advice)
            for chunk in self.chunks():
                pieces.append(chunk)
                check_loadable(size := size + chunk.nbytes, advice)
        meta: dict[str, Any] = {"format": self.format, "notes": list(self.notes)}
        if self.samples_per_frame > 1:
            meta["samples_per_frame"] = self.samples_per_frame
        return Recording(np.concatenate(pieces, axis=1), self.layout, name=self.path.stem, meta=meta)


def open_input(
    path: str | Path,
    *,
    sensor: str | None = None,
    abdominal: Selector = None,
    thoracic: Selector = None,
    fs: float | None = None,
    block: int | str | None = None,
    pcm: str | None = None,
    channels: int | None = None,
) -> Input:
    """Open a recording in any supported format, which is told from its content.

    Args:
        path: The file, or the name of a WFDB record.
        sensor: acoustic, interferometer, piezo or ecg. It is acoustic unless given or stored in the file.
        abdominal: Channel names or 1-based numbers, in a list or joined by commas. Guessed if left out.
        thoracic: The same for the chest. `"none"` leaves the chest out.
        fs: The rate in Hz. It overrides whatever the file states.
        block: The 1-based number or the name of a block, in a file that has several.
        pcm: The sample type of a file with no header, such as `float32`.
        channels: The number of interleaved channels in such a file.

    Example:
        >>> for chunk in open_input("night.tdms", abdominal=2, thoracic=1).chunks():
        ...     print(chunk.shape)  # (channels, time)
    """
    path = Path(path)
    source = open_source(path, pcm, channels)
    sensor = sensor or source.sensor or "acoustic"
    with blaming(path):
        chosen = choose_block(source, block, (abdominal, thoracic)).at_rate(fs)
        if is_empty(chosen):
            raise FpcgError(" ".join(["It holds no samples: it is empty after its header.", *source.notes]))
        guesses: list[str] = []
        belly, chest = choose_roles(chosen, sensor, abdominal, thoracic, guesses)
        rows = sorted(belly + chest)
        used = [chosen.channels[row] for row in rows]
        if not belly:
            raise FpcgError("No abdominal channel. Name one with --abdominal.")
        _check_aligned(used)
        layout = Layout(
            fs=_rate(used[0].fs, fs, source.notes),
            names=tuple(channel.name for channel in used),
            abdominal=tuple(map(rows.index, belly)),
            thoracic=tuple(map(rows.index, chest)),
            sensor=sensor,
            units=tuple(channel.unit for channel in used),
        )
        samples = max(channel.samples or 0 for channel in used) or None
        _check_duration(samples or chosen.rows or 0, layout.fs)
    source.notes.extend(guesses + _sensor_hint(layout, source.format))
    return Input(
        path, source.format, layout, samples, source.notes, lambda: chunks_of(chosen, rows), used[0].per_frame
    )


def read_recording(path: str | Path, **options: Any) -> Recording:
    """Read a whole recording into memory, with `signals` of shape (channels, time).

    Args:
        path: The file, or the name of a WFDB record.
        **options: The keywords of `open_input`.

    Example:
        >>> recording = read_recording("visit.wav", abdominal=1)
    """
    return open_input(path, **options).read()


def _check_aligned(channels: list[Channel]) -> None:
    for channel in channels:
        if channel.samples == 0:
            raise FpcgError(f"Channel {channel.name!r} is empty. Choose another.")
    if len({(channel.fs, channel.is_sparse) for channel in channels}) > 1:
        rates = ", ".join(f"{c.name} at {f'{c.fs:g} Hz' if c.fs else 'an unknown rate'}" for c in channels)
        raise FpcgError(f"The channels differ in rate: {rates}. Choose channels of one rate.")


def _rate(stated: float | None, given: float | None, notes: list[str]) -> float:
    fs = stated if given is None else float(given)
    if fs is None:
        raise FpcgError(
            " ".join([*notes, "The file does not state its sampling rate. Give it in Hz with --fs."])
        )
    if not 0 < fs <= MAX_RATE_HZ:
        raise FpcgError(
            f"The sampling rate must be above 0 and at most {MAX_RATE_HZ:.0f} Hz, not {fs:g}. "
            "Set it with --fs."
        )
    if stated and not math.isclose(stated, fs, rel_tol=1e-6):
        notes.append(f"Using --fs {fs:g} Hz, although the file says {stated:g} Hz.")
    return fs


def _check_duration(samples: int, fs: float) -> None:
    if samples / fs > MAX_DURATION_S:
        raise FpcgError(
            f"At {fs:g} Hz it lasts longer than the limit of {MAX_DURATION_S // 3600} hours. "
            "Check the rate, or split the file."
        )


def _sensor_hint(layout: Layout, file_format: str) -> list[str]:
    """A forgotten --sensor gives a meaningless trace, so say when the names point to another."""
    names = [name.upper() for name in layout.names]
    if layout.sensor != "acoustic":
        return []
    if sorted(names) == ["A1", "A2", "A3", "T1", "T2", "T3"]:
        return ["Read as sound. If these are photodetectors, add --sensor interferometer."]
    if any("ECG" in name for name in names) or (
        file_format == "edf" and any("ABDOMEN" in name for name in names)
    ):
        return ["Read as sound. If these are ECG leads, add --sensor ecg."]
    return []
