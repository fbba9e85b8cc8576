"""Worker processes, capacity and lateness. Costs and clocks are set by the tests, so speed plays no part."""

import asyncio
import os
import pickle
import signal
import textwrap
import threading
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import psutil
import pytest

from fpcg_ml.catalog import instantiate
from fpcg_ml.cli.main import main
from fpcg_ml.formats import read_recording
from fpcg_ml.formats.daemon_log import read_events
from fpcg_ml.kernels.lockstep import run_in_lockstep
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.runtime.bundle import save_bundle
from fpcg_ml.runtime.daemon.lateness import Lateness, Stalls
from fpcg_ml.runtime.daemon.workers import capacity, link
from fpcg_ml.runtime.daemon.workers.messages import HEAD, Answers, records
from fpcg_ml.runtime.daemon.workers.monitor import Monitor
from fpcg_ml.runtime.daemon.workers.snapshot import restore_snapshot, take_snapshot
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import simulate_ecg, simulate_pcg
from fpcg_ml.stages import Extractor
from tests.runtime.wire import exchange, frame, of_type, play, serving, serving_process, until

SPREAD_AT_ONCE = "from fpcg_ml.runtime.daemon.workers import pool; pool._WORTH_ANOTHER = 0"
CROWDED_AT_ONCE = "from fpcg_ml.runtime.daemon.workers import link; link._CROWD = 1"


def workers_of(wire):
    return psutil.Process(wire.daemon.pid).children()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("is_own_graph", [False, True])
def test_streams_that_step_together_get_the_bits_of_single_ones(recording, is_own_graph):
    canceller = instantiate("model", "learned_canceller")
    if is_own_graph:
        canceller = replace(canceller, mixing=canceller.mixing.replace(b"cell_sum", b"cell_own"))
    pipeline = build_pipeline(
        recording.layout, replace(instantiate("model", "learned_mask"), canceller=canceller)
    )
    signals = [recording.signals[:, first : first + 12_000] for first in (0, 5000, 9000)]
    monitors, together = [Monitor(pipeline, recording.layout) for _ in signals], []
    for chunks in zip(*(np.split(each, 40, axis=1) for each in signals), strict=True):
        together.append(
            run_in_lockstep([partial(m.advance, c) for m, c in zip(monitors, chunks, strict=True)])
        )
    for steps, each in zip(zip(*together, strict=True), signals, strict=True):
        alone = Monitor(pipeline, recording.layout).advance(each)
        np.testing.assert_array_equal(np.hstack([step.fetal for step in steps]), alone.fetal)
        beats_s = [time_s for step in steps for time_s in of_type(step.events, "beat")]
        assert beats_s == of_type(alone.events, "beat") != []
    assert bool(session_for(canceller.mixing).batches[3]) == is_own_graph


@pytest.mark.parametrize("sensor", ["acoustic", "interferometer", "piezo", "ecg"])
def test_a_snapshot_of_each_default_goes_on_exactly(sensor):
    raw = (
        simulate_ecg(seed=1, duration_s=16)
        if sensor == "ecg"
        else simulate_pcg(1, 16, sensor=sensor, snr_db=0)
    )
    pipeline = build_pipeline(raw.layout)
    monitor, (before, after) = Monitor(pipeline, raw.layout), np.array_split(raw.signals, 2, axis=1)
    copy = restore_snapshot(monitor.advance(before, with_snapshot=True).snapshot, pipeline)
    ours, theirs = monitor.finish(after), copy.finish(after)
    np.testing.assert_array_equal(ours.fetal, theirs.fetal)
    assert ours.events == theirs.events != []


def test_a_snapshot_keeps_views_and_admits_what_it_cannot_copy(pipeline):
    whole = np.zeros((3, 4))
    whole, part = restore_snapshot(take_snapshot((whole, whole[1, ::-2]), pipeline), pipeline)
    part[:] = 1, 2
    assert whole[1].tolist() == [0, 2, 0, 1]
    assert take_snapshot(threading.Lock(), pipeline) is None


def test_a_snapshot_travels_in_small_records_and_arrives_whole(pipeline):
    state = np.random.default_rng(0).random((300, 1000))
    sent = list(records([np.arange(3.0), take_snapshot(state, pipeline)]))
    assert max(map(len, sent)) < 70_000
    assert [HEAD.unpack_from(each)[1] for each in sent] == [False] * (len(sent) - 1) + [True]
    *pieces, pickled = (each[HEAD.size :] for each in sent)
    fetal, snapshot = pickle.loads(pickled, buffers=pieces)
    assert fetal.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(restore_snapshot(snapshot, pipeline), state)


@pytest.mark.parametrize("crowding", ["", CROWDED_AT_ONCE], ids=["few", "crowded"])
async def test_kill_9_of_the_workers_changes_no_beat_and_of_the_daemon_leaves_none(
    crowding, recording, tmp_path
):
    expected_s = [round(time_s, 6) for time_s in build_pipeline(recording.layout).run(recording).beats.time_s]
    options = ("default", "--workers", 2, "--record", tmp_path, "--timeout", 1000)
    async with serving_process(*options, prelude=f"{SPREAD_AT_ONCE}\n{crowding}") as wire:
        greeted = [await wire.greet(stream=name) for name in "abc"]

        def play_all(numbers, end):
            return asyncio.gather(*(play(socket, recording.signals, numbers, end) for socket, _ in greeted))

        before = await play_all(range(223), False)
        assert [stream["stream"] for stream in (await wire.get("/v1/streams"))[1]] == list("abc")
        first, second = workers_of(wire)
        # One dies at rest, and one with a step under way.
        first.kill()
        second.suspend()
        playing = play_all(range(223, 300), True)
        while "late" not in [stream["state"] for stream in (await wire.get("/v1/streams"))[1]]:
            await asyncio.sleep(0.1)
        second.kill()
        after = await playing
        metrics = await wire.metrics()
        assert (metrics[("fpcg_workers_lost_total",)], metrics["fpcg_frames_total", "ok"]) == (2, 900)
        orphans = workers_of(wire)
        wire.daemon.kill()
        await until(lambda: all(map(has_ended, orphans)))
    for (_, ready), (_, earlier), (_, later) in zip(greeted, before, after, strict=True):
        assert of_type(earlier + later, "beat") == expected_s
        assert of_type(earlier + later, "rate") == (np.arange(120) / 4).tolist()
        assert list(read_events(tmp_path / ready["log"])) == earlier + later
        np.testing.assert_array_equal(read_recording(tmp_path / ready["log"]).signals, recording.signals)


async def test_a_stage_that_crashes_its_worker_ends_its_own_stream_only(
    pipeline, recording, offline_s, tmp_path, monkeypatch
):
    source = """
        import os
        from fpcg_ml.stages import Extractor

        class Crashing(Extractor):
            def start(self, empty):
                print("This must not get among the answers.")

            def process(self, state, chunk, final=False):
                return os._exit(7) if abs(chunk.abdominal).max(initial=0) > 1e8 else chunk
    """
    (tmp_path / "crashing_stage.py").write_text(textwrap.dedent(source))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("FPCG_IMPORT", "crashing_stage")
    stage = __import__("crashing_stage").Crashing()
    save_bundle(
        replace(pipeline, extractors=(stage, *pipeline.extractors)), recording.layout, tmp_path / "b.fpcg"
    )
    async with serving_process(tmp_path / "b.fpcg", "--workers", 1, "--timeout", 1000) as wire:
        neighbour, _ = await wire.greet(stream="other")
        _, before = await play(neighbour, recording.signals, range(100), end=False)
        reply = await exchange((await wire.greet())[0], frame(0, 1e12 * recording.signals, 1000))
        assert reply["code"] == "pipeline_failed"
        assert "exit code 7" in reply["message"]
        _, after = await play(neighbour, recording.signals, range(100, 300))
    assert of_type(before + after, "beat") == offline_s


async def test_past_its_capacity_it_refuses_with_the_reason_until_there_is_room(
    bundle, recording, offline_s, monkeypatch
):
    monkeypatch.setattr(capacity.Cost, "value", 0.14)
    monkeypatch.setattr(capacity.Load, "note_batch", lambda *_: None)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    async with serving(bundle) as wire:
        greeted = await asyncio.gather(*(wire.greet(stream=str(number)) for number in range(9)))
        taken = [socket for socket, reply in greeted if reply["type"] == "ready"]
        refusals = {(reply["code"], reply["message"]) for _, reply in greeted if reply["type"] == "error"}
        ((code, message),) = refusals
        assert (len(taken), code) == (5, "too_many_streams")
        assert "capacity: 5 streams" in message
        assert "14 % of a core" in message
        assert (await wire.metrics())[("fpcg_load",)] == pytest.approx(0.7 / capacity.FULL)
        assert of_type((await play(taken[0], recording.signals, range(300)))[1], "beat") == offline_s
        assert (await wire.greet(stream="next"))[1]["type"] == "ready"


async def test_it_refuses_streams_while_its_own_process_is_busy(bundle, monkeypatch):
    note = capacity.OwnLoad.note
    monkeypatch.setattr(capacity.OwnLoad, "note", lambda *_: None)
    monkeypatch.setattr(capacity, "_MANY_STREAMS", 1)
    monkeypatch.setattr(capacity.Cost, "value", 0.001)
    async with serving(bundle) as wire:
        for second in range(20):
            note(wire.daemon.hub.pool._own_load, 2 * capacity.FULL * second, second, streams=7)
        replies = [(await wire.greet(stream=str(number)))[1] for number in range(4)]
        assert (await wire.metrics())[("fpcg_load",)] == pytest.approx(6 / 7, rel=1e-3)
    assert [reply.get("code") for reply in replies] == [None, None, None, "too_many_streams"]
    assert "frames of 3 streams keep its own process busy" in replies[-1]["message"]


def test_a_worker_that_shares_its_core_has_less_room_for_a_while():
    load = capacity.Load()
    load.costs[0] = cost = capacity.Cost(0.01)
    for _ in range(20_000):
        cost.note_step(0.025, 0.25)
    assert load.value(1.0) == pytest.approx(0.1, rel=0.01)
    load.note_batch(cpu_s=1.0, wall_s=4.0)
    assert load.value(1.0) == pytest.approx(0.4, rel=0.03)
    for _ in range(60):
        load.fade()
    assert load.value(0.5) == pytest.approx(0.2, rel=0.01)


class Recorded(link.Link):
    kill = close = None

    def _send(self, batch):
        self.sent.append([number for number, _, _ in batch])


@pytest.mark.parametrize(("overloaded_s", "first"), [(1e6, range(39, 31, -1)), (-1, range(8))])
async def test_steps_go_in_batches_and_in_an_overload_newcomers_wait(overloaded_s, first, monkeypatch):
    monkeypatch.setattr(link, "_OVERLOADED_S", overloaded_s)
    monkeypatch.setattr(link, "_LONGEST_HANDICAP_S", 1e6)
    monkeypatch.setattr(link, "_LINGER_S", 0.0)
    worker = Recorded(lambda size: None)
    worker.sent, worker.load.costs = [], dict.fromkeys(range(40))
    asking = [asyncio.create_task(worker.ask(number, "advance")) for number in reversed(range(40))]
    await asyncio.sleep(0)
    worker._begin()
    assert (worker.sent[0], len(worker.sent)) == (list(first), 4)
    for batch in worker.sent:
        worker._receive(Answers([(number, -number) for number in batch], ends_batch=True))
    assert await asyncio.gather(*asking) == list(range(-39, 1))


@pytest.mark.parametrize(
    ("streams", "verb", "count", "is_sent"),
    [(3, "advance", 2, True), (40, "advance", 7, False), (40, "advance", 8, True), (40, "finish", 2, True)],
)
async def test_only_steps_on_a_busy_worker_wait_for_a_batch(streams, verb, count, is_sent, monkeypatch):
    monkeypatch.setattr(link, "_LINGER_S", 1e6)
    worker = Recorded(lambda size: None)
    worker.sent, worker.load.costs = [], dict.fromkeys(range(streams))
    worker._begin()
    asking = [asyncio.create_task(worker.ask(n, "advance" if n < count - 1 else verb)) for n in range(count)]
    for _ in range(3):
        await asyncio.sleep(0)
    assert worker.sent == [list(range(count))] * is_sent
    for task in asking:
        task.cancel()


def test_lateness_is_that_of_a_queue_whatever_the_daemon_can_see():
    random, lateness, done_at = np.random.default_rng(0), Lateness(Stalls()), 1e9
    for number, took_s in enumerate(random.exponential(0.09, 500)):
        due_at = 1e9 + 0.1 * number
        begun_at = max(due_at, done_at)
        done_at = begun_at + took_s
        lateness.begin(0.1, begun_at)
        lateness.end(done_at)
        assert lateness.late_s(done_at) == pytest.approx(max(0, done_at - due_at - 0.1), abs=1e-4)


@dataclass(frozen=True)
class Gate(Extractor):
    """Lets nothing through while it is shut."""

    is_open = threading.Event()

    def start(self, empty):
        return None

    def process(self, state, chunk, final=False):
        self.is_open.wait()
        return chunk


async def test_a_late_trace_says_so_and_shows_no_rate_until_it_has_caught_up(pipeline, recording, tmp_path):
    gated = replace(pipeline, extractors=(Gate(), *pipeline.extractors))
    Gate.is_open.set()
    save_bundle(gated, recording.layout, tmp_path / "b.fpcg")
    async with serving(tmp_path / "b.fpcg", late_s=0.2, stale_s=1e6) as wire:
        socket, _ = await wire.greet()
        await exchange(socket, frame(0, recording.signals, 15_000))
        Gate.is_open.clear()
        answer = asyncio.create_task(exchange(socket, frame(30, recording.signals, 500)))
        while (health := await wire.get("/health"))[0] == 200:
            await asyncio.sleep(0.05)
        assert (health[0], health[1]["status"], health[1]["late_streams"]) == (503, "late", ["bed"])
        (listed,), metrics = (await wire.get("/v1/streams"))[1], await wire.metrics()
        assert (listed["state"], listed["fhr_bpm"], listed["mhr_bpm"]) == ("late", None, None)
        assert (metrics["fpcg_streams", "late"], metrics["fpcg_late_seconds", "bed"] >= 0.2) == (1, True)
        Gate.is_open.set()
        assert (await answer)["late_s"] >= 0.2
        assert (await exchange(socket, frame(1, np.tile(recording.signals, 8), 120_000)))["late_s"] == 0
        assert (await wire.get("/health"))[0] == 200


async def test_a_daemon_that_was_held_up_knows_that_its_streams_are_late(bundle, recording):
    async with serving_process(bundle, "--workers", 0) as wire:
        socket, _ = await wire.greet()
        await play(socket, recording.signals, range(3), end=False)
        wire.daemon.send_signal(signal.SIGSTOP)
        await socket.send_bytes(frame(3, recording.signals))
        await until(lambda: psutil.Process(wire.daemon.pid).status() == psutil.STATUS_STOPPED)
        await asyncio.sleep(1.5)
        wire.daemon.send_signal(signal.SIGCONT)
        assert (await socket.receive_json())["late_s"] > 1


@pytest.mark.parametrize(("hard", "taken"), [(256, 102), (1024, 130)])
async def test_with_256_open_files_it_raises_the_limit_or_refuses_by_name(hard, taken, bundle, tmp_path):
    prelude = (
        f"import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (256, {hard}))\n"
        "from fpcg_ml.runtime.daemon.workers import pool; pool.FULL = 1e6"
    )
    options = (bundle, "--workers", 1, "--record", tmp_path / "logs", "--timeout", 1000)
    async with serving_process(*options, prelude=prelude) as wire:
        sockets, refusals = [], []
        for number in range(130):
            socket, reply = await wire.greet(stream=str(number))
            if reply["type"] == "ready":
                sockets.append(socket)
                assert (await exchange(socket, bytes(24)))["recorded"]
            else:
                refusals.append(reply["message"])
                await socket.close()
        assert (await wire.get("/health"))[1]["streams"] == len(sockets) == taken
    assert all("limit of 256 open files" in message for message in refusals)


def test_a_bundle_that_a_worker_cannot_load_is_explained(tmp_path, capsys):
    (tmp_path / "b.fpcg").write_text("no bundle")
    assert main(["serve", str(tmp_path / "b.fpcg"), "--port", "0"]) == 1
    assert "b.fpcg" in capsys.readouterr().err
