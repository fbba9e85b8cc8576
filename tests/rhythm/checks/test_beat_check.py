"""The check on beat trains whose times are given, beside a simulated mother."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest

from fpcg_ml.recording import Layout, Recording
from fpcg_ml.runtime.bundle import load_bundle, save_bundle
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.simulate import simulate_ecg, sounds
from fpcg_ml.simulate.rhythms import IRREGULAR_RHYTHMS, RHYTHMS, beat_times, fetal_rhythm, maternal_rhythm
from fpcg_ml.stages import Beats, Detector, RateEstimator, Rates

DURATION_S = 50
LAYOUT = Layout(1000, ("chest", "abdomen"), (1,), (0,))
TIME_S = np.arange(0, DURATION_S + 0.25, 0.25)


@dataclass(frozen=True)
class Scripted(Detector):
    """Reports its beats at once, whatever it hears."""

    beats_s: np.ndarray
    quality: float = 1.0

    def start(self, empty):
        return [0]

    def process(self, state, chunk, final=False):
        first, state[0] = state[0], state[0] + len(chunk)
        new_s = self.beats_s[(self.beats_s >= first / 1000) & (self.beats_s < state[0] / 1000)]
        return Beats(state[0] / 1000, new_s, np.full(len(new_s), self.quality))


class Always140(RateEstimator):
    def start(self):
        return [0]

    def process(self, state, beats, final=False):
        time_s = np.arange(state[0], np.ceil(4 * beats.until_s)) / 4
        state[0] += len(time_s)
        return Rates(time_s, np.full(len(time_s), 140.0), np.ones(len(time_s)))


@cache
def mother(bpm):
    """Her recording, and the times of her S1 and S2."""
    rng = np.random.default_rng(bpm)
    heart, s1_s = sounds.draw_maternal_heart(rng), maternal_rhythm(rng, DURATION_S, bpm).beats_s
    chest = sounds.render_heart(rng, heart, s1_s, 1000 * DURATION_S, 1000)
    signals = chest / chest.std() + 0.1 * rng.standard_normal((2, len(chest)))
    return Recording(signals, LAYOUT), s1_s, sounds.second_sound_times(heart, s1_s)


def pipeline_of(beats_s, layout=LAYOUT, **options):
    beats_s = np.sort(beats_s) + 0.004 * np.random.default_rng(0).standard_normal(len(beats_s))
    return build_pipeline(layout, "none", Scripted(beats_s), **options)


def shown_s(output):
    return np.isfinite(output.rates.bpm).sum() / 4


def codes(output):
    return [notice.code for notice in output.notices]


@pytest.mark.parametrize("offline", [False, True])
@pytest.mark.parametrize(
    ("bpm", "train"),
    [(60, "s1"), (130, "s1"), (185, "s1"), (130, "s2"), (75, "twice"), (150, "half"), (110, "pulse")],
)
def test_her_train_gives_no_rate_and_one_warning(bpm, train, offline):
    recording, s1_s, s2_s = mother(bpm)
    beats_s = {
        "s1": s1_s + 0.02,
        "s2": s2_s,
        "twice": np.r_[s1_s, (s1_s[1:] + s1_s[:-1]) / 2],
        "half": s1_s[::2],
        "pulse": s1_s + 0.15,
    }[train]
    pipeline = pipeline_of(beats_s, offline=offline)
    output = pipeline.run(recording)
    assert shown_s(output) <= (1.5 if train in ("twice", "pulse") else 0)
    assert codes(output) == ["rates_coincide"]
    assert shown_s(replace(pipeline, check=None).run(recording)) > 45


def test_an_estimator_that_needs_no_beats_is_silenced_too():
    recording, s1_s, _ = mother(130)
    assert shown_s(pipeline_of(s1_s, rate=Always140()).run(recording)) <= 1


@pytest.mark.parametrize("bpm_per_s", [0.5, 1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_deceleration_through_her_rate_is_lost_for_5_s_at_most(bpm_per_s, seed):
    bpm = np.clip(110 - bpm_per_s * (TIME_S - 30), 80, 140)
    beats_s = beat_times(np.random.default_rng(seed), TIME_S, bpm, DURATION_S)
    assert shown_s(pipeline_of(beats_s).run(mother(110)[0])) >= DURATION_S - 1 - 5


@pytest.mark.parametrize("bpm", [126, 133])
def test_a_fetus_near_her_rate_stays(bpm):
    beats_s = beat_times(np.random.default_rng(0), TIME_S, np.full(len(TIME_S), bpm), DURATION_S)
    assert shown_s(pipeline_of(beats_s).run(mother(130)[0])) >= 41


@pytest.mark.parametrize(
    ("bpm", "quality", "first_rate_s"), [(137, 1.0, 10.0), (137, 0.6, 14.0), (97, 1.0, 13.75)]
)
def test_a_slow_or_doubtful_train_gives_its_beats_at_once_and_a_rate_after_4_s(bpm, quality, first_rate_s):
    beats_s = np.arange(10, 30, 60 / bpm)
    silent_chest = Recording(mother(75)[0].signals * [[0], [1]], LAYOUT)
    output = build_pipeline(LAYOUT, "none", Scripted(beats_s, quality)).run(silent_chest)
    assert output.rates.time_s[np.isfinite(output.rates.bpm)][0] == first_rate_s
    assert len(output.beats.time_s) == len(beats_s)
    assert "rates_coincide" not in codes(output)


def test_a_fetus_that_the_chest_hears_faintly_stays():
    rng, recording = np.random.default_rng(0), mother(75)[0]
    beats_s = fetal_rhythm(rng, DURATION_S).beats_s
    fetal = sounds.render_heart(rng, sounds.draw_fetal_heart(rng), beats_s, 1000 * DURATION_S, 1000)
    overheard = replace(recording, signals=recording.signals + 0.3 * fetal / fetal.std())
    assert shown_s(pipeline_of(beats_s).run(overheard)) >= 48


@pytest.mark.parametrize("offline", [False, True])
def test_a_detector_that_hops_to_her_and_back_in_any_chunks(offline):
    recording, s1_s, _ = mother(110)
    fetal_s = np.arange(0.2, DURATION_S, 0.41)
    hers_s = s1_s[(s1_s > 15.3) & (s1_s < 29.7)]
    pipeline = pipeline_of(np.r_[fetal_s[np.abs(fetal_s - 22.5) > 7.5], hers_s], offline=offline)
    whole = pipeline.run(recording)
    is_shown = np.isfinite(whole.rates.bpm)
    assert is_shown[4 * 3 : 4 * 14].all()
    assert not is_shown[4 * 17 : 4 * 29].any()
    assert is_shown[4 * 35 : 4 * 49].all()
    cuts = np.sort(np.random.default_rng(0).integers(0, 1000 * DURATION_S, 300))
    chunked = Output.join(list(pipeline.stream(LAYOUT, np.split(recording.signals, cuts, axis=1))))
    np.testing.assert_array_equal(chunked.beats.time_s, whole.beats.time_s)
    np.testing.assert_array_equal(chunked.rates.bpm, whole.rates.bpm)
    assert chunked.notices == whole.notices


def test_a_stream_says_whether_it_is_checked_and_which_warnings_hold():
    recording, s1_s, _ = mother(130)
    stream = pipeline_of(s1_s[s1_s < 20]).start(LAYOUT)
    stream.push(recording.signals[:, :20_000])
    assert (stream.mother_checked, stream.ongoing_warnings) == (True, ("rates_coincide",))
    stream.push(recording.signals[:, 20_000:])
    assert stream.ongoing_warnings == ()
    assert not pipeline_of(s1_s).start(replace(LAYOUT, thoracic=())).mother_checked


@pytest.mark.parametrize("noise", [0, 1])
def test_a_stream_is_not_checked_while_the_chest_sensor_is_off(noise):
    signals = mother(75)[0].signals.copy()
    signals[0, 10_000:30_000] = noise * np.random.default_rng(0).standard_normal(20_000)
    stream, checked = pipeline_of(np.empty(0)).start(LAYOUT), []
    for chunk in np.split(signals, 5, axis=1):
        stream.push(chunk)
        checked.append(stream.mother_checked)
    assert checked[:3] + checked[4:] == [True, True, False, True]


def test_a_bundle_keeps_the_check_off(tmp_path):
    save_bundle(replace(build_pipeline(LAYOUT, "none", "peaks"), check=None), LAYOUT, tmp_path / "b.fpcg")
    assert not load_bundle(tmp_path / "b.fpcg").pipeline.start(LAYOUT).mother_checked


@pytest.mark.parametrize("rhythm", RHYTHMS + IRREGULAR_RHYTHMS)
def test_only_irregular_rhythms_are_called_so(rhythm):
    layout = replace(LAYOUT, thoracic=())
    beats_s = fetal_rhythm(np.random.default_rng(1), DURATION_S, rhythm).beats_s
    output = pipeline_of(beats_s, layout).run(replace(mother(75)[0], layout=layout))
    assert codes(output) == ["irregular_rhythm"] * (rhythm in IRREGULAR_RHYTHMS)


@pytest.mark.parametrize("bpm", [55, 120, 188])
def test_her_own_rate_is_followed(bpm):
    rates = pipeline_of(np.empty(0)).run(mother(bpm)[0]).maternal_rates
    assert np.mean(np.abs(rates.bpm - bpm) < 12) > 0.85


def test_a_detector_that_follows_her_qrs_gives_no_rate():
    recording = simulate_ecg(seed=0, duration_s=30, maternal_bpm=130)
    output = build_pipeline(recording.layout, None, Scripted(recording.truth.maternal_beats_s)).run(recording)
    assert shown_s(output) <= 0.5
    assert "rates_coincide" in codes(output)


def test_beats_are_final_up_to_the_first_that_waits_for_the_check():
    recording, beats_s = mother(75)[0], np.arange(1, DURATION_S, 0.43)
    pipeline = build_pipeline(LAYOUT, "none", Scripted(beats_s))
    stream, ahead_s = pipeline.start(LAYOUT), pipeline.lookahead_s - pipeline.front_end.lookahead_s
    for tenths, chunk in enumerate(np.split(recording.signals[:, :10_000], 100, axis=1), 1):
        waiting_s = beats_s[beats_s >= tenths / 10 - ahead_s]
        assert stream.push(chunk).beats.until_s == pytest.approx(min(tenths / 10, waiting_s[0]))
