"""This module makes the moves of one run: intent on disk, interlock, write and read-back."""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import Protocol

from loopwright.config.schema import LoopSettings
from loopwright.plugin import Reading, Unconfirmed
from loopwright.retune.interlock import Interlock, UnreachableError, number
from loopwright.setpoint_test.guard import MOVED, Guard
from loopwright.setpoint_test.ledger import Ledger
from loopwright.setpoint_test.move_tag import CHANGED, MoveTag
from loopwright.setpoint_test.outcomes import Ending
from loopwright.setpoint_test.plans import within
from loopwright.setpoint_test.record import tolerance_of

# Seconds after which the checks that allowed a move are too old to make it on. Engineering
# judgement, as for a write of gains.
_SEND_WITHIN = 10.0
_BIAS_CHANGED = Ending("overridden", "somebody else, or a watchdog, has changed the bias")


class Signals(Protocol):
    """What a test needs to know of a loop's inputs."""

    latest: dict[str, float]
    held: dict[str, float]

    @property
    def brokered(self) -> bool:
        """Whether its protocol cannot vouch for a value, as with plain MQTT."""

    @property
    def last_pv(self) -> float | None:
        """When the last good pv arrived."""

    @property
    def plant_clock(self) -> float:
        """Seconds that pass as fast as the source's do."""

    @property
    def plant_time(self) -> float:
        """The source's time in seconds since 1970."""


class Mover:
    """The only writer of a run's moves. `watch` looks for hazards, and `end` ends the run."""

    def __init__(
        self,
        loop: LoopSettings,
        ledger: Ledger,
        tag: MoveTag,
        guard: Guard,
        interlock: Interlock,
        signals: Signals,
        watch: Callable[[], None],
        end: Callable[[Ending], None],
        clock: Callable[[], float],
    ) -> None:
        self._loop, self._ledger, self._tag, self.guard = loop, ledger, tag, guard
        self._interlock, self._signals = interlock, signals
        self._watch, self._end, self._clock = watch, end, clock
        self._plan, self._step = ledger.run.plan, ledger.run.step
        self._times = [time for time, _ in self._plan.moves]
        self._began, self._elapsed = signals.plant_clock, 0.0
        self._doubted, self._sent_at = False, -math.inf
        tag.begin(ledger.run.value(0.0))

    @property
    def elapsed(self) -> float:
        """Seconds of the plant's clock since the approval."""
        self._elapsed = max(self._elapsed, self._signals.plant_clock - self._began)
        return self._elapsed

    @property
    def _running(self) -> bool:
        return self._ledger.state == "running"

    @property
    def _moves_due(self) -> int:
        """A move that is late does not delay the next, or the test would outlast its approval."""
        if (self._signals.last_pv or 0.0) <= self._sent_at:  # the last move's effect is not seen
            return self._ledger.run.moves_made
        return bisect_right(self._times, self.elapsed)

    def due(self) -> bool:
        """Whether `advance` has something to do."""
        return self._running and (self._doubted or self._moves_due > self._ledger.run.moves_made)

    def is_shown(self, offset: float) -> bool:
        """Whether the subscription shows this bias."""
        return abs(self._tag.shown - offset) <= tolerance_of(self._step, offset)

    def take(self, reading: Reading) -> None:
        """Take a reading of the tag that shows the moves."""
        run, value = self._ledger.run, number(reading.value)
        if reading.retained:
            return
        if not math.isfinite(value):
            self._end(Ending("bad_data", f"{run.target.shown_at} has no good value"))
        elif self._tag.explains(run, value):
            stale = run.same(value, *self._tag.trailing) and not run.same(value, *run.own_values)
            self._doubted |= stale
        elif run.target.by == "bias":
            self._end(_BIAS_CHANGED)
        else:
            # One of the plan's own values is never written back in somebody else's name.
            if value != run.theirs and not run.same(value, *run.planned_values):
                self._ledger.amend(theirs=value)
            self._end(MOVED)

    async def advance(self) -> None:
        """Make the move that is due."""
        try:
            if self._doubted:
                await self._holds_offset()
            if self._running and (count := self._moves_due) > self._ledger.run.moves_made:
                await self._move(self._plan.moves[count - 1][1], count)
        except UnreachableError as error:
            self._end(Ending("link", str(error)))

    async def _move(self, offset: float, count: int) -> None:
        ledger, tag = self._ledger, self._tag
        if offset == ledger.run.offset:
            ledger.amend(moves_made=count)
            return
        if not await self._may_send(offset):
            ledger.not_moved(math.nan, "It was not sent, as the test had ended.", may_arrive=False)
            return
        run = ledger.run
        value, is_bias = run.value(offset), run.target.by == "bias"
        self.guard.sent(offset)
        self._sent_at = self._clock()
        if is_bias:
            ledger.mark(offset, self._clock())
        failure = await tag.write(run, value, [run.value(run.offset)])
        if failure is not None and not isinstance(failure, Unconfirmed):
            if is_bias:
                ledger.unmark()
            ledger.not_moved(math.nan, failure, may_arrive=False)
            refused = Ending("not_written", f"a move was refused: {failure}")
            self._end(MOVED if failure is CHANGED else refused)
            return

        def done(held: float) -> bool:
            if run.same(held, value) or ledger.run.theirs is not None:
                return True
            # An abort waits for a setpoint that is on its way, which would pass for somebody's.
            return not self._running and (is_bias or run.same(held, run.value(run.offset)))

        if run.same(held := await tag.read_back(run, done), value):
            ledger.moved(offset, held, count)
            return
        why = failure or f"{run.target.shown_at} did not show {value:.7g}"
        ledger.not_moved(held, why, may_arrive=True)
        self._end(Ending("not_written", f"a move was not taken: {why}"))

    async def _may_send(self, offset: float) -> bool:
        """Save the intent, and then check all afresh. If this is False, the run has ended."""
        if problem := await self._ledger.intend(offset):
            self._end(Ending("disk", f"the state cannot be saved ({problem})"))
            return False
        checked = self._clock()
        if bar := await self._interlock.ask("move"):
            self._end(Ending(bar.cause, bar.why))
        if self._running:
            await self._holds_offset()
        self._watch()
        # A follower's setpoint may be anywhere by now.
        base = self.guard.base(self._signals.latest, self._ledger.run.offset)
        if offset and not within(base + offset, self._loop.sp_limits):
            self._end(Ending("sp_limit", "a move would take the setpoint beyond sp_limits"))
        if self._clock() > checked + _SEND_WITHIN:
            self._end(Ending("stale", "the agent was held up for too long"))
        return self._running

    async def _holds_offset(self) -> None:
        """End the run unless the tag, read afresh, holds the last move."""
        run, tag, earlier = self._ledger.run, self._tag, self._tag.trailing
        wanted = run.value(run.offset)

        def done(held: float) -> bool:
            return run.same(held, wanted) or not (self._running and run.same(held, *earlier))

        held, self._doubted = await tag.read_back(run, done), False
        unpublished = tag.heard is None and tag.echoes and not run.moves_made
        if run.same(held, wanted) or unpublished:
            return
        if run.same(held, *earlier):  # the agent had read back only the broker's echo
            self._ledger.amend(offset=held - run.value(0.0))
            self._end(Ending("not_written", "the controller did not take a move"))
        elif not math.isfinite(held):
            self._end(Ending("bad_data", f"{run.target.shown_at} has no good value"))
        else:
            self._end(_BIAS_CHANGED if run.target.by == "bias" else MOVED)
