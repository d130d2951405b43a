"""Real Chromium, which notes every error that a page logs and every address that it asks for."""

import contextlib
import re
import shutil

from playwright.async_api import async_playwright, expect

from tests.support.waiting import PATIENCE, need_peer

_QUIET = ("--disable-background-networking", "--disable-component-update", "--disable-quic")
_REFUSAL = re.compile(r"/api/commands: .* status of 409")
expect.set_options(timeout=1000 * PATIENCE / 3)


class Browser:
    def __init__(self, browser, url):
        self._browser, self.url = browser, url
        self.errors, self.requests = [], []

    async def open(self, path="", login=None):
        """A page with cookies of its own."""
        page = await self._browser.new_page(base_url=self.url)
        page.set_default_timeout(1000 * PATIENCE / 3)
        page.on("console", self._note)
        page.on("pageerror", lambda error: self.errors.append(error.stack or str(error)))
        page.on("dialog", lambda dialog: self.errors.append(f"a script said {dialog.message}"))
        page.on("request", lambda request: self.requests.append(request.url))
        await page.goto(path or "/")
        if login:
            await page.get_by_role("banner").get_by_role("link", name="Log in", exact=True).click()
            await page.get_by_label("Name").fill(login[0])
            await page.get_by_label("Password").fill(login[1])
            await page.get_by_role("button", name="Log in").click()
            await expect(page.get_by_role("button", name="Log out")).to_be_visible()
        return page

    def _note(self, line):
        if line.type == "error":
            self.errors.append(f"{line.location['url']}: {line.text}")

    def assert_quiet(self, refused=0):
        """Chromium logs each command that the agent has `refused` as an error, too."""
        refusals = [each for each in self.errors if _REFUSAL.search(each)]
        assert len(self.errors) == len(refusals) == refused, f"{refused} refused: {self.errors}"
        assert self.requests
        assert [url for url in self.requests if not url.startswith((self.url, "data:"))] == []


@contextlib.asynccontextmanager
async def chromium(url):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    need_peer(program, "Chromium is not installed")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program, args=_QUIET)
        try:
            yield Browser(browser, url)
        finally:
            await browser.close()
