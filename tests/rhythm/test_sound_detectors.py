"""What a heart sound detector must do: find S1, follow any rate, and know when it does not know."""

from functools import cache

import numpy as np
import pytest

from fpcg_ml.datasets import load_dataset
from fpcg_ml.metrics.beats import BeatScore, score_beats
from fpcg_ml.metrics.scoring import pair_rates, score_output, summarize
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.simulate.respace import at_rate

both = pytest.mark.parametrize("detector", ["tracker", "learned"])


def run(detector, recording, model="none"):
    return build_pipeline(recording.layout, model, detector).run(recording)


def mono(signal, fs=1000, beats_s=None):
    return Recording(signal[None], Layout(fs, ("abdomen",), (0,)), truth=Truth(beats_s=beats_s))


def shown(output):
    return np.isfinite(output.rates.bpm).mean()


def pairs_of_tones(s1_s, systole_s, s2_gain, duration_s):
    """Gaussian tone bursts whose centres are known exactly, in faint noise."""
    time_s = np.arange(round(duration_s * 1000)) / 1000
    signal = 0.03 * np.random.default_rng(0).standard_normal(len(time_s))
    for centres_s, pitch_hz, width_s, gain in ((s1_s, 45, 0.018, 1), (s1_s + systole_s, 60, 0.012, s2_gain)):
        offset_s = time_s - centres_s[:, None]
        signal += gain * (
            np.exp(-0.5 * (offset_s / width_s) ** 2) * np.cos(2 * np.pi * pitch_hz * offset_s)
        ).sum(0)
    return signal


def assert_followed(truth, output, least_coverage=0.85):
    pairs = pair_rates(truth, output.rates)
    error_bpm = np.abs(pairs.estimate_bpm - pairs.reference_bpm)
    assert np.isfinite(error_bpm).mean() > least_coverage
    assert np.nanmean(error_bpm) < 3
    assert (error_bpm > 20).mean() < 0.01


@cache
def real_set(name, root, **options):
    return load_dataset(name, root / name, **options)


@both
@pytest.mark.parametrize("s2_gain", [0.5, 1.8])
def test_finds_the_centre_of_s1_whichever_sound_is_louder(detector, s2_gain):
    s1_s = np.arange(0.3, 19.7, 0.4437)
    output = run(detector, mono(pairs_of_tones(s1_s, 0.175, s2_gain, 20)))
    assert score_beats(s1_s, output.beats.time_s, tolerance_s=0.015).f1 > 95


@both
@pytest.mark.parametrize("bpm", [52, 60, 90, 140, 200, 218])
def test_follows_a_steady_rate(detector, bpm):
    s1_s = np.arange(0.3, 29.6, 60 / bpm)
    recording = mono(pairs_of_tones(s1_s, 0.17 + 0.0005 * (140 - max(bpm, 90)), 0.6, 30), beats_s=s1_s)
    assert_followed(recording.truth, run(detector, recording), least_coverage=0.8)


@both
@pytest.mark.parametrize("rhythm", ["variable", "prolonged"])
def test_follows_simulated_decelerations(detector, rhythm):
    recording = simulate_pcg(seed=3, duration_s=300, snr_db=-5, rhythm=rhythm)
    assert (60 / np.diff(recording.truth.beats_s)).min() < 110
    assert_followed(recording.truth, run(detector, recording, "nlms"))


@both
@pytest.mark.parametrize("kind", ["white", "background", "bursts", "hum 50", "hum 60"])
def test_noise_shows_no_rate(detector, kind):
    rng, samples = np.random.default_rng(4), 120_000
    signal = {
        "white": lambda: rng.standard_normal(samples),
        "background": lambda: noise.background(rng, samples, 1000),
        "bursts": lambda: noise.bursts(rng, samples, 1000, 120),
        "hum 50": lambda: noise.hum(rng, samples, 1000, 50.0),
        "hum 60": lambda: noise.hum(rng, samples, 1000, 60.0),
    }[kind]()
    assert shown(run(detector, mono(signal))) <= 0.02


@pytest.mark.parametrize("tones_hz", [(48.8,), (101.1,), (44.0, 46.3), (120.0, 122.0)])
def test_machine_tones_that_throb_at_a_fetal_rate_show_none(tones_hz):
    signal = sum(np.sin(2 * np.pi * hz * np.arange(30_000) / 1000) for hz in tones_hz)
    assert shown(run(None, mono(signal + 1e-3 * np.random.default_rng(0).standard_normal(30_000)))) <= 0.02


@both
def test_a_heart_that_falls_silent_is_lost_and_not_continued(detector):
    s1_s = np.arange(0.3, 15, 0.43)
    output = run(detector, mono(pairs_of_tones(s1_s, 0.175, 0.6, 30)))
    assert np.isfinite(output.rates.bpm[(output.rates.time_s > 2) & (output.rates.time_s < 12)]).all()
    assert np.isnan(output.rates.bpm[output.rates.time_s > 16.5]).all()


def test_a_simulated_mother_gives_her_rate_and_no_fetal_one():
    recording = simulate_pcg(seed=2, duration_s=60, maternal_bpm=108)
    assert np.nanmedian(run(None, recording).maternal_rates.bpm) == pytest.approx(108, abs=4)
    assert shown(run(None, mono(recording.signals[recording.layout.thoracic[0]]))) <= 0.05


@pytest.mark.parametrize(("detector", "least_f1"), [("tracker", 95), ("learned", 97.6)])
def test_real_labelled_minutes(real_data, detector, least_f1):
    total = BeatScore()
    for recording in real_set("fpcgdb", real_data):
        fs, truth = recording.layout.fs, recording.truth
        start = max(0, round((truth.labelled_s[0] - 20) * fs))
        excerpt = mono(recording.signals[0, start : start + round(100 * fs)], fs)
        total += score_beats(
            truth.beats_s, run(detector, excerpt).beats.time_s + start / fs, 0.05, truth.labelled_s
        )
    assert total.matched > 350
    assert total.f1 >= least_f1


@pytest.mark.parametrize("bpm", [60, 80, 200])
def test_real_beats_at_extreme_rates(real_data, bpm):
    for recording in real_set("fpcgdb", real_data):
        fs = recording.layout.fs
        signal, beats_s = at_rate(
            recording.signals[0], fs, recording.truth.beats_s, [0, 10, 25, 60], [140, 140, bpm, bpm]
        )
        warped = mono(signal, fs, beats_s)
        assert_followed(warped.truth, run(None, warped))


def test_real_stethoscope_against_ctg(real_data):
    recordings = real_set("sufhsdb", real_data)
    metrics = summarize([score_output(recording, run(None, recording)) for recording in recordings])
    assert metrics["coverage"] >= 70
    assert metrics["fhr_mae"] <= 4.3 < metrics["fhr_mae_always_140"]


def test_real_mothers_show_no_fetal_rate(real_data):
    shares = [shown(run(None, recording)) for recording in real_set("sufhsdb", real_data, hearts="maternal")]
    assert len(shares) >= 10
    assert max(shares) <= 0.05


def test_adults_after_running_seldom_show_a_fetal_rate(real_data):
    recordings = real_set("after_running", real_data)
    assert np.mean([shown(run(None, recording)) for recording in recordings]) < 0.28
