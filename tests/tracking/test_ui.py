"""The real MLflow UI, served by `fpcg ui` and driven in Chromium."""

import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = "--disable-background-networking --disable-component-update --disable-sync --no-first-run"
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on PATH")


@contextmanager
def served_ui():
    command = [sys.executable, "-m", "fpcg_ml", "ui", "--port", "0"]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = re.search(r"http://127\.0\.0\.1:\S+", server.stdout.readline())[0]
            helpers = server.children(recursive=True)
            yield url
        finally:
            server.terminate()
    assert not psutil.wait_procs(helpers, timeout=30)[1]


@contextmanager
def browsing(url):
    """Requests to any other address are stopped, and fail the test."""
    home, outside = url.partition("/#")[0], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=QUIET.split())
        page = browser.new_page(viewport={"width": 1920, "height": 900})
        page.set_default_timeout(120_000)
        page.route(
            lambda asked: not asked.startswith(home),
            lambda route: outside.append(route.request.url) or route.abort(),
        )
        page.goto(url)
        yield page
        browser.close()
    assert not outside


def test_a_first_visit_is_ready_to_compare_and_leads_to_a_runs_page(project):
    project.fpcg("run", "model=none", "tracking.name=elsewhere")
    grid = ("-m", "model=nlms", "model.mu=0.05,0.2", "trainer.max_epochs=0", "tracking.name=steps")
    project.fpcg("run", *grid, "tracking.plots=true")
    with served_ui() as url, browsing(url) as page:
        page.get_by_role("link", name="elsewhere").wait_for()
        page.get_by_role("link", name="nlms mu=0.2").wait_for()
        metrics = ("snr_out", "rmse", "sensitivity", "ppv", "f1", "coverage")
        for heading in ("method", "dataset", *(f"test/{name}" for name in metrics)):
            playwright.expect(page.get_by_role("columnheader", name=heading).first).to_be_in_viewport()
        sdr = project.runs()[-1].data.metrics["test/sdr"]
        page.get_by_role(
            "gridcell", name=f"{sdr:.2g}" if abs(sdr) < 1 else f"{round(sdr, 2):g}", exact=True
        ).wait_for()
        assert "Assistant" not in page.inner_text("body")
        assert not page.locator("[data-assistant-ui]:visible").count()
        home = url.partition("/#")[0]
        assert page.request.post(f"{home}/ajax-api/3.0/mlflow/assistant/message").status == 403
        assert not page.request.get(f"{home}/fpcg-view.js", headers={"Host": "other.example"}).ok

        for name in ("nlms mu=0.05", "nlms mu=0.2"):
            row = page.get_by_role("row").filter(has=page.get_by_role("link", name=name))
            row.get_by_role("checkbox", name="row selection").click()
        page.get_by_role("button", name="Compare", exact=True).click()
        page.get_by_text("Comparing 2 Runs").wait_for()
        page.locator(".parcoords .axis-title", has_text="model.mu").wait_for()
        page.get_by_text("test/sdr", exact=True).first.wait_for()

        page.get_by_role("link", name=project.runs()[-1].info.run_id).first.click()
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("report.html", exact=True).click()
        shown = page.frame_locator("iframe")
        shown.get_by_text("Every record, worst first").wait_for()
        assert shown.locator("img").first.evaluate("image => image.decode().then(() => image.naturalWidth)")
        page.get_by_text("plots", exact=True).click()
        page.get_by_text("signals.png", exact=True).click()
        page.wait_for_function(
            "[...document.images].some(image => image.src.startsWith('blob:') && image.naturalWidth == 1100)"
        )
