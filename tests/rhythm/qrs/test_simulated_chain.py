from dataclasses import replace

import numpy as np
import pytest

from fpcg_ml.catalog import instantiate
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.scoring import score_output
from fpcg_ml.metrics.signal import snr_db
from fpcg_ml.rhythm.qrs.not_the_mother import in_step
from fpcg_ml.rhythm.qrs.path import after_sudden_slowing
from fpcg_ml.rhythm.t_qrs import R_INDEX, TQrsMeter, beat_t_qrs
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate.ecg import PAPER_SNR_DB, STATES, simulate_ecg
from fpcg_ml.stages import Signals, process_whole
from fpcg_ml.studies.ecg_cases import with_leads


def analysed(recording, model=None):
    return build_pipeline(recording.layout, model).run(recording)


def scored(recording, model=None):
    return score_output(recording, analysed(recording, model)).metrics


@pytest.mark.parametrize("input_db", PAPER_SNR_DB)
def test_the_simulator_gives_the_snr_asked_for(input_db):
    recording = simulate_ecg(0, 10, input_db)
    assert (len(recording.layout.thoracic), len(recording.layout.abdominal)) == (2, 4)
    assert snr_db(recording.truth.fetal, recording.signals[2]) == pytest.approx(input_db, abs=1e-6)


def test_only_the_nonlinear_body_defeats_a_linear_filter():
    def explained_db(nonlinearity):
        plain = {"axis_spread": 0, "breathing": 0, "noise_db": None}
        recording = simulate_ecg(0, 10, nonlinearity=nonlinearity, **plain)
        maternal = recording.signals[2] - recording.truth.fetal
        delayed = np.array([np.pad(recording.signals[0], (tap, 0))[: len(maternal)] for tap in range(32)]).T
        return snr_db(maternal, delayed @ np.linalg.lstsq(delayed, maternal)[0])

    assert explained_db(0) > 60
    assert explained_db(1) < 25


def test_anfis_beats_the_linear_filters_on_the_nonlinear_body():
    recording = simulate_ecg(3, 20, -25)
    gains = {model: scored(recording, model)["snr_improvement"] for model in ("anfis3", "rls", "ftf")}
    assert gains["anfis3"] > max(gains["rls"], gains["ftf"]) + 3 > 13


@pytest.mark.parametrize("model", ["anfis", "anfis2"])
def test_the_anfis_stage_follows_a_path_that_changes(model):
    reference = np.random.default_rng(0).uniform(-1, 1, 20_000)
    primary = np.where(np.arange(20_000) < 9000, np.tanh(2 * reference), -(reference**2))
    stage, signals = instantiate("model", {"use": model, "memory_s": 1.0}), Signals.of(primary, reference)
    error = stage.process(stage.start(signals[:0]), signals, final=True).abdominal[0]
    assert max(error[7000:9000].std(), error[-2000:].std()) < 0.06


def test_a_low_slow_weight_keeps_wander_out_of_the_fit():
    rng, time_s = np.random.default_rng(0), np.arange(10_000) / 1000
    beats, wander = rng.standard_normal(len(time_s)), np.sin(2 * time_s)
    signals = Signals.of(beats + 5 * wander, beats + wander)

    def left(slow_weight):
        stage = instantiate("model", {"use": "anfis1", "slow_weight": slow_weight})
        return np.diff(stage.process(stage.start(signals[:0]), signals, final=True).abdominal[0, 5000:]).std()

    assert left(0.1) < left(1.0) / 5


@pytest.mark.parametrize("model", ["template", "anfis", "rls", "nlms", "ftf"])
def test_every_canceller_works_without_a_chest_lead(model):
    metrics = scored(with_leads(simulate_ecg(2, 20), [2, 3, 4, 5]), model)
    assert metrics["f1"] > 93
    assert metrics["snr_improvement"] > 8


@pytest.mark.parametrize(("fetal_bpm", "maternal_bpm"), [(60, 90), (200, 70), (140, 70), (130, 115)])
def test_slow_fast_and_doubled_rates_are_followed(fetal_bpm, maternal_bpm):
    recording = simulate_ecg(4, 30, baseline_bpm=fetal_bpm, maternal_bpm=maternal_bpm)
    score = score_output(recording, analysed(with_leads(recording, [2, 3, 4, 5])))
    assert score.metrics["coverage"] > 75
    # A fetal beat that lies on each of her first complexes is subtracted with them.
    errors_bpm = np.abs(score.rates.estimate_bpm - score.rates.reference_bpm)[score.rates.time_s > 2]
    assert np.nanmean(errors_bpm) < 2


@pytest.mark.parametrize("model", ["template", "anfis", "none"])
@pytest.mark.parametrize("maternal_bpm", [70, 140])
def test_a_mother_alone_shows_no_fetal_rate(model, maternal_bpm):
    recording = simulate_ecg(5, 20, -75, noise_db=-45, maternal_bpm=maternal_bpm)
    for each in (recording, with_leads(recording, [2, 3])):
        assert np.isnan(analysed(each, model).rates.bpm).all()


@pytest.mark.parametrize("fetus_over_mother_db", [0, 2, 5, 9])
@pytest.mark.parametrize(("seed", "leads"), [(0, [2]), (1, [2, 3, 4, 5]), (2, [2, 3])])
def test_a_fetus_louder_than_the_mother_does_not_swap_the_rates(fetus_over_mother_db, seed, leads):
    recording = with_leads(simulate_ecg(seed, 20, fetus_over_mother_db), leads)
    bpm = analysed(recording).rates.bpm
    assert not (np.abs(bpm - 60 / np.median(np.diff(recording.truth.maternal_beats_s))) < 10).any()
    if fetus_over_mother_db == 0 and len(leads) > 1:
        assert np.isfinite(bpm).mean() > 0.8


@pytest.mark.parametrize(("smoothed_beats", "is_copied"), [(0, True), (5, False)])
def test_a_template_of_few_beats_copies_no_fetal_complex_into_the_next_beat(smoothed_beats, is_copied):
    time_s = np.arange(4000) / 1000
    mother = np.exp(-0.5 * (((time_s + 0.1) % 0.8 - 0.4) / 0.015) ** 2)
    fetus = 0.1 * np.gradient(np.exp(-0.5 * ((time_s - 0.55) / 0.005) ** 2)) / 0.12
    stage = instantiate("model", {"use": "template", "smoothed_beats": smoothed_beats})
    residual = process_whole(stage, Signals.of(mother + fetus)).abdominal[0]
    assert np.ptp(residual[520:580]) > 0.19
    assert (np.ptp(residual[1320:1380]) > 0.05) == is_copied


def test_only_runs_of_three_in_step_with_the_mother_are_dropped():
    maternal = np.arange(0, 2000, 200)
    beats = np.array([100, 205, 395, 610, 700, 800, 1003, 1100])
    assert in_step(beats, maternal).nonzero()[0].tolist() == [1, 2, 3]
    assert in_step(maternal + 60, maternal).all()
    assert not in_step(np.arange(0, 2000, 100), maternal).any()


@pytest.mark.parametrize(
    ("intervals", "dropped"),
    [
        ([100] * 8 + [200] * 3 + [100] * 2, [9, 10]),
        ([100] * 8 + [200] * 3, [9, 10, 11]),
        ([100] * 8 + [200] + [100] * 2, []),
        ([100] * 8 + [115, 130, 150, 170, 200, 200], []),
        ([100] * 4 + [200] * 6, []),
    ],
)
def test_a_rate_that_halves_at_a_stroke_is_not_believed_at_once(intervals, dropped):
    assert after_sudden_slowing(np.cumsum([0, *intervals])).nonzero()[0].tolist() == dropped


def test_variable_decelerations_are_followed():
    recording = with_leads(simulate_ecg(0, 240, rhythm="variable"), [2, 3])
    pairs = score_output(recording, analysed(recording)).rates
    low = pairs.reference_bpm < np.median(pairs.reference_bpm) - 25
    assert low.sum() > 40
    assert np.mean(np.abs(pairs.estimate_bpm - pairs.reference_bpm)[low] < 5) > 0.85


def test_the_maternal_rate_is_hers():
    recording = with_leads(simulate_ecg(6, 20, maternal_bpm=88), [2, 3])
    expected = 60 / np.diff(recording.truth.maternal_beats_s).mean()
    assert np.nanmean(analysed(recording).maternal_rates.bpm) == pytest.approx(expected, abs=1.5)


@pytest.mark.parametrize("gain", [1.0, -40.0])
@pytest.mark.parametrize("t_height", [0.25, -0.1])
def test_t_qrs_of_a_drawn_beat(gain, t_height):
    beat = np.zeros(500)
    beat[R_INDEX], beat[R_INDEX + 12], beat[R_INDEX + 130 : R_INDEX + 190] = 1.0, -0.25, t_height
    assert beat_t_qrs(gain * beat + 3) == pytest.approx(t_height / 1.25)


@pytest.mark.parametrize("state", STATES)
def test_t_qrs_error_is_a_metric_and_small_in_every_state(state):
    recording = simulate_ecg(7, 50, state=state)
    assert STATES[state][0][0] <= recording.truth.t_qrs <= STATES[state][0][1]
    assert scored(recording)["t_qrs_error"] < 0.05


def test_t_qrs_is_the_same_in_a_stream_and_absent_without_truth():
    recording = simulate_ecg(7, 30)
    pipeline, meter = build_pipeline(recording.layout), TQrsMeter()
    outputs = pipeline.stream(recording.layout, np.array_split(recording.signals, 37, axis=1))
    streamed, whole = (
        [each.ratio for output in outputs for each in meter.push(output)],
        pipeline.run(recording),
    )
    assert streamed == [each.ratio for each in TQrsMeter().push(whole)] != []
    unknown = replace(recording, truth=replace(recording.truth, t_qrs=None))
    assert "t_qrs_error" not in score_output(unknown, whole).metrics


@pytest.mark.parametrize(
    ("group", "config"),
    [
        ("model", {"use": "anfis", "slow_weight": 0}),
        ("model", {"use": "anfis3", "delays": list(range(12))}),
        ("model", {"use": "anfis", "premises": [[0.0]]}),
        ("model", {"use": "template", "beats": 0}),
        ("model", {"use": "template", "smoothed_beats": -1}),
        ("detector", {"use": "fetal_qrs", "band_hz": [10, 400]}),
        ("detector", {"use": "fetal_qrs", "quality_weights": [1.0]}),
    ],
)
def test_bad_settings_are_refused(group, config):
    with pytest.raises(FpcgError):
        instantiate(group, config)
