import asyncio
import json
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest

from fpcg_ml.cli.main import main
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.daemon_log import read_events
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.runtime.bundle import save_bundle
from fpcg_ml.runtime.client import AsyncClient, Client, ProtocolError
from fpcg_ml.runtime.daemon.ring import Ring
from fpcg_ml.runtime.daemon.workers import link
from fpcg_ml.runtime.daemon.workers.feed import Gatherer
from fpcg_ml.runtime.daemon.workers.monitor import Monitor
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import simulate_pcg
from tests.runtime.wire import of_type, play, serving, serving_process, stream_all, until


async def test_streams_at_once_get_the_offline_beats_for_any_frame_size(bundle, recording, offline_s):
    async with serving(bundle) as wire:
        results = await asyncio.gather(
            *(stream_all(wire.url, str(n), recording, n) for n in (37, 100, 30_000))
        )
    for events in results:
        assert of_type(events, "beat") == offline_s
        assert of_type(events, "rate") == (np.arange(120) / 4).tolist()
        assert of_type(events, "rate", "fhr_bpm") == of_type(results[0], "rate", "fhr_bpm")
        assert of_type(events, "maternal_rate", "mhr_bpm") == of_type(results[-1], "maternal_rate", "mhr_bpm")
    maternal_bpm = [bpm for bpm in of_type(results[0], "maternal_rate", "mhr_bpm") if bpm]
    assert np.median(maternal_bpm) == pytest.approx(
        60 / np.median(np.diff(recording.truth.maternal_beats_s)), abs=3
    )


@pytest.mark.parametrize("sensor", ["acoustic", "interferometer", "piezo", "pvdf"])
async def test_the_default_serves_raw_sensor_channels(sensor):
    raw = simulate_pcg(seed=1, duration_s=16, sensor=sensor, snr_db=0, moves_per_min=0, artefacts_per_min=0)
    async with serving("default") as wire:
        events = await stream_all(wire.url, sensor, raw, 777)
    expected_s = build_pipeline(raw.layout).run(raw).beats.time_s
    assert len(expected_s) > 10
    np.testing.assert_allclose(of_type(events, "beat"), expected_s, rtol=0, atol=1e-6)


def steps_taken(pipeline, recording, number):
    """For each frame of 100 ms: whether it led to a step, and up to when the beats were then final."""
    gatherer, monitor = Gatherer(recording.layout, number), Monitor(pipeline, recording.layout)
    final_s = 0.0
    for samples in np.split(recording.signals.T[:8000], 80):
        if is_due := gatherer.hold(samples, final_s + pipeline.lookahead_s):
            final_s = monitor.advance(gatherer.take()).beats_until_s
        yield is_due, final_s


@pytest.mark.parametrize("model", ["nlms", "none", "bandpass", None])
def test_gathering_frames_makes_no_beat_overdue(model, recording):
    pipeline = build_pipeline(recording.layout, model)
    for number in range(4):
        for frames, (_, final_s) in enumerate(steps_taken(pipeline, recording, number), 1):
            assert frames / 10 - final_s <= pipeline.lookahead_s


def test_one_microphone_steps_once_in_four_frames_and_no_beat_is_overdue(recording):
    alone = replace(recording, layout=replace(recording.layout, thoracic=()))
    pipeline = build_pipeline(alone.layout)
    for number in range(4):
        is_due, final_s = np.array(list(steps_taken(pipeline, alone, number))).T
        assert is_due[40:].sum() == 10
        assert (np.arange(1, 81) / 10 - final_s).max() <= pipeline.lookahead_s


def test_streams_that_begin_together_work_in_turns(pipeline, recording):
    working = [[is_due for is_due, _ in steps_taken(pipeline, recording, number)] for number in range(8)]
    assert np.sum(working, axis=0)[20:].tolist() == [2] * 60


@pytest.mark.parametrize(("model", "size"), [(None, 100), (None, 37), ("nlms", 100), (None, 250)])
async def test_steps_that_begin_early_change_no_event_and_make_no_beat_overdue(
    model, size, recording, tmp_path, monkeypatch
):
    pipeline, played = build_pipeline(recording.layout, model), []
    save_bundle(pipeline, recording.layout, tmp_path / "b.fpcg")
    monkeypatch.setattr(link, "_LINGER_S", 0.0)
    for crowd in (100, 1):
        monkeypatch.setattr(link, "_CROWD", crowd)
        async with (
            serving(tmp_path / "b.fpcg") as wire,
            AsyncClient(wire.url, "bed", recording.layout) as bed,
        ):
            played.append([])
            for first in range(0, 12_000, size):
                events = await bed.send(recording.signals[:, first : first + size])
                assert all(
                    first / 1000 <= beat_s + pipeline.lookahead_s for beat_s in of_type(events, "beat")
                )
                played[-1] += events
            played[-1] += await bed.finish()
    assert len(of_type(played[0], "beat")) > 20
    for kind, key in (("beat", "time_s"), ("rate", "fhr_bpm"), ("maternal_rate", "mhr_bpm")):
        assert of_type(played[1], kind, key) == of_type(played[0], kind, key)


async def test_on_a_crowded_worker_only_the_frame_at_which_a_step_is_due_waits(recording, monkeypatch):
    monkeypatch.setattr(link, "_CROWD", 1)
    monkeypatch.setattr(link, "_LINGER_S", 0.0)
    async with serving("default") as wire, AsyncClient(wire.url, "bed", recording.layout) as bed:
        await bed.send(recording.signals[:, :5000])
        go_on, advance = threading.Event(), Monitor.advance
        monkeypatch.setattr(Monitor, "advance", lambda *given: go_on.wait() and advance(*given))
        (worker,) = wire.daemon.hub.pool.links
        try:
            frames = iter(np.split(recording.signals[:, 5000:6000], 10, axis=1))
            while not worker._asked:
                await asyncio.wait_for(bed.send(next(frames)), 60)
            answered, waiting = await asyncio.wait([asyncio.create_task(bed.send(next(frames)))], timeout=0.2)
            assert not answered
        finally:
            go_on.set()
        await waiting.pop()


async def test_a_warning_comes_when_the_two_rates_coincide(recording, tmp_path):
    # Both channels hear one heart, and a detector that believes anything reports it twice.
    clicks = np.tile(np.r_[np.zeros(500), np.hanning(100) * np.sin(np.arange(100) / 4)], (2, 50))
    gullible = build_pipeline(recording.layout, "none", "peaks")
    save_bundle(replace(gullible, maternal=gullible.detector), recording.layout, tmp_path / "b.fpcg")
    async with serving(tmp_path / "b.fpcg") as wire, AsyncClient(wire.url, "bed", recording.layout) as client:
        events, shown = [], []
        for signals in (clicks, clicks, clicks, 0 * clicks, 0 * clicks):
            events += await client.send(signals)
            shown += (await wire.get("/v1/streams"))[1][0]["warnings"]
    assert of_type(events, "warning", "code") == ["rates_coincide"]
    assert shown == ["rates_coincide"] * 4, (
        "it stays up for the 90 s that it holds and 30 s more, not to 150 s"
    )


async def test_a_stream_whose_chest_is_dead_is_listed_as_unchecked(bundle, recording):
    async with serving(bundle) as wire, AsyncClient(wire.url, "bed", recording.layout) as client:
        await client.send(recording.signals[:, :20_000] * [[0], [1]])
        assert (await wire.get("/v1/streams"))[1][0]["mother_checked"] is False


async def test_health_metrics_and_list_follow_a_stream(bundle, recording):
    name = 'bed "1"\\'

    async with serving(bundle, stale_s=100) as wire:
        socket, ready = await wire.greet(stream=name)
        (listed,) = (await wire.get("/v1/streams"))[1]
        assert (listed["state"], listed["mother_checked"], ready["mother_checked"]) == (
            "starting",
            True,
            True,
        )
        _, events = await play(socket, recording.signals, range(200), end=False)
        status, health = await wire.get("/health")
        assert (status, health["status"], health["streams"]) == (200, "ok", 1)
        live = await wire.metrics()
        assert live["fpcg_frames_total", "ok"] == live[("fpcg_frame_seconds_count",)] == 200
        assert live["fpcg_mother_checked", name] == 1
        assert live["fpcg_fhr_bpm", name] == of_type(events, "rate", "fhr_bpm")[-1]
        await socket.close()
        await until(lambda: wire.daemon.hub.sessions[name].connection is None)
        stale = await wire.metrics()
        assert stale["fpcg_streams", "stale"] == 1
        assert ("fpcg_fhr_bpm", name) not in stale


async def test_a_new_bundle_takes_over_with_no_hole_and_no_beat_twice(bundle, recording):
    async with serving(bundle) as wire:
        socket, ready = await wire.greet()
        _, before = await play(socket, recording.signals, range(203), end=False)
        save_bundle(build_pipeline(recording.layout, "rls"), recording.layout, bundle)
        await until(lambda: wire.daemon.hub.model.label != ready["model"])
        _, after = await play(socket, recording.signals, range(203, 300))
    events = before + after
    assert of_type(events, "model_changed", "model") == [wire.daemon.hub.model.label]
    assert of_type(events, "rate") == of_type(events, "maternal_rate") == (np.arange(120) / 4).tolist()
    assert None not in of_type(events, "rate", "fhr_bpm")[60:100]
    true_s, found_s = recording.truth.beats_s, np.array(of_type(events, "beat"))
    score = score_beats(true_s[(true_s > 12) & (true_s < 28)], found_s, labelled_s=(12, 28))
    assert (score.missed, score.extra) == (0, 0)


async def test_a_bad_bundle_leaves_the_old_one_serving(bundle, recording, offline_s):
    async with serving(bundle) as wire:
        socket, ready = await wire.greet()
        _, before = await play(socket, recording.signals, range(100), end=False)
        bundle.write_bytes(bundle.read_bytes()[:-50])
        await wire.daemon.hub.reload()
        _, after = await play(socket, recording.signals, range(100, 300))
        status, health = await wire.get("/health")
    assert of_type(before + after, "beat") == offline_s
    assert (status, health["model"]) == (200, ready["model"])
    assert "damaged" in health["reload_error"]


async def test_a_stream_that_the_new_bundle_cannot_take_stays_on_the_old(bundle, recording, offline_s):
    async with serving(bundle) as wire:
        socket, _ = await wire.greet()
        other = replace(recording.layout, sensor="ecg")
        save_bundle(build_pipeline(other, "none", "peaks"), other, bundle)
        await wire.daemon.hub.reload()
        _, events = await play(socket, recording.signals, range(300))
    assert of_type(events, "warning", "code") == ["model_kept"]
    assert of_type(events, "beat") == offline_s


async def test_the_process_reloads_on_sighup_and_drains_on_sigterm(bundle, pipeline, recording, tmp_path):
    async with serving_process(bundle, "--record", tmp_path / "logs") as wire:
        wire.daemon.send_signal(signal.SIGHUP)
        while 'fpcg_reloads_total{result="ok"} 1' not in (await wire.get("/metrics"))[1]:
            await asyncio.sleep(0.05)
        deaf, _ = await wire.greet(stream="ignores the notice")
        _, deaf_events = await play(deaf, recording.signals, range(100), end=False)
        async with AsyncClient(wire.url, "bed", recording.layout) as client:
            events = await client.send(recording.signals[:, :10_000])
            wire.daemon.terminate()
            assert await deaf.receive_json() == {"type": "closing"}
            events += await client.send(recording.signals[:, 10_000:11_000])
            with pytest.raises(ProtocolError, match="shutdown"):
                await client.send(recording.signals[:, 11_000:12_000])
        last = await deaf.receive_json()
        assert await wire.daemon.wait() == 0
    assert (last["type"], last["reason"]) == ("end", "shutdown")
    taken = client.last_ack["next_sample"]
    for sent, samples in ((deaf_events + last["events"], 10_000), (events, taken)):
        expected_s = pipeline.run(replace(recording, signals=recording.signals[:, :samples])).beats.time_s
        np.testing.assert_allclose(of_type(sent, "beat"), expected_s, rtol=0, atol=1e-6)
        assert sent in [list(read_events(log)) for log in (tmp_path / "logs").iterdir()]


async def test_replay_plays_a_file_at_its_pace(bundle, recording, offline_s, tmp_path, capsys, monkeypatch):
    np.save(tmp_path / "night.npy", recording.signals.T)
    waits_s = []
    monkeypatch.setattr(
        "fpcg_ml.cli.replay.time", type("Clock", (), {"monotonic": float, "sleep": waits_s.append})
    )
    options = ["--fs", "1000", "--thoracic", "1", "--abdominal", "2", "--speed", "2", "--frame-ms", "500"]
    async with serving(bundle) as wire:
        assert (
            await asyncio.to_thread(
                main, ["replay", str(tmp_path / "night.npy"), "--url", wire.url, *options]
            )
            == 0
        )
        assert (await wire.get("/v1/streams"))[1][0]["stream"] == "night"
    assert waits_s == (np.arange(1, 61) / 4).tolist()
    assert of_type(map(json.loads, capsys.readouterr().out.splitlines()), "beat") == offline_s


async def test_the_client_explains_its_failures(bundle, recording):
    def send(url, chunk, **options):
        with Client(url, "bed", recording.layout, **options) as client:
            client.send(chunk)

    async with serving(bundle) as wire:
        with pytest.raises(FpcgError, match=r"shape \(2, time\)"):
            await asyncio.to_thread(send, wire.url, recording.signals.T)
        await until(lambda: wire.daemon.hub.sessions["bed"].connection is None)
        with pytest.raises(FpcgError, match="do not fit int16"):
            await asyncio.to_thread(send, wire.url, recording.signals, dtype="int16")
        with pytest.raises(FpcgError, match="Cannot reach the daemon"):
            await asyncio.to_thread(send, wire.url + "/elsewhere", recording.signals)


def test_a_ring_keeps_the_latest_columns():
    random, ring, everything = np.random.default_rng(0), Ring(2, 50), np.empty((2, 0))
    for length in random.integers(0, 120, 200):
        columns = random.standard_normal((2, length))
        ring.append(columns)
        everything = np.hstack([everything, columns])
        first = int(random.integers(0, ring.count + 1))
        np.testing.assert_array_equal(ring.since(first), everything[:, first:][:, -50:])
