"""The running tag and a loop's purpose in the quick agent, over mosquitto and node-opcua."""

import asyncio

from typer.testing import CliRunner

from loopwright.cli.main import app
from loopwright.retune import probation
from loopwright.sampling.resample import resample
from tests.support.agent import loop_table, table, write_config
from tests.support.node_server import node_id
from tests.support.quick_agent import OLD
from tests.support.reloads import agent_on, ask, first_pv, gains, links, next_job
from tests.support.rig import ROLES, STEADY, running, trail
from tests.support.waiting import eventually

FURTHER = {"running": "run", "position": "stem", "feedforward": "ff"}


def loop(further=FURTHER, **keys):
    tags = {role: role for role in ROLES} | further
    keys = {"max_silence": 600, "write_back": True, **keys}
    return loop_table("A", tags, sample_time=0.1, interval=0.2, **keys)


async def test_a_stop_suppresses_the_alarm_and_bars_a_write(plant, tmp_path):
    async with agent_on(plant, tmp_path, links(plant) + loop()) as agent:
        offer = await agent.offer()
        await eventually(lambda: agent.status.alarms[0].active)
        plant.send([("run", "STOPPED")])
        await agent.until(interlock="out_of_service")
        assert agent.status.alarms[0].state == "suppressed"
        assert "out of service" in (await ask(agent, plant, "approve", id=offer)).reason
        assert gains(plant) == OLD

        plant.send([("run", "{"), ("stem", "open")])
        await agent.until(interlock="")
        await eventually(lambda: agent.status.alarms[0].active)
    said = [event.why for event in trail(tmp_path, action="degraded")]
    assert said[1:3] == ["The loop is out of service.", "The loop is back in service."]
    assert not trail(tmp_path, action="data")


async def test_a_probation_waits_for_the_end_of_a_stop(plant, tmp_path, jobs, monkeypatch):
    monkeypatch.setattr(probation, "_LEAST_BLIND_TIME", 0.0)
    tables = links(plant) + loop() + table("loops.retuning", probation=5.0)
    async with agent_on(plant, tmp_path, tables) as agent:
        assert (await ask(agent, plant, "approve", id=await agent.offer())).accepted
        await agent.until(state="probation")
        plant.send([("run", "false")])
        await agent.until(interlock="out_of_service")
        await next_job(jobs, "A")
        await next_job(jobs, "A")
        served = agent.status.retune.progress
        for _ in range(4):
            await next_job(jobs, "A")
        assert (agent.status.retune.state, agent.status.retune.progress) == ("probation", served)
        plant.send([("run", "true")])
        await agent.until(outcome="kept")
    assert [event.outcome for event in trail(tmp_path, action="probation")] == ["kept"]


async def test_a_reload_adds_tags_and_a_purpose_and_keeps_the_window(plant, tmp_path, jobs):
    async with agent_on(plant, tmp_path, links(plant) + loop({})) as agent:
        began = first_pv(await next_job(jobs, "A"))
        aims = {"kind": "level", "purpose": "surge", "tolerance": 20}
        assert await agent.reload(links(plant) + loop(**aims)) == ""
        job = await next_job(jobs, "A")
        assert first_pv(job) == began
        assert job.settings.model_dump(include=set(aims)) == aims
        assert job.snapshot.series.keys() >= FURTHER.keys()


async def test_a_boolean_node_stops_the_loop_and_a_missing_node_costs_nothing(
    node_server, tmp_path, jobs
):
    dcs = node_server(STEADY | {"pv": 50, "run": ["Boolean", False], "ff": 2.5})
    tags = {role: node_id(at) for role, at in ({role: role for role in ROLES} | FURTHER).items()}
    tables = table("connections.plant", plugin="opcua", endpoint=dcs.endpoint, security="none")
    async with running(
        tmp_path, tables + loop(tags), lambda pv: dcs.ask(set=[("pv", pv)])
    ) as agent:
        await agent.until(interlock="out_of_service")
        await asyncio.to_thread(dcs.ask, set=[("run", True)])
        await agent.until(interlock="", state="offered")
        await eventually(lambda: resample(jobs["A"].snapshot).running[-1])
        found = resample(jobs["A"].snapshot)
    assert (found.feedforward[-1], found.position) == (2.5, None)
    assert not trail(tmp_path, action="data")


async def test_check_reads_them_and_says_what_a_state_means(plant, tmp_path):
    path = write_config(tmp_path, links(plant) + loop(write_back=False))
    plant.send([("pv", 1), ("run", "OFF"), ("stem", 41.5), ("ff", "high")], retain=True)
    done = await asyncio.to_thread(CliRunner().invoke, app, ["check", str(path), "--wait", "60"])
    assert "running (run): 'OFF' means out of service" in done.stdout
    assert "position (stem): 41.5" in done.stdout
    assert "feedforward (ff): it holds text where a number is needed" in done.stdout
