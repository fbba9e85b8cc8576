"""Scores against closed forms and plain reference code."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.signal import butter, sosfiltfilt

from fpcg_ml.metrics.beats import BeatScore, score_beats
from fpcg_ml.metrics.scoring import pair_rates, score_output
from fpcg_ml.metrics.signal import rmse, sdr_db, snr_db
from fpcg_ml.recording import Truth
from fpcg_ml.runs.evaluation import Scorer, scores_from_json, scores_to_json
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.stages import Rates


@pytest.fixture(scope="module")
def scored():
    recording = simulate_pcg(seed=3, duration_s=15, snr_db=-5.0, artefacts_per_min=0)
    pipeline = build_pipeline(recording.layout, "rls")
    return recording, pipeline, pipeline.run(recording)


def test_snr_and_rmse_of_a_known_error():
    truth = np.tile([2.0, -2.0], 50)
    assert snr_db(truth, truth + 0.2) == pytest.approx(20)
    assert rmse(truth, truth + 0.2) == pytest.approx(0.2)


@pytest.mark.parametrize("samples", [5100, 9000])
def test_sdr_equals_a_plain_least_squares_fit(samples):
    truth, noise = np.random.default_rng(0).standard_normal((2, samples))
    estimate = -7 * np.roll(truth, 4) + 2 * noise
    sections = butter(4, (15, 200), "bandpass", fs=1000, output="sos")
    clean, found = (sosfiltfilt(sections, x)[5000:] for x in (truth, estimate))
    shifted = np.stack([np.pad(clean, 10)[k : k + len(clean)] for k in range(21)], axis=1)
    fit = shifted @ np.linalg.lstsq(shifted, found)[0]
    expected = 10 * np.log10(np.sum(fit**2) / np.sum((found - fit) ** 2))
    assert sdr_db(truth, estimate) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_beat_matching_finds_as_many_pairs_as_an_optimal_assignment(seed):
    rng = np.random.default_rng(seed)
    true_s, detected_s = rng.uniform(0, 2, 15), rng.uniform(0, 2, rng.integers(0, 25))
    near = np.abs(true_s[:, None] - detected_s) <= 0.05
    pairs = near[linear_sum_assignment(near, maximize=True)].sum()
    assert score_beats(true_s, detected_s) == BeatScore(pairs, len(detected_s) - pairs, 15 - pairs)


def test_beats_outside_the_labelled_span_are_not_scored():
    score = score_beats(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1.0, 2.5, 3.04, 9.0]), labelled_s=(1, 4))
    assert (score.sensitivity, score.ppv, score.f1) == pytest.approx((50, 200 / 3, 400 / 7))


def test_a_ctg_window_needs_a_rate_for_half_of_its_time():
    time_s = np.arange(0, 20, 0.25)
    rates = Rates(time_s, np.where(time_s < 14, 150.0, np.nan), np.ones(80))
    pairs = pair_rates(Truth(ctg=np.array([[0, 10, 148], [10, 20, 120], [20, 30, 120]])), rates)
    np.testing.assert_array_equal(pairs.estimate_bpm, [150, np.nan])


def test_a_metric_without_truth_is_left_out(scored):
    recording, _, output = scored
    assert score_output(replace(recording, truth=Truth()), output).metrics.keys() == {"coverage"}


@pytest.mark.parametrize("gain", [1.0, -1.0, 1e-4, 300.0])
def test_the_gain_of_the_truth_file_changes_no_snr(scored, gain):
    recording, _, output = scored
    truth = replace(recording.truth, fetal=gain * recording.truth.fetal)
    assert score_output(replace(recording, truth=truth), output).metrics["snr_in"] == pytest.approx(-5, abs=1)


def test_a_first_sensor_that_is_deaf_to_the_fetus_has_no_snr(scored):
    recording, _, output = scored
    signals = recording.signals.copy()
    signals[recording.layout.abdominal[0]] = 1e-3 * np.random.default_rng(0).standard_normal(15_000)
    metrics = score_output(replace(recording, signals=signals), output).metrics
    assert "sdr" in metrics
    assert not {"snr_in", "snr_out", "rmse"} & metrics.keys()


def test_a_search_trial_scores_the_waveform_as_the_whole_pipeline_does(scored):
    recording, pipeline, output = scored
    quick, whole = (
        next(Scorer(pipeline).waveforms([recording])).metrics,
        score_output(recording, output).metrics,
    )
    assert len(quick) == 5
    assert quick == pytest.approx({name: whole[name] for name in quick})


def test_scores_survive_their_file(scored):
    score = score_output(scored[0], scored[2])
    (stored,) = scores_from_json(scores_to_json([score]))
    assert stored.metrics == pytest.approx(score.metrics, abs=2e-2)
