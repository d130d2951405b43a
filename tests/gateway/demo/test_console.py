"""The whole circle in the demo, as somebody at a browser goes through it."""

import asyncio
import contextlib

from playwright.async_api import TimeoutError as PlaywrightTimeout
from playwright.async_api import expect

from tests.support.browser import chromium
from tests.support.demo import demo_in, printed
from tests.support.waiting import PATIENCE


async def safe_index(page):
    line = page.locator("#index-now p", has_text="Attainable index")
    return float(await line.locator("b").first.inner_text())


async def approve_what_is_offered(page):
    """Nothing happens if there is no offer, or if it is replaced just then."""
    with contextlib.suppress(PlaywrightTimeout):
        await page.get_by_role("button", name="Approve…").click(timeout=3000)
        await page.get_by_role("button", name="Write these gains").click(timeout=10_000)
        await page.get_by_role("dialog").wait_for(state="hidden", timeout=10_000)
    await page.keyboard.press("Escape")


async def refused_approvals(page):
    """At this speed an offer may end between a click and its arrival."""
    events = await (await page.request.get("/api/audit?count=1000")).json()
    return sum((each["action"], each["outcome"]) == ("approve", "refused") for each in events)


async def test_from_a_degraded_loop_to_its_recovery(tmp_path):
    with demo_in(tmp_path, "TIC-101", "FIC-501") as screen:
        async with chromium(printed(screen, "Console")) as browser, asyncio.timeout(2 * PATIENCE):
            page = await browser.open(login=printed(screen, "Login").split())
            await expect(page.get_by_role("row", name="FIC-501")).to_contain_text("Check the valve")
            await page.get_by_role("row", name="TIC-101").get_by_text("Awaiting approval").click()
            state = page.locator("#loop .standing")
            await expect(state).to_contain_text("Degraded")
            for name in ("trends", "history", "model", "setpoint", "load", "front"):
                await expect(page.locator(f"#chart-{name} .trace").first).to_be_attached()
            before = await safe_index(page)
            await page.get_by_label("Weight", exact=True).fill("0.8")
            await page.get_by_text("Recommend at this weight").click()
            await expect(page.locator("#weight")).to_contain_text("An engineer has chosen 0.8")
            while "Good" not in await state.inner_text():
                await approve_what_is_offered(page)
            assert before < 0.5 < 0.7 <= await safe_index(page)
            await expect(page.locator("#change")).to_contain_text("Variance, °C²")
            await expect(page.locator("#chart-history")).to_contain_text("Retuned")
            browser.assert_quiet(refused=await refused_approvals(page))
