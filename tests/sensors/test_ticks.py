import numpy as np
import pytest

from fpcg_ml.datasets.public import load_dataset
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.sensors.acoustic import AcousticFrontEnd
from fpcg_ml.sensors.piezo import PiezoFrontEnd
from fpcg_ml.simulate import noise
from fpcg_ml.stages import Signals

FRONT_END = AcousticFrontEnd(removes_ticks=True)


def rumble(seed, fs=1000, duration_s=25):
    rng = np.random.default_rng(seed)
    sound = noise.background(rng, duration_s * fs, fs) + 0.05 * rng.standard_normal(duration_s * fs)
    return Recording(sound[None], Layout(fs, ("a",), (0,), ()))


def with_ticks(recording, times_s, size):
    signals = recording.signals.copy()
    signals[:, np.round(times_s * recording.layout.fs).astype(int)] += size
    return Recording(signals, recording.layout)


@pytest.mark.parametrize(("fs", "interval_s"), [(1000, 0.5), (1000, 0.4267), (8000, 0.512), (4000, 0.1707)])
def test_ticks_become_gaps_in_any_chunking(fs, interval_s):
    times_s = np.arange(0.3, 24.9, interval_s)
    clean = rumble(0, fs)
    ticking = with_ticks(clean, times_s, 30 * fs / 1000)
    whole = condition(ticking, FRONT_END)
    assert not whole.valid[np.round(times_s[14:] * 1000).astype(int)].any()
    assert whole.valid.mean() > 1 - 0.012 / interval_s
    assert np.abs(whole.abdominal - condition(clean, FRONT_END).abdominal)[:, 8000:].max() < 6
    assert [notice.code for notice in whole.notices] == ["ticks"]
    state, cuts = FRONT_END.start(clean.layout), np.sort(np.random.default_rng(0).integers(0, 25 * fs, 300))
    parts = [FRONT_END.process(state, raw) for raw in np.split(ticking.signals, cuts, axis=1)]
    joined = Signals.join([*parts, FRONT_END.process(state, np.empty((1, 0)), final=True)])
    np.testing.assert_array_equal(joined.abdominal, whole.abdominal)
    assert joined.notices == whole.notices


@pytest.mark.parametrize("seed", range(4))
def test_clicks_that_keep_no_exact_time_stay(seed):
    rng = np.random.default_rng(seed)
    times_s = np.cumsum(rng.normal(0.43, 0.004, 55)) if seed % 2 else rng.uniform(0, 24, 250)
    recording = with_ticks(rumble(seed), times_s, 30)
    plain = condition(recording, AcousticFrontEnd())
    np.testing.assert_array_equal(condition(recording, FRONT_END).abdominal, plain.abdominal)


def test_ticks_at_a_fetal_rate_show_none_once_they_are_known():
    recordings = [with_ticks(rumble(seed), np.arange(0.2, 24.9, 0.43), 3) for seed in range(4)]
    shown = {}
    for removes in (False, True):
        pipeline = build_pipeline(
            recordings[0].layout, front_end={"use": "acoustic", "removes_ticks": removes}
        )
        shown[removes] = np.mean([np.isfinite(pipeline.run(each).rates.bpm[40:]) for each in recordings])
    assert shown[False] > 0.35
    assert shown[True] < 0.02


def test_a_dead_channel_beside_hum_has_no_ticks():
    rng = np.random.default_rng(0)
    signals = rng.standard_normal((2, 120_000)) + 3 * noise.hum(rng, 120_000, 1000)
    signals[1, 20_000:] = 0.7
    recording = Recording(signals, Layout(1000, ("a", "c"), (0,), (1,), "piezo"))
    assert not condition(recording, PiezoFrontEnd(removes_ticks=True)).notices


def test_real_fetuses_and_runners_have_no_ticks(real_data):
    for recording in [*load_dataset("sufhsdb", real_data), *load_dataset("after_running", real_data)]:
        assert not condition(recording, FRONT_END).notices
