import pickle
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from fpcg_ml.catalog import instantiate
from fpcg_ml.datasets.public import load_dataset
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.rhythm.checks import two_hearts
from fpcg_ml.runtime.daemon.workers.trial import warm_up
from fpcg_ml.runtime.pipeline import Output, build_pipeline
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.simulate.remix import fetal_donors
from fpcg_ml.studies import beat_check_cases as cases


def simulated(*rates_bpm, seed=8):
    hearts = [simulate_pcg(n, 30, baseline_bpm=bpm).truth.fetal for n, bpm in enumerate(rates_bpm, seed)]
    hiss = 0.2 * noise.band_noise(np.random.default_rng(0), 30_000, 1000, 15, 120)
    return Recording((sum(map(noise.unit_rms, hearts)) + hiss)[None], Layout(1000, ("abdomen",), (0,)))


def analysed(recording, **settings):
    return build_pipeline(recording.layout, detector={"use": "learned", **settings}).run(recording)


def warnings_s(output):
    return [notice.time_s for notice in output.notices if notice.code == "two_hearts"]


def scripted(logits, twins_logit=np.inf):
    """For each 2 s, whether the watch withholds beats and whether it warns, and its notices."""
    watch, states = two_hearts.TwoHeartsWatch(b"", 0.5, 0), []
    answers = (np.tile([0, 0, logit, min(logit, twins_logit), 0], (1, 200, 1)) for logit in logits)
    watch._listener = two_hearts.TwinFeatures(), SimpleNamespace(push=lambda _: next(answers))
    for _ in logits:
        watch.push(np.zeros((200, 60)), np.zeros((200, 5)))
        states.append((watch.misses_a_fetus, watch.hears_two))
    return np.array(states).T.tolist(), [notice.time_s for notice in watch.take_notices()]


def test_beats_are_withheld_at_half_the_threshold_and_an_episode_warns_once():
    (withheld, warned), notices_s = scripted([9] * 4 + [-9, 9] + [-9] * 6)
    assert withheld == [False, *[True] * 10, False]
    assert warned == [*[False] * 3, *[True] * 8, False]
    assert notices_s == [8]


def test_a_fetus_that_is_missed_for_its_mother_withholds_the_beats_with_no_warning():
    (withheld, warned), notices_s = scripted([9] * 10, twins_logit=-9)
    assert withheld == [False, *[True] * 9]
    assert not any(warned)
    assert not notices_s


def test_a_long_time_with_one_fetus_does_not_delay_the_warning():
    assert scripted([-9] * 100 + [9] * 4)[1] == [208]


def test_a_lasting_doubt_withholds_the_beats_but_never_adds_up_to_a_warning():
    (withheld, warned), _ = scripted([1.2] * 500)
    assert withheld.index(True) == 10
    assert not any(warned)
    assert not np.any(scripted([0.4] * 500)[0])


def test_a_fetus_as_loud_as_its_mother_on_one_microphone_is_not_two():
    assert not warnings_s(analysed(cases.without_chest(simulate_pcg(2, 120, 0, "random"))))


def test_twins_give_one_warning_and_no_trace():
    output = analysed(simulated(130, 155))
    (warned_s,) = warnings_s(output)
    assert warned_s < 17
    assert output.beats.time_s.max(initial=0) < warned_s - 4


def test_most_simulated_twins_are_warned_of_within_half_a_minute():
    assert sum(bool(warnings_s(analysed(simulated(130, 155, seed=2 * n)))) for n in range(20)) >= 14


def test_a_threshold_of_one_turns_the_warning_off():
    output = analysed(simulated(130, 155), two_hearts_above=1.0)
    assert not warnings_s(output)
    assert output.beats.time_s.max() > 25


def test_a_plain_single_fetus_does_not_wake_the_twin_network():
    recording = simulated(140)
    detector = replace(instantiate("detector", "learned"), twin_network=b"any use of this would fail")
    output = build_pipeline(recording.layout, detector=detector).run(recording)
    assert np.isfinite(output.rates.bpm[20:-4]).all()


@pytest.mark.parametrize("fs", [333, 1000, 4000])
@pytest.mark.parametrize("roles", [((0,), ()), ((0,), (1,)), ((1,), (0,)), ((0, 1, 2), ()), ((1, 2), (0,))])
def test_a_worker_loads_the_twin_network_before_a_live_stream_needs_it(fs, roles, monkeypatch):
    loaded, load = [], two_hearts.NetworkStream
    monkeypatch.setattr(two_hearts, "NetworkStream", lambda *given: loaded.append(1) or load(*given))
    layout = Layout(fs, ("a", "b", "c")[: len(sum(roles, ()))], *roles)
    warm_up(build_pipeline(layout), layout)
    assert loaded


def test_a_stream_that_is_cut_up_and_copied_warns_as_the_whole_file_does():
    recording = simulated(130, 155)
    stream, parts = build_pipeline(recording.layout).start(recording.layout), []
    for chunk in np.array_split(recording.signals, 23, axis=1):
        parts.append(stream.push(chunk))
        stream = pickle.loads(pickle.dumps(stream))
    assert "two_hearts" in stream.ongoing_warnings
    streamed, whole = Output.join([*parts, stream.finish()]), analysed(recording)
    assert warnings_s(streamed) == warnings_s(whole)
    np.testing.assert_array_equal(streamed.beats.time_s, whole.beats.time_s)


@pytest.mark.parametrize("has_chest", [False, True])
@pytest.mark.parametrize(("second_db", "warned"), [(0, 3), (-np.inf, 0)])
def test_two_real_fetuses_are_warned_of_and_one_is_not(real_data, has_chest, second_db, warned):
    fetuses = [donor for donor in fetal_donors(real_data) if donor.beats_s is not None]
    recordings = islice(cases.twins(fetuses, second_db), 3)
    outputs = map(analysed, cases.with_mother(recordings) if has_chest else recordings)
    assert sum(bool(warnings_s(output)) for output in outputs) == warned


@pytest.mark.parametrize("kind", ["near", "tachycardic"])
def test_a_real_fetus_under_a_louder_mother_at_a_fetal_rate_is_not_two(real_data, kind):
    fetuses = [donor for donor in fetal_donors(real_data) if donor.beats_s is not None]
    recordings = map(cases.without_chest, cases.beside_mother(fetuses, kind, 30))
    assert not any(warnings_s(analysed(recording)) for recording in recordings)


def test_a_real_fetus_under_a_real_runner_is_not_two(real_data):
    fetuses = [donor for donor in fetal_donors(real_data) if donor.beats_s is not None]
    recordings = cases.beside_adults(fetuses, load_dataset("after_running", real_data))
    assert sum(bool(warnings_s(analysed(recording))) for recording in recordings) <= 1
