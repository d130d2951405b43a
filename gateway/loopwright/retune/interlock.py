"""The write interlock says whether a loop's controller may be written to now, and why not.

Every write of a controller's settings, and every move of a test, asks here just before it goes.
What is not known to be true counts as false.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

from loopwright.config.paired_tags import mode_state, switch_state
from loopwright.config.schema import LoopSettings
from loopwright.config.staging import possible_members, staging_problems, uncarried
from loopwright.domain.controller import plain_mode
from loopwright.domain.doubts import how_to_settle
from loopwright.domain.recording import PARTNER_OF
from loopwright.plugin import Value

Purpose = Literal["change", "restore", "repair", "test", "move"]
"""A `change` takes the loop somewhere new, and needs everything. To `restore` what was there
before needs no data, no assessment and no normal mode. To `repair` a write that was cut short
needs only the link, as a mix of two sets may be unstable. The start of a `test` needs as much as
a change, and each `move` of it all but the assessments."""
_OF_TESTS = ("test", "move")
_ALWAYS_ADVISED = ("proportional", "integral", "inner_proportional")
Cause = Literal[
    "setup",
    "link",
    "permissive",
    "manual",
    "out_of_service",
    "bad_data",
    "stale",
    "frozen",
    "unassessed",
    "testing",
    "retuning",
]


@dataclass(frozen=True)
class Bar:
    """What blocks a write. `why` is a clause for messages."""

    cause: Cause
    why: str
    blinds: bool = True
    """False where it is enough to bar a write, but a change that was made can still be judged."""


class UnreachableError(Exception):
    """The controller cannot be read or written now. The message says why."""


class Signals(Protocol):
    """What the interlock needs to know of a loop's inputs."""

    def doubt(self) -> Bar | None:
        """Why its data are not fit to act on."""

    def heard(self) -> Mapping[str, Value | None]:
        """Its permissive, modes and switches by address, as the subscription has them."""


class Link(Protocol):
    """A loop's connection."""

    @property
    def up(self) -> bool:
        """Whether the connection is up."""

    async def read(self, addresses: Collection[str]) -> Mapping[str, Value | None]:
        """Fresh values. Raises UnreachableError."""


def number(value: Value | None) -> float:
    """A tag's value as a number, or NaN. True is 1, whether as a Boolean or as text."""
    plain = plain_mode(value)
    return plain if isinstance(plain, float) else math.nan


class Interlock:
    """One loop's write interlock. It caches no answer: each question is decided afresh."""

    def __init__(self, loop: LoopSettings, signals: Signals, link: Link) -> None:
        self._loop, self._signals, self._link = loop, signals, link
        self._setup = next((f"{key}: {why}" for key, why in staging_problems(loop)), "")
        self.unassessed = ""
        """Why no assessment would judge a change; empty while they come."""
        self.redefined = ""
        """How a tag has changed its meaning, until all that rests on the old one is dropped."""
        self.engaged: Callable[[Purpose], Bar | None] = lambda _: None
        """Gives the test that bars a write of gains, or the retune that bars a test."""

    def shown(self, purpose: Purpose = "change") -> Bar | None:
        """What bars a write by the latest readings. Only `ask` permits one."""
        return self._bar(purpose, self._signals.heard())

    def blindness(self) -> Bar | None:
        """Why the effect of a change could not be seen."""
        if (doubt := self._signals.doubt()) and doubt.blinds:
            return doubt
        return Bar("unassessed", self.unassessed) if self.unassessed else None

    async def ask(self, purpose: Purpose) -> Bar | None:
        """None if a write may go now. The permissive and the modes are read afresh."""
        loop, values = self._loop, {}
        if purpose != "repair" and self._link.up:
            wanted = [*loop.mode_tags.values(), *self._permissives(purpose)]
            wanted += filter(None, (getattr(loop.tags, role) for role in PARTNER_OF))
            wanted += () if purpose in _OF_TESTS else possible_members(loop)
            try:
                values = dict(await self._link.read(wanted))
            except UnreachableError as error:
                return Bar("link", str(error))
        return self._bar(purpose, values)

    def _permissives(self, purpose: Purpose) -> list[str]:
        own = self._loop.testing.permissive if purpose in _OF_TESTS else None
        return list(dict.fromkeys(filter(None, [self._loop.retuning.permissive, own])))

    def _bar(self, purpose: Purpose, values: Mapping[str, Value | None]) -> Bar | None:
        loop = self._loop
        if not self._link.up:
            return Bar("link", f"connection {loop.connection} is down")
        if purpose not in _OF_TESTS and (why := self._setup or uncarried(loop, values)):
            return Bar("setup", f"the configuration is unsafe ({why})")
        if purpose == "repair":
            return None
        if self.redefined:
            return Bar("bad_data", self.redefined)
        if engaged := self.engaged(purpose):
            return engaged
        for permissive in self._permissives(purpose):
            if not 0 < abs(state := number(values.get(permissive))) < math.inf:
                lack = "is not true" if state == 0 else "is not known to be true"
                return Bar("permissive", f"the permissive tag ({permissive}) {lack}")
        if purpose == "restore":
            return None
        if loop.unsettled:
            return Bar("setup", f"a doubt about the loop stands: {how_to_settle(loop.unsettled)}")
        for role in loop.mode_tags:
            if math.isnan(state := mode_state(loop, role, values)):
                return Bar("bad_data", f"the data are bad: {role} has no good value")
            if not state:
                return Bar("manual", "the loop is not in its normal mode")
        for term in _ALWAYS_ADVISED if purpose == "change" else ():
            address = getattr(loop.tags, f"{term}_switch")
            if address and switch_state(values.get(address)) == 0:
                return Bar("setup", f"its {term} term is switched off at {address}; switch it on")
        return (None if purpose == "move" else self.blindness()) or self._signals.doubt()
