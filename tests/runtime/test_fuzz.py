"""Input that passes the checksums and the framing, and is wrong inside. It must end in our own error."""

import json
import logging
import struct
import zlib
from dataclasses import asdict

import aiohttp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import open_input
from fpcg_ml.formats.daemon_log import read_events
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.daemon.protocol import DTYPES
from tests.runtime.wire import of_type, play, serving

LAYOUT = asdict(Layout(500.0, ("x", "y"), abdominal=(0,), thoracic=(1,)))
ODD = st.sampled_from([None, True, -1, 0, 1e-300, 2.5, 10**12, 1e300, "", "x", [], {}, [[]], [7], ["x"]])
POSITIONS = st.sampled_from([0, 1, 5, 100, 10**5, 10**12, 2**64 - 1])
SIZES = st.sampled_from([4, 8, 40, 400, 0, 7])
SAMPLES = st.builds(lambda first, size: (b"S", struct.pack("<Q", first) + bytes(size)), POSITIONS, SIZES)
EVENTS = ODD.map(lambda value: (b"E", json.dumps(value).encode()))
ANYTHING = st.tuples(st.sampled_from([b"H", b"S", b"E", b"?"]), st.binary(max_size=12))


def record(kind, payload):
    head = struct.pack("<3scII", b"\xf7\x9c\x1d", kind, len(payload), zlib.crc32(payload))
    return head + struct.pack("<I", zlib.crc32(head)) + payload


def test_a_log_with_any_content_is_read_to_its_stated_length_or_refused(tmp_path):
    log = tmp_path / "a.fpcglog"

    @settings(max_examples=300, derandomize=True, deadline=None, database=None)
    @given(
        st.just({})
        | st.dictionaries(st.sampled_from([*LAYOUT, "dtype", "layout", "stream"]), ODD, max_size=1),
        st.lists(SAMPLES | SAMPLES | EVENTS | ANYTHING, max_size=5),
    )
    def check(change, records):
        about = {"stream": "bed", "dtype": "int16", "layout": LAYOUT | change} | change
        body = b"".join(record(*each) for each in [(b"H", json.dumps(about).encode()), *records])
        log.write_bytes(b"FPCGLOG\x01" + body)
        try:
            assert all(isinstance(event, dict) for event in read_events(log))
        except FpcgError as error:
            assert str(log) in str(error)
        try:
            source = open_input(log)
            assert sum(chunk.shape[1] for chunk in source.chunks()) == source.samples
        except FpcgError as error:
            assert str(log) in str(error)

    check()


def random_frame(random, channels, dtype, next_sample):
    size = channels * np.dtype(DTYPES[dtype]).itemsize
    first = max(0, next_sample + int(random.choice([0, 0, 0, 0, 1, -3, 700, -(10**6), 10**15])))
    raw = random.bytes(size * random.integers(1, 1500) - (random.random() < 0.05))
    return struct.pack("<QQ", random.integers(2**64, dtype=np.uint64), first) + raw


async def test_any_bytes_as_samples_get_a_reply_and_no_rate(recording, caplog):
    random, codes, rates_bpm = np.random.default_rng(0), set(), []
    async with serving("default") as wire:
        for turn in range(32):
            channels, dtype = int(random.integers(1, 4)), list(DTYPES)[turn % 4]
            socket, reply = await wire.greet(
                stream=str(turn),
                fs=float(random.choice([100, 333.3, 1000, 8000])),
                channels=channels,
                dtype=dtype,
                abdominal=[1],
                thoracic=list(range(2, channels + 1)),
            )
            for _ in range(12):
                await socket.send_bytes(random_frame(random, channels, dtype, reply["next_sample"]))
                message = await socket.receive()
                assert message.type is aiohttp.WSMsgType.TEXT
                reply = json.loads(message.data, parse_constant=lambda name: 1 / 0)
                codes.add(reply.get("code") or reply["status"])
                if reply["type"] == "error":
                    break
                rates_bpm += of_type(reply["events"], "rate", "fhr_bpm")
            await socket.close()
        _, events = await play((await wire.greet())[0], recording.signals, range(150))
    assert codes - {"late"} == {"ok", "repeated", "bad_frame", "gap_too_long"}
    assert np.mean([bpm is None for bpm in rates_bpm]) > 0.95
    assert len(of_type(events, "beat")) > 15
    assert not [entry for entry in caplog.records if entry.levelno >= logging.ERROR]
