"""Channel roles, limits and memory: what holds for every format."""

import tracemalloc

import numpy as np
import pytest
import soundfile

from fpcg_ml.cli.main import main
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import open_input, read_recording
from tests.formats.writers import csv_text, noise, put, tdms_bytes, write_wfdb


def roles(tmp_path, names, **options):
    names = names.split(",")
    opened = open_input(put(tmp_path / "a.csv", csv_text(noise(len(names)), names=names)), **options)
    layout = opened.layout
    return tuple(",".join(layout.names[row] for row in rows) for rows in (layout.abdominal, layout.thoracic))


@pytest.mark.parametrize(
    ("names", "options", "expected"),
    [
        ("T1,T2,T3,A1,A2,A3", {"sensor": "interferometer"}, ("A1,A2,A3", "T1,T2,T3")),
        ("x,y,z", {"sensor": "interferometer"}, ("x,y,z", "")),
        ("phase", {"sensor": "interferometer"}, ("phase", "")),
        ("Thorax_1,Abdomen_1,Abdomen_2", {}, ("Abdomen_1,Abdomen_2", "Thorax_1")),
        ("Direct_1,Abdomen_1", {"sensor": "ecg"}, ("Abdomen_1", "")),
        ("AECG1,AECG2", {"sensor": "ecg"}, ("AECG1,AECG2", "")),
        ("Chest mic,mic 2", {}, ("mic 2", "Chest mic")),
        ("Ch1,Ch2,Ch3,Trigger", {"sensor": "piezo"}, ("Ch1,Ch2,Ch3", "")),
        ("x,y", {"thoracic": 1}, ("y", "x")),
        ("x,y,z", {"abdominal": "3, X", "thoracic": [2]}, ("z,x", "y")),
        ("x,y,z", {"abdominal": "2-3"}, ("y,z", "")),
        ("chest,abdomen", {"thoracic": "none"}, ("abdomen", "")),
        ("chest,abdomen", {"abdominal": 1, "thoracic": 2}, ("chest", "abdomen")),
    ],
)
def test_roles(tmp_path, names, options, expected):
    assert roles(tmp_path, names, **options) == expected


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("x,y", {}, "do not tell their roles: 1 x, 2 y"),
        ("A0,A1", {}, "do not tell their roles"),
        ("a,b,c,d,e,f", {"sensor": "interferometer"}, "--thoracic 1,2,3"),
        ("x,y", {"abdominal": 0}, "Numbers start at 1"),
        ("x,y", {"abdominal": 3}, "no channel 3"),
        ("x,y", {"abdominal": "z"}, "no channel 'z'"),
        ("x,x", {"abdominal": "x"}, "Use numbers"),
        ("x,y", {"abdominal": 1, "thoracic": "x"}, "used twice"),
        ("Direct_1,Abdomen_1", {"abdominal": "1,2"}, "scalp lead"),
        ("Thorax_1", {}, "Thorax_1"),
        ("x", {"fs": float("nan")}, "sampling rate"),
        ("x", {"fs": 1e9}, "at most 1000000 Hz"),
    ],
)
def test_unclear_roles_ask(tmp_path, names, options, message):
    with pytest.raises(FpcgError, match=message):
        roles(tmp_path, names, **options)


def test_a_guess_and_an_overridden_rate_are_reported(tmp_path):
    assert open_input(put(tmp_path / "a.csv", csv_text(noise())), fs=500).notes == [
        "Using --fs 500 Hz, although the file says 1000 Hz.",
        "Guessed channel roles: --abdominal abdomen --thoracic chest",
    ]


def test_stereo_copies_count_as_one_but_a_silent_start_proves_nothing(tmp_path):
    sound, dither = noise(2, 100_000)
    soundfile.write(tmp_path / "same.wav", np.c_[sound, sound + 0.003 * dither], 8000, "FLOAT")
    assert open_input(tmp_path / "same.wav").layout.names == ("channel 1",)
    soundfile.write(tmp_path / "two.wav", np.r_[np.zeros((300_000, 2)), np.c_[sound, dither]], 8000, "FLOAT")
    with pytest.raises(FpcgError, match="do not tell their roles"):
        open_input(tmp_path / "two.wav")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.wav", b"", "empty"),
        ("a.wav", bytes(range(256)), "not a .wav file"),
        ("a.wav", b"<!DOCTYPE html><p>404", "web page"),
        ("a.csv.gz", b"\x1f\x8b\x08" + bytes(99), "Unpack"),
        ("a.xlsx", b"PK\x03\x04" + bytes(99), "Save it as CSV"),
        ("a.adicht", bytes(range(256)), "export it as text"),
        ("a.edf", b"0       " + b" " * 99, "truncated"),
    ],
)
def test_other_files_are_refused_by_name(tmp_path, capsys, name, content, message):
    assert main(["inspect", str(put(tmp_path / name, content))]) == 1
    assert message in capsys.readouterr().err


def test_limits_are_refused_before_reading(tmp_path):
    with (path := tmp_path / "a.raw").open("wb") as file:
        file.write(bytes(range(256)))
        file.truncate(1 << 30)
    with pytest.raises(FpcgError, match="limit of 48 hours"):
        open_input(path, fs=1000)
    with pytest.raises(FpcgError, match="limit is 2 GiB"):
        read_recording(path, fs=48000)


def write_wav(path, counts):
    soundfile.write(path, counts, 1000, format="WAV")
    return path


LONG_WRITERS = {
    "wav": write_wav,
    "wfdb": lambda path, counts: write_wfdb(path, [counts], names=["x"]),
    "tdms in one chunk": lambda path, counts: put(path, tdms_bytes({"x": counts.astype(float)})),
    "text": lambda path, counts: put(path, "x\n" + "1.23456789\n" * (len(counts) // 3)),
}


def test_a_tdms_segment_costs_little_memory_for_any_number_of_channels(tmp_path):
    path = put(tmp_path / "a.tdms", tdms_bytes({name: np.ones(2) for name in "abcdefgh"}) * 2000)
    open_input(path, abdominal=1)
    tracemalloc.start()
    opened = open_input(path, abdominal=1)
    samples = sum(chunk.shape[1] for chunk in opened.chunks())
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert samples == 4000
    assert held / 2000 < 450


@pytest.mark.parametrize("kind", LONG_WRITERS)
def test_memory_does_not_grow_with_length(tmp_path, kind):
    peaks = []
    for samples in (800_000, 2_400_000):
        path = LONG_WRITERS[kind](tmp_path / f"r{samples}", np.ones(samples, "i2"))
        tracemalloc.start()
        read = sum(chunk.shape[1] for chunk in open_input(path, fs=1000).chunks())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert read in (samples, samples // 3)
    assert peaks[1] < 1.2 * peaks[0]
