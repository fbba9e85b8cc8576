"""LabVIEW's and LabChart's text files."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import read_recording
from tests.formats.writers import inspect, labchart_text, lvm_segment, lvm_text, noise, put

SIGNALS = noise()
LVM = lvm_text(lvm_segment(SIGNALS))
SPECIAL = "***Start_Special***\r\nPacket_Notes\r\nhello\r\n***End_Special***\r\n"
FILES = {
    "lvm": LVM,
    "lvm with a Notes line": lvm_text(lvm_segment(SIGNALS, notes=True)),
    "lvm with comma separators": LVM.replace("\t", ",").replace("Tab", "Comma"),
    "lvm with decimal commas": LVM.replace(".", ","),
    "lvm with no X column": lvm_text(lvm_segment(SIGNALS, x="No")),
    "lvm with an X column per channel": lvm_text(lvm_segment(SIGNALS, x="Multi")),
    "lvm with a special block": LVM.replace("X_Dimension", SPECIAL + "X_Dimension"),
    "lvm with a placeholder Delta_X": LVM.replace("\t0.001000", "\t1.000000"),
    "lvm with half of its channels empty": lvm_text(
        lvm_segment(
            [SIGNALS[0], None, None, SIGNALS[1]], names=("chest", "Untitled", "Untitled 1", "abdomen")
        )
    ),
    "lvm whose X runs on over segments": lvm_text(
        *(lvm_segment(SIGNALS[:, n : n + 20], x0=n / 1000, notes=True) for n in (0, 20, 40))
    ),
    "lvm whose stamps run on over segments": lvm_text(
        *(lvm_segment(SIGNALS[:, n : n + 20], x="No", stamp=n / 1000 + n % 3 / 500) for n in (0, 20, 40))
    ),
    "lvm whose X restarts under one header": lvm_text(
        lvm_segment(SIGNALS[:, :30]), lvm_segment(SIGNALS[:, 30:]).partition("Comment\r\n")[2]
    ),
    "labchart": labchart_text(SIGNALS),
    "labchart with no time column": labchart_text(SIGNALS, time=False),
    "labchart with a date column": labchart_text(SIGNALS, date=True),
    "labchart with only a date column": labchart_text(SIGNALS, time=False, date=True),
    "labchart with Interval in ms": labchart_text(SIGNALS, interval="1 ms"),
    "labchart with time in ms too": labchart_text(SIGNALS, interval="1 ms", fs=1),
    "labchart with decimal commas": labchart_text(SIGNALS).replace(".", ","),
    "labchart after a false start": labchart_text(noise(2, 0)) + labchart_text(SIGNALS),
}


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
@pytest.mark.parametrize("name", FILES)
def test_every_layout_gives_the_same_recording(tmp_path, name, encoding):
    recording = read_recording(put(tmp_path / "no_suffix", FILES[name], encoding))
    assert_array_equal(recording.signals, SIGNALS)
    layout = recording.layout
    assert (layout.fs, layout.names, layout.units) == (1000, ("chest", "abdomen"), ("\u00b5V", "\u00b5V"))


def test_empty_lvm_channels_are_listed_but_never_used(tmp_path):
    path = put(tmp_path / "a.lvm", FILES["lvm with half of its channels empty"])
    assert [channel["samples"] for channel in inspect(path)["blocks"][0]["channels"]] == [60, 0, 0, 60]
    with pytest.raises(FpcgError, match="'Untitled' is empty"):
        read_recording(path, abdominal=2)


@pytest.mark.parametrize("x", ["One", "No"])
@pytest.mark.parametrize("fs", [333, 2048, 3000, 6000, 8192])
def test_a_rounded_delta_x_gives_the_rate_that_was_set(tmp_path, fs, x):
    recording = read_recording(put(tmp_path / "a.lvm", lvm_text(lvm_segment(noise(2, 500), fs=fs, x=x))))
    assert (recording.layout.fs, recording.signals.shape) == (fs, (2, 500))


def test_the_x_column_corrects_a_rounded_delta_x(tmp_path):
    assert (
        read_recording(put(tmp_path / "a.lvm", lvm_text(lvm_segment(noise(2, 3000), fs=3003)))).layout.fs
        == 3003
    )


@pytest.mark.parametrize("x", ["One", "No"])
def test_a_placeholder_rate_is_never_guessed(tmp_path, x):
    path = put(tmp_path / "a.lvm", lvm_text(*[lvm_segment(SIGNALS, fs=1, x=x)] * 2))
    with pytest.raises(FpcgError, match="--fs"):
        read_recording(path)
    assert_array_equal(read_recording(path, fs=500).signals, np.tile(SIGNALS, 2))


def test_a_slower_lvm_channel_keeps_its_own_rate(tmp_path):
    path = put(tmp_path / "a.lvm", lvm_text(lvm_segment([SIGNALS[0], SIGNALS[1, :15]], fs=(1000, 250))))
    recording = read_recording(path, abdominal=2, thoracic="none")
    assert recording.layout.fs == 250
    assert_array_equal(recording.signals[0], SIGNALS[1, :15])
    with pytest.raises(FpcgError, match="differ in rate"):
        read_recording(path)


def test_a_pause_between_segments_is_a_gap(tmp_path):
    path = put(tmp_path / "a.lvm", lvm_text(lvm_segment(SIGNALS), lvm_segment(SIGNALS, stamp=0.56)))
    assert_array_equal(read_recording(path).signals, np.hstack([SIGNALS, np.full((2, 500), np.nan), SIGNALS]))


@pytest.mark.parametrize(
    "write", [lambda s: lvm_text(lvm_segment(s, fs=10)), lambda s: labchart_text(s, "0.1 s", 10)]
)
def test_separate_blocks_ask_for_a_choice(tmp_path, write):
    path = put(tmp_path / "a.txt", write(noise(seed=1)) + write(SIGNALS))
    with pytest.raises(FpcgError, match=r"--block: 1 \(6 s\); 2 \(6 s\)"):
        read_recording(path)
    assert_array_equal(read_recording(path, block=2).signals, SIGNALS)
    with pytest.raises(FpcgError, match="no block '3'"):
        read_recording(path, block=3)


def test_labchart_unit_name_overrides_range(tmp_path):
    text = labchart_text(SIGNALS).replace("\r\n0\t", "\r\nUnitName=\t*\tPa\r\nTopValue=\t*\t9\r\n0\t")
    assert read_recording(put(tmp_path / "a.txt", text)).layout.units == ("\u00b5V", "Pa")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LVM[:150], "truncated"),
        (labchart_text(SIGNALS)[:40], "truncated"),
        (labchart_text(noise(2, 0)), "no samples"),
        (labchart_text(SIGNALS, interval="fast"), "Interval 'fast'"),
        (labchart_text(noise(2, 200), interval="0.01 s"), "100 Hz but its time column means 1000 Hz"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(tmp_path, text, message):
    with pytest.raises(FpcgError, match=message):
        read_recording(put(tmp_path / "a.txt", text))
