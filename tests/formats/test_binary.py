"""Each binary format against the library that wrote it."""

import struct
from pathlib import Path

import edfio
import numpy as np
import pytest
import soundfile
import wfdb
from nptdms import TdmsFile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, matlab, savemat

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import read_recording, source, tdms_slices
from fpcg_ml.formats.labels import read_beats
from fpcg_ml.formats.mat5 import read_mat5
from tests.formats.writers import (
    annotation_bytes,
    inspect,
    noise,
    put,
    tdms_bytes,
    write_edf,
    write_mat73,
    write_wfdb,
)

SIGNALS = noise(2, 400)
COUNTS = (SIGNALS * 30).astype(int)
BOTH = {"thoracic": 1, "abdominal": 2}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(source, "CHUNK_VALUES", 150)


@pytest.mark.parametrize(
    ("container", "subtype", "peak", "error"),
    [
        ("WAV", "PCM_U8", 0.9, 1 / 128),
        ("WAV", "PCM_24", 0.9, 1e-6),
        ("WAV", "FLOAT", 20, 1e-5),
        ("RF64", "PCM_16", 0.9, 1e-4),
        ("FLAC", "PCM_16", 0.9, 1e-4),
    ],
)
def test_audio_is_centred_and_never_clipped(tmp_path, container, subtype, peak, error):
    signals = SIGNALS * peak / np.abs(SIGNALS).max()
    soundfile.write(tmp_path / "wrong.csv", signals.T, 333, subtype, format=container)
    recording = read_recording(tmp_path / "wrong.csv", **BOTH)
    assert recording.layout.fs == 333
    assert_allclose(recording.signals, signals, atol=error)


def test_a_truncated_wav_is_read_with_a_note(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", SIGNALS[0], 1000, "DOUBLE")
    whole = path.read_bytes()
    recording = read_recording(put(path, whole[:-803]))
    assert_array_equal(recording.signals[0], SIGNALS[0, :299])
    assert "299 of the 400" in recording.meta["notes"][0]
    for size in (3, 20, len(whole) - 3200):
        with pytest.raises(FpcgError, match="truncated"):
            read_recording(put(path, whole[:size]))


def test_a_wav_whose_recorder_never_wrote_its_length(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", COUNTS[0].astype("i2"), 1000)
    raw = path.read_bytes()
    put(path, raw[:4] + struct.pack("<I", 36) + raw[8:40] + bytes(4) + raw[44:])
    assert_array_equal(read_recording(path).signals[0] * 32768, COUNTS[0])


@pytest.mark.parametrize(
    ("pcm", "code"), [(None, "<i2"), ("int16be", ">i2"), ("float32", "<f4"), ("int8", "i1")]
)
def test_raw_pcm(tmp_path, pcm, code):
    path = put(tmp_path / "a.dat", COUNTS.T.astype(code).tobytes())
    assert_array_equal(read_recording(path, fs=333, pcm=pcm, channels=2, **BOTH).signals, COUNTS)
    with pytest.raises(FpcgError, match="--fs"):
        read_recording(path, pcm=pcm)


def test_counts_near_128_are_not_taken_for_text(tmp_path):
    counts = 128 + COUNTS[0] // 4
    assert_array_equal(
        read_recording(put(tmp_path / "a.dat", counts.astype("<i2").tobytes()), fs=333).signals[0], counts
    )


@pytest.mark.parametrize("fmt", ["16", "24", "32", "80", "212", "516"])
def test_wfdb_equals_the_reference_reader(tmp_path, fmt):
    counts = COUNTS.T.copy()
    counts[7, 1] = {"24": -(2**23), "32": -(2**31), "80": -128, "212": -2048}.get(fmt, -32768)
    wfdb.wrsamp(
        "r",
        500,
        ["mV", "uV"],
        ["chest", "abdomen"],
        d_signal=counts,
        fmt=[fmt] * 2,
        adc_gain=[2.5, 10],
        baseline=[3, -1],
        write_dir=str(tmp_path),
    )
    expected = wfdb.rdrecord(str(tmp_path / "r")).p_signal.T
    assert np.isnan(expected[1, 7])
    for name in ("r", "r.hea", "r.dat"):
        recording = read_recording(tmp_path / name)
        assert_allclose(recording.signals, expected)
        assert (recording.layout.fs, recording.layout.units) == (500, ("mV", "uV"))


def test_wfdb_segments_are_joined(tmp_path):
    write_wfdb(tmp_path / "s1", COUNTS[:, :100])
    write_wfdb(tmp_path / "s2", COUNTS[:, 100:])
    recording = read_recording(put(tmp_path / "r.hea", "r/2 2 1000 400\ns1 100\ns2 300\n"))
    assert_allclose(recording.signals, (COUNTS - 4) / 10)


def test_a_short_or_absent_wfdb_signal_file(tmp_path):
    header = write_wfdb(tmp_path / "r", COUNTS)
    put(tmp_path / "r.dat", (tmp_path / "r.dat").read_bytes()[:402])
    assert "truncated: it holds 100 of the 400" in read_recording(header).meta["notes"][0]
    (tmp_path / "r.dat").unlink()
    with pytest.raises(FpcgError, match=r"r\.dat is missing"):
        read_recording(header)


def test_annotations_equal_the_reference_writer(tmp_path):
    samples = np.array([5, 400, 410, 90_000, 90_400])
    wfdb.wrann(
        "r",
        "fqrs",
        samples,
        list("NN+VN"),
        aux_note=["", "", "(N", "", "odd"],
        fs=500,
        write_dir=str(tmp_path),
    )
    assert_allclose(read_beats(tmp_path / "r.fqrs", 1000, []), samples[[0, 1, 3, 4]] / 500)


@pytest.mark.parametrize(("codes", "beats"), [((1, 45, 1), [0.1, 3.0]), ((45, 45, 45), [0.1, 0.5, 3.0])])
def test_an_unknown_annotation_code_is_reported(tmp_path, codes, beats):
    path, notes = put(tmp_path / "r.fqrs", annotation_bytes(zip(codes, (100, 500, 3000), strict=True))), []
    assert_allclose(read_beats(path, 1000, notes), beats)
    assert "unknown code 45" in notes[0]


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
def test_edf_equals_edfio(tmp_path, suffix):
    path = write_edf(tmp_path / f"a{suffix}", SIGNALS, annotations=[edfio.EdfAnnotation(1, None, "kick")])
    expected = (edfio.read_edf if suffix == ".edf" else edfio.read_bdf)(path).signals
    recording = read_recording(path)
    assert_allclose(recording.signals, [signal.data for signal in expected], atol=1e-12)
    assert (recording.layout.fs, recording.layout.units) == (100, ("uV", "uV"))


def test_a_blank_edf_channel_costs_no_other(tmp_path):
    path = write_edf(tmp_path / "a.edf", SIGNALS, names=("blank", "PCG"))
    put(path, path.read_bytes().replace(b"32767   ", b"-32768  ", 1))
    assert [channel["missing"] for channel in inspect(path)["blocks"][0]["channels"]] == [400, 0]
    assert_allclose(read_recording(path).signals, SIGNALS[1:], atol=1e-3)


def test_edf_pauses_are_gaps_and_a_cut_record_is_dropped(tmp_path):
    path = write_edf(tmp_path / "a.edf", SIGNALS, annotations=[])
    raw = path.read_bytes()
    put(path, raw.replace(b"EDF+C", b"EDF+D").replace(b"+3\x14\x14", b"+5\x14\x14"))
    assert_allclose(read_recording(path).signals, np.insert(SIGNALS, [300] * 200, np.nan, axis=1), atol=1e-3)
    recording = read_recording(put(path, raw[:-10]))
    assert recording.signals.shape == (2, 300)
    assert "truncated" in recording.meta["notes"][0]


def linear(index, slope, intercept, fed_by):
    scale = {
        "Scale_Type": "Linear",
        "Linear_Slope": slope,
        "Linear_Y_Intercept": intercept,
        "Linear_Input_Source": fed_by,
    }
    return {f"NI_Scale[{index}]_{key}": value for key, value in scale.items()}


@pytest.fixture(params=["small chunks", "large chunks"])
def tdms_chunks(request, monkeypatch):
    if request.param == "large chunks":
        monkeypatch.setattr(tdms_slices, "_LARGE_CHUNK_VALUES", 10)


def test_tdms_scalings_are_chained(tmp_path, tdms_chunks):
    properties = {"wf_increment": 0.0010000000000000002, "NI_Number_Of_Scales": 2, "unit_string": "Pa"}
    properties |= linear(0, 0.5, 1.0, 0xFFFFFFFF) | linear(1, 3.0, -2.0, 0)
    recording = read_recording(
        put(tmp_path / "a.tdms", tdms_bytes({"pcg": (COUNTS[0].astype("i2"), properties)}))
    )
    assert_allclose(recording.signals[0], 3 * (0.5 * COUNTS[0] + 1) - 2)
    assert (recording.layout.fs, recording.layout.units) == (1000, ("Pa",))


@pytest.mark.parametrize("damage", ["cut", "cut with unknown length", "cut in the metadata", "zeros"])
def test_tdms_after_a_power_loss(tmp_path, tdms_chunks, damage):
    halves = [{"chest": part[0], "abdomen": part[1]} for part in np.split(SIGNALS, 2, axis=1)]
    first, whole = len(tdms_bytes(halves[0])), tdms_bytes(*halves)
    raw, expected = whole[:-403], SIGNALS.copy()
    expected[1, 349:] = np.nan
    if damage == "cut with unknown length":
        raw = raw[: first + 12] + b"\xff" * 8 + raw[first + 20 :]
    elif damage != "cut":
        raw, expected = (
            whole[:first] + bytes(999) if damage == "zeros" else whole[: first + 40],
            SIGNALS[:, :200],
        )
    put(tmp_path / "a.tdms_index", b"stale")
    recording = read_recording(put(tmp_path / "a.tdms", raw))
    assert_array_equal(recording.signals, expected)
    assert "truncated" in recording.meta["notes"][0]


def test_interleaved_tdms_equals_nptdms(tmp_path, tdms_chunks):
    raw = bytearray(tdms_bytes({"chest": SIGNALS[0], "abdomen": SIGNALS[1]}))
    raw[4] |= 1 << 5
    path = put(tmp_path / "a.tdms", bytes(raw))
    assert_array_equal(
        read_recording(path).signals, [channel[:] for channel in TdmsFile(path)["g"].channels()]
    )


@pytest.mark.parametrize("properties", [{}, {"wf_increment": 1.0}])
def test_tdms_without_timing_asks_for_the_rate(tmp_path, properties):
    with pytest.raises(FpcgError, match="--fs"):
        read_recording(put(tmp_path / "a.tdms", tdms_bytes({"pcg": (SIGNALS[0], properties)})))


@pytest.mark.parametrize(
    "times", [np.arange(400) / 250, np.datetime64("2024-03-01") + np.arange(400) * np.timedelta64(4000, "us")]
)
def test_a_tdms_time_channel_gives_the_rate_and_has_no_number(tmp_path, times):
    recording = read_recording(
        put(tmp_path / "a.tdms", tdms_bytes({"Time": (times, {}), "x": (SIGNALS[0], {})})), abdominal=1
    )
    assert recording.layout.fs == 250
    assert_array_equal(recording.signals[0], SIGNALS[0])


def test_tdms_groups_are_chosen_by_name_or_by_their_channels(tmp_path):
    path = put(tmp_path / "a.tdms", tdms_bytes({"rest/x": SIGNALS[0], "walk/y": SIGNALS[1]}))
    for choice in ({"block": "walk"}, {"block": 2}, {"abdominal": "y"}):
        assert_array_equal(read_recording(path, **choice).signals[0], SIGNALS[1])


WRITERS = {
    "v4": lambda path, variables: savemat(path, variables, format="4"),
    "v7": lambda path, variables: savemat(path, variables, do_compression=True),
    "v7.3": write_mat73,
    "npz": lambda path, variables: (
        np.savez(path.with_suffix(".npz"), **variables),
        path.with_suffix(".npz").rename(path),
    ),
}


@pytest.mark.parametrize("version", WRITERS)
@pytest.mark.parametrize(
    "variables",
    [
        {"data": SIGNALS, "Fs": 250.0},
        {"data": SIGNALS.T, "sample_rate": 250.0, "week": 36.0},
        {"a": SIGNALS[0], "b": SIGNALS[1], "t": np.arange(400) / 250},
    ],
)
def test_matlab_and_numpy_variables(tmp_path, version, variables):
    WRITERS[version](tmp_path / "a.mat", variables)
    recording = read_recording(tmp_path / "a.mat", **BOTH)
    assert_array_equal(recording.signals, SIGNALS)
    assert recording.layout.fs == 250


def test_mat5_equals_scipy_on_files_that_matlab_wrote():
    paths = sorted((Path(matlab.__file__).parent / "tests/data").glob("test*_[5-8].*.mat"))
    if not paths:
        pytest.skip("this SciPy has no test data")
    for path in (path for path in paths if "hdf5" not in path.name):
        ours = read_mat5(path)
        for name, value in loadmat(path).items():
            if name.startswith("__") or type(value) is not np.ndarray or not value.size:
                continue
            if value.dtype.kind in "fiu":
                assert_array_equal(ours[name], value)
            elif value.dtype.kind == "U":
                assert ours[name] == [text.strip(" ") for text in value], path.name


def test_a_matlab_struct_with_channel_names(tmp_path):
    savemat(
        tmp_path / "a.mat",
        {"rec": {"x": SIGNALS, "fs": 250, "labels": np.array(["chest", "abdomen"], object)}},
    )
    layout = read_recording(tmp_path / "a.mat").layout
    assert (layout.fs, layout.thoracic, layout.abdominal) == (250, (0,), (1,))


@pytest.mark.parametrize("version", ["v4", "v7", "v7.3"])
def test_labchart_mat_blocks_and_16_bit_scaling(tmp_path, version):
    ones = np.ones((3, 2))
    variables = {
        "data": np.arange(1.0, 31),
        "datastart": np.array([[1.0, 21], [-1, -1], [11, 26]]),
        "dataend": np.array([[10.0, 25], [-1, -1], [20, 30]]),
        "samplerate": ones * [[1000], [0], [1000]],
        "titles": ["one", "off", "two"],
        "unittext": ["mV", "Pa"],
        "unittextmap": ones * [[1], [-1], [2]],
        "scaleunits": ones / 2,
        "scaleoffset": ones * 4,
    }
    WRITERS[version](tmp_path / "a.mat", variables)
    recording = read_recording(tmp_path / "a.mat", sensor="piezo", block=2)
    assert_array_equal(recording.signals, (np.arange(21, 31).reshape(2, 5) + 4) / 2)
    assert (recording.layout.names, recording.layout.units) == (("one", "two"), ("mV", "Pa"))


@pytest.mark.parametrize("array", [SIGNALS, SIGNALS.T, np.ascontiguousarray(SIGNALS.T).astype(">f8")])
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(read_recording(tmp_path / "a.npy", fs=100, **BOTH).signals, SIGNALS)


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez, "a.npz")])
def test_pickles_are_refused(tmp_path, save, name):
    save(tmp_path / name, np.array([{"x": 1}], dtype=object))
    with pytest.raises(FpcgError, match="never loaded"):
        read_recording(tmp_path / name)
