"""The rules of `fpcg_ml.stages`, checked on every shipped model, detector, rate estimator and sensor."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fpcg_ml.catalog import config_names, load_config
from fpcg_ml.runtime.bundle import load_bundle, save_bundle
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.stages import MAX_LOOKAHEAD_S, RATE_HZ, TRACE_HZ

DURATION_S = 7.3
CONFIGS = [
    (group, name)
    for group in ("model", "detector", "rate", "sensor")
    for name in config_names(group)
    if not load_config(group, name).get("about", {}).get("untrained")
]
pytestmark = pytest.mark.parametrize(("group", "name"), CONFIGS)


@cache
def case(group, name):
    """A pipeline with this config in it, a recording that suits it, and the output."""
    about = load_config(group, name).get("about", {})
    suited = about.get("sensors") or ["piezo" if about.get("needs") == "several_channels" else "acoustic"]
    sensor = name if group == "sensor" else suited[0]
    if sensor == "ecg":
        recording = simulate_ecg(seed=1, duration_s=DURATION_S)
    else:
        recording = simulate_pcg(seed=1, duration_s=DURATION_S, snr_db=0.0, sensor=sensor, dropouts_per_min=0)
    plain = {"model": "none"} if group in ("detector", "rate") else {}
    pipeline = build_pipeline(recording.layout, **plain, **({} if group == "sensor" else {group: name}))
    return pipeline, recording, pipeline.run(recording)


def assert_same(first, second):
    np.testing.assert_array_equal(first.fetal, second.fetal)
    np.testing.assert_array_equal(first.beats.time_s, second.beats.time_s)
    np.testing.assert_array_equal(first.beats.quality, second.beats.quality)
    np.testing.assert_array_equal(first.rates.bpm, second.rates.bpm)
    np.testing.assert_array_equal(first.maternal_rates.bpm, second.maternal_rates.bpm)


def test_output_covers_the_input(group, name):
    _, _, output = case(group, name)
    assert output.fetal.shape == (round(DURATION_S * RATE_HZ),)
    assert np.isfinite(output.fetal).all()
    assert output.fetal.any()
    np.testing.assert_array_equal(output.rates.time_s, np.arange(0, DURATION_S, 1 / TRACE_HZ))
    assert (np.diff(output.beats.time_s) > 0).all()
    assert ((output.beats.quality >= 0) & (output.beats.quality <= 1)).all()


def test_any_chunking_gives_the_same_output_within_the_lookahead(group, name):
    pipeline, recording, whole = case(group, name)
    cuts = np.sort(np.random.default_rng(0).integers(0, recording.signals.shape[1], 60))
    chunks = np.split(recording.signals, [0, 1, *cuts, cuts[-1]], axis=1)
    outputs = list(pipeline.stream(recording.layout, chunks))
    assert_same(Output.join(outputs), whole)
    received_s = np.cumsum([chunk.shape[1] for chunk in chunks]) / recording.layout.fs
    final_s = np.array([output.beats.until_s for output in outputs[:-1]])
    assert (received_s - final_s).max() <= pipeline.lookahead_s + 1e-6 <= MAX_LOOKAHEAD_S + 2e-6
    for until_s, later in zip(final_s, outputs[1:], strict=True):
        assert (later.beats.time_s >= until_s - 1e-9).all()


def test_survives_a_bundle(group, name, tmp_path):
    pipeline, recording, output = case(group, name)
    save_bundle(pipeline, recording.layout, tmp_path / "model.fpcg", None)
    assert_same(load_bundle(tmp_path / "model.fpcg").pipeline.run(recording), output)


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_silence_shows_no_rate(group, name, filler):
    pipeline, recording, _ = case(group, name)
    output = pipeline.run(replace(recording, signals=np.full_like(recording.signals, filler)))
    assert np.isfinite(output.fetal).all()
    assert np.isnan(output.rates.bpm).all()


def test_a_gap_is_lost_and_poisons_nothing(group, name):
    pipeline, recording, _ = case(group, name)
    signals, fs = recording.signals.copy(), recording.layout.fs
    signals[:, round(3 * fs) : round(5 * fs)] = np.nan
    output = pipeline.run(replace(recording, signals=signals))
    assert np.isfinite(output.fetal).all()
    assert output.fetal[-RATE_HZ:].any()
    assert not ((output.beats.time_s > 3.05) & (output.beats.time_s < 4.95)).any()


@pytest.mark.parametrize("gain", [2.0**-30, 2.0**30])
def test_gain_changes_no_beat(group, name, gain):
    pipeline, recording, output = case(group, name)
    scaled = pipeline.run(replace(recording, signals=recording.signals * gain))
    np.testing.assert_allclose(scaled.beats.time_s, output.beats.time_s, atol=0.002)
