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
from fpcg_ml.report.leaderboard import render, snr_figure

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
