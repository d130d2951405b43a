"""No order of faults, commands, crashes and restarts leads to a write that must not be.

It runs retunes and setpoint tests on one loop.

The test judges each write by what it has done itself, and not by what the agent believes.
LOOPWRIGHT_STEPS and LOOPWRIGHT_SEED make a longer or another run.
"""

import contextlib
import math
import os
import random
import shutil
import sqlite3
import tempfile
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import hypothesis
import structlog.testing
from hypothesis import strategies as st
from hypothesis.stateful import (
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from loopwright.plugin import Caller, Command
from loopwright.retune.record import Record
from loopwright.store import audit
from loopwright.store.database import FILE_NAME
from tests.gateway.retune import bench
from tests.gateway.retune.setpoint_rules import PLAN, WAYS, SetpointRules
from tests.gateway.retune.world import STALL, World
from tests.support.quick_agent import OLD, scripted, suggesting

EXPIRY, SILENCE, WINDOW, LIFETIME = 100, 10, 30, 10
STEPS_A_RUN = 50
USERS = {"op": "operator", "eng": "engineer", "looker": "viewer"}
CALLERS = st.sampled_from(["eng"] * 6 + ["op", "op", "looker", "stranger", ""])
FAULTS = [
    (tag, how) for tag in ("pv", "sp", "op", "mode", "k2", "go") for how in ("bad", "garbled")
]
FAULTS += [("pv", "silent"), ("op", "silent"), ("pv", "frozen")] * 2
MISHAPS = ["none"] * 6 + ["refused", "ignored", "timeout", "lost", "slow", *["very slow"] * 2]
MISHAPS += ["cut before", "cut after", "killed before", "killed after"]
SPELLS = [1, 3, 12, 35]
ENDS = ("written", "not_written", "overridden", "mixed")
STAGING = {"write_tags": {role: f"staged_{role}" for role in OLD}, "commit": ["load"]}
TWISTS = [
    *(("idle", seconds) for seconds in (STALL, EXPIRY)),
    *(("stall", reads) for reads in range(4)),
    *(("restart", killed) for killed in (True, False)),
    *(("switch", tag) for tag in ("mode", "go")),
    *(("other_command", "op", action) for action in ("reject", "rollback")),
    *[("change_by_hand",), ("disk", True), ("link", False), ("workers_die",), ("damage",)],
    *[("approve", "eng", 0, 0), ("approve_test", "eng"), ("abort", "op"), ("enter_a_setpoint",)],
]
seen = Counter()


@dataclass
class Approval:
    id: str
    old: dict
    new: dict
    time: float
    start: int
    begun: bool = False
    undone_on_request: bool = False
    failed: bool = False


class Retuning(SetpointRules):
    counted = seen

    def __init__(self, salt):
        super().__init__()
        self.world, self.salt = None, salt

    @initialize(
        approver=st.sampled_from(["operator", "engineer"]),
        staged=st.booleans(),
        way=st.sampled_from(WAYS),
    )
    def begin(self, approver, staged, way):
        retuning = {"expiry": EXPIRY, "approver": approver, "probation": 10, "read_back": 1}
        loop = bench.settings(
            window=WINDOW,
            max_silence=SILENCE,
            tags=bench.TAGS | {"mode": "mode"},
            retuning=retuning | (STAGING if staged else {}),
            allow_test=True,
            testing={"read_back": 1, **way},
        )
        self.world = World(Path(tempfile.mkdtemp()), loop, self.judge)
        self.dcs, self.roles = self.world.dcs, dict(USERS)
        self.offers, self.spent, self.approvals, self.since = {}, set(), [], {}
        self.read_to, self.events, self.damaged, self.by_hand = 0, [], False, False
        self.longest_freeze = self.op_faults = 0
        rows = list(USERS.items())
        self.world.sql(
            lambda db: db.executemany("INSERT INTO users VALUES (?, ?, '')", rows).close()
        )
        self.time_passes(3)

    # What must hold

    def judge(self, tag, value):
        """No write without a live approval or the duty to undo one, and none blind."""
        if tag in ("bias", "sp"):
            self.judge_move(tag, value)
            return
        if tag == "load" and not value:
            return
        assert self.approvals, "a write that nobody approved"
        last, intent, role = self.approvals[-1], self.stored().intent, tag.removeprefix("staged_")
        assert intent is not None, "a write that is not on disk"
        about = next(each for each in self.approvals if each.id == intent.offer.id)
        if tag == "load":
            assert {r: self.dcs.tags[f"staged_{r}"] for r in OLD} in (about.old, about.new)
            forward = self.dcs.tags["staged_k1"] == about.new["k1"]
        else:
            assert value in (about.old[role], about.new[role])
            forward = value == about.new[role]
        if not self.dcs.under_way:
            assert self.dcs.gains["k1"] < 1e6 or about.old["k1"] == self.dcs.gains["k1"]
        if intent.purpose == "write" and forward:
            assert about is last
            assert not self.world.agent.tester.active, "new gains amid a test"
            assert last.start == self.world.starts, "an approval has outlasted its agent"
            assert not self.unknown_inputs(), "new gains, blind"
            if not last.begun:
                assert self.world.time <= last.time + 2 * LIFETIME, "a stale approval"
                assert self.dcs.gains == last.old
            last.begun = True
        elif intent.purpose == "rollback":
            assert about.failed or about.undone_on_request
            if self.dcs.gains == about.new:
                assert (self.dcs.tags["go"], self.dcs.faults.get("go")) == (1, None)
        else:
            assert about.begun, "nothing was written that could be undone"

    def unknown_inputs(self):
        lasted = {tag: self.world.time - self.since[tag] for tag in self.dcs.faults}
        # The agent allows for a sensor that has rested before.
        limits = {"silent": SILENCE + 2, "frozen": max(24, 3 * self.longest_freeze + 9)}
        if self.dcs.faults.get("op") == "silent":
            limits["silent"] += math.inf if self.op_faults > 2 else 0  # as if sent on change
        bad = [tag for tag, how in self.dcs.faults.items() if lasted[tag] >= limits.get(how, 0)]
        bad += [tag for tag in ("mode", "go") if not self.dcs.tags[tag]]
        return bad + ["workers"] * bool(self.world.agent.interlock.unassessed)

    def advance(self):
        """Every end is audited with what the controller holds."""
        world, ledger = self.world, self.world.agent.ledger
        keep = ledger._keep

        async def checked(record, events, need):
            for event in events:
                seen[event.action, event.outcome] += 1
                if event.outcome in ENDS:
                    assert event.after == self.dcs.gains, event
                if event.action in ("undo", "rollback") and event.via == "agent":
                    assert event.approved_by in self.roles
            return await keep(record, events, need)

        ledger._keep = checked
        world.run(world.agent.retuner.advance())
        ledger._keep = keep

    @invariant()
    def every_approval_is_in_the_audit_trail(self):
        seen["steps"] += 1
        accepted = [e for e in self.trail() if (e.action, e.outcome) == ("approve", "accepted")]
        assert [(e.id, e.before, e.after) for e in accepted] == [
            (each.id, each.old, each.new) for each in self.approvals
        ]

    @rule()
    def all_is_mended(self):
        """Then every write has ended, and no gains of ours are left unwatched or unknown."""
        self.mend()
        self.no_offset_is_left()
        self.time_passes(15)
        world = self.world
        world.run(world.store.journal.commit())
        record, events = world.agent.ledger.record, self.trail()
        assert record.intent is None
        ended = {e.id for e in events if e.action == "write" and e.outcome in ENDS}
        assert self.damaged or ended == {each.id for each in self.approvals}
        if not self.approvals or self.damaged or self.by_hand:
            return
        last, held = self.approvals[-1], self.dcs.gains
        since = next(e.number for e in events if (e.id, e.outcome) == (last.id, "accepted"))
        alarms = [
            e.why for e in events if (e.kind, e.action) == ("alarm", "retune") and e.number > since
        ]
        if held == last.new and last.begun:
            assert record.change, "new gains without a probation"
            assert record.change.offer.id == last.id
        elif held not in [each.old for each in self.approvals]:
            assert any("by hand" in why or "check that" in why for why in alarms), "a silent mix"

    def stored(self):
        with contextlib.closing(sqlite3.connect(self.world.folder / FILE_NAME)) as database:
            [[content]] = database.execute("SELECT content FROM records WHERE kind = 'retuning'")
        return Record.model_validate_json(content)

    def trail(self):
        while lot := self.world.sql(partial(audit.page, after=self.read_to)):
            self.events, self.read_to = self.events + lot, lot[-1].number
        return self.events

    # The plant, and time

    @rule(seconds=st.sampled_from(SPELLS))
    def time_passes(self, seconds):
        for _ in range(seconds):
            if self.world.second():
                self.advance()

    def idle(self, seconds):
        """The agent does not run."""
        self.world.time += seconds
        self.longest_freeze = max(self.longest_freeze, seconds)

    @rule(fault=st.sampled_from(FAULTS), seconds=st.sampled_from([0, *SPELLS]))
    def input_fails(self, fault, seconds):
        tag, how = fault
        if tag not in self.dcs.faults:
            self.dcs.faults[tag], self.since[tag] = how, self.world.time
            self.op_faults += tag == "op"
            self.dcs.report()
        self.time_passes(seconds)

    @rule(tag=st.sampled_from(["mode", "go"]))
    def switch(self, tag):
        self.dcs.tags[tag] = 1 - self.dcs.tags[tag]
        self.dcs.report()

    @rule()
    def change_by_hand(self):
        self.dcs.tags["k1"], self.by_hand = max(1e6, 1.001 * self.dcs.tags["k1"]), True
        self.dcs.report()

    @rule(mishaps=st.lists(st.sampled_from(MISHAPS), max_size=6))
    def writes_go_wrong(self, mishaps):
        self.dcs.mishaps = list(mishaps)

    def stall(self, reads):
        self.dcs.stall_in = reads
        self.longest_freeze = max(self.longest_freeze, STALL)

    @rule(up=st.booleans())
    def link(self, up):
        self.world.link(up)

    def mend(self):
        dcs, world = self.dcs, self.world
        lasted = [world.time - self.since[tag] for tag in dcs.faults]
        self.longest_freeze = max([self.longest_freeze, *lasted])
        dcs.faults, dcs.mishaps, dcs.stall_in = {}, [], None
        dcs.tags |= {"mode": 1.0, "go": 1.0}
        world.agent.interlock.unassessed = ""
        world.disk(False)
        world.link(True)
        dcs.report()

    # The agent's machine

    @rule(killed=st.booleans())
    def restart(self, killed):
        self.world.restart(killed)

    @rule(full=st.booleans())
    def disk(self, full):
        self.world.disk(full)

    def workers_die(self):
        self.world.agent.interlock.unassessed = "no worker is running"

    def damage(self):
        """One digit of the gains that a change or an offer replaces."""

        def spoil():
            with contextlib.closing(sqlite3.connect(self.world.folder / FILE_NAME)) as db, db:
                texts = '"gains":{"k1":', '"gains":{"k1":1'
                db.execute("UPDATE records SET content = replace(content, ?, ?)", texts)

        self.world.restart(meanwhile=spoil)
        self.damaged = True

    @rule(factor=st.sampled_from([1.5, 0.6, None]), oscillating=st.booleans())
    def assess(self, factor, oscillating):
        world, held = self.world, self.dcs.gains
        advised = factor and {"k3": held["k3"] + 0.25, "k2": held["k2"] * factor}
        advised = factor and advised | {"k1": min(held["k1"], 1e3) * factor}
        result, evidence = scripted("A", held, advised)
        result = suggesting(result, PLAN)
        for each in self.approvals:
            each.failed |= oscillating and held == each.new
        evidence = evidence.model_copy(update={"oscillating": oscillating})
        world.run(world.agent.assessed(result, evidence, True))
        if shown := world.agent.ledger.shown(result).recommendation:
            self.offers.setdefault(shown.id, (world.time, held, advised))
            failed = {e.id for e in self.trail() if e.outcome == "failed" and not self.damaged}
            assert advised not in [each.new for each in self.approvals if each.id in failed]

    # Commands

    @rule(
        user=CALLERS, back=st.sampled_from([0, 0, 0, 1]), waited=st.sampled_from([0, 0, 0, STALL])
    )
    def approve(self, user, back, waited):
        world, name = self.world, ["r0", *self.offers][-1 - min(back, len(self.offers))]
        sent, blind = world.time - waited, self.unknown_inputs()
        command, caller = Command(action="approve", id=name), Caller(user, "test", arrival=sent)
        if world.run(world.dispatcher.submit("A", command, caller)).accepted:
            made, old, new = self.offers[name]
            assert self.roles.get(user) in ("engineer", world.loop.retuning.approver)
            assert name not in self.spent
            assert world.time < made + EXPIRY
            assert world.time <= sent + LIFETIME
            assert (self.dcs.gains, blind, world.up, world.full) == (old, [], True, False)
            self.spent.add(name)
            self.approvals.append(Approval(name, old, new, sent, world.starts))
            self.by_hand = False

    @rule(user=CALLERS, action=st.sampled_from(["reject", "rollback", "acknowledge", "reweigh"]))
    def other_command(self, user, action):
        world, name = self.world, ["r0", *self.offers][-1] if action == "reject" else ""
        change, command = world.agent.ledger.record.change, Command(action=action, id=name)
        if world.run(world.dispatcher.submit("A", command, Caller(user, "test"))).accepted:
            assert self.roles.get(user) in ("operator", "engineer")
            assert action == "acknowledge" or not world.full, "accepted, but not on disk"
            self.spent.add(name)
            for each in self.approvals if action == "rollback" else ():
                each.undone_on_request |= each.id == change.offer.id

    @rule(user=st.sampled_from(["op", "looker"]), role=st.sampled_from(list(USERS.values())))
    def change_role(self, user, role):
        if not self.world.full:
            self.roles[user], update = role, "UPDATE users SET role = ? WHERE name = ?"
            self.world.sql(lambda db: db.execute(update, (role, user)).close())

    @rule(story=st.integers(0, 1 << 30))
    def retunes(self, story):
        """Hypothesis repeats the numbers that it likes, so they are salted."""
        chance = random.Random(f"{self.salt} {story} {self.world.time}")
        for _ in range(3):
            self.retune(chance)

    def twist(self, chance, often=1.0):
        if chance.random() < 0.25 * often:
            self.input_fails(chance.choice(FAULTS), chance.choice([0, 3, 12, 35, 35]))
        elif chance.random() < 0.5 * often:
            name, *arguments = chance.choice(TWISTS)
            getattr(self, name)(*arguments)

    def some_mishaps(self, chance):
        return chance.choices(MISHAPS, k=chance.choice([0, 0, 3, 7]))

    def retune(self, chance):
        """A whole retune with a twist at each stage: single steps seldom get so far."""
        twist = partial(self.twist, chance)
        self.all_is_mended()
        self.time_passes(WINDOW if self.world.agent.ledger.hold else 0)
        self.assess(None, False)
        self.assess(chance.choice([1.5, 0.6, 2.2, 0.4]), False)
        twist()
        self.approve("eng", 0, 0)
        for failing in (False, chance.random() < 0.6):
            self.writes_go_wrong(self.some_mishaps(chance))
            twist()
            if failing:
                self.assess(None, True)
            self.time_passes(chance.choice([1, 12]))

    def teardown(self):
        if self.world:
            seen.update((e.action, e.outcome) for e in self.trail() if e.kind == "test")
            if hypothesis.currently_in_test_context():
                for e in self.trail()[-25:]:
                    hypothesis.note(f"{e.action} {e.outcome} {e.id} {e.after or ''} {e.why}")
            self.world.close()
            shutil.rmtree(self.world.folder)


def test_no_sequence_of_events_leads_to_an_unsafe_write():
    steps, seed = (
        int(os.environ.get(f"LOOPWRIGHT_{k}", n)) for k, n in (("STEPS", 2000), ("SEED", 0))
    )
    settings = hypothesis.settings(
        max_examples=10,
        stateful_step_count=STEPS_A_RUN,
        deadline=None,
        database=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    seen.clear()
    with structlog.testing.capture_logs() as logs:
        while seen["steps"] < steps:
            salt = f"{seed} {seen['steps']}"
            machine = hypothesis.seed(salt)(partial(Retuning, salt))
            run_state_machine_as_test(machine, settings=settings)
            logs.clear()
    print(dict(seen))
    # A run in which nothing was written would prove nothing.
    for end in [("write", "written"), ("write", "not_written"), ("rollback", "written")]:
        assert seen[end] >= 3, seen
    for end in [("move", "written"), ("move", "not_written"), ("restore", "written")]:
        assert seen[end] >= 3, seen
