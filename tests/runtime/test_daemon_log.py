import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import open_input, read_recording
from fpcg_ml.formats.daemon_log import LogWriter, read_events
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon import protocol
from tests.runtime.wire import HELLO, of_type

LAYOUT = Layout(500.0, ("x", "y"), abdominal=(0,), thoracic=(1,))
SIGNALS = np.arange(2000, dtype="<i2").reshape(2, 1000)


def write_log(path, firsts=range(0, 1000, 50), layout=LAYOUT):
    writer = LogWriter(path, layout, "int16", {"stream": "bed"})
    for first in firsts:
        writer.write_samples(first, SIGNALS[:, first % 1000 :][:, :50].T)
        writer.write_events(json.dumps([{"type": "beat", "time_s": first}]))
    writer.close()
    return path


def test_the_file_is_as_documented(tmp_path):
    data = write_log(tmp_path / "log", [50]).read_bytes()
    opening, data, records = data[:8], data[8:], []
    while data:
        mark, kind, length, payload_crc, head_crc = struct.unpack_from("<3scIII", data)
        payload = data[16 : 16 + length]
        assert (mark, payload_crc, head_crc) == (b"\xf7\x9c\x1d", zlib.crc32(payload), zlib.crc32(data[:12]))
        records.append((kind, payload))
        data = data[16 + length :]
    assert (opening, [kind for kind, _ in records]) == (b"FPCGLOG\x01", [b"H", b"S", b"E"])
    assert struct.unpack_from("<Q4h", records[1][1]) == (50, 50, 1050, 51, 1051)


def test_gaps_keep_their_length_and_the_roles_and_sensor_are_read(tmp_path):
    layout = Layout(500.0, ("x", "y"), (0,), (1,), "ecg")
    logged, expected = (
        read_recording(write_log(tmp_path / "log", [50, 100, 900], layout)),
        SIGNALS[:, :950] * 1.0,
    )
    expected[:, :50] = expected[:, 150:900] = np.nan
    np.testing.assert_array_equal(logged.signals, expected)
    assert (logged.layout.fs, logged.layout.thoracic, logged.layout.sensor) == (500, (1,), "ecg")


def test_a_log_of_many_days_opens_day_by_day(tmp_path):
    day = 24 * 3600 * 500
    log = write_log(tmp_path / "log", [0, 3 * day])
    np.testing.assert_array_equal(read_recording(log, block=4).signals, SIGNALS[:, :50])
    with pytest.raises(FpcgError, match="--block"):
        open_input(log)
    with pytest.raises(FpcgError, match="366 days"):
        open_input(write_log(tmp_path / "endless", [0, 10**18]))


def test_a_newer_log_is_refused(tmp_path):
    log = write_log(tmp_path / "log")
    log.write_bytes(b"FPCGLOG\x02" + log.read_bytes()[8:])
    with pytest.raises(FpcgError, match="Upgrade"):
        open_input(log)


def test_damage_costs_only_the_records_that_it_touches(tmp_path):
    log, random = write_log(tmp_path / "log"), np.random.default_rng(0)
    whole = log.read_bytes()
    body = whole.index(b"\xf7\x9c\x1dS")
    for turn in range(400):
        place, damaged = int(random.integers(8, len(whole))), bytearray(whole)
        if is_cut := turn % 2:
            del damaged[place:]
        else:
            damaged[place] ^= random.integers(1, 256)
        log.write_bytes(damaged)
        if place < body + 224 * is_cut:
            with pytest.raises(FpcgError, match=r"header|no samples"):
                read_recording(log)
            continue
        logged = read_recording(log)
        present = np.isfinite(logged.signals)
        np.testing.assert_array_equal(logged.signals[present], SIGNALS[:, : present.shape[1]][present])
        whole_records = whole[: place - 223].count(b"\xf7\x9c\x1dS") if is_cut else 19
        assert present[0].sum() >= 50 * whole_records
        assert is_cut or any("damaged" in note for note in logged.meta["notes"])


def test_the_version_1_log_still_holds_its_events():
    fixtures = Path(__file__).parent / "fixtures"
    events, true_s = (
        list(read_events(fixtures / "v1.fpcglog")),
        np.loadtxt(fixtures / "v1_beats.csv", skiprows=1),
    )
    assert len(of_type(events, "rate")) == 80
    assert score_beats(true_s[true_s > 5], np.array(of_type(events, "beat")), labelled_s=(5, 20)).f1 > 95


FUZZ = settings(max_examples=300, derandomize=True, deadline=None, database=None)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.just(10**400)
KEYS = [
    "type",
    "protocol",
    "stream",
    "fs",
    "channels",
    "sensor",
    "dtype",
    "abdominal",
    "thoracic",
    "resume_key",
]


@FUZZ
@given(st.dictionaries(st.sampled_from(KEYS), SCALARS | st.lists(SCALARS, max_size=3), max_size=2))
def test_any_hello_is_taken_or_refused_by_name(changes):
    try:
        hello = protocol.parse_hello(protocol.parse_message(json.dumps(HELLO | changes)), LAYOUT)
    except protocol.ProtocolError as error:
        assert error.code == "bad_hello"
    else:
        assert 0 < hello.layout.fs <= 2e6
        assert hello.stream.isprintable()


@pytest.mark.parametrize(
    "text", ["", "{", "null", "[" * 50_000, '{"fs":' + "9" * 5000 + "}", " " * 70_000 + "{}"], ids=range(6)
)
def test_text_that_is_no_json_object_is_refused(text):
    with pytest.raises(protocol.ProtocolError):
        protocol.parse_message(text)


@FUZZ
@given(st.binary(min_size=10, max_size=64), st.integers(1, 3), st.sampled_from(list(protocol.DTYPES)))
def test_any_frame_is_refused_or_read_without_loss(data, channels, dtype):
    try:
        frame = protocol.parse_frame(data, channels, np.dtype(protocol.DTYPES[dtype]))
    except protocol.ProtocolError as error:
        assert error.code == "bad_frame"
    else:
        assert protocol.pack_frame(frame.number, frame.first_sample, frame.samples.T, dtype) == data
