import asyncio
import shutil
from contextlib import asynccontextmanager

import numpy as np
import pytest

from fpcg_ml.formats import read_recording
from fpcg_ml.runtime.client import AsyncClient
from tests.runtime.wire import serving

playwright = pytest.importorskip("playwright.async_api")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = (
    "--disable-background-networking --disable-component-update --disable-sync --disable-quic --no-first-run"
)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on PATH")

COUNT_FETAL_PIXELS = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return data.filter((a, i) => i % 4 == 3 && a > 200 && data[i - 3] < 80 && data[i - 2] > 200).length;
}"""


@asynccontextmanager
async def browsing(url):
    """The page may ask nothing of any other address, and throw no error."""
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=CHROMIUM, args=QUIET.split())
        page, requested, errors = await browser.new_page(), [], []
        page.on("request", lambda request: requested.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        await page.goto(url)
        yield page
        await browser.close()
    assert not errors
    assert all(address.startswith(url) for address in requested)


async def shows(page, selector, text):
    await playwright.expect(page.locator(selector)).to_contain_text(text, timeout=60_000)


async def shows_no_rate(page):
    assert not any(map(str.isdigit, "".join(await page.locator("output, .stream b").all_text_contents())))


async def test_the_page_shows_a_rate_only_while_there_is_one(bundle, recording):
    name, token = '<img src=x onerror="throw 1">', "a token for this test only"
    async with serving(bundle, token=token, stale_s=600) as wire, browsing(wire.url) as page:
        await page.fill("#token", token)
        await page.click("#login button")
        await playwright.expect(page.locator("#empty")).to_be_visible(timeout=60_000)
        async with AsyncClient(wire.url, name, recording.layout, token=token) as client:
            await client.send(recording.signals[:, :20_000])
            await shows(page, "#state", "LIVE")
            assert await page.text_content("#name") == name
            assert await page.locator("img").count() == 0
            true_bpm = 60 / np.median(np.diff(recording.truth.beats_s))
            assert int(await page.text_content("#fhr")) == pytest.approx(true_bpm, abs=15)

            await shows(page, "#checked", "Checked against the mother")
            assert await page.locator(".card.maternal small").is_hidden()
            session = wire.daemon.hub.sessions[name]
            session._warn("two_hearts", "Two rhythms are heard.")
            await shows(page, "#alerts", "TWO HEARTS · Two rhythms are heard.")
            await shows(page, ".stream small", "TWO HEARTS")

            session.lateness._late_s = 2e6
            await shows(page, "#state", "LATE")
            await shows(page, "#late", "1 late")
            await shows_no_rate(page)
            session.lateness._late_s = 0.0

            await client.send(np.full((2, 8000), np.nan))
            await shows(page, "#state", "SIGNAL LOST")
            await shows(page, "#alerts", "count as missing")
            await shows_no_rate(page)

            await client.send(recording.signals[:, :20_000])
            await shows(page, "#state", "LIVE")
            wire.daemon.hub.sessions[name].heard_at -= 2000
            await shows(page, "#reason", "No samples for")
            await shows_no_rate(page)

            await client.send(recording.signals[:, 20_000:21_000])
            await shows(page, "#state", "LIVE")
            await wire.daemon._site.stop()
            await asyncio.gather(*(viewer.part() for viewer in wire.daemon._viewers))
            await shows(page, "#offline", "NO CONNECTION")
            await shows(page, "#state", "STALE")
            await shows_no_rate(page)
            wire.daemon._site._port = int(wire.url.rpartition(":")[2])
            await wire.daemon._site.start()
            await shows(page, "#state", "LIVE")
        await shows(page, "#state", "ENDED")
        await shows_no_rate(page)


async def test_a_real_record_draws_its_trace_and_beats(real_data):
    real = read_recording(real_data / "fpcgdb" / "fetal_PCG_p06_GW_36.hea")
    async with (
        serving("default", stale_s=600) as wire,
        browsing(wire.url) as page,
        AsyncClient(wire.url, "p06", real.layout) as client,
    ):

        async def replay():
            for first in range(100_000, real.signals.shape[1], 33):
                await client.send(real.signals[:, first : first + 33])
                await asyncio.sleep(0.1)

        await client.send(real.signals[:, :100_000])
        replaying = asyncio.create_task(replay())
        await shows(page, "#banner", "behind the sensor")
        await shows(page, "#checked", "Not checked")
        assert await page.locator(".card.maternal small").is_visible()
        assert 110 < int(await page.text_content("#fhr")) < 170
        assert await page.locator("#ctg").evaluate(COUNT_FETAL_PIXELS) > 500
        while await page.locator("#wave").evaluate(COUNT_FETAL_PIXELS) <= 10 * 30:
            await asyncio.sleep(0.1)
        replaying.cancel()
