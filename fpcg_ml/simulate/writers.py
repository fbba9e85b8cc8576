"""Recordings in the files that each rig's software writes. Equal recordings give equal bytes."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.io import savemat, wavfile

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording

_ROWS_AT_ONCE = 20_000
_LABVIEW_START = ("Date", "2020/01/01"), ("Time", "00:00:00")
_MATLAB_START_DAYS = 737_791.0


def write_wav(recording: Recording, path: Path) -> None:
    """32-bit float, which keeps the units and the gaps, but has no channel names."""
    fs = recording.layout.fs
    if fs != round(fs):
        raise FpcgError(f"A WAV file needs a whole number of Hz, not {fs:g}. Choose another --format.")
    wavfile.write(path, round(fs), recording.signals.T.astype(np.float32))


def write_csv(recording: Recording, path: Path) -> None:
    _write_table(recording, path, [",".join(("time_s", *recording.layout.names))], ",", "\n")


def write_lvm(recording: Recording, path: Path) -> None:
    """LabVIEW measurement text, with one time column."""
    layout, count = recording.layout, len(recording.signals)

    def each(key: str, value: object) -> tuple[str, ...]:
        return (key, *[str(value)] * count, "")

    header = [
        ("LabVIEW Measurement", ""),
        ("Writer_Version", "2"),
        ("Reader_Version", "2"),
        ("Separator", "Tab"),
        ("Decimal_Separator", "."),
        ("Multi_Headings", "No"),
        ("X_Columns", "One"),
        ("Time_Pref", "Relative"),
        ("Operator", "fpcg simulate"),
        *_LABVIEW_START,
        ("***End_of_Header***", ""),
        ("", ""),
        ("Channels", str(count), *[""] * count),
        each("Samples", recording.signals.shape[1]),
        *(each(key, value) for key, value in _LABVIEW_START),
        ("Y_Unit_Label", *_units(recording), ""),
        each("X_Dimension", "Time"),
        each("X0", "0.0000000000000000E+0"),
        each("Delta_X", f"{1 / layout.fs:.6f}"),
        ("***End_of_Header***", *[""] * (count + 1)),
        ("X_Value", *layout.names, "Comment"),
    ]
    _write_table(recording, path, ["\t".join(cells) for cells in header], "\t", "\r\n")


def write_tdms(recording: Recording, path: Path) -> None:
    """NI TDMS: one group of waveform channels."""
    from nptdms import ChannelObject, TdmsWriter

    timing = {"wf_start_offset": 0.0, "wf_increment": 1 / recording.layout.fs, "wf_xunit_string": "s"}
    channels = [
        ChannelObject("Measurement", name, samples, timing | {"unit_string": unit})
        for name, samples, unit in zip(
            recording.layout.names, recording.signals, _units(recording), strict=True
        )
    ]
    with TdmsWriter(str(path)) as writer:
        writer.write_segment(channels)


def write_labchart_text(recording: Recording, path: Path) -> None:
    header = [
        f"Interval=\t{1 / recording.layout.fs:.12g} s",
        "ExcelDateTime=\t4.3831000000000000e+004\t01/01/2020 00:00:00.000000",
        "TimeFormat=\tStartOfBlock",
        "DateFormat=\t",
        "\t".join(("ChannelTitle=", *recording.layout.names)),
        "\t".join(("Range=", *(f"{_range(recording):.3f} {unit}" for unit in _units(recording)))),
    ]
    _write_table(recording, path, header, "\t", "\r\n")


def write_labchart_mat(recording: Recording, path: Path) -> None:
    """LabChart's MATLAB export: MAT v4, with all channels end to end and 1-based, inclusive bounds."""
    count, samples = recording.signals.shape
    column, units = np.ones((count, 1)), sorted(set(_units(recording)))
    first = 1.0 + samples * np.arange(count)[:, None]
    variables = {
        "data": recording.signals.reshape(1, -1).astype(np.float32),
        "datastart": first,
        "dataend": first + samples - 1,
        "titles": _padded(recording.layout.names),
        "rangemin": -_range(recording) * column,
        "rangemax": _range(recording) * column,
        "unittext": _padded(tuple(units)),
        "unittextmap": np.array([[1.0 + units.index(unit)] for unit in _units(recording)]),
        "blocktimes": _MATLAB_START_DAYS,
        "tickrate": float(recording.layout.fs),
        "samplerate": recording.layout.fs * column,
        "firstsampleoffset": 0 * column,
        "com": np.empty((0, 5)),
    }
    savemat(path, variables, format="4")


WRITERS: dict[str, tuple[str, Callable[[Recording, Path], None]]] = {
    "wav": (".wav", write_wav),
    "csv": (".csv", write_csv),
    "lvm": (".lvm", write_lvm),
    "tdms": (".tdms", write_tdms),
    "labchart": (".txt", write_labchart_text),
    "labchart_mat": (".mat", write_labchart_mat),
}
"""The suffix and the writer of each format."""


def _units(recording: Recording) -> tuple[str, ...]:
    """A DAQ card records volts, whatever the sensor."""
    return tuple(unit or "V" for unit in recording.layout.units or [None] * len(recording.signals))


def _range(recording: Recording) -> float:
    peak = np.fmax.reduce(np.abs(recording.signals), axis=None, initial=1.0)
    return float(10 ** np.ceil(np.log10(peak)))


def _padded(texts: tuple[str, ...]) -> np.ndarray:
    return np.array([text.ljust(max(map(len, texts))) for text in texts])


def _write_table(recording: Recording, path: Path, header: list[str], separator: str, newline: str) -> None:
    row = separator.join(["%.6f"] + ["%.7g"] * len(recording.signals)) + "\n"
    with path.open("w", encoding="ascii", newline=newline) as file:
        file.writelines(line + "\n" for line in header)
        for start in range(0, recording.signals.shape[1], _ROWS_AT_ONCE):
            samples = recording.signals[:, start : start + _ROWS_AT_ONCE]
            time_s = (start + np.arange(samples.shape[1])) / recording.layout.fs
            cells = np.vstack([time_s, samples]).T.ravel().tolist()
            file.write((row * len(time_s) % tuple(cells)).replace("nan", "NaN"))
