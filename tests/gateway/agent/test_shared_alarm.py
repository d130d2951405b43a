"""A shared oscillation in the quick agent, whose loops get the outcomes of a simulated unit."""

import pickle
from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from loopwright.assessment.pipeline import assess_loop
from loopwright.workers.tasks import compare
from tests.benchmarks.shaken_unit import make_unit
from tests.support.agent import table
from tests.support.quick_agent import ScriptedPool
from tests.support.reloads import agent_on, links, loop_b
from tests.support.rig import trail, writable_loop
from tests.support.waiting import eventually


@cache
def outcomes():
    """B's valve sticks and shakes A."""
    jobs = make_unit(np.random.default_rng(3), ["valve"], victims=1, bystanders=0).jobs
    return {n: assess_loop(replace(job, name=n)) for n, job in zip("BA", jobs, strict=True)}


@pytest.fixture
def oscillating(monkeypatch):
    """The loops whose windows hold the oscillation, each with the seconds that have passed."""
    ages, run = {}, ScriptedPool.run

    async def with_signatures(self, task=None):
        if task and task.func is compare:
            return task()
        outcome = await run(self, task)
        if (name := outcome.result.loop) not in ages:
            return outcome
        real = outcomes()[name]
        time = real.result.time + timedelta(seconds=ages[name])
        result = outcome.result.model_copy(update={"time": time})
        packed = pickle.dumps(replace(real.signature, degraded=True, origin=str(ages[name])))
        return replace(outcome, result=result, packed_signature=packed)

    monkeypatch.setattr(ScriptedPool, "run", with_signatures)
    outcomes()
    return ages


def alarm(agent, name):
    return agent.board.reports[name].status.alarms[0].state


async def test_the_source_has_the_one_alarm_and_the_victim_no_offer(plant, tmp_path, oscillating):
    async with agent_on(plant, tmp_path, links(plant) + writable_loop() + loop_b()) as agent:
        await agent.offer()
        oscillating.update(A=0, B=0)
        await agent.until(state="idle")
        await eventually(lambda: alarm(agent, "A") == "suppressed")
        await eventually(lambda: alarm(agent, "B") == "unacknowledged")
        assert agent.board.reports["A"].tags()["cycle_source"] == "B"

        del oscillating["B"]
        await eventually(lambda: agent.board.reports["B"].result.spread is None)
        seen, oscillating["A"] = agent.board.reports["A"].result.time, 1
        await eventually(lambda: agent.board.reports["A"].result.time > seen)
        assert alarm(agent, "A") == "suppressed"  # its window is older than the repair

        oscillating["A"] = 10**7
        await agent.offer()
        await eventually(lambda: alarm(agent, "A") == "unacknowledged")
    said = [event.why for event in trail(tmp_path, loop="A", outcome="suppressed")]
    assert said == ["The loop shares its oscillation with B, which has the alarm for it."]


async def test_a_victim_keeps_its_alarm_if_the_source_has_none(plant, tmp_path, oscillating):
    oscillating.update(A=0, B=0)
    tables = links(plant) + writable_loop() + loop_b() + table("loops.alarm", enabled=False)

    def alarmed_as_time_goes_by():
        oscillating["A"] += 1000
        return alarm(agent, "A") == "unacknowledged"

    async with agent_on(plant, tmp_path, tables) as agent:
        await agent.until(state="idle")
        await eventually(lambda: agent.board.reports["A"].result.cycle_source == "B")
        await eventually(alarmed_as_time_goes_by)
    assert not trail(tmp_path, outcome="suppressed")
