import csv
import io
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from fpcg_ml.metrics.beats import BeatScore
from fpcg_ml.metrics.ranking import Entry, rank
from fpcg_ml.metrics.scoring import RatePairs, RecordScore
from fpcg_ml.report.leaderboard import render, render_women, snr_figure
from fpcg_ml.runs.evaluation import scores_to_json
from fpcg_ml.tracking.tracker import tracked_run

AWKWARD = '=1+1 | <b>x</b> & 50% $a_$ \\in{x} [l](u) "q"\nč'


def entry(method, sdr_by_woman, data="same"):
    rates = RatePairs(np.arange(2.0), np.array([140.0, 150.0]), np.array([141.0, np.nan]))
    scores = [
        RecordScore(f"r{woman}", f"w{woman}", rates, averaged={"sdr": sdr, "snr_in": -woman})
        for woman, sdr in enumerate(sdr_by_woman)
    ]
    return Entry(method, scores, data, "set", "real", cpu_ms_per_s=2.0)


@pytest.fixture(scope="module")
def board():
    sdr = np.arange(8.0)
    return rank([entry("worst", sdr - 2), entry(AWKWARD, sdr + 1), entry("middle", sdr)])


def test_methods_are_ranked_and_tested_against_the_leader_with_a_correction(board):
    assert [standing.entry.method for standing in board.standings] == [AWKWARD, "middle", "worst"]
    assert [standing.p_value for standing in board.standings] == [None, 2 * 2 / 2**8, 2 * 2 / 2**8]
    assert not board.warnings


def test_more_records_of_one_woman_neither_shift_the_mean_nor_narrow_the_interval():
    once = entry("a", np.arange(8.0))
    often = replace(once, scores=once.scores * 2 + once.scores[:1] * 20)
    first, second = (rank([each]).standings[0].estimates["sdr"] for each in (once, often))
    assert first == second


def test_other_data_get_a_warning_and_no_test():
    board = rank([entry("a", range(8)), entry("b", range(1, 9), data="other")])
    assert all(standing.p_value is None for standing in board.standings)
    assert all("different data" in render(board, form) for form in ("text", "md", "tex", "html"))


def test_too_many_tests_for_the_women_get_a_warning():
    board = rank([entry(f"m{shift}", np.arange(8.0) + shift) for shift in range(8)])
    assert min(standing.p_value for standing in board.standings[1:]) > 0.05
    assert "none of 7 corrected tests" in board.warnings[0]


def test_beat_scores_from_few_of_the_women_get_a_warning():
    first, *rest = entry("a", range(8)).scores
    board = rank([Entry("a", [replace(first, beats=BeatScore(9, 1, 1)), *rest])])
    assert "Only 1 of the 8 women" in board.warnings[0]


def rated(method, errors_bpm, records_each=1):
    """A rate error for each record; NaN is a record with no rate shown."""
    scores = [
        RecordScore(
            f"r{n}", f"w{n // records_each}", RatePairs(np.zeros(1), np.full(1, 140.0), np.full(1, 140 + e))
        )
        for n, e in enumerate(errors_bpm)
    ]
    return Entry(method, scores)


def order(*entries, **options):
    return [standing.entry.method for standing in rank(entries, **options).standings]


@pytest.mark.parametrize("records_each", [1, 4])
def test_a_method_does_not_lead_by_skipping_the_hard_records(records_each):
    steady, picky = (
        rated("steady", [2, 2, 2, 9] * 2, records_each),
        rated("picky", [3, 3, 3, np.nan] * 2, records_each),
    )
    board = rank([picky, steady, rated("poor", [4, 4, 4, 30] * 2, records_each)])
    assert [standing.entry.method for standing in board.standings[:2]] == ["steady", "picky"]
    assert board.standings[1].estimates["fhr_mae"].value == 3
    assert any("picky has no fhr_mae for 2 of 8 records" in warning for warning in board.warnings)
    assert any(
        "75 % of the time" in w
        for w in rank([steady, rated("a", [0, 0, 0, np.nan] * 2, records_each)]).warnings
    )


def test_real_data_go_first_and_each_set_has_its_own_tests():
    simulated = [
        replace(entry(name, np.arange(8.0) + db, "sim"), origin="simulated")
        for name, db in (("s1", 20), ("s2", 21))
    ]
    some_folds = entry("some folds", [30, 30], "fewer")
    board = rank([*simulated, some_folds, entry("r", np.arange(8.0))])
    rows = [(standing.entry.method, standing.p_value) for standing in board.standings]
    assert rows == [("r", None), ("some folds", None), ("s2", None), ("s1", 2 / 2**8)]


def test_detectors_behind_one_model_are_ranked_by_f1():
    def detector(name, missed):
        same = entry(name, range(8))
        return replace(same, scores=[replace(score, beats=BeatScore(50, 0, missed)) for score in same.scores])

    assert order(detector("poor", 9), detector("good", 1)) == ["good", "poor"]


def test_a_users_metric_is_shown_and_ranks_in_its_own_direction():
    entries = [
        replace(entry(name, np.arange(8.0) + n), own_metrics={"jitter": True}) for n, name in enumerate("ab")
    ]
    for each, jitter in zip(entries, (0.001, 0.002), strict=True):
        for score in each.scores:
            score.averaged["jitter"] = jitter
    assert "0.001 [0.001, 0.001]" in render(rank(entries), "text")
    assert (order(*entries), order(*entries, metric="jitter")) == (["b", "a"], ["a", "b"])


def test_the_women_on_whom_two_methods_differ_come_first():
    board = rank([entry("a", [5, 5, 5, 5]), entry("b", [5, 5.5, -1, 5]), entry("c", [0, 0, 0, 0])])
    assert "b minus a, is largest for: w2 -6, w1 +0.5." in render(board, "text")
    assert render_women(board, "csv").splitlines()[:3] == [
        "Woman,b,a,Difference",
        "w2,-1.0,5.0,-6.0",
        "w1,5.5,5.0,0.5",
    ]
    assert "above zero for 0 of 4 women and below for 4" in render_women(board, "text", "c")
    assert "Woman by woman" in render(board, "html")


def test_modes_are_never_pooled_and_dev_runs_and_lost_files_are_left_out(project):
    def make(seed, sdr, **tags):
        same = {"method": "m", "dataset": "set", "origin": "real", "data_fingerprint": "f"}
        with tracked_run(
            project.store, "fpcg", "m", same | {"fpcg.settings": "s", "fpcg.test_data": "t"} | tags
        ) as run:
            run.log_params({"seed": seed, "tolerance_s": 0.05})
            if sdr:
                run.log_file("test/scores.json", scores_to_json(entry("m", [sdr] * 8).scores))

    make(0, 1.0)
    make(1, 3.0, mode="streaming")
    make(2, 9.0, mode="offline")
    make(0, 50.0, **{"fpcg.dev_run": "true"})
    make(3, None)
    rows = csv.DictReader(project.fpcg("compare", "--format", "csv").splitlines())
    assert [(row["mode"], row["sdr"]) for row in rows] == [("offline", "9.0"), ("streaming", "2.0")]
    assert "is left out" in project.stderr
    assert " Mode " in project.fpcg("compare")
    assert "w7" in project.fpcg("compare", "--women")


def test_a_rate_error_brings_its_coverage():
    assert rank([entry("a", range(8))], columns=["fhr_mae"]).columns == ["sdr", "fhr_mae", "coverage"]


def test_the_plot_joins_the_means_of_records_at_one_snr():
    measured = entry("a", [1, 3, 8])
    for score, snr_db in zip(measured.scores, (-5.01, -4.99, 0), strict=True):
        score.averaged["snr_in"] = snr_db
    _, means = snr_figure(rank([measured])).axes[0].lines
    np.testing.assert_allclose(means.get_xydata(), [[-5, 2], [0, 8]])


def test_csv_holds_numbers_and_no_formula(board):
    leader, *_ = csv.DictReader(io.StringIO(render(board, "csv")))
    assert leader["method"] == "'" + AWKWARD
    assert float(leader["sdr_low"]) < float(leader["sdr"]) == 4.5 < float(leader["sdr_high"])


def test_html_shows_a_name_as_text(board):
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), texts.append
    parser.feed(render(board, "html"))
    assert AWKWARD.replace("\n", " ") in texts
    assert "b" not in tags
    assert "img" in tags


def test_markdown_and_latex_escape_a_name(board):
    assert r'| =1+1 \| \<b\>x\</b\> \& 50% \$a\_\$ \\in{x} [l\](u) "q" č | 8 |' in render(board, "md")
    assert r"\& 50\% \$a\_\$ \textbackslash{}in\{x\}" in render(board, "tex")


def test_the_command_pools_seeds_keeps_settings_apart_and_writes_every_format(project):
    untrained = ("run", "model=nlms", "trainer.max_epochs=0")
    project.fpcg(*untrained, "seeds=[0,1]", "tracking.name=two seeds")
    project.fpcg(*untrained, "model.before=[]")
    rows = list(csv.DictReader(project.fpcg("compare", "--format", "csv").splitlines()))
    assert {row["method"]: row["runs"] for row in rows} == {
        "nlms before=ReferenceScaler": "2",
        "nlms before=none": "1",
    }
    assert "different data" not in project.stderr

    project.fpcg(*untrained, "data.seed=1", "tracking.tags.rig=b")
    assert "different data" in project.fpcg("compare")
    assert "different data" not in project.fpcg("compare", "--filter", "tags.rig = 'b'")
    for suffix, mark in {"md": "| Method |", "csv": "p_holm", "tex": r"\toprule", "html": "<table>"}.items():
        project.fpcg("compare", "two seeds", "--out", f"board.{suffix}")
        assert mark in Path(f"board.{suffix}").read_text(encoding="utf-8")
    project.fpcg("compare", "--plot", "snr.svg")
    assert "SNR in" in Path("snr.svg").read_text(encoding="utf-8")


def test_a_store_can_be_moved_to_another_folder(project, monkeypatch):
    project.fpcg("run", "model=none")
    before = project.fpcg("compare")
    shutil.move("mlruns", "on the laptop/mlruns")
    monkeypatch.chdir("on the laptop")
    assert project.fpcg("compare") == before
    project.fpcg("run", "model=bandpass")
    assert not Path("../mlruns").exists()
