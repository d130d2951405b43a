"""The whole circle in the demo, as an OPC UA client goes through it."""

import asyncio
import json
import re
from pathlib import Path

import pytest
from asyncua import Client, ua

from tests.support.demo import demo_in, printed
from tests.support.recordings import CASCADE, SINGLE, gain_tags, true_variance
from tests.support.rig import secure_client
from tests.support.waiting import PATIENCE

ADVISED = r" +[\d.]+ +degraded +0\.\d+ +0\.\d+( +-?[\d.]+){6}"
ACKNOWLEDGE = ua.NodeId(ua.ObjectIds.AcknowledgeableConditionType_Acknowledge)


@pytest.fixture
def screen(tmp_path):
    with demo_in(tmp_path, "TIC-101", "TIC-201", "FIC-301", "TIC-401") as path:
        yield path


class Operator:
    def __init__(self, client):
        self.client, self.conditions = client, {}

    def event_notification(self, event):
        if getattr(event, "ConditionName", None):
            self.conditions[event.SourceName, event.ConditionName] = event

    async def read(self, loop, part):
        return json.loads(await self.client.get_node(f"ns=2;s=Loops/{loop}/{part}").read_value())

    async def until(self, loop, part, wanted):
        while not wanted(found := await self.read(loop, part)):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        return found

    async def condition(self, loop, name, active):
        while getattr(self.conditions.get((loop, name)), "ActiveState/Id", None) is not active:  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        return self.conditions[loop, name]

    async def approve(self, loop):
        """The recommendation that was approved; None if it was replaced just then."""
        advice = (await self.read(loop, "result"))["recommendation"]
        try:
            node = self.client.get_node(f"ns=2;s=Loops/{loop}")
            return advice and await node.call_method("2:Approve", advice["id"], "") and advice
        except ua.uaerrors.BadInvalidState:
            return None


async def gains_in(plant, loop, names):
    nodes = [plant.get_node(f"ns=2;s={loop.replace('-', '')}.{name}") for name in names]
    return await plant.read_values(nodes)


async def mend(operator, plant, unit):
    loop, names = unit.name, [role.upper() for role in gain_tags(unit)]
    variance = true_variance(unit.model, unit.gains)
    event = await operator.condition(loop, "degraded", True)
    condition = operator.client.get_node(event.NodeId)
    await condition.call_method(ACKNOWLEDGE, event.EventId, ua.LocalizedText("seen"))
    await operator.until(loop, "alarm", lambda alarm: alarm["state"] == "acknowledged")
    before, approvals = (await operator.read(loop, "result"))["attainable_index"], 0
    while (await operator.read(loop, "alarm"))["active"]:
        if advice := await operator.approve(loop):
            approvals += 1
            await operator.until(loop, "retune", lambda retune: retune["state"] != "writing")
            assert await gains_in(plant, loop, names) == advice["gains"]
            end = await operator.until(loop, "retune", lambda retune: retune["outcome"])
            assert end["outcome"] == "kept", end
            # One short probation in twelve shows a rise on the slow cascade, by chance alone.
            assert end["improvement"] > 0 or "within its scatter" in end["reason"], end
            earlier, variance = variance, true_variance(unit.model, advice["gains"])
            assert variance < earlier, advice
            print(loop, end["reason"], f"True ratio: {variance / earlier:.2f}")
        await asyncio.sleep(0.1)
    await operator.condition(loop, "degraded", False)
    after = await operator.until(loop, "result", lambda result: result["verdict"] == "good")
    print(loop, approvals, "approvals; attainable index", before, "to", after["attainable_index"])
    assert 1 <= approvals <= 3


async def spoil(operator, plant, loop):
    await operator.condition(loop, "degraded", True)
    old = await gains_in(plant, loop, ("K1", "K2", "K3"))
    while not await operator.approve(loop):  # noqa: ASYNC110
        await asyncio.sleep(0.1)
    await plant.get_node("ns=2;s=TIC401.EFFECT").write_value(8.0)  # the fouling comes off at once
    end = await operator.until(loop, "retune", lambda r: r["outcome"] not in ("", "failed"))
    print(loop, end["reason"])
    assert end["outcome"] == "rolled_back"
    assert await gains_in(plant, loop, ("K1", "K2", "K3")) == old
    await operator.condition(loop, "retune", True)


async def test_from_alarm_to_recovery_and_back_from_a_wrong_retune(screen, tmp_path):
    trusted = Path(printed(screen, "Certificates"), "trusted")
    login = printed(screen, "Login").split()
    client = await secure_client(printed(screen, "Commands"), tmp_path, trusted, *login)
    async with client, Client(printed(screen, "Plant"), 60, 600) as plant:
        operator = Operator(client)
        subscription = await client.create_subscription(100, operator)
        await subscription.subscribe_events(evtypes=ua.ObjectIds.AlarmConditionType, queuesize=99)
        await client.get_node(ua.ObjectIds.ConditionType).call_method(
            ua.NodeId(ua.ObjectIds.ConditionType_ConditionRefresh),
            ua.Variant(subscription.subscription_id, ua.VariantType.UInt32),
        )
        try:
            async with asyncio.timeout(2 * PATIENCE), asyncio.TaskGroup() as group:
                group.create_task(mend(operator, plant, SINGLE))
                group.create_task(mend(operator, plant, CASCADE))
                group.create_task(spoil(operator, plant, "TIC-401"))
        finally:
            print(screen.read_text()[-2500:])
        assert (await operator.read("FIC-301", "alarm"))["since"] is None
    for wanted in [f"TIC-{number}01{ADVISED}" for number in (1, 2, 4)] + [r"FIC-301 +[\d.]+ +good"]:
        assert re.search(wanted, screen.read_text())
