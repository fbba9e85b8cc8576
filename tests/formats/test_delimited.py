import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import open_input, read_recording
from tests.formats.writers import csv_text, inspect, noise, put

SIGNALS = noise()
PLAIN = csv_text(SIGNALS)
HEADER, BODY = PLAIN.split("\n", 1)
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def with_times(spell):
    return HEADER + "\n" + "".join(f"{spell(n)},{a},{b}\n" for n, (a, b) in enumerate(SIGNALS.T))


SPELLINGS = {
    "plain": PLAIN,
    "byte-order mark": "\ufeff" + PLAIN,
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "windows": PLAIN.replace("\n", "\r\n"),
    "old mac": PLAIN.replace("\n", "\r"),
    "doubled carriage return": PLAIN.replace("\n", "\r\r\n"),
    "no last line end": PLAIN.rstrip(),
    "semicolons and decimal commas": EUROPEAN,
    "excel's sep line": "sep=;\n" + EUROPEAN,
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "space after comma": PLAIN.replace(",", ", "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', PLAIN),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "titles": "Ward 3, bed 2\nWeek,36\n\n" + PLAIN,
    "numpy's commented header": "# " + PLAIN,
    "units row": HEADER + "\ns,mV,mV\n" + BODY,
    "a row of no units": HEADER + "\n-,-,-\n" + BODY,
    "full-width digits": PLAIN.replace("0.1257", "\uff10\uff0e\uff11\uff12\uff15\uff17"),
    "a control code in a title": "\x1b[1mBed 2\x1b[0m\n" + PLAIN,
    "units in names": "Time (s),chest [mV],abdomen [mV]\n" + BODY,
    "empty rows": PLAIN.replace("\n0.010", "\n\n,,\n0.010") + ",,\n,,\n",
    "repeated header": PLAIN.replace("\n0.010", f"\n{HEADER}\n0.010"),
    "comment line": PLAIN.replace("\n0.010", "\n# she moved\n0.010"),
    "typographic minus": PLAIN.replace("-", "\u2212"),
    "zeros after a power loss": PLAIN + "\0" * 5000,
    "pandas index": "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(PLAIN.splitlines())),
    "marker column": HEADER + ",event\n" + BODY.replace("\n", ",rest\n"),
    "milliseconds": with_times(str).replace("time", "time_ms"),
    "epoch seconds": with_times(lambda n: f"{1.7e9 + n / 1000:.3f}"),
    "iso stamps": with_times(lambda n: f"2024-03-01T10:00:00.{n:03d}Z"),
    "clock past midnight": with_times(
        lambda n: f"23:59:59.{970 + n}" if n < 30 else f"00:00:00.{n - 30:03d}"
    ),
    "rate in a title": "# Sampling rate: 1 kHz\n" + re.sub(r"(?m)^[^,]*,", "", PLAIN),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_recording(tmp_path, spelling):
    recording = read_recording(put(tmp_path / "a.csv", SPELLINGS[spelling]))
    assert_array_equal(recording.signals, SIGNALS)
    assert (recording.layout.fs, recording.layout.names) == (1000, ("chest", "abdomen"))


@pytest.mark.parametrize("mark", ["", "NaN", "-", "NA", "#N/A", "inf", "-1.#IND"])
@pytest.mark.parametrize("row", [0, 7, 59])
def test_a_missing_cell_keeps_its_place(tmp_path, mark, row):
    lines = PLAIN.splitlines()
    lines[row + 1] = f"{row / 1000:.3f},{SIGNALS[0, row]},{mark}"
    expected = SIGNALS.copy()
    expected[1, row] = np.nan
    assert_array_equal(read_recording(put(tmp_path / "a.csv", "\n".join(lines) + "\n")).signals, expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("chest,abdomen\n1.5,2\n,\n3,4\n,\n", [[1.5, np.nan, 3], [2, np.nan, 4]]),
        ("chest,abdomen\n,\n,\n1.5,2\n3,4\n", [[np.nan, np.nan, 1.5, 3], [np.nan, np.nan, 2, 4]]),
        ('pcg\n""\n1.5\n3\n', [[np.nan, 1.5, 3]]),
        ('pcg\n1.5\n""\n3\n', [[1.5, np.nan, 3]]),
        ("pcg\n1.5\n\n3\n4\n5\n\n", [[1.5, np.nan, 3, 4, 5]]),
        ("pcg\n1.5\n\n3\n\n4\n\n", [[1.5, 3, 4]]),
        ("nan\n1.5\n3\n", [[np.nan, 1.5, 3]]),
        ("0,25\n-0,031\n1,5\n", [[0.25, -0.031, 1.5]]),
        ("chest,abdomen\n12,25\n14,31\n", [[12, 14], [25, 31]]),
        ("chest;abdomen\n1.234,5;2,5\n3,5;4,25\n", [[1234.5, 3.5], [2.5, 4.25]]),
    ],
)
def test_rows_without_a_time_column(tmp_path, text, expected):
    assert_array_equal(read_recording(put(tmp_path / "a.csv", text), fs=100).signals, expected)


@pytest.mark.parametrize(
    ("fs", "decimals"),
    [(333, 3), (333, 6), (1000, 3), (999, 3), (2048, 4), (3000, 6), (8000, 3), (44100, 5), (750, 3)],
)
def test_rounded_times_give_the_true_rate_and_no_gaps(tmp_path, fs, decimals):
    recording = read_recording(put(tmp_path / "a.csv", csv_text(noise(2, 9000), fs, decimals=decimals)))
    assert recording.layout.fs == fs
    assert_array_equal(recording.signals, noise(2, 9000))


@pytest.mark.parametrize(("fs", "decimals"), [(1000, 3), (1000, 5), (333, 4), (250, 3)])
def test_skipped_times_become_missing_samples(tmp_path, fs, decimals):
    signals, keep = noise(2, 50_000), np.ones(50_000, dtype=bool)
    keep[[5, 900, 49_000]] = keep[2000:2500] = keep[45_000:47_000] = False
    opened = open_input(put(tmp_path / "a.csv", csv_text(signals, fs, decimals=decimals, keep=keep)))
    assert_array_equal(opened.read().signals, np.where(keep, signals, np.nan))
    assert opened.layout.fs == fs
    assert any("skips" in note for note in opened.notes)


def test_jittered_times_are_not_gaps(tmp_path):
    times = np.arange(5000) / 500 + np.random.default_rng(0).uniform(0, 0.0015, 5000)
    recording = read_recording(
        put(tmp_path / "a.csv", "time,pcg\n" + "".join(f"{t:.6f},1.5\n" for t in times))
    )
    assert (recording.layout.fs, recording.signals.shape) == (500, (1, 5000))


def test_an_unnamed_time_column_is_no_channel(tmp_path):
    recording = read_recording(put(tmp_path / "a.dat", BODY.replace(",", " ")), abdominal=2)
    assert_array_equal(recording.signals, SIGNALS[1:])


def test_a_channel_called_t_is_not_time(tmp_path):
    recording = read_recording(put(tmp_path / "a.csv", "T,A\n" + re.sub(r"(?m)^[^,]*,", "", BODY)), fs=500)
    assert_array_equal(recording.signals, SIGNALS)
    assert recording.layout.thoracic == (0,)


@pytest.mark.parametrize("cut", [2, 5, 9])
def test_a_cut_last_row_is_left_out_and_reported(tmp_path, cut):
    recording = read_recording(put(tmp_path / "a.csv", PLAIN[:-cut]))
    assert np.isnan(recording.signals[1, 59:]).all()
    assert_array_equal(recording.signals[:, :59], SIGNALS[:, :59])
    assert "truncated" in recording.meta["notes"][0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("\r\n \r\n", "empty"),
        (HEADER + "\n", "no rows of numbers"),
        (with_times(str), "--fs"),
        (re.sub(r"(?m)^[^,]*,", "", PLAIN), "--fs"),
        (PLAIN.replace("\n0.010,", "\n0.010,x"), "Line 12: 'x.*' in column 2 is not a number"),
        (PLAIN.replace("\n0.000,", "\n0.000,x"), "Line 2: 'x.*' in column 2 is not a number"),
        ("x" + BODY, "Line 1: 'x0.000' in column 1 is not a number"),
        ("chest;abdomen\n1.234;1\n345;2\n-20;3\n", "decimals or thousands"),
        (PLAIN.replace("\n0.010,", "\n0.010,1,"), "Line 12: it has 4 cells"),
        (PLAIN.replace("\n0.010,", "\n"), "Line 12: it has 2 cells"),
        (csv_text(noise(2, 300)) + BODY, "Time runs backward"),
        (PLAIN + BODY, "Time runs backward"),
        (csv_text(SIGNALS, keep=slice(None, None, -1)), "Time runs backward"),
        (csv_text(SIGNALS, 500_000, decimals=6) + "3000,1,2\n", "gaps span more than the limit"),
        (PLAIN + "90000,1,2\n", "limit for a gap"),
        ("chest\tabdomen\n1,234\t12\n345\t15\n20\t7\n", "decimals or thousands"),
        (("1.5," * 2000 + "1\n") * 70, "limit is 1024"),
        (PLAIN * 60 + "1.5," * 600_000, "longer than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(tmp_path, text, message):
    with pytest.raises(FpcgError, match=f"a.csv: .*{message}"):
        read_recording(put(tmp_path / "a.csv", text))


def test_inspect_counts_missing_samples(tmp_path):
    path = put(tmp_path / "a.csv", "time,pcg (mV)\n0.00,\n0.01,2\n0.02,4\n0.03,6\n")
    channel = {"name": "pcg", "unit": "mV", "fs": 100, "samples": 4, "missing": 1, "first": 2, "mean": 4}
    assert inspect(path) == {"format": "delimited", "blocks": [{"channels": [channel]}]}
