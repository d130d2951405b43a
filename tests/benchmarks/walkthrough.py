"""Times the way from a quiet loop without gains to a measured improvement, in Chromium.

    python -m tests.benchmarks.walkthrough [--pictures FOLDER] [-- OPTIONS OF THE DEMO]

It starts `loopwright demo`, approves the test of TIC-701 and then its offer, and waits for the end
of the probation. The target is under 300 s from the start of the demo.
"""

import argparse
import asyncio
import os
import sys
import tempfile
import time
from pathlib import Path

from playwright.async_api import expect

from tests.support.browser import chromium
from tests.support.demo import demo_with, printed

LOOP = "TIC-701"
TARGET = 300.0
SCREEN = {"width": 1366, "height": 650}


async def approve_the_offer(page):
    """At the demo's speed an offer may be replaced while its dialogue is open."""
    dialog = page.get_by_role("dialog")
    refusal = dialog.get_by_role("alert").or_(dialog.get_by_text("Nothing to confirm"))
    written = page.locator("#change")
    while not await written.count():
        await page.get_by_role("button", name="Approve…").click()
        await expect(dialog).to_be_visible()
        # One step in the page, so that the button cannot be disabled between look and click.
        await dialog.evaluate("dialog => dialog.querySelector('[data-send]')?.click()")
        await expect(written.or_(refusal).first).to_be_visible()
        await page.keyboard.press("Escape")


async def walk(screen, reached):
    """`reached` is awaited with each stage's name and the page. Gives the loop at the end."""
    async with chromium(printed(screen, "Console")) as browser:
        page = await browser.open(login=printed(screen, "Login").split())
        await page.set_viewport_size(SCREEN)

        async def loop():
            return await (await page.request.get(f"/api/loops/{LOOP}")).json()

        row = page.get_by_role("row", name=LOOP).filter(has_text="Degraded")
        await row.get_by_text("Test awaits approval").click()
        await expect(page.locator("#gains")).to_contain_text("No gains are recommended")
        assert (await loop())["result"]["proof"] is None
        await reached("plan", page)

        await page.get_by_role("button", name="Run the test…").click()
        await expect(page.get_by_role("dialog")).to_contain_text("TIC701.BIAS")
        await reached("confirmation", page)
        await page.get_by_role("button", name="Start the test").click()
        await expect(page.get_by_role("button", name="Abort")).to_be_in_viewport()
        await reached("running", page)

        ending = page.locator("#test-ending")
        await expect(ending).to_have_attribute("data-outcome", "proven", timeout=1000 * TARGET)
        await expect(page.get_by_role("button", name="Approve…")).to_be_visible()
        await reached("offer", page)
        await approve_the_offer(page)
        await reached("probation", page)
        await expect(page.locator("#change h2")).not_to_contain_text("Writing")
        await expect(page.locator("#change h2")).not_to_contain_text("On probation")
        await reached("measured", page)
        events = await (await page.request.get("/api/audit?count=1000")).json()
        refused = [e for e in events if (e["kind"], e["outcome"]) == ("command", "refused")]
        browser.assert_quiet(refused=len(refused))
        return await loop()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pictures", type=Path, help="a folder for a screenshot of each stage")
    parser.add_argument("options", nargs="*", help="of `loopwright demo`")
    arguments = parser.parse_args()
    times = {}

    async def reached(stage, page):
        times[stage] = time.monotonic() - start
        print(f"{times[stage]:6.1f} s  {stage}", flush=True)
        if arguments.pictures:
            await expect(page.locator(".chart:empty")).to_have_count(0)
            await page.screenshot(path=arguments.pictures / f"{stage}.png")

    load, start = os.getloadavg()[0], time.monotonic()
    with tempfile.TemporaryDirectory() as folder, demo_with(Path(folder), arguments.options) as out:
        loop = asyncio.run(walk(out, reached))
    retune = loop["status"]["retune"]
    print(loop["status"]["test"]["outcome_reason"], retune["reason"], sep="\n")
    print(f"Verdict: {loop['result']['verdict']}. Took {times['measured']:.0f} s of {TARGET:g} s.")
    print(f"Load on {os.cpu_count()} cores: {load:.1f} before, {os.getloadavg()[0]:.1f} after.")
    improved = retune["outcome"] == "kept" and retune["improvement"] > 0
    return 0 if improved and times["measured"] < TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
