"""What this field's recorders and loggers write: text with their headers, Biopac, Excel and phone audio."""

import json
import shutil
import subprocess
from datetime import datetime, timedelta

import h5py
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
    "teleplot with times": (rows(">P:{ms}:{a}\n>Q:{ms}:{b}"), "P"),
    "json lines": (rows('{{"t_ms": {ms}, "P": {a}, "Q": {b}}}'), "P"),
    "printed bytes": ("fs=500\n" + rows("b'{a},{b}\\r\\n'"), "column 1"),
    "brackets": ("fs=500\n" + rows("<{a},{b}>"), "column 1"),
    "a tag for each line": ("fs=500\n" + rows("P,{a}\nQ,{b}"), "P"),
    "a bare time before names": (rows("0.{ms:03d},P:{a},Q:{b}"), "P"),
    "python's logging": (rows("2024-03-01 10:00:00,{ms:03d} - P={a} Q={b}"), "P"),
    "a colon before milliseconds": ("time,P,Q\n" + rows("10:00:00:{ms:03d},{a},{b}"), "P"),
    "matlab's dates": ("time,P,Q\n" + rows("01-Mar-2024 10:00:00.{ms:03d},{a},{b}"), "P"),
    "a footer": ("millis,P,Q\n" + rows("{ms},{a},{b}") + "\nDone.\nTotal: 300\n", "P"),
    "a header after a reset": ("9000,1,2\n9002,1,2\nmillis,P,Q\n" + rows("{ms},{a},{b}"), "P"),
    "a rate after the names": ("P,Q,fs=500\n" + rows("{a},{b}"), "P"),
    "a frequency in a title": ("PCG, 500 Hz, 12 bit\nNotch at 100 Hz\nP,Q\n" + rows("{a},{b}"), "P"),
    "a length in a title": ("Sample rate: 500\nSample time: 2 s\nP,Q\n" + rows("{a},{b}"), "P"),
    "openbci, decimal commas": (
        OPENBCI
        + rows("{n}, {a}, {b}, 0.5, 0.5, 0.000, 0.000, 0.000, 10:00:00@120")
        .replace(".", ",")
        .replace("@", "."),
        "EXG Channel 0",
    ),
    "brainflow": (rows("{n}\t{a}\t{b}\t1709632800.{ms:03d}\t0"), "column 1"),
    "units between spaces": (rows("{ms} ms {a} mV {b} mV"), "column 1"),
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
@pytest.mark.parametrize(("start", "mark"), [(0, "!"), (100, "!"), (100, "Leads off!")])
def test_a_loose_electrode_keeps_its_time(tmp_path, template, start, mark):
    lines = rows(template, COUNTS).splitlines()
    lines[start:start] = [mark] * 500
    recording = read_recording(put(tmp_path / "a.txt", "\n".join(lines) + "\n"), abdominal=1, fs=500)
    assert_array_equal(recording.signals[0], np.insert(COUNTS[0], start, np.full(500, np.nan)))


@pytest.mark.parametrize("template", ["{b:.0f}", "{a:.0f},{b:.0f}", "{a:.0f} {b:.0f}"])
@pytest.mark.parametrize(
    ("every", "line"),
    [
        (1, "BPM: 135"),
        (450, "BPM: 135"),
        (70, "HR=135 bpm, IBI=444"),
        (1, "BPM 135"),
        (450, "BPM 135"),
        (70, "BPM,135"),
    ],
)
def test_a_rate_that_a_sketch_prints_between_samples_is_no_sample(tmp_path, template, every, line):
    lines = rows(template, COUNTS).splitlines() * 3
    text = "".join(f"{row}\n" + f"{line}\n" * (n % every == 0) for n, row in enumerate(lines, 1))
    recording = read_recording(put(tmp_path / "a.log", text), abdominal=template.count("{"), fs=500)
    assert_array_equal(recording.signals[0], np.tile(COUNTS[1], 3))
    assert any(line[:2] in note for note in recording.meta["notes"])


@pytest.mark.parametrize("channel", [1, 2])
def test_a_line_of_words_gives_no_sample_to_any_channel(tmp_path, channel):
    body = rows("{a:.0f} {b:.0f}", COUNTS)
    recording = read_recording(put(tmp_path / "a.log", f"{body}135 bpm\n{body}"), abdominal=channel, fs=500)
    assert_array_equal(recording.signals[0], np.tile(COUNTS[channel - 1], 2))
    with pytest.raises(FpcgError, match="'Gain' in column 1"):
        read_recording(put(tmp_path / "a.log", f"{body}Gain 2\n{body}"), abdominal=channel, fs=500)


def test_numbered_names_are_no_readout(tmp_path):
    path = put(tmp_path / "a.csv", "Pulse 1,Pulse 2\n" + rows("{a},{b}"))
    assert read_recording(path, abdominal="1,2", fs=500).layout.names == ("Pulse 1", "Pulse 2")


@pytest.mark.parametrize("first", [0, 3])
@pytest.mark.parametrize("stamp", ["", ", 10:00:00.120"])
def test_openbci_aux_columns_that_come_and_go(tmp_path, first, stamp):
    lines = rows("{n}, {a}" + ", 0.5" * 6 + ", {b}").splitlines()
    text = "".join(f"{row}{', 0.1, 0.2, 0.3' * (n % 10 == first)}{stamp}\n" for n, row in enumerate(lines))
    recording = read_recording(put(tmp_path / "a.txt", OPENBCI + text), abdominal="1,8")
    assert_array_equal(recording.signals, SIGNALS)
    assert recording.layout.fs == 500
    assert any("after the first 9" in note for note in recording.meta["notes"])


@pytest.mark.parametrize("start", ["", "17\n", "34,511\n", "91230,500\n91232,500\n"])
def test_a_serial_log_that_starts_in_mid_line_or_before_a_reset(tmp_path, start):
    body = "".join(f"{81236 + 2 * n},{value:.0f}\n" for n, value in enumerate(COUNTS[0]))
    for title in ("=~=~= PuTTY log 2024.03.05 10:00:00 =~=~=\n", "millis,pcg\n"):
        recording = read_recording(put(tmp_path / "a.log", title + start + body), fs=500)
        assert_array_equal(recording.signals, COUNTS[:1])
        assert any("Left out the first" in note for note in recording.meta["notes"]) == bool(start)


@pytest.mark.parametrize("title", ["=~= PuTTY log 2024.03.05 =~=\n", "Ready\n"])
def test_two_columns_of_counts_under_a_title_are_not_decimals(tmp_path, title):
    path = put(tmp_path / "a.log", title + rows("{a:.0f},{b:.0f}", COUNTS))
    assert_array_equal(read_recording(path, abdominal="1,2", fs=500).signals, COUNTS)


@pytest.mark.parametrize(
    "text",
    [
        "\x01\x07\x1c\0" * 50 + "\n" + rows("{a:.0f}", COUNTS) * 2,
        rows("{a:.0f}", COUNTS) * 2 + "5",
        "2 msec/sample\n1 channels\nPCG\nmV\nCH1\n" + rows("{a:.0f}", COUNTS) * 2,
        "Record Length,600,,0,512,\n".replace("512", str(COUNTS[0, 0]))
        + "".join(f",,,{n / 500},{value},\n" for n, value in enumerate(np.tile(COUNTS[0], 2)) if n),
        "int pcg[] = {" + (rows("{a:.0f}", COUNTS) * 2).replace("\n", ", ")[:-2] + "};",
    ],
    ids=["garbage at the start", "a cut count", "biopac with no lengths", "tektronix", "source code"],
)
def test_one_channel_of_counts(tmp_path, text):
    recording = read_recording(put(tmp_path / "a.log", text), fs=500)
    assert_array_equal(recording.signals[0], np.tile(COUNTS[0], 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Sample Rate: 500 Hz. Sample values on dB scale.\n" + rows("{a}"), "decibels"),
        ("pcg\n" + "0.5\n(0.25)\n(0.5)\n" * 50, "is not a number"),
        (rows("{a}") + "Dropped: 20\n" + rows("{a}"), "Line 301"),
    ],
    ids=["audacity's decibels", "an accountant's minus", "a report of lost samples"],
)
def test_text_that_would_give_wrong_values_is_refused(tmp_path, text, message):
    with pytest.raises(FpcgError, match=message):
        read_recording(put(tmp_path / "a.txt", text), fs=500)


def test_opensignals_hdf5_states_its_rate(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["00:01/raw/channel_1"], file["00:01/support/level_10/mean"] = COUNTS[:1].T, np.zeros((30, 1))
        file["00:01"].attrs["sampling rate"] = 500
    recording = read_recording(tmp_path / "a.h5")
    assert_array_equal(recording.signals, COUNTS[:1])
    assert recording.layout.fs == 500


def test_cells_beside_the_samples_of_a_workbook(tmp_path):
    cells = [["pcg", None, "Sample rate", 500], *([value] for value in SIGNALS[0])]
    cells[1] += [None, "mean", 0.1]
    recording = read_recording(write_xlsx(tmp_path / "a.xlsx", one=cells))
    assert_array_equal(recording.signals, SIGNALS[:1])
    assert (recording.layout.fs, recording.layout.names) == (500, ("pcg",))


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
    [
        ("m4a", "-f ipod"),
        ("mpegts", "-f mpegts -c:a aac"),
        ("mp3", "-f mp2"),
        ("aac", "-f adts"),
        ("latm", "-f latm -c:a aac"),
        ("ac3", "-f ac3 -ar 44100"),
        ("ac3", "-f eac3 -ar 48000"),
        ("webm", "-f webm"),
        ("mp3", "-f mp3 -id3v2_version 0 -q:a 5"),
    ],
)
def test_phone_audio(tmp_path, monkeypatch, name, flags):
    recording = read_recording(path := encoded(tmp_path, *flags.split()))
    assert (recording.meta["format"], recording.duration_s) == (name, pytest.approx(2, abs=0.15))
    assert abs(np.fft.rfft(recording.signals[0])).argmax() / recording.duration_s == pytest.approx(
        100, abs=0.5
    )
    if name not in ("mp3", "mpegts"):
        monkeypatch.setenv("PATH", "")
        with pytest.raises(FpcgError, match=f"(?i){name.replace('ac3', 'AC-3')}.*ffmpeg -i .*memo"):
            read_recording(path)


@needs_ffmpeg
def test_an_mp3_that_would_be_cut_short_asks_for_ffmpeg(tmp_path, monkeypatch):
    path = encoded(tmp_path, "-f", "mp3", "-q:a", "5", "-write_xing", "0")
    monkeypatch.setenv("PATH", "")
    with pytest.raises(FpcgError, match="MP3 audio, which needs ffmpeg"):
        read_recording(path)


@pytest.mark.parametrize("endian", ["LITTLE", "BIG"])
def test_ircam_under_any_name(tmp_path, endian):
    soundfile.write(path := tmp_path / "a.bin", COUNTS[0] / 1024, 500, "PCM_16", endian, "IRCAM")
    recording = read_recording(path)
    assert_array_equal(recording.signals, COUNTS[:1] / 1024)
    assert recording.layout.fs == 500


def test_raw_samples_are_not_taken_for_compressed_audio(tmp_path):
    rng = np.random.default_rng(0)
    for size in (3, 30, 1000, 4000, 30_000) * 10:
        assert (
            compressed_format(tmp_path, rng.normal(0, size, 30_000).clip(-32e3, 32e3).astype("<i2").tobytes())
            is None
        )


@pytest.mark.parametrize(
    "start",
    [
        b"PAR1",
        b"NIST_1A",
        b"CFWB\1\0\0\0",
        b"SQLite format 3\0",
        b"XDF:",
        b"\x1a\x45\xdf\xa3",
        b"RIFF\0\0\0\0WEBP",
    ],
)
def test_a_known_signature_is_never_raw_pcm(tmp_path, start):
    with pytest.raises(FpcgError, match="It is "):
        open_input(put(tmp_path / "a.bin", start + bytes(range(256))), fs=500)
