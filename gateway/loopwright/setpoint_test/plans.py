"""This module keeps the plans that may be approved, and holds each to the loop's limits.

A plan's id may change with every assessment, so one that has been replaced stays valid for a time.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from loopwright.config.schema import LoopSettings
from loopwright.domain.result import Interval, Result, SuggestedTest
from loopwright.report.quantities import duration
from loopwright.retune.record import Values, same
from loopwright.setpoint_test.record import tolerance_of

_MOST_KEPT = 100
# The limits on pv where none are configured: so many of the largest offset, plus so many typical
# errors, either side of the setpoint. Engineering judgements: a ringing loop stays inside them.
_OFFSETS, _ERRORS = 4.0, 6.0


@dataclass(frozen=True)
class Plan:
    """A suggested test, and what the loop was like when it was made."""

    test: SuggestedTest
    setpoint: float
    gains: Values
    noise: float
    """The root mean square of the control error."""
    advised: bool = False
    """Whether gains were recommended all the same."""
    expires: float = math.inf

    # These are asked for at every reading, and a plan may have hundreds of moves.
    @cached_property
    def offsets(self) -> frozenset[float]:
        """Those that its moves lead to."""
        return frozenset(offset for _, offset in self.test.moves)

    @cached_property
    def largest(self) -> float:
        """The largest offset, either way."""
        return max(map(abs, self.offsets))

    @cached_property
    def step(self) -> float:
        """The least move."""
        offsets = (0.0, *(offset for _, offset in self.test.moves))
        return min(abs(b - a) for a, b in pairwise(offsets) if a != b)

    @cached_property
    def holds(self) -> list[float]:
        """The seconds from each move to the next, or to the end; the shortest first."""
        times = [*(time for time, _ in self.test.moves), self.test.duration]
        return sorted(b - a for a, b in pairwise(times))

    def outdated(self, setpoint: float, gains: Values, *, follows: bool) -> str:
        """What has changed since it was made, as a clause; empty if nothing has."""
        if not same(gains, self.gains):
            return "the tuning has changed since the test was planned"
        if follows or abs(setpoint - self.setpoint) <= tolerance_of(self.step, setpoint):
            return ""
        return "the setpoint has changed since the test was planned"

    def pv_limits(self, loop: LoopSettings, *, follows: bool) -> Interval | None:
        """The configured limits; or else ones well outside what the plan expects."""
        if loop.testing.pv_limits or follows:  # a follower's pv goes where its master sends it
            return loop.testing.pv_limits
        reach = _OFFSETS * self.largest + _ERRORS * self.noise
        low, high = self.test.pv_range or (self.setpoint, self.setpoint)
        margin = (high - low) / 2
        return min(self.setpoint - reach, low - margin), max(self.setpoint + reach, high + margin)

    def beyond_limits(self, loop: LoopSettings, setpoint: float) -> str:
        """Which limit it would break, as a clause; empty if none."""
        testing = loop.testing
        if self.largest > testing.bounds.offset:
            return f"its offset of {self.largest:g} is beyond testing.max_offset"
        if self.test.duration > testing.bounds.seconds:
            return f"its {duration(self.test.duration)} are beyond testing.max_duration"
        for key, limits in (
            ("sp_limits", loop.sp_limits),
            ("testing.pv_limits", testing.pv_limits),
        ):
            if not all(within(setpoint + offset, limits) for offset in self.offsets):
                return f"it would take the setpoint beyond {key}"
        return ""


def within(value: float, limits: Interval | None) -> bool:
    """Whether a value keeps to limits, if there are any."""
    return limits is None or limits[0] <= value <= limits[1]


def number_of(test: SuggestedTest) -> int:
    """Its id as a number from 1 up, which a 32-bit float holds exactly."""
    return 1 + zlib.crc32(test.id.encode(errors="replace")) % ((1 << 24) - 1)


def _can_be_run(test: SuggestedTest) -> bool:
    times = [*(time for time, _ in test.moves), test.duration]
    finite = all(map(math.isfinite, [*times, *(offset for _, offset in test.moves)]))
    return finite and any(o for _, o in test.moves) and all(a <= b for a, b in pairwise(times))


class Plans:
    """One loop's plans. They are not stored, as a restart begins with an assessment."""

    def __init__(self, expiry: float, clock: Callable[[], float]) -> None:
        self._expiry, self._clock = expiry, clock
        self._replaced: dict[str, Plan] = {}
        self.newest: Plan | None = None

    def assessed(self, result: Result, setpoint: float, gains: Values, *, keep: bool) -> None:
        """Take the plan of a result, made at this setpoint and tuning. `keep` the one before."""
        now, test = self._clock(), result.suggested_test
        if keep and self.newest:
            kept = [plan for plan in self._replaced.values() if now < plan.expires]
            kept.append(replace(self.newest, expires=now + self._expiry))
            self._replaced = {plan.test.id: plan for plan in kept[-_MOST_KEPT:]}
        noise = result.symptoms.rms_error or math.sqrt(result.variance or 0.0)
        advised = result.recommendation is not None
        usable = test and _can_be_run(test) and math.isfinite(setpoint)
        self.newest = Plan(test, setpoint, gains, noise, advised) if test and usable else None

    def clear(self) -> None:
        """None of them may be approved any more."""
        self.newest, self._replaced = None, {}

    def valid(self) -> list[Plan]:
        """Those that have not expired, the newest first."""
        plans = (self.newest, *reversed(self._replaced.values()))
        return [plan for plan in plans if plan and self._clock() < plan.expires]
