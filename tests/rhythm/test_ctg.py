import numpy as np
import pytest

from fpcg_ml.rhythm.ctg import read_ctg
from fpcg_ml.rhythm.rate import IntervalRate
from fpcg_ml.simulate.rhythms import fetal_rhythm
from fpcg_ml.stages import Beats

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


HOUR_S = np.arange(4 * 3600) / 4
FLANKS = {
    "straight": lambda x: x,
    "cosine": lambda x: np.sin(np.pi * x / 2) ** 2,
    "bowl": lambda x: np.sin(np.pi * x / 2),
}


def swings(rng, bandwidth_bpm, per_min=(2, 8)):
    """An hour of irregular variability. Its minutes span `bandwidth_bpm` on average."""
    spectrum = np.fft.rfft(rng.normal(size=len(HOUR_S)))
    cycles = np.arange(len(spectrum)) / 60
    noise = np.fft.irfft(spectrum * ((cycles >= per_min[0]) & (cycles <= per_min[1])))
    return noise * bandwidth_bpm / np.ptp(noise.reshape(60, -1), axis=1).mean()


def bumps(starts_s, onset_s, return_s, flank="cosine"):
    """An hour that is 0 at rest, and 1 at the top of each bump."""
    ramps = (np.interp(HOUR_S - start_s, [0, onset_s, onset_s + return_s], [0, 1, 0]) for start_s in starts_s)
    return FLANKS[flank](sum(ramps))


def sine(rng, height_bpm, per_min):
    return height_bpm / 2 * np.sin(2 * np.pi * (per_min * HOUR_S / 60 + rng.random()))


def kinds_of(found):
    return [one.kind for one in found]


@pytest.mark.parametrize("flank", FLANKS)
@pytest.mark.parametrize("seed", range(3))
def test_shallow_dips_on_a_flat_trace_are_decelerations_and_no_variability(seed, flank):
    rng = np.random.default_rng(seed)
    starts_s, depth_bpm = np.arange(rng.uniform(10, 50), 3480, 180), rng.uniform(11, 14)
    level_bpm, bandwidth_bpm = rng.uniform(120, 155), rng.uniform(0, 3.5)
    dips = depth_bpm * bumps(starts_s, *rng.uniform(30, 60, 2), flank)
    reading = read_ctg(level_bpm + swings(rng, bandwidth_bpm) - dips)
    assert kinds_of(reading.events) == ["gradual_deceleration"] * len(starts_s)
    assert reading.baseline_bpm == pytest.approx(level_bpm, abs=1)
    assert reading.long_term_variability_bpm == pytest.approx(bandwidth_bpm, abs=1)
    assert kinds_of(reading.patterns) == ["reduced_variability"]


@pytest.mark.parametrize("depth_bpm", [13, 30])
@pytest.mark.parametrize("length_s", [90, 130])
def test_the_rests_between_long_decelerations_are_the_baseline(depth_bpm, length_s):
    dips = depth_bpm * np.interp(HOUR_S % 180 - 45, [0, 15, length_s - 15, length_s], [0, 1, 1, 0])
    reading = read_ctg(140 + swings(np.random.default_rng(0), 3) - dips)
    assert reading.baseline_bpm == pytest.approx(140, abs=1)
    assert kinds_of(reading.events) == ["gradual_deceleration"] * 20


@pytest.mark.parametrize("seed", range(4))
def test_shallow_dips_do_not_count_beside_variability_or_accelerations(seed):
    rng = np.random.default_rng(seed)
    dipping = 140 - 10.5 * bumps(np.arange(30, 3480, 180), 40, 40)
    assert not read_ctg(dipping + sine(rng, 7, rng.uniform(6, 9))).events
    accelerating = dipping + swings(rng, 2) + 25 * bumps(np.arange(140, 3480, 720), 15, 15)
    assert set(kinds_of(read_ctg(accelerating).events)) == {"acceleration"}


@pytest.mark.parametrize("flank", FLANKS)
@pytest.mark.parametrize(
    ("onset_s", "return_s", "kind"),
    [
        (20, 90, "gradual"),
        (90, 20, "gradual"),
        (10, 42, "gradual"),
        (42, 10, "gradual"),
        (20, 22, "variable"),
    ],
)
def test_a_gradual_onset_or_a_gradual_return_makes_a_deceleration_gradual(onset_s, return_s, kind, flank):
    rng = np.random.default_rng(onset_s)
    dips = rng.uniform(25, 60) * bumps(np.arange(100, 3400, 330), onset_s, return_s, flank)
    for bandwidth_bpm in (0, 7):
        found = kinds_of(read_ctg(140 + swings(rng, bandwidth_bpm) - dips).events)
        assert len(found) == 10 and found.count(f"{kind}_deceleration") >= (8 if bandwidth_bpm else 10)


@pytest.mark.parametrize("flank", FLANKS)
@pytest.mark.parametrize(("onset_s", "kinds"), [(27, ["acceleration"]), (35, [])])
def test_a_slow_rise_is_no_acceleration(onset_s, kinds, flank):
    assert kinds_of(read_ctg(140 + 25 * bumps([900], onset_s, 20, flank)).events) == kinds


@pytest.mark.parametrize("per_min", [2.5, 6, 9, 12])
@pytest.mark.parametrize("height_bpm", [3, 20, 28, 45])
def test_the_bandwidth_is_the_height_of_the_swings_at_any_pace(height_bpm, per_min):
    reading = read_ctg(140 + sine(np.random.default_rng(0), height_bpm, per_min))
    assert reading.long_term_variability_bpm == pytest.approx(height_bpm, rel=0.03)
    expected = {3: ["reduced_variability"], 20: []}.get(height_bpm, ["increased_variability"])
    assert kinds_of(reading.patterns) == expected and not reading.events


@pytest.mark.parametrize("seed", range(4))
def test_irregular_fast_swings_are_increased_variability(seed):
    reading = read_ctg(140 + swings(np.random.default_rng(seed), 45, (6, 12)))
    assert reading.long_term_variability_bpm == pytest.approx(45, rel=0.15)
    assert kinds_of(reading.patterns) == ["increased_variability"]


@pytest.mark.parametrize("seed", range(4))
def test_a_detectors_jitter_and_strays_do_not_hide_a_flat_trace(seed):
    rng = np.random.default_rng(seed)
    beats_s = np.arange(0, 3600, 60 / 140)
    beats_s += rng.normal(0, 0.006, len(beats_s)) + 0.06 * (rng.random(len(beats_s)) < 0.002)
    rate = IntervalRate()
    bpm = rate.process(rate.start(), Beats(3600, beats_s, np.ones(len(beats_s))), final=True).bpm
    assert kinds_of(read_ctg(bpm).patterns) == ["reduced_variability"]


@pytest.mark.parametrize("per_min", [2.5, 3, 5, 5.5])
@pytest.mark.parametrize("height_bpm", [4, 5, 15, 17, 40])
def test_a_sinusoidal_pattern_has_the_guidelines_height_and_pace(height_bpm, per_min):
    rng = np.random.default_rng(0)
    reading = read_ctg(140 + sine(rng, height_bpm, per_min) + swings(rng, 1))
    assert ("sinusoidal" in kinds_of(reading.patterns)) == (5 <= height_bpm <= 15 and 3 <= per_min <= 5)


def test_a_sine_with_accelerations_is_not_sinusoidal():
    reading = read_ctg(140 + sine(np.random.default_rng(0), 10, 4) + 25 * bumps([1000, 2400], 10, 20))
    assert kinds_of(reading.events) == ["acceleration"] * 2 and not reading.patterns


@pytest.mark.parametrize(
    ("length_s", "inner_bpm", "is_named"), [(260, 2, True), (160, 2, False), (260, 12, False)]
)
def test_three_flat_minutes_inside_a_deceleration_are_reduced_variability(length_s, inner_bpm, is_named):
    rng = np.random.default_rng(0)
    depth = np.interp(HOUR_S - 1000, [0, 20, 20 + length_s, 50 + length_s], [0, 1, 1, 0])
    reading = read_ctg(140 + (1 - depth) * swings(rng, 12) + depth * (swings(rng, inner_bpm) - 60))
    assert kinds_of(reading.events) == ["prolonged_deceleration"]
    assert kinds_of(reading.patterns) == ["reduced_variability"] * is_named


@pytest.mark.parametrize("seed", range(20))
def test_any_trace_gives_ordered_events_inside_it(seed):
    rng = np.random.default_rng(seed)
    bpm = (140 + swings(rng, rng.uniform(1, 60), (0.1, rng.uniform(1, 20))))[: int(10 ** rng.uniform(0, 4))]
    bpm[swings(rng, 4, (0.2, 5))[: len(bpm)] > rng.uniform(0, 3)] = np.nan
    reading = read_ctg(bpm)
    assert all(0 <= one.start_s < one.end_s <= len(bpm) / 4 for one in reading.events + reading.patterns)
    assert [one.start_s for one in reading.events] == sorted(one.start_s for one in reading.events)
