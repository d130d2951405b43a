"""The ledger holds the record of a loop's tests, and is the only one to change its state."""

import math
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Literal

from loopwright.config.schema import LoopSettings
from loopwright.plugin import Event, Reading
from loopwright.setpoint_test.outcomes import Ending
from loopwright.setpoint_test.record import Mark, Record, Run, Stray, Trace

State = Literal["idle", "running", "restoring"]
Change = Literal["approve", "intend", "move", "end", "note", "release", "reopen"]
TRANSITIONS: dict[tuple[State, Change], State] = {
    ("idle", "approve"): "running",
    ("running", "intend"): "running",
    ("running", "move"): "running",
    ("running", "note"): "running",
    ("running", "end"): "restoring",
    ("restoring", "move"): "restoring",  # one that was under way at the end
    ("restoring", "note"): "restoring",
    ("restoring", "release"): "idle",
    ("idle", "note"): "idle",
    ("idle", "reopen"): "restoring",
}
Note = Callable[[Record, list[Event]], None]
"""Saves a record with its events soon, whatever the disk does."""
Commit = Callable[[Record, list[Event]], Awaitable[str | None]]
"""Saves them now, or gives the reason why it cannot."""
_MOST_TRACES = 20  # bounds the record's size


def _state_of(record: Record) -> State:
    return "idle" if record.run is None else "restoring" if record.run.ending else "running"


class Ledger:
    """One loop's record of tests. `changed` is called after each change."""

    def __init__(
        self,
        loop: LoopSettings,
        record: Record,
        note: Note,
        commit: Commit,
        changed: Callable[[], None],
    ) -> None:
        self._loop, self.record = loop, record
        self._note, self._commit, self._changed = note, commit, changed

    @property
    def state(self) -> State:
        """The machine's state, as the record gives it."""
        return _state_of(self.record)

    @property
    def run(self) -> Run:
        """The run under way. There must be one."""
        if self.record.run is None:
            raise RuntimeError("no test is under way")
        return self.record.run

    def event(self, run: Run, action: str, outcome: str, **fields: Any) -> Event:
        """A line for the audit trail on what the agent does by the run's approval."""
        who = {"user": "loopwright", "via": "agent", "approved_by": run.user}
        return Event(kind="test", action=action, outcome=outcome, id=run.plan.id, **who, **fields)

    def note(self, *events: Event, **changes: Any) -> None:
        """Change what does not bear on the state."""
        self._save("note", events, changes)

    def amend(self, **changes: Any) -> None:
        """The same for the run."""
        self.note(run=self.run.model_copy(update=changes))

    async def approve(self, run: Run, trace: Trace, event: Event) -> str | None:
        """Begin a run, once that is on disk. Gives the reason if it cannot be."""
        oldest = trace.began - 2 * self._loop.window_time
        traces = [*(each for each in self.record.traces if each.ended > oldest), trace]
        changes = {"run": run, "traces": tuple(traces[-_MOST_TRACES:]), "stray": None}
        record = self._after("approve", changes | {"outcome": None, "note": ""})
        if problem := await self._commit(record, self._named([event])):
            self._note(self.record, [])  # or a commit that was only slow would stand
            return problem
        self.record = record
        self._changed()
        return None

    async def intend(self, offset: float) -> str | None:
        """Put a move on disk. Gives the reason if it cannot be."""
        run = self.run
        event = self._move_event(run, "intended", run.value(offset))
        # In memory first, so that whatever is noted meanwhile has it too.
        self.record = self._after("intend", {"run": run.model_copy(update={"pending": offset})})
        return await self._commit(self.record, self._named([event]))

    def moved(self, offset: float, held: float, count: int) -> None:
        """The move has been read back. It is the plan's `count`th."""
        run = self.run.model_copy(update={"offset": offset, "pending": None, "moves_made": count})
        self._save("move", [self._move_event(self.run, "written", held)], {"run": run})

    def not_moved(self, held: float, why: str, *, may_arrive: bool) -> None:
        """The move was not sent, was refused, or has not shown."""
        run = self.run if may_arrive else self.run.model_copy(update={"pending": None})
        self._save("move", [self._move_event(run, "not_written", held, why)], {"run": run})

    def end(self, ending: Ending) -> None:
        """No further move is made, and the offset is to be taken out."""
        run, note = self.run.model_copy(update={"ending": ending.outcome}), ending.sentence
        event = self.event(run, "end", ending.outcome, why=note)
        self._save("end", [event], {"run": run, "outcome": ending.outcome, "note": note})

    def release(self, event: Event, ended: float, stray: Stray | None) -> None:
        """The agent has no more to write. `ended` is the source's time."""
        ended = max([ended, *(last.began for last in self.record.traces[-1:])])
        changes = {"run": None, "stray": stray, "alarm": "", "traces": self._traced(ended=ended)}
        self._save("release", [event], changes | {"note": f"{self.record.note} {event.why}"})

    def reopen(self, run: Run, event: Event) -> None:
        """The offset of a run that had ended has come back."""
        self._save("reopen", [event], {"run": run, "stray": None, "note": event.why})

    def trace(self, **changes: Any) -> None:
        """Change what the last test has left in the window. It is saved with the next change."""
        self.record = self.record.model_copy(update={"traces": self._traced(**changes)})

    def mark(self, offset: float, now: float) -> None:
        """A bias is being sent. `date` corrects the time, once the subscription shows it."""
        self.trace(marks=(*self._marks, Mark(arrival=now, offset=offset)))

    def unmark(self) -> None:
        """The last bias has not been taken."""
        self.trace(marks=self._marks[:-1])

    def blur(self) -> None:
        """The bias has changed at some time since the last mark, and nobody saw when."""
        if marks := self._marks:
            self.trace(marks=(*marks[:-1], marks[-1].model_copy(update={"offset": math.nan})))

    def date(self, reading: Reading, is_shown: Callable[[float], bool]) -> None:
        """Date a mark by the reading that first shows it. Readings may trail by several marks."""
        marks = list(self._marks)
        first = max((n + 1 for n, mark in enumerate(marks) if mark.stamp is not None), default=0)
        for place, mark in enumerate(marks[first:], first):
            if is_shown(mark.offset):
                stamp = (self._loop.clock == "source" and reading.stamp) or math.nan
                marks[place] = Mark(stamp=stamp, arrival=reading.arrival, offset=mark.offset)
                self.trace(marks=tuple(marks))
                return

    @property
    def _marks(self) -> tuple[Mark, ...]:
        return self.record.traces[-1].marks if self.record.traces else ()

    def _traced(self, **changes: Any) -> tuple[Trace, ...]:
        traces = self.record.traces
        return (*traces[:-1], *(last.model_copy(update=changes) for last in traces[-1:]))

    def _move_event(self, run: Run, outcome: str, value: float, why: str = "") -> Event:
        before, after = {run.target.by: run.value(run.offset)}, {run.target.by: value}
        known = after if math.isfinite(value) else None
        return self.event(run, "move", outcome, before=before, after=known, why=why)

    def _after(self, change: Change, changes: dict[str, Any]) -> Record:
        record = self.record.model_copy(update=changes)
        if TRANSITIONS.get((self.state, change)) != _state_of(record):
            raise RuntimeError(f"{change} cannot lead from {self.state} to {_state_of(record)}")
        return record

    def _named(self, events: Sequence[Event]) -> list[Event]:
        return [event.model_copy(update={"loop": self._loop.name}) for event in events]

    def _save(self, change: Change, events: Sequence[Event], changes: dict[str, Any]) -> None:
        self.record = self._after(change, changes)
        self._note(self.record, self._named(events))
        self._changed()
