"""Small files in each format, laid out as the acquisition programs write them."""

import io
import json
import struct
from contextlib import redirect_stdout

import h5py
import numpy as np
import openpyxl
from nptdms import ChannelObject, TdmsWriter

from fpcg_ml.cli.main import main


def noise(channels=2, samples=60, seed=0):
    return np.random.default_rng(seed).normal(size=(channels, samples)).round(4)


def put(path, content, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
    return path


def inspect(path, *flags):
    with redirect_stdout(io.StringIO()) as printed:
        assert main(["inspect", str(path), "--json", *flags]) == 0
    return json.loads(printed.getvalue())


def csv_text(signals, fs=1000, names=("chest", "abdomen"), decimals=3, keep=slice(None)):
    rows = [f"{n / fs:.{decimals}f}," + ",".join(f"{v:.4f}" for v in row) for n, row in enumerate(signals.T)]
    return "\n".join([",".join(["time", *names]), *np.array(rows)[keep]]) + "\n"


def lvm_segment(signals, names=("chest", "abdomen"), fs=1000, x="One", x0=0.0, stamp=0.0, notes=False):
    """A channel of `signals` may be None, for empty, or shorter than the others."""
    count, pad = len(signals), "\t" * (x == "Multi")
    rates = np.broadcast_to(fs, count)
    lengths = [0 if row is None else len(row) for row in signals]
    header = {
        "Samples": lengths,
        "Date": ["2024/03/01"] * count,
        "Time": [f"10:{int(stamp // 60):02d}:{stamp % 60:09.6f}"] * count,
        "Y_Unit_Label": ["\u00b5V"] * count,
        "X_Dimension": ["Time"] * count,
        "X0": [f"{x0:.16E}"] * count,
        "Delta_X": [f"{1 / rate if length else 1:.6f}" for rate, length in zip(rates, lengths, strict=True)],
    }
    lines = ["Notes\tX values guaranteed valid only for chest"] * notes + [f"Channels\t{count}"]
    lines += [key + "".join(f"\t{value}{pad}" for value in values) for key, values in header.items()]
    lines += ["***End_of_Header***", "X_Value\t" + ("\tX_Value\t" if pad else "\t").join(names) + "\tComment"]
    for n in range(max(lengths)):
        time = "" if x == "No" else f"{x0 + n / rates[0]:.6f}"
        cells = [f"{row[n]:.6f}" if n < length else "" for row, length in zip(signals, lengths, strict=True)]
        lines.append(f"{time}\t" + (f"\t{time}\t" if pad else "\t").join(cells) + "\ta note" * (n == 0))
    return "\r\n".join(lines) + "\r\n\r\n"


def lvm_text(*segments):
    header = "LabVIEW Measurement\t\r\nWriter_Version\t2\r\nSeparator\tTab\r\nOperator\tme\r\n"
    return header + "***End_of_Header***\t\r\n\t\r\n" + "".join(segments)


def labchart_text(signals, interval="0.001 s", fs=1000, time=True, date=False, names=("chest", "abdomen")):
    lines = [
        f"Interval=\t{interval}",
        "ExcelDateTime=\t4.4e+004\t2/9/2022 14:22:23",
        "TimeFormat=\tStartOfBlock",
        "DateFormat=\t",
        "ChannelTitle=\t" + "\t".join(names),
        "Range=" + "\t500.0 \u00b5V" * len(names),
    ]
    for n, row in enumerate(signals.T):
        cells = [f"{n / fs:g}"] * time + ["2/9/2022"] * date + [f"{value:g}" for value in row]
        lines.append("\t".join(cells + ["#* moved, then 2.5 s rest"] * (n in (0, 3))))
    return "\r\n".join(lines) + "\r\n"


def tdms_bytes(*segments):
    """Each segment maps `name` or `group/name` to values, or to (values, properties)."""
    with TdmsWriter(buffer := io.BytesIO()) as writer:
        for segment in segments:
            objects = []
            for key, content in segment.items():
                values, properties = (
                    content if isinstance(content, tuple) else (content, {"wf_increment": 0.001})
                )
                objects.append(
                    ChannelObject(key.rpartition("/")[0] or "g", key.split("/")[-1], values, properties)
                )
            writer.write_segment(objects)
    return buffer.getvalue()


def annotation_bytes(marks):
    """`marks` are (code, sample)."""
    words, last = b"", 0
    for code, sample in marks:
        step, last = sample - last, sample
        if step > 1023:
            words, step = words + struct.pack("<3H", 59 << 10, step >> 16, step & 0xFFFF), 0
        words += struct.pack("<H", code << 10 | step)
    return words + b"\0\0"


def write_edf(path, signals, names=("chest", "abdomen"), fs=100, **options):
    import edfio

    kind = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    rates = np.broadcast_to(fs, len(names)).tolist()
    channels = [
        kind[1](row, rate, label=name, physical_dimension="uV", physical_range=(-5, 7))
        for row, rate, name in zip(signals, rates, names, strict=True)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    kind[0](channels, **options).write(path)
    return path


def write_wfdb(path, counts, names=("chest", "abdomen"), fs=1000):
    put(path.with_suffix(".dat"), np.asarray(counts).T.astype("<i2").tobytes())
    lines = [f"{path.stem} {len(names)} {fs} {len(counts[0])}"]
    lines += [f"{path.stem}.dat 16 10(4)/uV 12 0 0 0 0 {name}" for name in names]
    return put(path.with_suffix(".hea"), "\n".join(lines) + "\n")


def write_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            is_text = np.asarray(value).dtype.kind == "U"
            stored = (
                np.array([list(map(ord, row)) for row in value], "u2") if is_text else np.atleast_2d(value)
            )
            file.create_dataset(name, data=stored.T).attrs["MATLAB_class"] = np.bytes_(
                "char" if is_text else "double"
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def write_xlsx(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def acq_bytes(counts, names=("Chest", "Abdomen")):
    """Revision 30 of Biopac's layout at 500 Hz, with int16 counts, a gain of 0.5 and an offset of 1."""
    header = struct.pack("<2x2ih4xd", 30, 400, len(names), 2.0).ljust(400, b"\0")
    for number, name in enumerate(names):
        header += struct.pack(
            "<ih40s22x20si2d", 200, number, name.encode(), b"mV", len(counts[0]), 0.5, 1
        ).ljust(200, b"\0")
    header += struct.pack("<2h", 4, 0) + struct.pack("<2h", 2, 2) * len(names)
    return header + np.asarray(counts).T.astype("<i2").tobytes() + bytes(8)
