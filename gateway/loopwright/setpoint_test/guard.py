"""The guard watches a running test reading by reading, and says when it must end.

It needs no worker, so an abort never waits for an assessment.
"""

import math
from collections import deque
from collections.abc import Mapping

from loopwright.config.schema import LoopSettings
from loopwright.domain.recording import GAIN_ROLES
from loopwright.domain.result import Interval
from loopwright.retune.record import Values, same
from loopwright.setpoint_test.outcomes import Ending
from loopwright.setpoint_test.plans import Plan, within
from loopwright.setpoint_test.record import tolerance_of

# Engineering judgements, which trade a prompt abort against taking a response for an oscillation.
_BAND = 3.0  # typical errors, beyond which a swing counts
_LEAST_BAND = 0.25  # of the largest offset, for a loop with next to no noise
_GROWTH = 1.1  # from one swing to the next in the same direction
_FORCED = 4.0  # largest offsets: twice the error that a move from one side to the other leaves
# Moves and seconds for which sp has stood still, after which it does not include the bias. More
# would take an operator's move for the test's; fewer, a late report for an operator's move.
_UNFOLLOWED_MOVES, _UNFOLLOWED_TIME = 3, 2.0
MOVED = Ending("overridden", "somebody else has moved the setpoint")


def gains_in(values: Mapping[str, float]) -> Values:
    """The good values of the gain tags among a loop's values."""
    return {r: value for r in GAIN_ROLES if math.isfinite(value := values.get(r, math.nan))}


def beyond_limits(
    latest: Mapping[str, float], pv_limits: Interval | None, op_limits: Interval | None
) -> Ending | None:
    """The limit that pv or op has passed. A value that is not known is the interlock's matter."""
    for role, limits in (("pv", pv_limits), ("op", op_limits)):
        value = latest.get(role, math.nan)
        if limits and not (math.isnan(value) or within(value, limits)):
            why = f"{role} is at {value:.6g}, beyond its limit of {limits[value > limits[1]]:.6g}"
            return Ending("pv_limit" if role == "pv" else "op_limit", why)
    return None


class Swings:
    """Finds a growing oscillation in a control error that the moves push to and fro anyway.

    Swings that grow count if no move drove them, or if they are larger than a move explains.
    """

    def __init__(self, plan: Plan) -> None:
        self._band = max(_BAND * plan.noise, _LEAST_BAND * plan.largest)
        low, high = plan.test.pv_range or (0.0, 0.0)
        self._explained = max(_FORCED * plan.largest + self._band, (high - low) / 2 + plan.largest)
        self._peaks: deque[float] = deque(maxlen=4)
        self._free = 0  # swings that have begun since the last move

    def moved(self) -> None:
        """The test has made a move."""
        self._free = 0

    def grow(self, error: float) -> bool:
        """Take one sample of the error. True if the last four swings have grown."""
        peaks = self._peaks
        if not abs(error) > self._band:
            return False
        if not peaks or peaks[-1] * error < 0:
            peaks.append(error)
            self._free += 1
        peaks[-1] = max(peaks[-1], error, key=abs)
        if len(peaks) < 4 or any(peaks[n + 2] / peaks[n] < _GROWTH for n in (0, 1)):
            return False
        return self._free > 4 or min(abs(peaks[2]), abs(peaks[3])) > self._explained


class BiasedSetpoint:
    """Follows a standing sp under a bias: whether it includes that, and whether it was moved."""

    def __init__(self, plan: Plan, setpoint: float, includes: bool | None, now: float) -> None:
        self._step, self._base, self._last = plan.step, setpoint, setpoint
        self._declared = self.includes = includes
        self._unseen = [0.0]  # the offset that sp shows, and those that it has yet to
        self._moves, self._changes, self._changed_at = 0, 0, now

    def sent(self, offset: float) -> None:
        """A move is on its way."""
        self._unseen.append(offset)
        self._moves += 1

    def is_moved(self, setpoint: float, now: float) -> bool:
        """Take the value of sp. True if the moves do not explain it."""
        slack = tolerance_of(self._step, setpoint)
        if not abs(setpoint - self._last) > slack:
            return self._stands_still(now)
        self._last, self._moves, self._changed_at = setpoint, 0, now
        self._changes += 1
        shown, unseen = setpoint - self._base, self._unseen
        if self.includes is False:
            return True
        for place, offset in enumerate(unseen):
            if abs(shown - offset) <= slack:
                del unseen[:place]
                self.includes = True
                return False
        return not (self._declared and min(unseen) < shown < max(unseen))  # as on a ramp

    def _stands_still(self, now: float) -> bool:
        if self._moves <= _UNFOLLOWED_MOVES or now - self._changed_at < _UNFOLLOWED_TIME:
            return False
        if self._declared is None and self._changes <= 1:
            self.includes = False  # a single change was somebody's, who chose an offset's size
        return self._changes > 0


class Guard:
    """The limits and the watches of one run."""

    def __init__(
        self, loop: LoopSettings, plan: Plan, setpoint: float, follows: bool, now: float
    ) -> None:
        self._limits = plan.pv_limits(loop, follows=follows), loop.testing.op_limits
        self._gains, self._swings = plan.gains, Swings(plan)
        self._setpoint, self._follows, self._includes = setpoint, follows, True
        self._biased = None
        if loop.testing.bias_tag and follows:
            self._includes = bool(loop.testing.sp_includes_bias)
        elif loop.testing.bias_tag:
            self._biased = BiasedSetpoint(plan, setpoint, loop.testing.sp_includes_bias, now)

    @property
    def sp_includes_bias(self) -> bool | None:
        """Whether a standing sp has followed the bias; None for any other."""
        return bool(self._biased.includes) if self._biased else None

    def sent(self, offset: float) -> None:
        """A move is on its way."""
        self._swings.moved()
        if self._biased:
            self._biased.sent(offset)

    def hazard(self, latest: Mapping[str, float], now: float) -> Ending | None:
        """Why the test must end, by the loop's latest values."""
        if self._biased and self._biased.is_moved(latest.get("sp", math.nan), now):
            return MOVED
        if not same(gains_in(latest), self._gains):
            return Ending("retuned", "somebody has changed the tuning")
        return beyond_limits(latest, *self._limits)

    def base(self, latest: Mapping[str, float], offset: float) -> float:
        """The setpoint without the offset that is in force."""
        if self._follows:
            return latest.get("sp", math.nan) - offset * self._includes
        return self._setpoint

    def sample(self, latest: Mapping[str, float], offset: float) -> Ending | None:
        """Take a new pv, with the offset that is in force."""
        if self._swings.grow(self.base(latest, offset) + offset - latest["pv"]):
            return Ending("oscillation", "the loop oscillates more and more")
        return None
