"""The agent as an edge node, heard by a host over mosquitto."""

import asyncio
import contextlib
import json
import subprocess
from pathlib import Path

import pytest

from loopwright.plugin import LinkError
from loopwright.plugin.forwarding import Letter
from loopwright.runtime.reconnect import opened
from loopwright_mqtt.sparkplug import primary_host
from loopwright_mqtt.sparkplug.output import SparkplugOutput, _last_bd_seq
from tests.support.agent import loopwright, table
from tests.support.links import create, report
from tests.support.mosquitto import Broker
from tests.support.quick_agent import NEW, OLD, ScriptedPool, plan
from tests.support.rig import PASSWORD, STEADY, command, running, trail, writable_loop
from tests.support.sparkplug import REBIRTH, EdgeNode, Host, metric, values
from tests.support.waiting import eventually

LOOPS = [report("A", index=0.5), report("a/b", "waiting")]


@pytest.fixture
def host(tidy, broker, tahu):
    return tidy(Host(broker.port, tahu, "Scada", qos=1))


@pytest.fixture
def edge(broker, tmp_path):
    @contextlib.asynccontextmanager
    async def connect(**keys):
        output = create(SparkplugOutput, tmp_path, port=broker.port, **keys)
        async with opened(output, output.open(LOOPS)):
            output.watching = asyncio.create_task(output.watch())
            try:
                yield output
            finally:
                output.watching.cancel()

    return connect


def sequence(host):
    return [(each["kind"], each["device"], each.get("seq")) for each in host.heard]


async def test_births_data_rebirth_and_deaths(edge, host):
    host.command("", [metric(REBIRTH, True, "Boolean")], retain=True)
    host.state(True)
    await asyncio.to_thread(host.send, [("sent", "")])
    async with edge() as output:
        await output.publish(LOOPS[0])
        await output.publish(report("A", index=-0.25))
        await output.beat(3)
        host.command("", [metric(REBIRTH, True, "Boolean")])
        await eventually(lambda: len(host.of("DBIRTH", "a%2Fb")) == 2)
    [death] = await eventually(lambda: host.of("NDEATH"))
    births = [("NBIRTH", "", 0), ("DBIRTH", "A", 1), ("DBIRTH", "a%2Fb", 2)]
    assert sequence(host) == [
        *(*births, ("DDATA", "A", 3), ("NDATA", "", 4)),
        *(*births, ("DDEATH", "A", 3), ("DDEATH", "a%2Fb", 4), ("NDEATH", "", None)),
    ]
    assert [each["qos"] for each in host.heard] == [0] * 10 + [1]
    assert values(death) == {"bdSeq": "0"}
    for birth in host.of("NBIRTH"):
        assert values(birth).items() >= {"bdSeq": "0", REBIRTH: False}.items()
        assert not any("alias" in each for each in birth["metrics"])
    assert values(host.of("DDATA", "A")[0]).keys() == {"index", "result"}
    assert [each["value"] for each in host.metrics("A", "index")] == [0.5, -0.25, -0.25]
    assert (
        values(host.of("DBIRTH", "a%2Fb")[0]).items() >= {"index": None, "data": "waiting"}.items()
    )
    assert not host.metrics("A", "command")


async def test_the_will_carries_the_bd_seq_of_its_birth_which_outlasts_a_restart(edge, host):
    async with edge() as first:
        _last_bd_seq.clear()
        async with edge():  # the same client id, so the broker takes the first for dead
            with pytest.raises(LinkError):
                await first.watching
    await eventually(lambda: len(host.of("NDEATH")) == 2)
    told = [(each["kind"], values(each)["bdSeq"]) for each in host.heard if not each["device"]]
    assert told == [("NBIRTH", "0"), ("NDEATH", "0"), ("NBIRTH", "1"), ("NDEATH", "1")]


async def test_letters_are_historical_and_seq_wraps(edge, host):
    letters = [Letter(1.0 + n, "A", "result", "{}", {"index": n, "gone": 1}) for n in range(300)]
    async with edge() as output:
        await output.forward(
            [*letters, Letter(9, "gone", "result", ""), Letter(9, "", "audit", "x")]
        )
    await eventually(lambda: host.of("NDEATH"))
    assert [each["seq"] for each in host.heard[:-1]] == [n % 256 for n in range(306)]
    past = [
        (m["timestamp"], m["value"]) for m in host.metrics("A", "index") if m.get("isHistorical")
    ]
    assert past == [(1000 + 1000 * n, n) for n in range(300)]
    assert (host.present("A", "index"), host.present("", "audit")) == (0.5, "")
    assert not host.metrics("A", "gone")


async def test_the_primary_host_decides_when_the_node_lives(edge, host, monkeypatch):
    host.state(False, 2e12)
    await asyncio.to_thread(host.send, [("sent", "")])
    with monkeypatch.context() as patch:
        patch.setattr(primary_host, "_PATIENCE", 0.3)
        with pytest.raises(LinkError, match="primary host Scada is not online"):
            async with edge(primary_host="Scada"):
                pass
    assert not host.heard
    host.state(True, 3e12)
    async with edge(primary_host="Scada") as output:
        host.state(False, 2e12)  # a late will
        host.send([("STATE/Scada", "OFFLINE"), ("spBv1.0/STATE/Scada", "{")])
        host.command("", [metric(REBIRTH, True, "Boolean")])
        await eventually(lambda: len(host.of("NBIRTH")) == 2)
        await output.beat(1)
        assert output.dropped["malformed"] == 1
        host.state(False, 3e12)
        with pytest.raises(LinkError, match="not online"):
            await output.watching
        with pytest.raises(LinkError, match="not online"):
            await output.forward([Letter(9, "", "audit", "must stay in the outbox")])
    await eventually(lambda: host.of("NDEATH"))


async def test_the_state_of_sparkplug_2_2(edge, host):
    host.send([("STATE/Old", "ONLINE")], retain=True)
    async with edge(primary_host="Old") as output:
        host.send([("STATE/Old", "OFFLINE")], retain=True)
        with pytest.raises(LinkError, match="not online"):
            await output.watching


async def test_a_state_that_is_cleared_is_not_online(edge, host):
    async with edge(primary_host="Scada") as output:
        host.send([("spBv1.0/STATE/Scada", "")], retain=True)
        with pytest.raises(LinkError, match="not online"):
            await asyncio.wait_for(output.watching, 30)


def sample_rules(folder):
    """With the line that lets the host give commands."""
    rules = (Path(__file__).parents[3] / "deploy/mosquitto/acl").read_text()
    (folder / "acl").write_text(rules.replace("# topic write spBv1.0", "topic write spBv1.0"))
    (folder / "word").write_text(PASSWORD)
    words = folder / "words"
    words.write_text("".join(f"{name}:{PASSWORD}\n" for name in ("loopwright", "plant", "scada")))
    subprocess.run(["mosquitto_passwd", "-U", words], check=True)
    return f"password_file {words}\nacl_file {folder / 'acl'}"


async def test_an_approval_by_dcmd_is_written_by_dcmd(tahu, tidy, tmp_path):
    broker = tidy(Broker(tmp_path))
    broker.start(sample_rules(tmp_path))
    host = tidy(Host(broker.port, tahu, "scada", login=("scada", PASSWORD)))
    keys = {"plugin": "sparkplug", "port": broker.port}
    keys |= {"username": "loopwright", "password_file": "word"}
    tags = [metric(role, value, "Float") for role, value in (STEADY | {"pv": 50.0}).items()]
    plc = tidy(EdgeNode(broker.port, tahu, {"TIC": tags}, ("plant", PASSWORD)))
    tables = (
        table("connections.plant", **keys)
        + table("outputs.scada", primary_host="scada", accept_commands=True, **keys)
        + writable_loop(plc.address)
    )

    def gains():
        return {role: plc.get(role) for role in OLD}

    async def ask(text, name="command", retain=False):
        return await agent.reply_to(
            lambda: host.command("A", [metric(name, text, "String")], retain)
        )

    async with running(tmp_path, tables, lambda pv: plc.set("pv", pv)) as agent:
        approval = command("approve", id=await eventually(lambda: host.present("A", "offer_id")))
        assert "retained" in (await ask(approval, retain=True)).reason
        assert "JSON" in (await ask(approval, "index")).reason
        assert "anonymous" in (await ask(command("approve", ""))).reason
        check = await asyncio.to_thread(loopwright, "check", agent.config)
        assert check.returncode == 0, check.stdout
        assert gains() == OLD
        assert (await ask(approval)).accepted
        await eventually(lambda: host.present("A", "retune_state") == "probation")
        assert gains() == pytest.approx(NEW)
        assert (await ask(command("rollback"))).accepted
        await agent.until(outcome="rolled_back")
        await eventually(lambda: "rollback" in [each["action"] for each in events(host)])
    assert gains() == pytest.approx(OLD)
    assert len(plc.commands) == 2
    [written] = trail(tmp_path, action="write")
    assert written.model_dump(mode="json") in events(host)


async def test_a_host_starts_and_aborts_a_setpoint_test(broker, tahu, tidy, tmp_path, monkeypatch):
    monkeypatch.setattr(ScriptedPool, "test", plan(hold=600, count=2))
    host, keys = (
        tidy(Host(broker.port, tahu, "scada")),
        {"plugin": "sparkplug", "port": broker.port},
    )
    values = STEADY | {"pv": 50.0, "bias": 0.0}
    plc = tidy(EdgeNode(broker.port, tahu, {"TIC": [metric(*x, "Float") for x in values.items()]}))
    tables = (
        table("connections.plant", **keys)
        + table("outputs.scada", accept_commands=True, **keys)
        + writable_loop(plc.address, allow_test=True)
        + table("loops.testing", bias_tag=plc.address("bias"))
    )
    async with running(tmp_path, tables, lambda pv: plc.set("pv", pv)) as agent:
        name = await eventually(lambda: host.present("A", "test_id"))
        await eventually(lambda: not agent.status.test.interlock)
        for action, bias in (("test", 1.5), ("abort", 0)):
            host.command("A", [metric("command", command(action, id=name), "String")], False)
            await eventually(lambda bias=bias: host.present("A", "test_offset") == bias)
            assert plc.get("bias") == bias


def events(host):
    return [json.loads(each["value"]) for each in host.metrics("", "audit") if each["value"]]
