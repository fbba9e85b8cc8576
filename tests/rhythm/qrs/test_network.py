from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import safetensors.numpy

from fpcg_ml.catalog import instantiate
from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.rhythm.qrs.network_inputs import bridged
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.simulate.rhythms import IRREGULAR_RHYTHMS
from fpcg_ml.stages import process_whole
from fpcg_ml.studies.ecg_cases import with_leads


@cache
def residual():
    recording = with_leads(simulate_ecg(11, 15, -22, noise_db=0), [2, 3, 4, 5])
    signals = condition(recording, instantiate("sensor", "ecg"), [instantiate("model", "template")])
    return signals, recording.truth.beats_s


def beats_in(leads):
    return process_whole(instantiate("detector", "qrs_network"), residual()[0].with_abdominal(leads)).time_s


def test_the_order_sign_and_gain_of_leads_and_a_dead_one_change_no_beat():
    leads = residual()[0].abdominal
    others = np.vstack([leads[[2, 0, 3, 1]] * [[-1], [1e4], [1e-4], [-3]], np.zeros(leads.shape[1])])
    assert len(beats_in(leads)) > 28
    np.testing.assert_allclose(beats_in(others), beats_in(leads), atol=1e-4)


def test_the_order_of_leads_changes_no_beat_of_a_faint_fetus():
    leads = residual()[0].abdominal
    leads = leads + np.random.default_rng(0).normal(0, 3.2 * leads.std(axis=1, keepdims=True), leads.shape)
    assert len(beats_in(leads)) > 5
    np.testing.assert_allclose(beats_in(leads[::-1]), beats_in(leads), atol=1e-4)


def test_a_fetus_in_four_leads_of_sixteen_is_found():
    leads, true_s = residual()[0].abdominal, residual()[1]
    many = np.vstack([leads, np.random.default_rng(0).standard_normal((12, leads.shape[1]))])
    assert score_beats(true_s, beats_in(many)).f1 > 95


def test_sixteen_leads_of_spiky_noise_give_no_beat():
    assert len(beats_in(np.random.default_rng(0).laplace(size=(16, 15000)))) == 0


def test_a_fetus_under_noise_that_the_leads_share_is_found():
    leads, true_s = residual()[0].abdominal, residual()[1]
    shared = np.diff(leads).std() * 10 * np.random.default_rng(0).standard_normal(leads.shape[1])
    assert score_beats(true_s, beats_in(leads + shared)).f1 > 95


def test_the_rows_of_a_batch_are_independent():
    session, rng = session_for(instantiate("detector", "qrs_network").network), np.random.default_rng(0)
    inputs = {
        name: rng.standard_normal((3, rows, 160), np.float32) for name, rows in (("leads", 5), ("tracks", 3))
    }
    alone = session.run(None, {name: batch[1:2] for name, batch in inputs.items()})[0]
    np.testing.assert_allclose(session.run(None, inputs)[0][1:2], alone, atol=1e-4)
    assert len({each.shape[0] for each in (*session.get_inputs(), *session.get_outputs())}) == 1


@pytest.mark.parametrize("rhythm", IRREGULAR_RHYTHMS)
def test_irregular_beats_are_reported_when_they_happened(rhythm):
    recording = with_leads(simulate_ecg(1, 40, rhythm=rhythm), [2, 3, 4, 5])
    output = build_pipeline(recording.layout).run(recording)
    assert score_beats(recording.truth.beats_s, output.beats.time_s, 0.02).f1 > 97
    assert "irregular_rhythm" in {notice.code for notice in output.notices}


@pytest.mark.parametrize("detector", ["qrs_network", "fetal_qrs"])
def test_offline_finds_the_first_beats_in_any_chunking(detector):
    recording = with_leads(simulate_ecg(12, 23, -25, noise_db=-3), [2, 3, 4, 5])
    pipeline = build_pipeline(recording.layout, detector=detector, offline=True)
    whole = pipeline.run(recording)
    chunked = Output.join(
        list(pipeline.stream(recording.layout, np.array_split(recording.signals, 31, axis=1)))
    )
    np.testing.assert_array_equal(chunked.beats.time_s, whole.beats.time_s)
    np.testing.assert_array_equal(chunked.fetal, whole.fetal)
    np.testing.assert_allclose(whole.beats.time_s[:4], recording.truth.beats_s[:4], atol=0.02)


def test_offline_removes_her_first_beat_better():
    recording = with_leads(simulate_ecg(3, 12, -25, noise_db=None), [2, 3, 4, 5])
    errors = [
        np.std(
            (build_pipeline(recording.layout, offline=mode).run(recording).fetal - recording.truth.fetal)[
                :1500
            ]
        )
        for mode in (False, True)
    ]
    assert errors[1] < 0.7 * errors[0]


def test_offline_removes_hum_from_the_first_sample():
    rng, time_s = np.random.default_rng(0), np.arange(6000) / 1000
    raw = np.sin(2 * np.pi * 50.1 * time_s + 1) + 0.02 * rng.standard_normal(len(time_s))
    recording = Recording(raw[None], Layout(1000, ("lead",), (0,), sensor="ecg"))
    front_end = instantiate("sensor", "ecg")
    live, whole = (
        np.diff(condition(recording, each).abdominal[0, 50:900]).std()
        for each in (front_end, front_end.offline())
    )
    assert whole < live / 10


@pytest.mark.parametrize("samples", [1, 30, 700, 1001])
@pytest.mark.parametrize("offline", [False, True])
def test_a_very_short_record_is_answered(samples, offline):
    recording = simulate_ecg(0, 2)
    short = replace(recording, signals=recording.signals[:, :samples])
    output = build_pipeline(short.layout, offline=offline).run(short)
    assert len(output.fetal) == samples
    assert (output.beats.time_s < samples / 1000).all()


def test_a_gap_is_bridged_by_a_line():
    line, valid = np.arange(40.0)[None], np.ones(40, dtype=bool)
    valid[18:22] = False
    np.testing.assert_allclose(bridged(np.where(valid, line, 1e3), valid), line)


@pytest.mark.parametrize(
    "setting",
    [{"passes": 0}, {"memory_s": 3}, {"network": b""}, {"quality_weights": b"x"}, {"quality_weights": [1.0]}],
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(FpcgError):
        instantiate("detector", {"use": "qrs_network", **setting})


@pytest.mark.parametrize("name", ["first.bias", "second.weight", "output.bias"])
def test_quality_weights_whose_shapes_merely_broadcast_are_refused(name):
    detector = instantiate("detector", "qrs_network")
    arrays = safetensors.numpy.load(detector.quality_weights)
    with pytest.raises(FpcgError, match="quality_weights"):
        replace(detector, quality_weights=safetensors.numpy.save(arrays | {name: arrays[name][:1]}))
