"""The benchmark of a verdict, and a stop, in the console's pages and API."""

from playwright.async_api import expect

from loopwright.domain.job import Outcome
from tests.gateway.report.results import CALM
from tests.support.agent import loop_table
from tests.support.browser import chromium
from tests.support.console import with_console
from tests.support.quick_agent import ScriptedPool
from tests.support.waiting import eventually


async def test_a_loop_within_its_tolerance_and_then_out_of_service(plant, tmp_path, monkeypatch):
    async def calm(self, task=None, run=ScriptedPool.run):
        name = (await run(self, task)).result.loop
        return Outcome(CALM.model_copy(update={"loop": name}))

    monkeypatch.setattr(ScriptedPool, "run", calm)
    tags, keys = {"sp": "sp", "pv": "pv", "op": "op"}, {"sample_time": 0.1, "interval": 0.2}
    loops = loop_table("A", tags | {"running": "run"}, pv_unit="t/h", **keys)
    loops += loop_table("B", tags, **keys)
    async with with_console(plant, tmp_path, loops) as agent, chromium(agent.url) as browser:
        await eventually(lambda: {r.data for r in agent.board.reports.values()} == {"live"})
        overview, page = await browser.open(), await browser.open("/loop?name=A")
        first = overview.locator(".loops tbody tr").first
        await expect(first).to_contain_text("0.97 performance")
        await expect(first).to_contain_text("Tolerance")
        await expect(page.locator("#index-now")).to_contain_text("Tolerance ±0.5 t/h")
        await expect(page.locator("#chart-trends")).to_contain_text("Tolerance")
        await expect(page.locator("#chart-history")).to_contain_text("Performance")
        for each in (overview, page):
            await expect(each.locator(".gauge.low")).to_have_count(0)
        assert 'loopwright_performance{loop="A"} 0.97' in (await agent.web.get("/metrics")).text
        assert (await agent.web.get("/api/history?loop=A")).json()[0]["performance"] == 0.97

        plant.send([("run", "OFF")])
        await expect(page.locator("#alarms")).to_contain_text("suppressed while out of service")
        await expect(page.locator("#chart-trends")).to_contain_text("Unused: out of service")
        await expect(page.get_by_role("main")).not_to_contain_text("suppressed in manual")
        await expect(overview.get_by_role("link", name="1 Out of service")).to_be_visible()
        rows = (await agent.web.get("/api/loops")).json()
        assert [(row["loop"], row["standing"], row["score"]) for row in rows] == [
            ("B", "good", "performance"),
            ("A", "out_of_service", None),
        ]
        browser.assert_quiet()
