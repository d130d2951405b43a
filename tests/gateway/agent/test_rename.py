"""A loop that is renamed with `former_name`, in the quick agent on mosquitto."""

from contextlib import closing

from loopwright.store import audit, history
from loopwright.store.database import open_database
from tests.support.agent import loop_table
from tests.support.reloads import agent_on, first_pv, links, next_job
from tests.support.waiting import eventually


def loop(name, **keys):
    tags = {"pv": "pv", "sp": "once", "op": "op"}
    return loop_table(name, tags, sample_time=0.1, interval=0.2, **keys)


async def test_window_history_and_audit_trail_follow_a_reload_and_a_restart(plant, tmp_path, jobs):
    async with agent_on(plant, tmp_path, links(plant) + loop("B")) as agent:
        await eventually(lambda: plant.latest.get("loopwright/status") == "online")
        plant.send([("once", 50)])
        await eventually(lambda: plant.latest.get("loopwright/B/alarm_active") in ("1", "1.0"))
        began = first_pv(await next_job(jobs, "B"))
        assert await agent.reload(links(plant) + loop("C", former_name="B")) == ""
        assert first_pv(await next_job(jobs, "C")) == began
        await eventually(lambda: plant.result("C", verdict="degraded"))
    with closing(open_database(tmp_path / "state")) as database:
        points = history.trend("C", 1000, database)

    for _ in range(2):  # the key may stay
        async with agent_on(plant, tmp_path, links(plant) + loop("D", former_name="C")) as agent:
            await eventually(lambda agent=agent: "D" in agent.board.reports)
    with closing(open_database(tmp_path / "state")) as database:
        assert history.trend("D", 1000, database)[: len(points)] == points
        assert history.last_result("D", database).loop == "D"
        assert not history.trend("B", 1000, database)
        events = audit.page(database, 0, "D")
    assert events[0].loop == "B"
    assert [e.why for e in events if e.action == "rename"] == ["it was called B", "it was called C"]
