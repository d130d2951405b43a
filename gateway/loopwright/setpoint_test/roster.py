"""The roster knows every loop's tests, and keeps those of one area or one cascade apart."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, Protocol

from loopwright.config.schema import LoopSettings


class Obstacle(NamedTuple):
    """What bars the start of a test: a code, and a clause for messages."""

    cause: str
    why: str


class Member(Protocol):
    """One loop's tests, as other loops see them."""

    settings: LoopSettings

    @property
    def active(self) -> bool:
        """Whether a test is being approved, is running or has yet to take its offset out."""

    @property
    def retuning(self) -> bool:
        """Whether gains are being written, or are on probation."""

    @property
    def spans(self) -> tuple[tuple[float, float], ...]:
        """When its tests began and ended, in the source's seconds since 1970."""

    def dissent(self) -> str:
        """Why it cannot let a slave be tested now, as a clause; empty if it can."""


class Roster:
    """All the loops of one agent."""

    def __init__(self) -> None:
        self._members: dict[str, Member] = {}
        self._slaves: dict[str, list[Member]] = {}
        self._active: set[str] = set()
        self._per_area = 1
        self.closed = ""
        """Why no test may start on any loop, as a clause."""

    def serve(self, members: Iterable[Member], per_area: int) -> None:
        """These are the loops from now on."""
        self._members = {each.settings.name: each for each in members}
        self._per_area, self._slaves = per_area, defaultdict(list)
        self._active = {name for name, each in self._members.items() if each.active}
        for each in self._members.values():
            if master := each.settings.testing.master:
                self._slaves[master].append(each)

    def note(self, member: Member) -> None:
        """A loop's test may have begun or ended."""
        (self._active.add if member.active else self._active.discard)(member.settings.name)

    def relatives(self, loop: LoopSettings) -> list[Member]:
        """Its master and its slaves."""
        master = self._members.get(loop.testing.master or "")
        return [*filter(None, [master]), *self._slaves.get(loop.name, ())]

    def tested_relative(self, loop: LoopSettings) -> str:
        """The name of a master or slave that is being tested; empty if none is."""
        return next((each.settings.name for each in self.relatives(loop) if each.active), "")

    def dissent(self, loop: LoopSettings) -> str:
        """Why the loop's master does not consent to its test; empty if it does, or has none."""
        if (name := loop.testing.master) is None:
            return ""
        why = master.dissent() if (master := self._members.get(name)) else "it is not monitored"
        return why and f"its master {name} is not ready: {why}"

    def obstacle(self, loop: LoopSettings) -> Obstacle | None:
        """What other loops have against the start of this one's test."""
        if self.closed:
            return Obstacle("reload", self.closed)
        if name := self.tested_relative(loop):
            return Obstacle("cascade", f"{name}, of the same cascade, is being tested")
        for each in self.relatives(loop):
            if each.retuning:
                return Obstacle(
                    "cascade", f"{each.settings.name}, of the same cascade, is retuning"
                )
        if why := self.dissent(loop):
            return Obstacle("master", why)
        others = (self._members[name].settings for name in self._active - {loop.name})
        names = sorted(each.name for each in others if each.area == loop.area)
        if len(names) >= self._per_area:
            return Obstacle("area", f"{names[0]}, in the same area, is being tested")
        return None
