"""These types are the state of a loop's setpoint tests as it is kept on disk."""

import math
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from loopwright.config.schema import LoopSettings
from loopwright.domain.result import SuggestedTest
from loopwright.sampling.offsets import Bias
from loopwright.sampling.tag_log import Series
from loopwright.setpoint_test.outcomes import Outcome

_DIGITS = 1e-5  # a Float holds seven digits, and a value sent as text often six
# Shares of the smallest move. Engineering judgements: below the first, a difference is the
# controller's rounding. Beyond the second, a move could not be told from one that was not made.
_ROUNDING, _MOST_ROUNDING = 0.01, 0.25


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")


class Target(_Part):
    """The tag that takes the moves, and the one that shows them."""

    connection: str
    address: str
    shown_at: str
    by: Literal["bias", "setpoint"]

    @classmethod
    def of(cls, loop: LoopSettings) -> "Target | None":
        """What the configuration names, whether or not it allows tests."""
        if not (loop.testing.tag and loop.test_shown_at):
            return None
        return cls(
            connection=loop.connection,
            address=loop.testing.tag,
            shown_at=loop.test_shown_at,
            by="bias" if loop.testing.bias_tag else "setpoint",
        )


def tolerance_of(step: float, value: float) -> float:
    """How far a tag may be from `value` and still hold it, in a test whose least move is `step`."""
    return min(max(_DIGITS * abs(value), _ROUNDING * step), _MOST_ROUNDING * step)


class Run(_Part):
    """An approved test. While this is on disk, the tag may hold `offset` or `pending`."""

    plan: SuggestedTest
    user: str
    target: Target
    setpoint: float
    step: float
    """The plan's least move."""
    repeats: bool = False
    """Whether the controller sends the tag again and again, so that a retained value is old."""
    moves_made: int = 0
    offset: float = 0.0
    pending: float | None = None
    """The offset of a move that may have been sent, and has not been read back."""
    theirs: float | None = None
    """A setpoint that somebody else entered, in case a move has crossed with it."""
    ending: Outcome | None = None
    again: bool = False
    """Whether its offset has come back once already."""

    def value(self, offset: float) -> float:
        """What the tag holds at this offset."""
        if self.target.by == "bias":
            return offset
        return float(f"{self.setpoint + offset:.15g}") if offset else self.setpoint

    @property
    def home(self) -> float:
        """What the tag is to hold in the end."""
        return self.value(0.0) if self.theirs is None else self.theirs

    @property
    def own_values(self) -> tuple[float, ...]:
        """What the tag may hold of the agent's making."""
        return tuple(self.value(each) for each in (self.offset, self.pending) if each is not None)

    @property
    def planned_values(self) -> list[float]:
        """What the tag holds at any of the plan's offsets other than 0."""
        return [
            self.value(offset) for offset in {offset for _, offset in self.plan.moves} if offset
        ]

    def same(self, held: float, *values: float) -> bool:
        """Whether a tag that shows `held` holds one of these values."""
        return any(abs(held - value) <= tolerance_of(self.step, value) for value in values)

    @property
    def remedy(self) -> str:
        """What an operator enters to take the offset out, as a clause."""
        if self.target.by == "bias":
            return f"enter 0 as the bias ({self.target.address})"
        return f"enter {self.home:.7g} as the setpoint"


class Mark(_Part):
    """When the bias took a value: by the source's stamp if it gave one, and by its arrival."""

    stamp: float | None = None
    """NaN for a reading without one, and None while `arrival` is only the time of sending."""
    arrival: float
    offset: float


class Trace(_Part):
    """What a test has left in the window. Times are the source's, in seconds since 1970."""

    began: float
    ended: float = math.inf
    marks: tuple[Mark, ...] = ()
    in_setpoint: bool | None = True
    """Whether the sp tag shows the offsets. None where only the recording can tell."""

    def bias(self) -> Bias:
        """The marks, as a window's snapshot takes them."""
        rows = [(each.stamp, each.arrival, each.offset) for each in self.marks]
        return Bias(Series(*np.array(rows, float).reshape(-1, 3).T), self.in_setpoint)


class Stray(_Part):
    """A run whose offset is out, but may come back until a time in seconds since 1970."""

    run: Run
    until: float


class Record(_Part):
    """`outcome` and `note` tell how the last test ended."""

    run: Run | None = None
    stray: Stray | None = None
    traces: tuple[Trace, ...] = ()
    outcome: Outcome | None = None
    note: str = ""
    alarm: str = ""
    """The message of an alarm that ends when the offset is out."""
