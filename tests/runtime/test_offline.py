"""Whole-record mode: warm starts, the same output in any chunks, and flat memory."""

import pickle
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from data_modules.real_paths import RealPathsDataModule
from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.passthrough import Passthrough
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.metrics.signal import sdr_db
from fpcg_ml.runtime.bundle import save_bundle
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.stages import Notice


@cache
def woman(duration_s=30):
    return simulate_pcg(seed=4, duration_s=duration_s, snr_db=-15, moves_per_min=0, artefacts_per_min=0)


class WarnsAt(Passthrough):
    """Warns of the samples that it is told to look for."""

    def start(self, empty):
        return [0]

    def process(self, state, chunk, final=False):
        times_s = (state[0] + np.flatnonzero(chunk.abdominal[0] > 5e5)) / 1000
        state[0] += len(chunk)
        return replace(chunk, notices=tuple(Notice("spike", "", time_s) for time_s in times_s))


def test_a_canceller_is_warm_from_the_first_second():
    pipeline, truth = build_pipeline(woman().layout, "nlms", "tracker"), woman().truth
    cold, warm = pipeline.run(woman()), pipeline.offline().run(woman())
    cold_db, warm_db = (sdr_db(truth.fetal[:2000], each.fetal[:2000], skip_s=0) for each in (cold, warm))
    assert warm_db > cold_db + 3
    assert (
        score_beats(truth.beats_s, warm.beats.time_s).f1 >= score_beats(truth.beats_s, cold.beats.time_s).f1
    )


def shown_at_first(pipeline, recordings):
    """The share of the first 4.5 s with a rate."""
    return np.mean([np.isfinite(pipeline.run(each).rates.bpm[:18]) for each in recordings])


def test_the_learned_detector_is_warm_from_the_first_second(real_data):
    recordings = RealPathsDataModule(real_data, "array", records=12).load()
    once = {"use": "learned", "steers_beam": False, "hears_again": False}
    warm = build_pipeline(recordings[0].layout, detector=once, offline=True)
    cold = replace(warm, detector=replace(warm.detector, lead_in_s=0.0))
    assert shown_at_first(warm, recordings) > shown_at_first(cold, recordings) + 0.3


def test_its_lead_in_shows_no_rate_before_a_fetus_is_heard(real_data):
    recordings = RealPathsDataModule(real_data, "pair", records=12).load()
    for recording in recordings:
        recording.signals[1, :5000] -= recording.truth.fetal[:5000]
    assert shown_at_first(build_pipeline(recordings[0].layout, offline=True), recordings) == 0


@pytest.mark.parametrize("duration_s", [2, 5, 30])
def test_any_chunking_gives_the_same_output_of_the_records_length(duration_s):
    recording = woman(duration_s)
    pipeline = build_pipeline(recording.layout, "nlms", offline=True)
    whole = pipeline.run(recording)
    cuts = np.sort(np.random.default_rng(0).integers(0, 1000 * duration_s, 40))
    outputs = list(pipeline.stream(recording.layout, np.split(recording.signals, cuts, axis=1)))
    assert len(whole.fetal) == 1000 * duration_s
    np.testing.assert_array_equal(whole.rates.time_s, np.arange(4 * duration_s) / 4)
    np.testing.assert_array_equal(Output.join(outputs).fetal, whole.fetal)
    np.testing.assert_array_equal(Output.join(outputs).rates.bpm, whole.rates.bpm)
    for earlier, later in pairwise(outputs):
        assert (later.beats.time_s >= earlier.beats.until_s - 1e-9).all()


def test_notices_come_once_and_at_the_records_time():
    signals = woman().signals.copy()
    signals[1, [2_000, 20_000]] = 1e6
    pipeline = build_pipeline(woman().layout, WarnsAt(), "peaks")
    streamed, offline = (
        [each.time_s for each in mode.run(replace(woman(), signals=signals)).notices if each.code == "spike"]
        for mode in (pipeline, pipeline.offline())
    )
    assert len(streamed) >= 2
    assert offline == pytest.approx(streamed)


@pytest.mark.parametrize("detector", ["tracker", "learned"])
def test_memory_stays_flat(detector):
    stream, sizes = build_pipeline(woman().layout, "nlms", detector, offline=True).start(woman().layout), []
    for _ in range(8):
        stream.push(woman().signals)
        sizes.append(len(pickle.dumps(stream)))
    assert sizes[-1] < 1.05 * sizes[3]


def test_a_chain_too_slow_to_stream_runs_offline_but_is_no_bundle(tmp_path):
    layout, slow = woman().layout, {"use": "bandpass", "hop_s": 4.0}
    with pytest.raises(FpcgError, match="ahead"):
        build_pipeline(layout, slow)
    with pytest.raises(FpcgError, match="streaming"):
        save_bundle(build_pipeline(layout, slow, offline=True), layout, tmp_path / "model.fpcg")
