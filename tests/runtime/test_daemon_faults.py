import asyncio
import errno
import os
import socket as sockets
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import aiohttp
import numpy as np
import pytest

from fpcg_ml.cli.main import main
from fpcg_ml.errors import DivergenceError
from fpcg_ml.formats import read_recording
from fpcg_ml.formats.daemon_log import read_events
from fpcg_ml.runtime.bundle import save_bundle
from fpcg_ml.runtime.client import AsyncClient
from fpcg_ml.runtime.daemon.workers.monitor import Monitor
from fpcg_ml.stages import Extractor
from tests.runtime.wire import HELLO, exchange, frame, of_type, play, serving, serving_process, until


def beats_with_gap(pipeline, recording, first, stop):
    signals = recording.signals.copy()
    signals[:, first:stop] = np.nan
    return [
        round(time_s, 6) for time_s in pipeline.run(replace(recording, signals=signals)).beats.time_s.tolist()
    ]


async def test_lost_frames_are_missing_samples_and_a_late_one_is_dropped(bundle, pipeline, recording):
    async with serving(bundle) as wire:
        socket, _ = await wire.greet()
        replies, events = await play(socket, recording.signals, [*range(100), 150, 120, *range(151, 300)])
        assert 'fpcg_frames_total{status="lost"} 50' in (await wire.get("/metrics"))[1]
    assert [reply["status"] for reply in replies[100:103]] == ["ok", "late", "ok"]
    assert of_type(events, "warning", "code") == ["frames_lost"]
    assert of_type(events, "beat") == beats_with_gap(pipeline, recording, 10_000, 15_000)
    assert set(of_type(events, "rate", "fhr_bpm")[42:58]) == {None}
    assert any(8 < time_s < 10.5 for time_s in of_type(events, "signal_lost"))
    assert any(15 < time_s < 22 for time_s in of_type(events, "signal_found"))


async def test_repeated_and_overlapping_frames_count_once(bundle, recording, offline_s):
    async with serving(bundle) as wire:
        socket, _ = await wire.greet()
        replies, events = await play(socket, recording.signals, [*range(100), 99, 3], end=False)
        overlapping = await exchange(socket, frame(33, recording.signals, length=300))
        _, rest = await play(socket, recording.signals, range(102, 300))
    assert [reply["status"] for reply in replies[-2:]] == ["repeated", "repeated"]
    assert (overlapping["status"], overlapping["next_sample"]) == ("ok", 10_200)
    assert of_type(events + overlapping["events"] + rest, "beat") == offline_s


async def test_nan_and_infinity_are_signal_loss_and_the_stream_recovers(bundle, pipeline, recording):
    signals = recording.signals.copy()
    signals[:, 10_000:14_000] = np.resize([np.nan, np.inf, -np.inf], 4000)
    async with serving(bundle) as wire:
        _, events = await play((await wire.greet())[0], signals, range(300))
    assert of_type(events, "warning", "code") == ["samples_missing"]
    assert of_type(events, "beat") == beats_with_gap(pipeline, recording, 10_000, 14_000)
    assert sum(time_s > 20 for time_s in of_type(events, "beat")) > 15


async def test_a_client_that_reconnects_loses_no_sample_and_no_event(bundle, recording, offline_s):
    async with serving(bundle) as wire, AsyncClient(wire.url, "bed", recording.layout) as client:
        session, events = wire.daemon.hub.sessions["bed"], []
        for second, chunk in enumerate(np.split(recording.signals, 30, axis=1)):
            line = session.connection
            if second == 8:
                line.cut()
            if second == 16:  # the frame is taken, and its reply is lost
                line.socket.send_str = lambda text, line=line: line.cut() or asyncio.sleep(0)
            events += await client.send(chunk)
            assert (session.connection is not line) == (second in (8, 16))
            assert client.last_ack["status"] == ("repeated" if second == 16 else "ok")
        events += await client.finish()
    assert of_type(events, "beat") == offline_s
    assert of_type(events, "rate") == (np.arange(120) / 4).tolist()


async def test_only_the_key_takes_over_a_connected_stream(bundle, recording):
    async with serving(bundle, max_streams=1) as wire:
        first, ready = await wire.greet()
        await play(first, recording.signals, range(5), end=False)
        assert (await wire.greet())[1]["code"] == "name_in_use"
        assert (await wire.greet(stream="other"))[1]["code"] == "too_many_streams"
        assert (await wire.greet(resume_key="guess"))[1]["code"] == "cannot_resume"
        assert (await wire.greet(resume_key=ready["resume_key"], fs=500))[1]["code"] == "cannot_resume"
        second, resumed = await wire.greet(resume_key=ready["resume_key"])
        assert (resumed["next_frame"], resumed["next_sample"]) == (5, 500)
        assert (await first.receive()).type is not aiohttp.WSMsgType.TEXT
        await second.close()
        await until(lambda: wire.daemon.hub.sessions["bed"].connection is None)
        third, fresh = await wire.greet()
        assert fresh["next_sample"] == 0
        await exchange(third, {"type": "end"})
        assert (await wire.greet(stream="other"))[1]["type"] == "ready"
        assert list(wire.daemon.hub.sessions) == ["other"]


def lose_patience(wire):
    """Only once the honest clients are in, for a busy machine may hold them up too."""
    object.__setattr__(wire.daemon.settings, "patience_s", 0.5)


async def test_a_hello_that_takes_long_is_pinged(bundle, monkeypatch):
    monkeypatch.setattr("fpcg_ml.runtime.daemon.connection._PING_S", 0.01)
    async with serving(bundle) as wire:
        is_compiled, cost = asyncio.Event(), wire.daemon.hub.pool.cost

        async def slow_cost(*arguments):
            await is_compiled.wait()
            return await cost(*arguments)

        wire.daemon.hub.pool.cost = slow_cost
        socket = await wire.http.ws_connect(wire.url + "/v1/stream", autoping=False)
        await socket.send_json(HELLO)
        assert (await socket.receive()).type is aiohttp.WSMsgType.PING
        is_compiled.set()
        while (message := await socket.receive()).type is aiohttp.WSMsgType.PING:
            pass
        assert message.json()["type"] == "ready"


async def test_silent_clients_are_ended_and_forgotten(bundle):
    async with serving(bundle, timeout_s=0.3) as wire:
        socket, _ = await wire.greet()
        lose_patience(wire)
        mute = await wire.http.ws_connect(wire.url + "/v1/stream")
        assert (await mute.receive_json())["code"] == "bad_hello"
        assert (await socket.receive_json())["reason"] == "timeout"
        await until(lambda: not wire.daemon.hub.sessions)


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (b"", "bad_frame"),
        (bytes(16), "bad_frame"),
        (bytes(16 + 801), "bad_frame"),
        (struct.pack("<QQ", 1, 2**63) + bytes(8), "gap_too_long"),
        ({"type": "hello"}, "bad_message"),
        ([1], "bad_message"),
    ],
    ids=["empty", "no samples", "part of a sample", "far ahead", "second hello", "no object"],
)
async def test_a_malformed_message_closes_its_connection_alone(bundle, recording, offline_s, message, code):
    async with serving(bundle) as wire:
        neighbour = asyncio.create_task(
            play((await wire.greet(stream="other"))[0], recording.signals, range(300))
        )
        socket, ready = await wire.greet()
        await exchange(socket, frame(0, recording.signals))
        assert (await exchange(socket, message))["code"] == code
        assert (await socket.receive()).data == 1008
        assert (await wire.greet(resume_key=ready["resume_key"]))[1]["next_sample"] == 100
        assert of_type((await neighbour)[1], "beat") == offline_s


async def test_the_largest_frame_is_taken_and_a_larger_one_refused(bundle):
    async with serving(bundle) as wire:
        socket, ready = await wire.greet(fs=16_000)
        assert (await exchange(socket, bytes(2**20)))["next_sample"] == (2**20 - 16) // 8
        await socket.send_bytes(bytes(2**20 + 8))
        assert (await socket.receive()).data == 1009
        _, resumed = await wire.greet(fs=16_000, resume_key=ready["resume_key"])
        assert resumed["next_sample"] == (2**20 - 16) // 8
        assert 'fpcg_errors_total{code="frame_too_large"} 1' in (await wire.get("/metrics"))[1]


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"fs": 5}, "sampling rate"),
        ({"fs": "1000"}, '"fs"'),
        ({"protocol": 2}, "protocol 1"),
        ({"channels": 3}, "roles"),
        ({"channels": ["abdominal"]}, "thoracic"),
        ({"sensor": "piezo"}, "acoustic sensor"),
        ({"stream": "a\nb"}, "printable"),
    ],
)
async def test_a_bad_hello_is_told_why(bundle, changes, advice):
    async with serving(bundle) as wire:
        _, reply = await wire.greet(**changes)
        assert (reply["code"], wire.daemon.hub.sessions) == ("bad_hello", {})
        assert advice in reply["message"]


async def deaf_socket(wire, path, first_message):
    """A connection whose buffers are small on both sides, and which reads nothing."""
    socket = await wire.http.ws_connect(wire.url + path)
    socket.get_extra_info("socket").setsockopt(sockets.SOL_SOCKET, sockets.SO_RCVBUF, 1024)
    socket._response.connection.transport.pause_reading()
    for handler in wire.daemon._runner.server.connections:
        if handler.transport and handler.transport.get_extra_info("peername") == socket.get_extra_info(
            "sockname"
        ):
            handler.transport.get_extra_info("socket").setsockopt(sockets.SOL_SOCKET, sockets.SO_SNDBUF, 1024)
            await socket.send_json(first_message)
            return socket, handler.transport
    raise AssertionError("no such connection")


async def test_a_viewer_that_does_not_read_is_dropped(bundle, recording, offline_s, monkeypatch):
    monkeypatch.setattr("fpcg_ml.runtime.daemon.viewer._UPDATE_S", 0.001)
    async with serving(bundle) as wire:
        socket, _ = await wire.greet()
        _viewer, transport = await deaf_socket(wire, "/v1/watch", {"stream": "bed"})
        await until(lambda: wire.daemon._viewers)
        lose_patience(wire)
        _, events = await play(socket, recording.signals, range(300))
        while not transport.is_closing():
            assert transport.get_write_buffer_size() < 1 << 20
            await asyncio.sleep(0.01)
        assert 'code="viewer_not_reading"} 1' in (await wire.get("/metrics"))[1]
    assert of_type(events, "beat") == offline_s


async def test_a_sender_that_does_not_read_is_held_back_then_dropped(bundle, recording):
    async with serving(bundle, timeout_s=1.5) as wire:
        deaf, transport = await deaf_socket(wire, "/v1/stream", HELLO)
        with suppress(ConnectionError):  # on a busy machine it is dropped before it has sent all
            for _ in range(20_000):
                await deaf.send_bytes(bytes(24))
        while not transport.is_closing():
            assert transport.get_write_buffer_size() < 1 << 20
            await asyncio.sleep(0.01)
        assert (await wire.greet(stream="other"))[1]["type"] == "ready"


@dataclass(frozen=True)
class Temperamental(Extractor):
    """Fails on a loud sample, and burns CPU time on a quieter one."""

    slow_threads: ClassVar[list] = []

    def start(self, empty):
        return None

    def process(self, state, chunk, final=False):
        peak, started_s = np.abs(chunk.abdominal).max(initial=0), time.thread_time()
        if peak > 1e8:
            raise DivergenceError("It diverged.")
        while peak > 1e4 and time.thread_time() < started_s + 0.02:
            pass
        if peak > 1e4:
            self.slow_threads.append(threading.current_thread().name)
        return chunk


async def test_a_failing_or_slow_stage_affects_its_own_stream_only(pipeline, recording, offline_s, tmp_path):
    fragile = replace(pipeline, extractors=(Temperamental(), *pipeline.extractors))
    save_bundle(fragile, recording.layout, tmp_path / "b.fpcg")
    async with serving(tmp_path / "b.fpcg") as wire:
        neighbour = asyncio.create_task(
            play((await wire.greet(stream="other"))[0], recording.signals, range(300))
        )
        socket, ready = await wire.greet()
        # Two rounds of gathering: the first step shows that it is slow, whichever its turn is.
        await play(socket, 1e6 * np.random.default_rng(0).random((2, 1000)), range(10), end=False)
        assert Temperamental.slow_threads[-1].startswith("slow-stream")
        reply = await exchange(socket, frame(2, 1e12 * recording.signals, 500))
        assert reply["code"] == "pipeline_failed"
        assert "It diverged." in reply["message"]
        assert (await wire.greet(resume_key=ready["resume_key"]))[1]["code"] == "cannot_resume"
        assert of_type((await neighbour)[1], "beat") == offline_s


async def test_what_was_acknowledged_survives_kill_9_and_analyze_reads_it(
    bundle, recording, offline_s, tmp_path
):
    async with serving_process(bundle, "--record", tmp_path / "logs") as wire:
        socket, ready = await wire.greet(stream="../../escape")
        replies, events = await play(socket, recording.signals, range(300), end=False)
        wire.daemon.kill()
    log = tmp_path / "logs" / ready["log"]
    assert all(reply["recorded"] for reply in replies)
    assert sorted(tmp_path.rglob("*")) == [log.parent, log, bundle]
    assert "escape" not in log.name
    np.testing.assert_array_equal(read_recording(log).signals, recording.signals)
    assert list(read_events(log)) == events
    assert main(["analyze", str(log), "--model", str(bundle), "--out", str(tmp_path / "out")]) == 0
    analysed_s = np.genfromtxt(tmp_path / "out" / log.stem / "beats.csv", delimiter=",", names=True)["time_s"]
    np.testing.assert_allclose(analysed_s, offline_s, rtol=0, atol=5.01e-4)


async def test_a_full_disk_is_reported_and_monitoring_goes_on(
    bundle, recording, offline_s, tmp_path, monkeypatch
):
    room_bytes, write = [10**9], os.write

    def write_to_small_disk(descriptor, data):
        if not room_bytes[0]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        written = write(descriptor, data[: room_bytes[0]])
        room_bytes[0] -= written
        return written

    monkeypatch.setattr(os, "write", write_to_small_disk)
    async with serving(bundle, record_dir=tmp_path) as wire:
        socket, ready = await wire.greet()
        _, before = await play(socket, recording.signals, range(100), end=False)
        room_bytes[0] = 300
        replies, during = await play(socket, recording.signals, range(100, 150), end=False)
        status, health = await wire.get("/health")
        assert (status, health["recording_errors"]) == (503, ["No space left on device"])
        assert (await wire.get("/v1/streams"))[1][0]["recording"] == "failing"
        room_bytes[0] = 10**9
        _, after = await play(socket, recording.signals, range(150, 300))
        assert (await wire.get("/health"))[0] == 200
    assert not any(reply["recorded"] for reply in replies)
    assert of_type(during + after, "warning", "code") == ["recording_failed", "recording_resumed"]
    assert of_type(before + during + after, "beat") == offline_s
    logged, expected = read_recording(tmp_path / ready["log"]), recording.signals.copy()
    expected[:, 10_000:15_000] = np.nan
    np.testing.assert_array_equal(logged.signals, expected)
    assert not any("damaged" in note for note in logged.meta["notes"])


async def test_a_stream_that_fails_while_it_is_resumed_is_not_resumed(bundle, recording, monkeypatch):
    go_on = threading.Event()
    async with serving(bundle) as wire:
        socket, ready = await wire.greet()
        session = wire.daemon.hub.sessions["bed"]
        first = session.connection
        monkeypatch.setattr(Monitor, "advance", lambda *_: go_on.wait() / 0)
        await socket.send_bytes(frame(0, recording.signals, 1000))
        await until(session.lock.locked)
        resuming = asyncio.create_task(wire.greet(resume_key=ready["resume_key"]))
        await until(lambda: session.connection is not first)
        go_on.set()
        assert (await resuming)[1].get("code") == "cannot_resume"
        monkeypatch.undo()
        assert (await exchange((await wire.greet())[0], frame(0, recording.signals, 1000)))["status"] == "ok"
