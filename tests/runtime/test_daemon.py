import asyncio
import json
import signal
from dataclasses import replace

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from fpcg_ml.cli.main import main
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.daemon_log import read_events
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.runtime.bundle import save_bundle
from fpcg_ml.runtime.client import AsyncClient, Client, ProtocolError
from fpcg_ml.runtime.daemon.monitor import Monitor
from fpcg_ml.runtime.daemon.ring import Ring
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import simulate_pcg
from tests.runtime.wire import of_type, play, serving, serving_process, until


async def stream_all(url, name, recording, samples):
    async with AsyncClient(url, name, recording.layout) as client:
        events = []
        for first in range(0, recording.signals.shape[1], samples):
            events += await client.send(recording.signals[:, first : first + samples])
        return events + await client.finish()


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


@pytest.mark.parametrize("model", ["nlms", "none", "bandpass", None])
def test_gathering_frames_makes_no_beat_overdue(model, recording):
    pipeline = build_pipeline(recording.layout, model)
    for number in range(4):
        monitor = Monitor(pipeline, recording.layout, number)
        final_s = 0.0
        for frames, raw in enumerate(np.split(recording.signals[:, :8000], 80, axis=1), 1):
            final_s = monitor.advance().beats_until_s if monitor.hold(raw) else final_s
            assert frames / 10 - final_s <= pipeline.lookahead_s


def test_streams_that_begin_together_work_in_turns(pipeline, recording):
    monitors = [Monitor(pipeline, recording.layout, number) for number in range(8)]
    working = [
        len([monitor.advance() for monitor in monitors if monitor.hold(raw)])
        for raw in np.split(recording.signals[:, :4000], 40, axis=1)
    ]
    assert working[12:] == [2] * 28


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
    assert shown == ["rates_coincide"] * 3, "it stays up for the 90 s that it holds, and no longer"


async def test_health_metrics_and_list_follow_a_stream(bundle, recording):
    name = 'bed "1"\\'

    async def samples():
        families = text_string_to_metric_families((await wire.get("/metrics"))[1])
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    async with serving(bundle, stale_s=100) as wire:
        socket, _ = await wire.greet(stream=name)
        assert (await wire.get("/v1/streams"))[1][0]["state"] == "starting"
        _, events = await play(socket, recording.signals, range(200), end=False)
        status, health = await wire.get("/health")
        assert (status, health["status"], health["streams"]) == (200, "ok", 1)
        live = await samples()
        assert live["fpcg_frames_total", "ok"] == live[("fpcg_frame_seconds_count",)] == 200
        assert live["fpcg_fhr_bpm", name] == of_type(events, "rate", "fhr_bpm")[-1]
        await socket.close()
        await until(lambda: wire.daemon.hub.sessions[name].connection is None)
        stale = await samples()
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
