import re
import shutil

import numpy as np
import pytest

from fpcg_ml.formats import open_input
from fpcg_ml.report import charts
from fpcg_ml.runtime.analysis import analyze
from fpcg_ml.simulate import simulate_pcg

NAME = "<b>a & b"


@pytest.fixture(scope="module")
def page_path(tmp_path_factory):
    """A report of 40 s that are lost from 20 to 30 s, with markup in the file and channel names."""
    folder = tmp_path_factory.mktemp("report")
    sound = simulate_pcg(0, 40, 12).signals[1]
    sound[20_000:30_000] = np.nan
    np.savetxt(folder / f"{NAME}.csv", sound, "%.5f", header="<i>belly</i>", comments="", encoding="utf-8")
    return analyze(open_input(folder / f"{NAME}.csv", fs=1000), folder).folder / "report.html"


def test_the_page_stands_alone_and_names_stay_text(page_path):
    page = page_path.read_text(encoding="utf-8")
    assert not re.search(r"<script|<link|<img|src=(?!\"data:audio/wav;)|href=|url\(", page)
    assert NAME not in page and "<i>" not in page and "&lt;i&gt;belly" in page
    assert "not a medical device" in page


def test_a_line_breaks_at_a_loss():
    path = charts.line(np.arange(6.0), np.array([1, 2, np.nan, 5, np.nan, 3]))
    assert path == "M0 10l10 10M30 50l0 0M50 30l0 0"


def test_a_strip_of_a_long_record_shows_its_own_stretch():
    bpm = np.full(4 * 3000, 140.0)
    bpm[4 * 1500 : 4 * 1800] = np.nan
    strip = charts.strip(charts.Traces(bpm, bpm * 0, bpm * np.nan, bpm), (), 1200.0, 1200.0, 1200)
    assert strip.lost.startswith(f"M{10 * charts.WIDTH // 4} 0H{10 * charts.WIDTH // 2}v")
    assert (strip.labels[0][1], strip.labels[-1][1], strip.maternal) == ("20:00", "40:00", "")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_draws_the_loss_where_it_happened(page_path):
    playwright = pytest.importorskip("playwright.sync_api")
    flags = ["background-networking", "component-update", "sync", "quic"]
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=["--no-first-run", *(f"--disable-{f}" for f in flags)],
        )
        page, complaints = browser.new_page(), []
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(page_path.as_uri())
        title = page.inner_text("h1")
        is_lost = page.locator(".chart path.lost").evaluate(
            "(path, xs) => xs.map(x => path.isPointInFill(new DOMPoint(x, 100)))",
            [10 * charts.WIDTH * time_s / 40 for time_s in (15, 25, 37)],
        )
        played_s = page.locator("audio").first.evaluate(
            "audio => new Promise((ok, no) => { audio.oncanplay = () => ok(audio.duration); "
            "audio.onerror = no; audio.load(); })"
        )
        browser.close()
    assert 4 <= played_s <= 15
    assert (title, is_lost, complaints) == (f"{NAME}.csv", [False, True, False], [])
