"""What this field's recorders and loggers write: text with their headers, Biopac, Excel and phone audio."""

import json
import shutil
import subprocess
from datetime import datetime, timedelta

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import open_input, read_recording
from fpcg_ml.formats.ffmpeg import compressed_format
from tests.formats.writers import acq_bytes, noise, put, write_xlsx

SIGNALS = noise(2, 300)
COUNTS = (512 + 40 * SIGNALS).round()
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")


def rows(template, signals=SIGNALS):
    return "".join(
        template.format(a=a, b=b, n=n, ms=2 * n, min=n / 30_000, wrap=n % 16) + "\n"
        for n, (a, b) in enumerate(signals.T)
    )


BIOPAC = "a.acq\nRecording on: 2024-03-01 10:00:00.000\n2 msec/sample\n2 channels\nChest\nmV\nAbdomen\n\n"
DEVICE = {"column": ["nSeq", "I1", "O1", "A1", "A2"], "sampling rate": 500}
OPENSIGNALS = f"# OpenSignals Text File Format\n# {json.dumps({'00:01': DEVICE})}\n# EndOfHeader\n"
OPENBCI = "%OpenBCI Raw EXG Data\n%Sample Rate = 500 Hz\n"
EXPORTS = {
    "biopac": (BIOPAC + "min\tCH1\tCH2\t\n\t300\t300\t\n" + rows("{min:g}\t{a}\t{b}\t"), "Chest"),
    "biopac, commas": (
        BIOPAC + "min,CH1,CH2,\n,300 samples,300 samples,\n" + rows("{min:g},{a},{b},"),
        "Chest",
    ),
    "biopac, no time": (BIOPAC + "CH1\tCH2\t\n300\t300\t\n" + rows("{a}\t{b}\t"), "Chest"),
    "biopac, no lengths": (BIOPAC + "CH1\tCH2\n" + rows("{a}\t{b}").replace(".", ","), "Chest"),
    "opensignals": (OPENSIGNALS + rows("{wrap}\t0\t1\t{a}\t{b}\t"), "A1"),
    "openbci 4": (
        OPENBCI + rows("{n}, {a}, {b}, 0.5, 0.5, 0.000, 0.000, 0.000, 10:00:00.120"),
        "EXG Channel 0",
    ),
    "openbci 5": (
        OPENBCI
        + "Sample Index, EXG Channel 0, EXG Channel 1, Other, Timestamp\n"
        + rows("{n}.0, {a}, {b}, 192.0, 1.7E9"),
        "EXG Channel 0",
    ),
    "biosppy": (
        "# Simple Text Format\n# Sampling Rate (Hz):= 500.00\n# Labels:= P\tQ\n" + rows("{a}\t{b}"),
        "P",
    ),
    "rigol": ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e0,2e-03\n" + rows("{n},{a},{b},"), "CH1"),
    "physionet": ("'sample interval','P','Q'\n'0.002 sec','uV','uV'\n" + rows("{n},{a},{b}"), "P"),
    "plotter": ("Ready\n" + rows("millis:{ms}, P:{a}, Q:{b}"), "P"),
    "teleplot": ("fs = 500 Hz\n" + rows(">P:{a}\n>Q:{b}"), "P"),
    "serial monitor": (rows("10:00:00.{ms:03d} -> P={a} Q={b}"), "P"),
    "units in cells": ("time,P,Q\n" + rows("{ms} ms,{a} mV,{b}V"), "P"),
    "channels in rows": (
        "# 500 Hz\n"
        + "".join(f"{n},{','.join(map(str, row))}\n" for n, row in zip("PQ", SIGNALS, strict=True)),
        "P",
    ),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_gives_its_samples_names_and_rate(tmp_path, export):
    text, name = EXPORTS[export]
    recording = read_recording(put(tmp_path / "a.txt", text), abdominal="1,2")
    assert_allclose(recording.signals, SIGNALS)
    assert (recording.layout.fs, recording.layout.names[0]) == (500, name)


@pytest.mark.parametrize("mark", [",", " ", "\t", ";", ", "])
def test_a_signal_on_one_line(tmp_path, mark):
    signal = noise(1, 30_000 if mark == " " else 200)
    path = put(tmp_path / "a.txt", mark.join(map(str, signal[0])))
    assert_array_equal(read_recording(path, fs=500).signals, signal)


def test_a_meter_that_changes_its_prefix(tmp_path):
    recording = read_recording(put(tmp_path / "a.txt", "pcg\n" + "980 mV\n1.02 V\n" * 10), fs=500)
    assert_allclose(recording.signals[0, :2] / {"V": 1, "mV": 1000}[recording.layout.units[0]], [0.98, 1.02])


@pytest.mark.parametrize("template", ["{a:.0f}", "{a:.0f},{b:.0f}", "P:{a:.0f},Q:{b:.0f}"])
@pytest.mark.parametrize("start", [0, 100])
def test_a_loose_electrode_keeps_its_time(tmp_path, template, start):
    lines = rows(template, COUNTS).splitlines()
    lines[start:start] = ["!"] * 500
    recording = read_recording(put(tmp_path / "a.txt", "\n".join(lines) + "\n"), abdominal=1, fs=500)
    assert_array_equal(recording.signals[0], np.insert(COUNTS[0], start, np.full(500, np.nan)))


@pytest.mark.parametrize("start", ["", "17\n", "34,511\n", "91230,500\n91232,500\n"])
def test_a_serial_log_that_starts_in_mid_line_or_before_a_reset(tmp_path, start):
    body = "".join(f"{81236 + 2 * n},{value:.0f}\n" for n, value in enumerate(COUNTS[0]))
    for title in ("=~=~= PuTTY log 2024.03.05 10:00:00 =~=~=\n", "millis,pcg\n"):
        recording = read_recording(put(tmp_path / "a.log", title + start + body), fs=500)
        assert_array_equal(recording.signals, COUNTS[:1])
        assert any("Left out the first" in note for note in recording.meta["notes"]) == bool(start)


def test_two_columns_of_counts_under_a_title_are_not_decimals(tmp_path):
    path = put(tmp_path / "a.log", "=~= PuTTY log 2024.03.05 =~=\n" + rows("{a:.0f},{b:.0f}", COUNTS))
    assert_array_equal(read_recording(path, abdominal="1,2", fs=500).signals, COUNTS)


def test_packets_that_the_counter_shows_as_lost_are_missing(tmp_path):
    lines = rows("{wrap}\t0\t1\t{a}\t{b}").splitlines(keepends=True)
    recording = read_recording(
        put(tmp_path / "a.txt", OPENSIGNALS + "".join(lines[:45] + lines[50:])), abdominal=1
    )
    assert_array_equal(recording.signals[0], np.where(np.arange(300) // 5 == 9, np.nan, SIGNALS[0]))


def test_one_shared_spike_does_not_make_two_channels_copies(tmp_path):
    path = put(tmp_path / "a.txt", "7500\t7500\n" + rows("{a}\t{b}", 0.01 * noise(2, 3000).round(1)))
    with pytest.raises(FpcgError, match="do not tell their roles"):
        open_input(path, fs=500)


def test_biopac_matlab_export(tmp_path):
    from scipy.io import savemat

    texts = {"isi_units": "ms", "labels": ["Chest  ", "Abdomen"], "units": ["mV", "V "]}
    savemat(tmp_path / "a.mat", {"data": SIGNALS.T, "isi": 2.0, "start_sample": 0, **texts})
    layout = read_recording(tmp_path / "a.mat").layout
    assert (layout.fs, layout.thoracic, layout.units) == (500, (0,), ("mV", "V"))


def test_biopac_acq(tmp_path):
    path = put(tmp_path / "a", acq_bytes(COUNTS))
    recording = read_recording(path)
    assert_allclose(recording.signals, COUNTS * 0.5 + 1)
    assert (recording.layout.fs, recording.layout.thoracic, recording.layout.units) == (
        500,
        (0,),
        ("mV", "mV"),
    )
    with pytest.raises(FpcgError, match="truncated"):
        read_recording(put(path, acq_bytes(COUNTS)[:-500]))


def test_each_sheet_of_samples_is_a_block(tmp_path):
    start = datetime(2024, 3, 1, 10)
    samples = [
        [start + timedelta(milliseconds=2 * n), a, None if n == 7 else b]
        for n, (a, b) in enumerate(SIGNALS.T)
    ]
    path = write_xlsx(
        tmp_path / "a.xlsx", about=[["Bed 2"]], data=[["Ward 3"], ["When", "Chest", "Abdomen"], *samples]
    )
    recording, expected = read_recording(path), SIGNALS.copy()
    expected[1, 7] = np.nan
    assert_array_equal(recording.signals, expected)
    assert (recording.layout.fs, recording.layout.thoracic) == (500, (0,))
    assert "'about'" in recording.meta["notes"][0]


def encoded(tmp_path, *flags):
    soundfile.write(tmp_path / "tone.wav", 0.5 * np.sin(2 * np.pi * 100 * np.arange(32_000) / 16_000), 16_000)
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", tmp_path / "tone.wav", *flags, tmp_path / "memo"], check=True
    )
    return tmp_path / "memo"


@needs_ffmpeg
@pytest.mark.parametrize(
    ("name", "flags"),
    [("m4a", "-f ipod"), ("aac", "-f adts"), ("webm", "-f webm"), ("mp3", "-f mp3 -id3v2_version 0 -q:a 5")],
)
def test_phone_audio(tmp_path, monkeypatch, name, flags):
    recording = read_recording(path := encoded(tmp_path, *flags.split()))
    assert (recording.meta["format"], recording.duration_s) == (name, pytest.approx(2, abs=0.15))
    assert abs(np.fft.rfft(recording.signals[0])).argmax() / recording.duration_s == pytest.approx(
        100, abs=0.5
    )
    if name != "mp3":
        monkeypatch.setenv("PATH", "")
        with pytest.raises(FpcgError, match=f"(?i){name}.*ffmpeg -i .*memo"):
            read_recording(path)


def test_raw_samples_are_not_taken_for_mp3_or_aac(tmp_path):
    rng = np.random.default_rng(0)
    for size in (3, 30, 1000, 4000, 30_000) * 10:
        assert (
            compressed_format(tmp_path, rng.normal(0, size, 30_000).clip(-32e3, 32e3).astype("<i2").tobytes())
            is None
        )


@pytest.mark.parametrize(
    "start", [b"PAR1", b"SQLite format 3\0", b"XDF:", b"\x1a\x45\xdf\xa3", b"RIFF\0\0\0\0WEBP"]
)
def test_a_known_signature_is_never_raw_pcm(tmp_path, start):
    with pytest.raises(FpcgError, match="It is "):
        open_input(put(tmp_path / "a.bin", start + bytes(range(256))), fs=500)
