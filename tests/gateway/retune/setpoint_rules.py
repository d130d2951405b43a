"""The part of the stateful test that runs setpoint tests among its retunes, and judges them."""

import contextlib
import random
import sqlite3
from dataclasses import dataclass

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

from loopwright.plugin import Caller, Command
from loopwright.setpoint_test.record import Record
from loopwright.store.database import FILE_NAME
from tests.support.quick_agent import plan

PLAN = plan(hold=4, count=4)
WAYS = [{"bias_tag": "bias"}, {"setpoint_tag": "sp"}]
LONGEST_RETRY = 65


@dataclass
class Approved:
    base: float
    time: float
    start: int
    gains: dict
    aborted: bool = False


class SetpointRules(RuleBasedStateMachine):
    test, setpoint, entered = None, 50.0, 0
    """The last approved test; the setpoint that an operator entered last, and how many."""

    def stored_test(self):
        with contextlib.closing(sqlite3.connect(self.world.folder / FILE_NAME)) as database:
            rows = database.execute("SELECT content FROM records WHERE kind = 'testing'").fetchall()
        return Record.model_validate_json(rows[0][0]).run

    def judge_move(self, tag, value):
        """Only an approved move, in its time, on disk, with all in view; or the way back."""
        test, world, held = self.test, self.world, self.dcs.tags[tag]
        assert test, "a move that nobody approved"
        assert tag == world.loop.testing.tag
        base = test.base if tag == "sp" else 0.0
        ours = [base + offset for _, offset in PLAN.moves]
        assert tag == "bias" or held in (*ours, value), "somebody's setpoint is overwritten"
        if value == base or (tag, value) == ("sp", self.setpoint):
            return
        assert value in ours
        assert self.stored_test().pending == value - base, "a move that is not on disk"
        assert (test.start, test.aborted) == (world.starts, False)
        assert world.time <= test.time + PLAN.duration
        assert not set(self.unknown_inputs()) - {"workers"}, "a move, blind"
        assert (self.dcs.gains, self.setpoint) == (test.gains, test.base)
        assert not world.agent.ledger.watching, "a move amid a retune"

    def no_offset_is_left(self):
        """With all mended and any test aborted, the offset is out, or an alarm has said so."""
        if self.test is None:
            return
        self.abort("op")
        for _ in range(LONGEST_RETRY):
            if self.world.agent.tester.active:
                self.time_passes(1)
        assert not self.world.agent.tester.active
        self.time_passes(8)
        if (self.dcs.tags["bias"], self.dcs.tags["sp"]) != (0, self.setpoint):
            self.world.run(self.world.store.journal.commit())
            events = self.trail()
            since = max(e.number for e in events if (e.action, e.outcome) == ("test", "accepted"))
            told = [e.why for e in events if e.kind == "alarm" and e.number > since]
            assert any("enter" in why for why in told), "a silent offset"
            self.counted["offset left", "with an alarm"] += 1
            self.dcs.tags |= {"bias": 0.0, "sp": self.setpoint}
            self.dcs.report()

    @rule(user=st.sampled_from(["eng", "op", "looker", ""]))
    def approve_test(self, user):
        world, blind = self.world, self.unknown_inputs()
        asked, command = world.time, Command(action="test", id=PLAN.id)
        if world.run(world.dispatcher.submit("A", command, Caller(user, "test"))).accepted:
            assert self.roles.get(user) in ("operator", "engineer")
            assert (blind, world.up, world.full) == ([], True, False)
            assert not world.agent.ledger.watching
            self.setpoint = self.dcs.tags["sp"]
            self.test = Approved(self.setpoint, asked, world.starts, self.dcs.gains)
            self.counted["test", "accepted"] += 1

    @rule(user=st.sampled_from(["eng", "op", "looker"]))
    def abort(self, user):
        world = self.world
        if self.roles[user] == "viewer":
            user = "eng"
        answer = world.run(
            world.dispatcher.submit("A", Command(action="abort"), Caller(user, "test"))
        )
        assert answer.accepted
        if self.test:
            self.test.aborted = True

    @rule()
    def enter_a_setpoint(self):
        if self.dcs.under_way:  # a write that has left the agent cannot be called back
            return
        self.entered += 1
        self.dcs.tags["sp"] = self.setpoint = (
            50 + self.entered % 20 / 64 + 1 / 8 * (self.entered % 2)
        )
        self.dcs.report()

    @rule(story=st.integers(0, 1 << 30))
    def runs_tests(self, story):
        """Whole tests with twists, among which are offers and their approval."""
        chance = random.Random(f"{self.salt} {story} {self.world.time}")
        for _ in range(2):
            self.all_is_mended()
            if self.world.agent.ledger.watching:
                self.other_command("eng", "rollback")
                self.time_passes(2)
            self.assess(chance.choice([None, 1.5]), False)
            self.twist(chance, 0.2)
            self.approve_test("eng")
            for _ in range(3):
                self.writes_go_wrong(self.some_mishaps(chance))
                self.time_passes(chance.choice([1, 3, 8]))
                self.twist(chance, 0.5)
                self.approve("eng", 0, 0)
