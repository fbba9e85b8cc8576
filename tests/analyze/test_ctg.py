import numpy as np
import pytest

from fpcg_ml.rhythm.ctg import read_ctg
from fpcg_ml.simulate.rhythms import fetal_rhythm

TIME_S = np.arange(4 * 1800) / 4


def simulated(name, seed, duration_s=1800.0):
    """A rhythm, and the trace of its beat-to-beat intervals."""
    rhythm = fetal_rhythm(np.random.default_rng(seed), duration_s, name)
    return rhythm, np.interp(rhythm.time_s[:-1], rhythm.beats_s[1:], 60 / np.diff(rhythm.beats_s))


def dip(length_s, depth_bpm):
    return 140 - depth_bpm * ((TIME_S >= 600) & (600 + length_s > TIME_S))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("normal", {"acceleration"}),
        ("early", {"gradual_deceleration", "variable_deceleration"}),
        ("late", {"gradual_deceleration"}),
        ("variable", {"variable_deceleration"}),
        ("prolonged", {"prolonged_deceleration"}),
    ],
)
def test_the_simulators_events_are_found_and_no_others(name, kinds, seed):
    rhythm, bpm = simulated(name, seed)
    reading = read_ctg(bpm)
    true = [event for event in rhythm.events if event.amplitude_bpm]
    whole = [event for event in true if event.end_s < 1800]
    assert len(whole) <= len(reading.events) <= len(true)
    for made, found in zip(whole, reading.events, strict=False):
        assert made.start_s < (found.start_s + found.end_s) / 2 < made.end_s
        assert found.amplitude_bpm == pytest.approx(made.amplitude_bpm, abs=9)
    assert np.mean([event.kind in kinds for event in reading.events]) >= 0.75
    assert reading.baseline_bpm == pytest.approx(np.median(rhythm.baseline_bpm), abs=2.5)
    assert 5 < reading.long_term_variability_bpm < 25
    assert not reading.patterns


@pytest.mark.parametrize("name", ["bradycardia", "tachycardia", "reduced_variability", "sinusoidal"])
def test_a_pattern_is_named_only_once_it_has_lasted(name):
    _, bpm = simulated(name, 0, 3600.0)
    assert [(p.kind, p.start_s, p.end_s) for p in read_ctg(bpm).patterns] == [(name, 0, 3600)]
    assert not read_ctg(bpm[: 4 * 540]).patterns
    assert not read_ctg(bpm).events


def test_a_saltatory_pattern():
    bpm = 140 + 14 * np.sin(2 * np.pi * np.arange(4 * 2400) / 4 / 28)
    assert [pattern.kind for pattern in read_ctg(bpm).patterns] == ["increased_variability"]


@pytest.mark.parametrize(
    ("length_s", "depth_bpm", "kinds"),
    [
        (12, 40, []),
        (40, 14, []),
        (18, 17, ["variable_deceleration"]),
        (18, -17, ["acceleration"]),
        (190, 40, ["prolonged_deceleration"]),
        (540, 40, ["prolonged_deceleration"]),
    ],
)
def test_the_guidelines_thresholds(length_s, depth_bpm, kinds):
    assert [event.kind for event in read_ctg(dip(length_s, depth_bpm)).events] == kinds


def test_a_fall_of_over_ten_minutes_is_a_new_baseline():
    reading = read_ctg(dip(780, 45))
    assert not reading.events
    assert [(p.kind, p.start_s, p.end_s) for p in reading.patterns] == [("bradycardia", 600, 1380)]


def test_variability_has_its_closed_form():
    reading = read_ctg(np.where(TIME_S // 3.75 % 2, 150.0, 144.0))
    assert reading.long_term_variability_bpm == pytest.approx(6)
    assert reading.short_term_variability_ms == pytest.approx(60_000 / 144 - 60_000 / 150)


def test_a_short_loss_does_not_split_an_event_and_a_long_one_makes_none():
    bpm = dip(50, 40).astype(float)
    bpm[4 * 620 : 4 * 629] = bpm[4 * 1000 : 4 * 1171] = np.nan
    reading = read_ctg(bpm)
    assert [round(event.end_s - event.start_s, -1) for event in reading.events] == [50]
    assert reading.signal_loss_percent == pytest.approx(10)


@pytest.mark.parametrize("bpm", [[], [140.0] * 40, [np.nan] * 5000, [140.0] * 100 + [np.nan] * 5000])
def test_too_little_signal_gives_no_figures(bpm):
    reading = read_ctg(np.array(bpm))
    assert (
        reading.baseline_bpm is reading.long_term_variability_bpm is reading.short_term_variability_ms is None
    )
    assert not reading.events and not reading.patterns
