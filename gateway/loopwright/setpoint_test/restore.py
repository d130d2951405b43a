"""This module takes a test's offset out again, and raises the alarm while it cannot.

It needs only the link: no permissive, no data and no disk. The bias is the agent's own, and is
always zeroed. A setpoint is written only while it holds a value of the test's.
"""

import math
from collections.abc import Callable

from loopwright.plugin import Unconfirmed
from loopwright.retune.interlock import UnreachableError
from loopwright.retune.probation import RetuneAlarm
from loopwright.setpoint_test.ledger import Ledger
from loopwright.setpoint_test.move_tag import CHANGED, MoveTag
from loopwright.setpoint_test.record import Run, Stray

# All are engineering judgements, and are in seconds.
_GRACE = 5.0  # for a link to come up, before the alarm
_RETRY, _LONGEST_RETRY = 1.0, 60.0  # the pause after a refusal doubles between these
# For how long a move that never showed is watched for. Later, a setpoint may well be somebody's.
_LATEST_ARRIVAL = {"bias": 600.0, "setpoint": 60.0}
_STRAY_TIME = 2.0  # for which an offset must be back, as the subscription may trail the writes


class Restorer:
    """Ends one loop's runs. `plant_time` gives the source's time in seconds since 1970."""

    def __init__(
        self,
        ledger: Ledger,
        tag: MoveTag | None,
        alarm: RetuneAlarm,
        clock: Callable[[], float],
        plant_time: Callable[[], float],
    ) -> None:
        self._ledger, self._tag, self._alarm = ledger, tag, alarm
        self._clock, self._plant_time = clock, plant_time
        self._failing_since: float | None = None
        self._stray_since: float | None = None
        self._retry_at, self._refusals = -math.inf, 0
        self.obstacle = ""
        """Why the offset is not out yet, as a clause."""

    def due(self) -> bool:
        """Whether `advance` has something to do."""
        if self._ledger.state != "restoring":
            return self._has_strayed()
        run, shown = self._ledger.run, self._tag.shown if self._tag else math.nan
        by_hand = self._refusals > 0 and run.same(shown, run.home)
        return self._clock() >= self._retry_at or by_hand

    async def advance(self) -> None:
        """Take the offset out, or say why that cannot be done."""
        if (stray := self._ledger.record.stray) and self._has_strayed():
            self._reopen(stray.run)
        if self._ledger.state != "restoring" or not self.due():
            return
        if (tag := self._tag) is None or tag.target != self._ledger.run.target:
            self.give_up("the configuration no longer names its tag")
            return
        try:
            await self._take_out(tag)
        except UnreachableError as error:
            self._wait(str(error), _GRACE)

    def give_up(self, why: str) -> None:
        """Leave the offset to an operator, as the agent may no longer write its tag."""
        run = self._ledger.run
        note = f"Its offset may still be in, as {why}: look, and if so {run.remedy}."
        self._alarm.trip(f"A setpoint test was cut short. {note}", anew=True)
        self._ledger.blur()
        self._ledger.mark(0.0, self._clock())  # or the window would keep the bias for ever
        self._ledger.note(alarm="", outcome="unknown")
        self._release("unknown", math.nan, note)

    def warn(self, why: str) -> None:
        """Raise the alarm that says what to enter, once for each run."""
        if not self._ledger.record.alarm:
            run = self._ledger.run
            unless = ", unless somebody has entered another" * (run.target.by == "setpoint")
            message = (
                f"The offset of a setpoint test cannot be taken out, as {why.rstrip('.')}. "
                f"Mend that, or {run.remedy} by hand{unless}."
            )
            self._alarm.trip(message, anew=True)
            self._ledger.note(
                self._ledger.event(run, "restore", "waiting", why=message), alarm=message
            )

    async def _take_out(self, tag: MoveTag) -> None:
        ledger = self._ledger
        held, run = await tag.read(repeats=ledger.run.repeats), ledger.run
        own = run.same(held, *run.own_values, *tag.trailing)
        if run.target.by == "bias":
            if not own or run.pending is not None:
                ledger.blur()
        elif math.isnan(held):
            self._wait(f"the setpoint ({run.target.shown_at}) has no current value", _GRACE)
            return
        elif not own or (run.same(held, run.home) and run.pending is None):
            self._leave(tag, held)
            return
        home = run.home
        if run.target.by == "bias":
            ledger.mark(home, self._clock())
        if (failure := await tag.write(run, home, run.own_values)) is CHANGED:
            return  # the next look finds whose it is
        refused = failure is not None and not isinstance(failure, Unconfirmed)
        held = await tag.read_back(run, lambda value: refused or run.same(value, home))
        if ledger.run.theirs != run.theirs:  # this write has crossed with somebody's
            if run.same(held, home):
                ledger.amend(offset=home - run.setpoint, pending=None)
            return
        if run.same(held, home):
            note = "The bias is 0 again."
            if run.target.by == "setpoint":
                whose = "back at" if run.theirs is None else "what somebody else entered,"
                note = f"The setpoint is {whose} {home:.7g}."
            self._release("written", held, note, self._stray(tag, run))
            return
        if run.target.by == "bias":
            ledger.unmark()
        self._refusals += 1
        self._retry_at = self._clock() + min(_RETRY * 2 ** min(self._refusals, 9), _LONGEST_RETRY)
        self._wait(failure or "the controller does not show the value that was written", 0.0)

    def _leave(self, tag: MoveTag, held: float) -> None:
        """The setpoint is not the test's. Say so, and call for a look if it might be."""
        run = self._ledger.run
        values = run.planned_values
        unsure = run.pending is not None or self._refusals > 0
        clamped = unsure and min(run.setpoint, *values) < held < max(run.setpoint, *values)
        at_home = run.same(held, run.setpoint)
        note = f"The setpoint is at {held:.7g}" + ", which is left alone" * (not at_home) + "."
        doubt = ""
        if tag.only_retained and not tag.echoes and (run.offset or run.pending):
            doubt = f"That value was retained, and may be old. If the offset is in, {run.remedy}."
        elif not at_home and (clamped or run.same(held, *values)):
            doubt = f"If nobody entered it, enter {run.setpoint:.7g} as the setpoint."
        if doubt:
            self._alarm.trip(f"A setpoint test has ended. {note} {doubt}", anew=True)
            self._ledger.note(alarm="")
        stray = None
        if run.pending is not None and not doubt:  # that move may yet land on this setpoint
            stray = self._stray(tag, run.model_copy(update={"theirs": None if at_home else held}))
        self._release("left_alone", held, f"{note} {doubt}".strip(), stray)

    def _stray(self, tag: MoveTag, run: Run) -> Stray | None:
        """What to watch for: a move that never showed, or a controller that ignored the echo."""
        if run.pending is not None:
            return Stray(run=run, until=self._clock() + _LATEST_ARRIVAL[run.target.by])
        return Stray(run=run, until=self._clock() + tag.lag) if tag.echoes else None

    def _has_strayed(self) -> bool:
        stray, tag, now = self._ledger.record.stray, self._tag, self._clock()
        if stray is None or tag is None or tag.target != stray.run.target:
            return False
        run = stray.run
        if run.same(tag.shown, run.home) or not run.same(tag.shown, *run.own_values):
            self._stray_since = None
        elif self._stray_since is None and now <= stray.until:
            self._stray_since = now
        return self._stray_since is not None and now - self._stray_since >= _STRAY_TIME

    def _reopen(self, run: Run) -> None:
        ledger, self._stray_since = self._ledger, None
        note = "The test's offset has come back."
        if run.again:  # the controller does not listen, and writing on would only hide that
            note = f"The offset of a setpoint test keeps coming back: {run.remedy} by hand."
            self._alarm.trip(note, anew=True)
            ledger.note(
                ledger.event(run, "restore", "not_written", why=note), stray=None, note=note
            )
            return
        event = ledger.event(run, "restore", "intended", why=note)
        ledger.reopen(run.model_copy(update={"again": True}), event)

    def _wait(self, why: str, grace: float) -> None:
        now, self.obstacle = self._clock(), why.rstrip(".")
        self._failing_since = self._failing_since or now
        if now - self._failing_since >= grace:
            self.warn(why)

    def _release(self, outcome: str, held: float, note: str, stray: Stray | None = None) -> None:
        ledger, run = self._ledger, self._ledger.run
        if ledger.record.alarm:
            self._alarm.clear("The offset of the setpoint test is out.")
        before = {run.target.by: run.value(run.offset)}
        after = {run.target.by: held} if math.isfinite(held) else None
        event = ledger.event(run, "restore", outcome, before=before, after=after, why=note)
        self._failing_since, self._retry_at, self._refusals, self.obstacle = None, -math.inf, 0, ""
        ledger.release(event, self._plant_time(), stray)
