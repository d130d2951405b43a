"""One loop's agent around a control system that can fail in every way, on a clock to set.

The dispatcher, users, database, inputs, interlock and state machine are the real ones.
"""

import asyncio
import contextlib
import math
from types import SimpleNamespace
from unittest.mock import patch

from loopwright.agent.commands import dispatcher
from loopwright.agent.loop import gain_tags
from loopwright.agent.loop.inputs import Inputs
from loopwright.agent.loop.supervisor import Supervisor
from loopwright.config.supervision import StateSettings
from loopwright.plugin import LinkError, Reading, Unconfirmed
from loopwright.setpoint_test import move_tag
from loopwright.store.state import open_store
from tests.support.quick_agent import OLD

STALL = 28


class Killed(BaseException):
    """kill -9."""


class Condemned(BaseException):
    """Carries a failed assertion past the agent, which takes any Exception for a lost link."""


class ControlSystem:
    """A source. `faults` are by tag; `mishaps` befall the next requests to write, one each."""

    def __init__(self, world):
        self._world = world
        self.tags = {"sp": 50.0, "pv": 50.0, "op": 40.0, "mode": 1.0, "go": 1.0, "load": 0.0}
        self.tags |= {"bias": 0.0} | OLD | {f"staged_{role}": 0.0 for role in OLD}
        self.faults, self.mishaps, self.under_way = {}, [], []
        self.level, self.stall_in = 50.0, None
        """What pv hovers at; and the number of reads after which the agent is held up."""
        self._sent, self._scans = {}, 0

    @property
    def gains(self):
        return {role: self.tags[role] for role in OLD}

    def scan(self):
        self._scans += 1
        if self.faults.get("pv") != "frozen":
            self.tags["pv"] = self.level + self._scans % 7 / 100
        for each in [each for each in self.under_way if each[0] <= self._world.time]:
            self.under_way.remove(each)
            self._apply(*each[1:])
        self.report("pv", "op")

    def report(self, *scanned, anew=False):
        """What has changed, and the scanned tags."""
        world = self._world
        for tag in (*world.loop.tags.by_role(), "go", "bias") if world.up else ():
            state = self.tags[tag], (fault := self.faults.get(tag))
            if fault != "silent" and (anew or tag in scanned or state != self._sent.get(tag)):
                self._sent[tag], good = state, fault in (None, "frozen")
                value, garbled = state[0] if good else None, fault == "garbled"
                world.deliver(Reading(tag, value, world.time, world.time, unreadable=garbled))

    async def read(self, addresses):
        values = {a: None if a in self.faults else self.tags.get(a) for a in addresses}
        if self.stall_in is not None:
            self._world.time += STALL * (not self.stall_in)
            self.stall_in = self.stall_in - 1 if self.stall_in else None
        return values

    async def write(self, values, *, as_set):
        for tag, value in values.items():
            try:
                self._world.judge(tag, value)
            except Exception as error:
                raise Condemned from error
            mishap = self.mishaps.pop(0) if self.mishaps else "none"
            if mishap in ("none", "timeout", "cut after", "killed after"):
                self._apply(tag, value)
            elif mishap in ("slow", "very slow"):
                self.under_way.append(
                    (self._world.time + (0.5 if mishap == "slow" else 4), tag, value)
                )
            if mishap.startswith("killed"):
                raise Killed
            if mishap.startswith("cut"):
                self._world.link(up=False)
                raise LinkError("it was cut")
            if mishap not in ("none", "ignored"):
                return {tag: "refused" if mishap == "refused" else Unconfirmed("BadTimeout")}
        return {}

    def _apply(self, tag, value):
        self.tags[tag] = value
        if tag == "load" and value:
            self.tags |= {role: self.tags[f"staged_{role}"] for role in OLD}
        self.report()


class World:
    """`judge` sees each value before it is written."""

    def __init__(self, folder, loop, judge, trusts_silence=False):
        self._trusts_silence = trusts_silence
        self.folder, self.loop, self.judge = folder, loop, judge
        self.time, self.up, self.full = 1e6, False, False
        self.dcs, self._runner = ControlSystem(self), asyncio.Runner()
        self._opened, self._patches = contextlib.AsyncExitStack(), contextlib.ExitStack()
        waiting = SimpleNamespace(sleep=self._sleep, timeout=asyncio.timeout)
        self._patches.enter_context(patch.multiple(gain_tags, now=self.clock, asyncio=waiting))
        self._patches.enter_context(patch.object(move_tag, "asyncio", waiting))
        self._patches.enter_context(patch.object(dispatcher, "now", self.clock))
        self.store = None
        self.starts = 0
        self.restart()

    def clock(self):
        return self.time

    def run(self, work):
        try:
            return self._runner.run(work)
        except Killed:
            return self.restart(killed=True)
        except Condemned as condemned:
            raise condemned.__cause__ from None

    def sql(self, job):
        return self.run(self.store.disk.call(job))

    def restart(self, killed=False, meanwhile=lambda: None):
        async def start():
            if killed:  # what waits in memory is lost
                self.store.journal._events.clear()
                self.store.journal._records.clear()
            await self._opened.aclose()
            meanwhile()
            opening = open_store(self.folder, StateSettings())
            self.store = store = await self._opened.enter_async_context(opening)
            await store.disk.call(lambda db: db.execute("PRAGMA synchronous = OFF").close())
            self.inputs, records = (
                Inputs(self.loop, self._trusts_silence, self.clock),
                await store.journal.records(),
            )
            self.agent = Supervisor(
                self.loop, None, self.inputs, store.journal, records, lambda: None, self.clock
            )
            await self.agent.start()
            self.dispatcher = dispatcher.Dispatcher({"A": self.agent}, store)

        self._runner.run(start())
        self.full, self.up, self.starts = False, False, self.starts + 1
        self.link(up=True)

    def link(self, up):
        if up != self.up:
            self.up, self.agent.link.source = up, self.dcs if up else None
            if up:
                self.inputs.link_up()
                self.dcs.report(anew=True)
            else:
                self.inputs.link_down("it was cut")
                self.agent.watch_test()

    def disk(self, full):
        self.full = full
        self.sql(lambda database: database.execute(f"PRAGMA query_only = {int(full)}").close())

    def deliver(self, reading):
        role = "permissive" if reading.address == "go" else reading.address
        if role != "bias" and self.inputs.take(role, reading) and role == "pv":
            self.agent.sample(1.0)
        if reading.address == self.loop.test_shown_at:
            self.agent.tester.take(reading)
        self.agent.watch_test()

    def second(self):
        """A scan and a tick. True if the machine has something to do."""
        self.time = math.floor(self.time) + 1.0
        self.dcs.scan()
        self.agent.tick(self.inputs.problem(self.time, 0.0))
        if self.agent.tester.due():
            self.run(self.agent.tester.advance())
        return self.agent.retuner.due()

    def close(self):
        self._runner.run(self._opened.aclose())
        self._runner.close()
        self._patches.close()

    async def _sleep(self, seconds):
        self.time += seconds
        self.dcs.scan()
