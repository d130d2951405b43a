"""This module follows a loop's setpoint between tests.

It tells a setpoint that keeps moving from one that stands, and counts moves that are made by hand.
"""

import math
import statistics
from dataclasses import dataclass

from loopwright.setpoint_test.plans import Plan

# All are engineering judgements.
_MEMORY = 50  # samples over which the setpoint's movement is averaged
_MOVING = 0.2  # the share of samples with a change, from which a setpoint has a master
_LEAST_MOVE = 0.25  # of the plan's largest offset
_RAMP = 3  # samples within which further changes belong to the same move
_GIVEN_UP = 5.0  # times the plan's longest hold, without a move


class Movement:
    """How often a setpoint changes."""

    def __init__(self) -> None:
        self._share, self._last = 0.0, math.nan

    @property
    def constant(self) -> bool:
        """Whether it changes all the time, as a slave's does."""
        return self._share > _MOVING

    def sample(self, setpoint: float) -> None:
        """Take the setpoint that goes with a new pv."""
        self._share += ((abs(setpoint - self._last) > 0) - self._share) / _MEMORY
        self._last = setpoint


@dataclass
class HandTest:
    """A plan whose moves somebody is making. Times are seconds of the plant's clock."""

    plan: Plan
    started: float
    """The source's time of the first move, in seconds since 1970."""
    sample_time: float
    moves_made: int = 0
    offset: float = 0.0
    _moved_at: float = -math.inf

    @staticmethod
    def begins(plan: Plan, setpoint: float) -> bool:
        """Whether the setpoint has moved by enough to count."""
        return abs(setpoint - plan.setpoint) >= _LEAST_MOVE * plan.largest

    def sample(self, setpoint: float, now: float) -> float | None:
        """Take the setpoint. After a move, gives the time by which its response will show."""
        offset = setpoint - self.plan.setpoint
        if not abs(offset - self.offset) >= _LEAST_MOVE * self.plan.largest:
            return None
        self.moves_made += now - self._moved_at > _RAMP * self.sample_time
        self.offset, self._moved_at = offset, now
        return now + statistics.median(self.plan.holds)

    def given_up(self, now: float) -> bool:
        """Whether the moves have stopped."""
        return now - self._moved_at > _GIVEN_UP * self.plan.holds[-1]
