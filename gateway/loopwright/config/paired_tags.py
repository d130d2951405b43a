"""Some inputs take two tags: a mode that is made of two bits, and a gain with an on/off switch.

The pair is joined as it is read, so that all that follows sees one mode and one gain. A gain whose
switch is off is 0, whatever its tag holds.
"""

import math
from collections.abc import Mapping
from typing import TypeVar

from loopwright.config.schema import LoopSettings
from loopwright.domain.controller import plain_mode
from loopwright.domain.recording import PARTNER_OF
from loopwright.plugin import Value
from loopwright_models.arrays import Floats

Number = TypeVar("Number", float, Floats)
_SWITCH_STATES: Mapping[object, float] = {0.0: 0.0, 1.0: 1.0, "off": 0.0, "on": 1.0}


def pairs(loop: LoopSettings) -> dict[str, str]:
    """For each of the loop's inputs that has a second tag, the role of that tag."""
    return {role: second for second, role in PARTNER_OF.items() if getattr(loop.tags, second)}


def switch_state(value: Value | None) -> float:
    """1 for on, 0 for off, and NaN for anything else."""
    return _SWITCH_STATES.get(plain_mode(value), math.nan)


def joined(loop: LoopSettings, role: str, first: Number, second: Number) -> Number:
    """An input from its two tags, of which a mode's are 1 if automatic. NaN if either is."""
    rule = loop.controller_of(role).mode_rule if role.endswith("mode") else "both"
    if rule == "either":
        return first + second - first * second
    return (0.0 * first + second if rule == "second" else first * second) + 0.0


def mode_state(loop: LoopSettings, role: str, values: Mapping[str, Value | None]) -> float:
    """1 in the normal mode and 0 in any other, from values by address; NaN if one is missing."""
    first, *second = (
        math.nan
        if (value := values.get(getattr(loop.tags, each))) is None
        else float(loop.is_automatic(role, value))
        for each in filter(None, (role, pairs(loop).get(role)))
    )
    return joined(loop, role, first, second[0]) if second else first
