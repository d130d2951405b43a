"""Tests in the running agent, on mosquitto and node-opcua, by every interface."""

import asyncio
import random

import numpy as np
import pytest

from loopwright.agent.lifecycle.checkup import check_up
from loopwright.config.load import load_config
from loopwright.runtime.reconnect import opened
from loopwright.sampling.resample import resample
from loopwright.setpoint_test.move_tag import MoveTag
from tests.benchmarks import killed_tests, setpoint_tests
from tests.gateway.agent.conftest import jobs  # noqa: F401
from tests.support.agent import loop_table, loopwright, table, write_config
from tests.support.killed_test import TAGS, OnBroker
from tests.support.node_server import node_id
from tests.support.quick_agent import ScriptedPool, plan
from tests.support.quiet_loop import retune_by_test
from tests.support.reloads import agent_on, links
from tests.support.rig import (
    PASSWORD,
    add_users,
    command,
    running,
    secure_client,
    trail,
    writable_loop,
)
from tests.support.waiting import eventually, free_port, is_listening


@pytest.fixture(autouse=True)
def suggested(monkeypatch):
    monkeypatch.setattr(ScriptedPool, "test", plan(hold=600, count=2))


def with_tests(name="A", at=str, area="", **testing):
    tags = {role: at(role) for role in ("sp", "pv", "op", "mode")}
    keys = {"sample_time": 0.1, "interval": 0.2, "max_silence": 600, "allow_test": True}
    if "setpoint_tag" not in testing:
        testing = {"bias_tag": at(f"bias{name}"), **testing}
    return loop_table(name, tags, area=area, **keys) + table("loops.testing", **testing)


async def until(agent, name="A", **wanted):
    def shown():
        report = agent.board.reports.get(name)
        return report and report.status.test.model_dump().items() >= wanted.items()

    try:
        await eventually(shown)
    except TimeoutError:
        raise AssertionError(f"never {wanted}: {agent.board.reports[name].status.test}") from None
    return agent.board.reports[name].status.test


async def give(agent, plant, action, name="A"):
    def reply():
        return agent.board.reports[name].status.reply

    await eventually(lambda: plant.latest.get("loopwright/status") == "online")
    before = reply()
    plant.send([(f"loopwright/{name}/command", command(action, id="t1"))])
    return await eventually(lambda: reply() is not before and reply())


async def begin(agent, plant, name="A"):
    await until(agent, name, state="ready", interlock="")
    answer = await give(agent, plant, "test", name)
    assert answer.accepted, answer.reason
    await until(agent, name, offset=1.5)


def test_from_no_gains_to_a_passed_probation(tmp_path):
    found = retune_by_test(tmp_path, *setpoint_tests.ROUTES[0])
    assert min(found["measured"], found["true"]) > 0


def test_a_kill_leaves_no_offset_and_overwrites_no_setpoint():
    tally = killed_tests.run("OPC UA, setpoint", 3, random.Random(4))
    assert tally["with an offset in"] + tally["with an operator's setpoint"] > 0
    assert (tally["OFFSETS LEFT"], tally["SETPOINTS OVERWRITTEN"]) == (0, 0)


async def test_a_reload_and_a_stop_end_it_and_its_bias_outlasts_them_in_the_window(
    plant,
    tmp_path,
    jobs,  # noqa: F811
):
    tables = links(plant) + with_tests(max_offset=2)

    def offsets():
        return set(resample(jobs["A"].snapshot).sp - 50) & {0, 1.5, 3}

    async with agent_on(plant, tmp_path, tables) as agent:
        await begin(agent, plant)
        await eventually(lambda: 1.5 in offsets())
        assert (jobs["A"].bounds.offset, jobs["A"].tests[0][1]) == (2, float("inf"))
        assert await agent.reload(tables.replace("max_offset = 2", "max_offset = 3")) == ""
        assert (agent.status.test.outcome, plant.latest["biasA"]) == ("reload", "0.0")
        await begin(agent, plant)
    await eventually(lambda: plant.latest["biasA"] == "0.0")
    assert [e.outcome for e in trail(tmp_path, action="end")] == ["reload", "stopped"]
    jobs.clear()
    async with agent_on(plant, tmp_path, tables):
        await eventually(lambda: jobs)
        assert (offsets(), len(jobs["A"].tests)) == ({0, 1.5}, 2)


async def test_one_test_an_area_and_a_slave_with_its_masters_consent(plant, tmp_path):
    master = writable_loop(lambda role: role.replace("mode", "master"), allow_test=True)
    master += table("loops.testing", bias_tag="biasA")
    loops = master + with_tests("S", area="south", master="A") + with_tests("B", area="south")
    plant.send([("master", 1)], retain=True)
    async with agent_on(plant, tmp_path, links(plant) + loops) as agent:
        await begin(agent, plant, "S")
        await until(agent, "B", interlock="area")
        await agent.until(interlock="testing")
        assert "S, of the same cascade" in (await give(agent, plant, "test")).reason
        plant.send([("sp", 50.2), ("master", 0)], retain=True)  # its master's move, then manual
        assert "master A" in (await until(agent, "S", outcome="master", offset=0)).outcome_reason
        await until(agent, "S", interlock="master")
        plant.send([("master", 1)], retain=True)
        await begin(agent, plant)
        await until(agent, "S", interlock="cascade")
        await begin(agent, plant, "B")


async def test_a_controller_that_ignores_the_echoed_setpoint_ends_it(plant, tmp_path):
    def scan(pv):
        plant.send([("pv", pv), ("sp", 50)])

    tables = links(plant) + with_tests(setpoint_tag="sp", read_back=0.5)
    async with running(tmp_path, tables, scan) as agent:
        await until(agent, state="ready", interlock="")
        assert (await give(agent, plant, "test")).accepted
        await until(agent, outcome="not_written", state="ready")


async def test_an_entry_just_before_a_move_is_not_overwritten(plant, tidy, tmp_path, monkeypatch):
    controller, write = tidy(OnBroker(plant.port)), MoveTag.write

    async def entered_meanwhile(*arguments):
        controller.send([("sp", 57)], retain=True)
        await eventually(lambda: plant.latest["sp"] == "57")
        return await write(*arguments)

    monkeypatch.setattr(MoveTag, "write", entered_meanwhile)
    async with agent_on(plant, tmp_path, links(plant) + with_tests(setpoint_tag="set/sp")) as agent:
        await until(agent, state="ready", interlock="")
        assert (await give(agent, plant, "test")).accepted
        await until(agent, outcome="overridden", state="ready")
    assert ("set/sp" not in plant.latest, controller.get("sp")) == (True, 57)


async def test_the_command_line_starts_and_aborts_it(plant, tidy, tmp_path):
    add_users(tmp_path, op1="operator")
    controller = tidy(OnBroker(plant.port))

    async def cli(action, *arguments):
        given = (action, agent.config, "A", *arguments, "--user", "op1")
        return (await asyncio.to_thread(loopwright, *given, typed=PASSWORD)).stdout

    async with agent_on(plant, tmp_path, links(plant) + with_tests(setpoint_tag="set/sp")) as agent:
        await until(agent, state="ready", interlock="")
        assert "move 1 of 3, approved by op1" in await cli("test", "t1")
        assert controller.get("sp") == 51.8
        assert "The setpoint is back at 50.3." in await cli("abort")
        assert controller.get("sp") == 50.3


async def test_methods_and_the_handshake_on_opc_ua_with_a_lost_link(node_server, tmp_path):
    numbers = {tag: ["Float", 0] for tag in ("request", "response", "offer", "shown")}
    dcs = node_server(TAGS | numbers | {"locked": ["Float", 0, True]})
    ours = f"opc.tcp://127.0.0.1:{(port := free_port())}"
    link = table("connections.plant", plugin="opcua", endpoint=dcs.endpoint, security="none")
    locked = write_config(tmp_path, link + with_tests(at=node_id, bias_tag=node_id("locked")))
    [error] = [r.text for r in await check_up(load_config(locked), 5) if r.level == "error"]
    assert "testing.bias_tag" in error
    assert "read-only" in error

    add_users(tmp_path, op1="operator")
    tables = (
        link
        + table("outputs.o", plugin="opcua", endpoint=ours)
        + with_tests(at=node_id, setpoint_tag=node_id("sp"))
        + table("loops.handshake", **{k: node_id(k) for k in ("request", "response", "offer")})
        + table("loops.result_tags", test_number=node_id("shown"))
    )

    async def request(code):
        dcs.ask(set=[("offer", float(dcs.ask(get="shown"))), ("request", code)])
        assert await eventually(lambda: float(dcs.ask(get="response"))) == 1
        dcs.ask(set=[("request", 0)])
        await eventually(lambda: dcs.ask(get="response") == "0")

    async with running(tmp_path, tables, lambda pv: dcs.ask(set=[("pv", pv)])) as agent:
        base, number = dcs.ask(get="sp"), (await until(agent, state="ready", interlock="")).number
        await eventually(lambda: float(dcs.ask(get="shown")) == number and is_listening(port))
        await request(9)
        await until(agent, offset=1.5)
        await request(10)
        await until(agent, outcome="aborted", state="ready", interlock="")
        trusted = tmp_path / "state/pki/outputs.o/trusted"
        async with await secure_client(ours, tmp_path, trusted, "op1") as client:
            loop = client.get_node("ns=2;s=Loops/A")
            assert "Testing with 3 moves" in await loop.call_method("2:Test", "t1", "")
            await until(agent, offset=1.5)
            assert float(dcs.ask(get="sp")) == pytest.approx(51.8)
            dcs.ask(cut=True)
            await until(agent, outcome="link", state="restoring")
            assert "being taken out" in await loop.call_method("2:Abort", "")
        dcs.ask(cut=False)
        await until(agent, outcome="link", offset=0)
        assert np.float32(dcs.ask(get="sp")) == np.float32(base)
    source, sp = load_config(agent.config).connections["plant"].create(), node_id("sp")
    async with opened(source, source.open([], lambda _: None)):
        assert await source.write_if(sp, 1.0, sp, lambda held: held == 57) is None
    assert np.float32(dcs.ask(get="sp")) == np.float32(base)
