import re
from dataclasses import replace

import numpy as np
import pytest

from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.metrics.matching import sort_beats
from fpcg_ml.metrics.scoring import score_output
from fpcg_ml.recording import Truth
from fpcg_ml.report import run_plots
from fpcg_ml.report.run_page import RunPage
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.stages import Beats


@pytest.mark.parametrize("seed", range(20))
def test_the_marked_beats_are_those_that_f1_counts(seed):
    true_s, detected_s = np.random.default_rng(seed).uniform(0, 5, (2, 40)).round(2)
    beats, score = sort_beats(Truth(beats_s=true_s), detected_s, 0.05), score_beats(true_s, detected_s)
    assert (len(beats.found), len(beats.false), len(beats.missed)) == (
        score.matched,
        score.extra,
        score.missed,
    )


def test_a_beat_where_there_are_no_labels_is_not_false():
    truth = Truth(beats_s=np.array([1.0]), unlabelled_s=np.array([[2.0, 3.0]]))
    beats = sort_beats(truth, np.array([1.5, 2.5]), 0.05)
    assert (beats.missed.tolist(), beats.false.tolist(), beats.unscored.tolist()) == ([1], [1.5], [2.5])


@pytest.fixture(scope="module")
def page_of():
    """A page of records whose detector misses so many beats from 20 s on."""
    recording = simulate_pcg(seed=1, duration_s=30)
    pipeline = build_pipeline(recording.layout, "none", "peaks")
    output, true_s = pipeline.run(recording), recording.truth.beats_s

    def build(misses, **options):
        page, first = RunPage("<b>run</b>", pipeline.front_end, **options), np.searchsorted(true_s, 20)
        for missed in misses:
            found_s = np.delete(true_s, range(first, first + missed))
            named = replace(recording, name=f"<i>$r{missed}")
            faulty = replace(output, beats=Beats(30.0, found_s, np.ones(len(found_s))))
            page.add(named, faulty, score_output(named, faulty))
        return page.files()

    return build


def test_the_page_shows_the_worst_records_where_they_fail(page_of, monkeypatch):
    looks, draw = [], run_plots.record_figure
    monkeypatch.setattr(run_plots, "record_figure", lambda look: looks.append(look) or draw(look))
    files = page_of([0, 3, 9, 1, 5, 7])
    page = files["report.html"]
    assert re.findall(r"<tr><td>.*?\$r(\d)", page) == list("975310")
    assert [len(look.beats.missed) for look in looks] == [9, 7, 5, 3]
    assert all(
        look.start_s < look.beats.missed[0] < look.beats.missed[-1] < look.start_s + 6 for look in looks
    )
    assert (page.count("<img"), page.count("<audio")) == (4, 8)
    assert "<b>" not in page
    assert "<i>" not in page
    assert len(page) < 3e6
    assert {f"plots/{stem}.png" for stem in ("signals", "spectra", "fhr")} <= files.keys()


def test_sound_can_be_left_out(page_of):
    assert "audio/" not in page_of([1], audio=False)["report.html"]
