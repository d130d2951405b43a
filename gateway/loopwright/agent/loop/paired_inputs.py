"""Joins the readings of an input with two tags: a mode's two bits, or a gain and its switch."""

import math
from typing import NamedTuple

from loopwright.config.paired_tags import joined, pairs
from loopwright.config.schema import LoopSettings
from loopwright.domain.recording import PARTNER_OF


class Taken(NamedTuple):
    """A reading as a number. `problem` says why, if that is NaN."""

    number: float
    stamp: float | None
    problem: str
    unreadable: bool


class PairedInputs:
    """Each tag's last reading is kept through an outage, as the tag may not be sent again."""

    def __init__(self, loop: LoopSettings) -> None:
        self._loop, self.partners = loop, pairs(loop)
        self._halves: dict[str, Taken] = {}

    def is_on(self, switch: str) -> bool:
        """Whether the tag in this role last read as on."""
        return switch in self._halves and self._halves[switch].number == 1

    def take(self, role: str, half: Taken) -> tuple[str, Taken] | None:
        """The whole input's role and value, dated by the later tag; None until both have come."""
        self._halves[role] = half
        role = PARTNER_OF.get(role, role)
        partner = self.partners[role]
        first, second = self._halves.get(role), self._halves.get(partner)
        if first is None or second is None:
            return None
        stamp = (
            None if first.stamp is None or second.stamp is None else max(first.stamp, second.stamp)
        )
        if math.isnan(second.number):
            where = getattr(self._loop.tags, partner)
            return role, second._replace(stamp=stamp, problem=f"of {where}, {second.problem}")
        number = joined(self._loop, role, first.number, second.number)
        return role, first._replace(number=number, stamp=stamp)
