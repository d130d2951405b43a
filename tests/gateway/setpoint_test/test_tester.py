"""One loop's tests, from approval to the end, on a control system that fails on request."""

from functools import partial

import pytest

from loopwright.plugin import Caller, Command, Reading
from loopwright.setpoint_test.preview import preview_of
from loopwright.store import audit
from tests.gateway.retune import bench
from tests.gateway.retune.world import World
from tests.support.quick_agent import NEW, OLD, plan, scripted, suggesting

PLAN = plan(hold=10, count=4)
TAGS = {"bias": {"bias_tag": "bias"}, "setpoint": {"setpoint_tag": "sp"}}
either_way = pytest.mark.parametrize("by", TAGS)


class Loop(World):
    """As over OPC UA, unless it is `brokered`. `written` holds each write's tag and value."""

    def __init__(self, folder, by="bias", brokered=False, testing=None, **keys):
        keys = {"allow_test": True, "max_silence": 10, "window": 100, **keys}
        testing = {"read_back": 2, **TAGS[by], **(testing or {})}
        loop = bench.settings(tags=bench.TAGS | {"mode": "mode"}, testing=testing, **keys)
        self.written, self.by = [], by
        super().__init__(folder, loop, lambda *write: self.written.append(write), not brokered)
        users = [("op", "operator"), ("eng", "engineer"), ("looker", "viewer")]
        self.sql(lambda db: db.executemany("INSERT INTO users VALUES (?, ?, '')", users).close())
        self.wait(3)
        self.assess()

    stop = World.close

    @property
    def status(self):
        self.agent.tick_tests()
        return self.agent.status().test

    @property
    def offset(self):
        return self.dcs.tags["bias"] + self.dcs.tags["sp"] - 50

    @property
    def alarm(self):
        record = self.agent.panel.retune.record
        return record.message if record.present else ""

    def wait(self, seconds):
        for _ in range(seconds):
            if self.second():
                self.run(self.agent.retuner.advance())

    def assess(self, test=PLAN, advised=None, settled=False, **more):
        result, evidence = scripted("A", self.dcs.gains, advised, **{"variance": 0.01, **more})
        self.run(self.agent.assessed(suggesting(result, test, settled), evidence, True))

    def give(self, action, user="op", waited=0, **fields):
        caller = Caller(user, "test", arrival=self.time - waited)
        return self.run(self.dispatcher.submit("A", Command(action=action, **fields), caller))

    def begin(self, seconds=2):
        answer = self.give("test", id="t1")
        assert answer.accepted, answer.reason
        self.wait(seconds)
        return self

    def set(self, **tags):
        self.dcs.tags |= tags
        self.dcs.report()

    def trail(self, kind):
        self.run(self.store.journal.commit())
        return [each for each in self.sql(partial(audit.page, after=0)) if each.kind == kind]


@pytest.fixture
def make(tidy, tmp_path):
    return lambda *given, **keys: tidy(Loop(tmp_path, *given, **keys))


@either_way
def test_it_makes_the_approved_moves_in_time_and_audits_each(make, by):
    loop = make(by, write_back=False)
    shown = preview_of(loop.agent.tester)
    assert (shown.moves, shown.duration, shown.by, shown.setpoint) == (PLAN.moves, 50, by, 50)
    assert (loop.status.state, loop.status.id, loop.status.interlock) == ("ready", "t1", "")
    loop.begin(0)
    offsets = [loop.wait(1) or loop.offset for _ in range(49)]
    assert offsets == [1.5] * 9 + [-1.5] * 10 + [1.5] * 10 + [-1.5] * 10 + [0] * 10
    assert (loop.status.state, loop.status.moves_made, loop.status.user) == ("running", 5, "op")
    loop.wait(1)
    assert (loop.status.outcome, loop.offset, loop.alarm) == ("completed", 0, "")
    moves = [
        (e.outcome, e.after[by], e.approved_by) for e in loop.trail("test") if e.action == "move"
    ]
    base = 50 * (by == "setpoint")
    assert moves == [
        (how, base + o, "op") for _, o in PLAN.moves for how in ("intended", "written")
    ]
    assert not loop.sql(partial(audit.changes_of_gains, loop="A", since=0))


def test_it_ends_early_when_the_proof_is_settled_and_only_then_offers_gains(make):
    loop = make().begin()
    loop.assess(advised=NEW)
    assert (loop.status.state, loop.agent.ledger.state) == ("running", "idle")
    loop.assess(None, NEW, settled=True)
    loop.wait(3)
    assert (loop.status.outcome, loop.offset, loop.agent.ledger.state) == ("proven", 0, "idle")
    assert loop.agent.tester.wants_assessment()
    loop.assess(None, NEW, settled=True)
    assert loop.agent.ledger.state == "offered"


def test_one_that_proved_nothing_is_not_pressed_again_but_may_be_repeated(make):
    loop = make().begin(55)
    loop.assess()
    count = len(loop.written)
    loop.wait(20)
    assert (loop.status.state, loop.status.outcome, len(loop.written)) == (
        "idle",
        "unproven",
        count,
    )
    assert "in manual" in loop.status.reason
    assert loop.begin().offset == 1.5


def test_its_assessments_raise_no_degraded_alarm(make):
    loop = make().begin()
    for _ in range(5):
        loop.assess()
    assert not loop.agent.panel.degraded.record.present
    assert loop.agent.tester.spans_in_window() == ((pytest.approx(1e6 + 3), float("inf")),)


HAZARDS = {
    "aborted": lambda loop: loop.give("abort", waited=3600),
    "pv_limit": lambda loop: setattr(loop.dcs, "level", 54.0),
    "op_limit": lambda loop: loop.set(op=91.0),
    "manual": lambda loop: (loop.set(mode=0.0), loop.set(mode=1.0)),
    "permissive": lambda loop: loop.set(go=0.0),
    "bad_data": lambda loop: loop.dcs.faults.update(op="bad"),
    "stale": lambda loop: (loop.dcs.faults.update(pv="silent", op="silent"), loop.wait(10)),
    "retuned": lambda loop: loop.set(k1=3.0),
    "disk": lambda loop: (loop.disk(True), loop.wait(8)),
    "not_written": lambda loop: (loop.dcs.mishaps.append("refused"), loop.wait(8)),
    "link": lambda loop: (loop.link(False), loop.link(True)),
    "interrupted": lambda loop: loop.restart(killed=True),
}


@either_way
@pytest.mark.parametrize("outcome", HAZARDS)
def test_a_hazard_ends_it_and_takes_the_offset_out(make, by, outcome):
    loop = make(by, testing={"pv_limits": [47, 53], "op_limits": [10, 90]}).begin()
    assert loop.offset == 1.5
    HAZARDS[outcome](loop)
    loop.wait(1)
    assert (loop.status.outcome, loop.offset, loop.alarm) == (outcome, 0, "")
    assert loop.status.outcome_reason.startswith("The test was aborted, as ")
    count = len(loop.written)
    loop.wait(30)
    assert len(loop.written) == count


def test_it_does_not_move_on_while_pv_is_silent(make):
    loop = make(max_silence=25).begin(1)
    loop.dcs.faults.update(pv="silent", op="silent")
    loop.wait(20)
    assert (loop.status.state, loop.written) == ("running", [("bias", 1.5)])


def test_a_damaged_record_raises_the_alarm(make):
    loop = make().begin()
    loop.trail("test")
    spoil = "UPDATE records SET content = replace(content, '1.5', '2.5') WHERE kind = 'testing'"
    loop.sql(lambda database: database.execute(spoil).close())
    loop.restart(killed=True)
    loop.wait(2)
    assert "an offset may have been left in" in loop.alarm


def test_without_configured_limits_pv_still_has_some(make):
    loop = make().begin()
    loop.dcs.level = 55.0
    loop.wait(1)
    assert loop.status.state == "running"
    loop.dcs.level = 58.0
    loop.wait(1)
    assert (loop.status.outcome, loop.offset) == ("pv_limit", 0)


@pytest.mark.parametrize(("growth", "outcome"), [(1.15, "oscillation"), (0.9, "")])
def test_an_oscillation_ends_it_only_if_it_grows(make, growth, outcome):
    loop = make().begin(1)
    for count in range(8):
        loop.dcs.level = 51.5 + (-growth) ** count
        loop.wait(1)
    assert loop.status.outcome == outcome


@either_way
@pytest.mark.parametrize("when", ["running", "link down", "agent dead"])
def test_somebody_elses_setpoint_stands(make, by, when):
    loop = make(by).begin()
    if when == "agent dead":
        loop.restart(killed=True, meanwhile=lambda: loop.dcs.tags.update(sp=57.0))
    else:
        loop.link(when == "running")
        loop.set(sp=57.0)
        loop.link(True)
    loop.wait(20)
    assert (loop.dcs.tags["sp"], loop.dcs.tags["bias"], loop.alarm) == (57, 0, "")
    assert not loop.agent.tester.active


def test_a_setpoint_that_crossed_with_a_move_is_put_back(make):
    loop = make("setpoint").begin()

    def just_before(tag, value):
        loop.judge = lambda *_: None
        loop.set(sp=57.0)

    loop.judge = just_before
    loop.wait(12)
    assert (loop.status.outcome, loop.dcs.tags["sp"]) == ("overridden", 57)


@either_way
def test_an_offset_that_cannot_be_taken_out_raises_an_alarm_that_says_what_to_enter(make, by):
    loop = make(by).begin()
    loop.link(False)
    loop.wait(7)
    assert loop.status.state == "restoring"
    assert {"bias": "enter 0 as the bias", "setpoint": "enter 50 as the setpoint"}[by] in loop.alarm
    loop.link(True)
    loop.wait(1)
    assert (loop.offset, loop.alarm) == (0, "")


@either_way
def test_a_refused_removal_is_retried_until_somebody_enters_it(make, by):
    loop = make(by).begin()
    loop.dcs.mishaps = ["refused"] * 100
    loop.give("abort")
    loop.wait(40)
    assert "by hand" in loop.alarm
    assert 3 <= 100 - len(loop.dcs.mishaps) <= 6
    loop.set(sp=50.0, bias=0.0)
    loop.wait(1)
    assert (loop.agent.tester.active, loop.alarm) == (False, "")


@either_way
def test_a_move_that_arrives_after_the_end_is_taken_out_too(make, by):
    loop = make(by)
    loop.dcs.mishaps = ["very slow"]
    loop.begin(1)
    assert (loop.status.outcome, loop.agent.tester.active) == ("not_written", False)
    offsets = [loop.wait(1) or loop.offset for _ in range(8)]
    assert (1.5 in offsets, offsets[-1]) == (True, 0)


def test_a_clamped_setpoint_is_left_with_an_alarm(make):
    loop = make("setpoint")
    apply = loop.dcs._apply
    loop.dcs._apply = lambda tag, value: apply(tag, min(value, 51.0))
    loop.begin()
    assert loop.dcs.tags["sp"] == 51
    assert "If nobody entered it, enter 50" in loop.alarm


def test_a_watchdog_that_zeroes_the_bias_ends_it(make):
    loop = make().begin()
    loop.set(bias=0.0)
    loop.wait(15)
    assert (loop.status.outcome, loop.offset) == ("overridden", 0)


def test_a_tag_that_is_no_longer_configured_is_not_written(make):
    loop = make().begin()
    loop.loop = bench.settings()
    loop.restart(killed=True)
    loop.wait(1)
    assert (loop.status.outcome, loop.offset) == ("unknown", 1.5)
    assert "enter 0 as the bias (bias)" in loop.alarm


def test_a_retained_value_is_not_believed_of_a_controller_that_repeats_itself(make):
    loop = make("setpoint", brokered=True)
    for _ in range(4):
        loop.dcs.report("sp")
    loop.begin()
    loop.restart(killed=True)
    loop.deliver(Reading("sp", 51.5, loop.time, retained=True))
    loop.wait(1)
    assert (loop.status.state, len(loop.written)) == ("restoring", 1)
    loop.set(sp=57.0)
    loop.wait(1)
    assert (loop.agent.tester.active, len(loop.written)) == (False, 1)


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"allow_test": False}, "allow_test"),
        ({"testing": {"max_offset": 1}}, "testing.max_offset"),
        ({"testing": {"max_duration": 49}}, "testing.max_duration"),
        ({"testing": {"pv_limits": [49, 60]}}, "testing.pv_limits"),
        ({"testing": {"op_limits": [45, 60]}}, "op is at 40"),
        ({"sp_limits": [0, 51]}, "sp_limits"),
        ({"testing": {"permissive": "absent"}}, "permissive"),
        ({"testing": {"approver": "engineer"}}, "engineer"),
    ],
)
def test_the_configuration_bars_a_start(make, keys, remedy):
    loop = make(**keys)
    answer = loop.give("test", id="t1")
    loop.wait(2)
    assert (answer.accepted, loop.written) == (False, [])
    assert remedy in answer.reason


def test_a_start_needs_its_id_a_fresh_command_a_disk_and_a_bias_of_zero(make):
    loop = make()
    assert "test_id" in loop.give("test", id="t2").reason
    assert "too old" in loop.give("test", id="t1", waited=11).reason
    assert loop.give("test", "looker", id="t1").denied
    loop.set(bias=0.5)
    assert "set it to 0" in loop.give("test", id="t1").reason
    loop.set(bias=0.0)
    loop.disk(True)
    assert "cannot be saved" in loop.give("test", id="t1").reason
    loop.wait(2)
    assert (loop.written, loop.status.state) == ([], "ready")


def test_a_replaced_plan_stays_approvable_for_a_time_and_is_the_one_that_runs(make):
    loop = make(testing={"expiry": 20})
    loop.assess(plan(5, 3, 2.0, "t2"))
    loop.wait(15)
    assert (loop.status.id, loop.begin().offset, loop.status.plan) == ("t2", 1.5, PLAN)
    loop.give("abort")
    loop.wait(5)
    assert not loop.give("test", id="t1").accepted
    assert loop.give("test", id="t2").accepted


@pytest.mark.parametrize("change", [{"sp": 52.0}, {"k1": 3.0}])
def test_a_plan_is_outdated_by_another_setpoint_or_tuning(make, change):
    loop = make()
    loop.set(**change)
    assert "has changed since" in loop.give("test", id="t1").reason
    assert loop.agent.tester.wants_assessment()
    loop.assess()
    assert loop.give("test", id="t1").accepted


def test_a_test_and_a_retune_exclude_each_other(make):
    loop = make()
    loop.assess(advised=NEW)
    offer = loop.agent.ledger.record.offer.id
    loop.begin()
    assert not loop.give("approve", id=offer).accepted
    assert (loop.agent.status().retune.interlock, loop.dcs.gains) == ("testing", OLD)
    loop.give("abort")
    loop.wait(1)
    loop.assess(advised=NEW)
    assert loop.give("approve", id=loop.agent.ledger.record.offer.id).accepted
    loop.wait(2)
    loop.assess()
    assert "being retuned" in loop.give("test", id="t1").reason


def test_abort_works_during_a_reload_and_a_stop_but_not_for_a_viewer(make):
    loop = make().begin()
    loop.agent.pause()
    loop.dispatcher.closed = True
    assert loop.give("abort", "looker").denied
    assert loop.give("abort").accepted
    loop.wait(1)
    assert loop.offset == 0
    assert loop.give("abort").reason == "No test is running."


@pytest.mark.parametrize("consent", [{}, {"permissive": "go"}])
def test_a_setpoint_that_keeps_moving_needs_consent_and_then_is_nobodys_move(make, consent):
    loop = make(testing=consent)

    def follow(seconds):
        for count in range(seconds):
            loop.set(sp=50 + count % 5 / 10)
            loop.wait(1)

    follow(20)
    answer = loop.give("test", id="t1")
    follow(15)
    assert (answer.accepted, loop.dcs.tags["bias"]) == ((True, -1.5) if consent else (False, 0))
    assert consent or "testing.master" in answer.reason


@pytest.mark.parametrize("included", [True, False])
def test_it_learns_whether_sp_includes_the_bias_and_still_notices_a_move(make, included):
    loop = make()
    apply = loop.dcs._apply

    def biased(tag, value):
        loop.dcs.tags["sp"] += (value - loop.dcs.tags["bias"]) * included
        apply(tag, value)

    loop.dcs._apply = biased
    loop.begin(35)
    assert loop.status.state == "running"
    assert bool(loop.agent.snapshot().biases) is not included
    loop.set(sp=loop.dcs.tags["sp"] - 1.5)  # as large as a move
    loop.wait(1)
    assert (loop.status.outcome, loop.dcs.tags["sp"], loop.dcs.tags["bias"]) == (
        "overridden",
        48.5,
        0,
    )


def test_an_advice_only_loop_counts_moves_by_hand_and_is_assessed_soon(make):
    loop = make(allow_test=False)
    assert (loop.status.state, loop.status.plan) == ("off", PLAN)
    for setpoint in (51.5, 48.4):
        assert not loop.agent.tester.wants_assessment()
        loop.set(sp=setpoint)
        loop.wait(8)
    status = loop.status
    assert (status.state, status.moves_made, status.progress) == ("by_hand", 2, 0.4)
    assert (status.offset, loop.written) == (pytest.approx(-1.6), [])
    assert loop.agent.tester.wants_assessment()
    loop.assess(None, settled=True)
    assert (loop.status.state, loop.status.plan) == ("off", None)
