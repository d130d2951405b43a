"""The demo's sticking valve and the loop that it shakes, at a browser."""

from playwright.async_api import expect

from tests.support.browser import chromium
from tests.support.demo import demo_in, printed


async def test_the_two_raise_one_alarm_between_them(tmp_path):
    with demo_in(tmp_path, "FIC-501", "PIC-502") as screen:
        async with chromium(printed(screen, "Console")) as browser:
            page = await browser.open(login=printed(screen, "Login").split())
            source, victim = (page.locator(".loops tbody tr").nth(at) for at in (0, 1))
            await expect(source).to_contain_text("unacknowledged")
            await expect(victim).to_contain_text("suppressed; see FIC-501")
            events = await (await page.request.get("/api/audit?count=1000")).json()
            raised = [each["loop"] for each in events if each["outcome"] == "unacknowledged"]
            assert raised == ["FIC-501"]
            await victim.get_by_role("link", name="PIC-502").click()
            await expect(page.locator("#spread .source")).to_contain_text("FIC-501")
