"""Whether new gains have helped: by each assessment, and sample by sample for a violent cycle."""

import math
from collections import deque
from typing import Literal

from loopwright.config.schema import LoopSettings
from loopwright.retune.record import Evidence, Offer

Ruling = tuple[Literal["kept", "inconclusive", "failed"], str]
_STANDARD_ERRORS = 3.0  # high, since the question is asked again at every assessment
_FAR_WORSE = 4.0
_PATIENCE = 3.0  # probation times to wait for a variance
_BAND = 4.0  # earlier standard deviations
_SWINGS = 4
_UNDAMPED = 0.8
_OUTSIDE_SHARE = 0.3


def _failure(offer: Offer, after: Evidence, worse: float, over: bool, overdue: bool) -> str | None:
    before = offer.before
    ratio = after.variance / before.variance if after.variance and before.variance else None
    if after.cycling and (not before.cycling or (ratio or 0.0) > worse):
        return "the loop cycles"
    # A loop that is near its best has met larger disturbances, which the old gains would too.
    if ratio and not after.good:
        beyond = ratio / max(offer.expected, 1.0)
        doubt = _STANDARD_ERRORS * math.hypot(before.scatter, after.scatter)
        if beyond > worse and math.log(beyond) > doubt:
            return f"the variance is {ratio:.3g} times what it was"
    if not over:
        return None
    if after.disobeyed:
        return "the output does not move as the new gains say it should"
    if after.fragile and not before.fragile:
        return "the new gains turn out to be close to instability"
    if ratio or (after.calming and not overdue):
        return None
    raw = (after.mean_square or 0.0) / (before.mean_square or math.inf)
    return "the error is far larger than it was" if raw > _FAR_WORSE else None


def judge(loop: LoopSettings, offer: Offer, after: Evidence, served: float) -> Ruling | None:
    """The end of a probation of which `served` seconds have passed; None while it goes on."""
    length = loop.probation_time
    wanted = min(length / loop.sample_time, loop.window_samples) / 2
    overdue = served >= _PATIENCE * length
    over = overdue or (served >= length and after.samples >= wanted)
    if why := _failure(offer, after, loop.retuning.worse, over, overdue):
        return "failed", why
    if over and after.variance and offer.before.variance:
        ratio = after.variance / offer.before.variance
        way = "fell" if ratio < 1 else "rose"
        sure = abs(math.log(ratio)) > 2 * math.hypot(offer.before.scatter, after.scatter)
        doubt = "" if sure else ", which is within its scatter"
        return "kept", f"the measured variance {way} by {100 * abs(ratio - 1):.0f} %{doubt}"
    if overdue or (over and not offer.before.variance):
        return "inconclusive", "the data gave no variances to compare"
    return None


class CycleGuard:
    """Sees two large cycles that do not die away, without waiting for an assessment."""

    def __init__(self, before: Evidence) -> None:
        self._band = _BAND * math.sqrt(before.variance or before.mean_square or math.inf)
        self._setpoint = math.inf
        self._swings: deque[list[float]] = deque(maxlen=_SWINGS)  # peak, samples outside, samples

    def cycles(self, setpoint: float, measurement: float) -> bool:
        """Take one sample."""
        if abs(setpoint - self._setpoint) > self._band:
            self._setpoint = setpoint
            self._swings.clear()
        error, swings = setpoint - measurement, self._swings
        if abs(error) > self._band:
            if not swings or swings[-1][0] * error < 0:
                swings.append([error, 0, 0])
            swings[-1][0] = max(swings[-1][0], error, key=abs)
            swings[-1][1] += 1
        if swings:
            swings[-1][2] += 1
        if len(swings) < _SWINGS:
            return False
        # Loads that come and go also alternate, but with calm in between.
        unbroken = all(outside >= _OUTSIDE_SHARE * samples for _, outside, samples in swings)
        return unbroken and all(abs(swings[n + 2][0] / swings[n][0]) > _UNDAMPED for n in (0, 1))
