import numpy as np
import pytest

from fpcg_ml.errors import FpcgError
from fpcg_ml.simulate.rhythms import RHYTHMS, beat_times, disturbed, fetal_rhythm, maternal_rhythm


def rhythm(name, seed=0, duration_s=1200.0, **options):
    return fetal_rhythm(np.random.default_rng(seed), duration_s, name, **options)


def test_a_steady_rate_gives_even_beats():
    beats_s = beat_times(np.random.default_rng(0), np.arange(61.0), np.full(61, 150.0), 60.0)
    assert len(beats_s) == 150
    np.testing.assert_allclose(np.diff(beats_s), 0.4)


@pytest.mark.parametrize("name", RHYTHMS)
def test_beats_follow_the_trace(name):
    made = rhythm(name)
    middles_s = (made.beats_s[1:] + made.beats_s[:-1]) / 2
    error_bpm = 60 / np.diff(made.beats_s) - np.interp(middles_s, made.time_s, made.bpm)
    assert np.abs(error_bpm).mean() < 1.0
    assert made.bpm.min() >= 50 and made.bpm.max() <= 220


@pytest.mark.parametrize("seed", range(5))
def test_baselines_lie_in_the_guidelines_ranges(seed):
    assert np.median(rhythm("bradycardia", seed).bpm) < 110 < np.median(rhythm("normal", seed).bpm)
    assert np.median(rhythm("normal", seed).bpm) < 160 < np.median(rhythm("tachycardia", seed).bpm)


@pytest.mark.parametrize(("name", "least_s", "most_s"), [("early", -12, 12), ("late", 20, 70)])
def test_the_nadir_keeps_its_place_after_the_contractions_peak(name, least_s, most_s):
    made = rhythm(name, duration_s=3600.0)
    lags_s = []
    for contraction, deceleration in zip(made.events[:-2:2], made.events[1:-2:2], strict=True):
        assert (contraction.kind, deceleration.kind) == ("contraction", f"{name}_deceleration")
        near = (made.time_s > contraction.start_s - 30) & (made.time_s < contraction.end_s + 80)
        nadir_s = made.time_s[near][made.bpm[near].argmin()]
        lags_s.append(nadir_s - (contraction.start_s + contraction.end_s) / 2)
    assert least_s < np.median(lags_s) < most_s


def test_a_sinusoidal_rhythm_has_three_to_five_cycles_a_minute():
    bpm = rhythm("sinusoidal").bpm
    spectrum = np.abs(np.fft.rfft(bpm - bpm.mean()))
    assert 3 <= np.fft.rfftfreq(len(bpm), 0.25 / 60)[spectrum.argmax()] <= 5


def test_parts_come_in_turn():
    made = rhythm("normal+tachycardia")
    assert np.median(made.bpm[made.time_s < 580]) < 160 < made.bpm[made.time_s > 660].mean()
    assert [(e.start_s, e.end_s) for e in made.events if e.kind == "tachycardia"] == [(600, 1200)]


def test_given_rates_are_kept():
    assert len(rhythm("reduced_variability", duration_s=60.0, baseline_bpm=200).beats_s) == pytest.approx(
        200, abs=4
    )
    assert len(maternal_rhythm(np.random.default_rng(0), 600.0, 80).beats_s) == pytest.approx(800, abs=25)


def test_an_unknown_rhythm_lists_the_known_ones():
    with pytest.raises(FpcgError, match="sinusoidal"):
        rhythm("normal+flat")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("kind", "odd"), [("premature", (0.57, 0.83)), ("dropped", (1.99, 2.01)), ("blocked", (1.57, 1.83))]
)
def test_disturbed_beats_have_the_intervals_of_their_kind(kind, odd, seed):
    beats_s = disturbed(np.random.default_rng(seed), 0.45 * np.arange(600), kind, share=0.1)
    intervals = np.diff(beats_s) / 0.45
    is_odd = (intervals > odd[0]) & (intervals < odd[1])
    makes_up = np.roll(is_odd, 1) & np.isclose(intervals + np.roll(intervals, 1), 2)
    assert (is_odd | makes_up | np.isclose(intervals, 1)).all()
    assert 0.06 < is_odd.mean() < 0.3


def test_an_irregular_part_leaves_the_other_parts_regular():
    rhythm = fetal_rhythm(np.random.default_rng(0), 120, "normal+dropped")
    pauses_s = rhythm.beats_s[1:][np.diff(rhythm.beats_s) > 0.65]
    assert len(pauses_s) > 3
    assert pauses_s.min() > 60
