"""Judges a loop against the benchmark of its purpose, without a process model.

A regulator or a follower that stays within its tolerance is good. Beyond it, the question is
whether tuning could do clearly better, and the answer is bounded by how long the error lingers. A
surge drum is held to the smoothest outflow within its band.
"""

import math

import numpy as np

from loopwright.assessment.diagnose.duty import Duty
from loopwright.assessment.diagnose.measures import Measures
from loopwright.domain.decision import Basis, Decision, Verdict
from loopwright.domain.thresholds import FAR_FROM_USUAL

# Reset times, in horizons. A tuned loop has twice its dead time times the process gain, which
# valves and ranges are sized to keep between 0.5 and 2 in percent of span.
_BRISK, _SLACK, _VERY_SLACK = 2.0, 3.0, 6.0
# The extended-horizon Harris indices below which loops with those gains are sluggish, and one with
# unknown gains. Judgement: under a smooth load even the best PI controller leaves most of its error
# predictable, so the index alone must be very low, and slack gains are a second witness.
_LINGERS, _LINGERS_UNWITNESSED = (0.03, 0.2, 0.6), 0.08
_LATE = 2.0  # horizons of lag: what a follower has with the longest dead time and a robust tuning
_PROMPT_FOLLOWER = 0.5  # its index, which the setpoint's own drift lowers
_DAMPED = 0.2  # a damping ratio that leaves a quarter of a swing after one period

_IN_BAND = 0.98  # of the time. Judgement: a drum leaves its band more seldom than a regulator
_TOO_TIGHT = 2.0  # times the gain needed. Judgement: the outflow then moves twice as fast
_ROOM_LEFT = 0.5  # of the band, so that half the gain would still hold the recorded upsets


def _decision(
    verdict: Verdict, basis: Basis, duty: Duty, measures: Measures, **more: float
) -> Decision:
    figures = {"horizon": measures.horizon, **more}
    if duty.tolerance and not duty.tight:
        figures |= {"tolerance": duty.tolerance, "within": measures.within(duty.tolerance) or 0.0}
    if measures.lag is not None:
        figures["lag"] = measures.lag
    return Decision(verdict=verdict, basis=basis, figures=figures)


def by_tolerance(duty: Duty, measures: Measures) -> Decision | None:
    """Good, if the loop stays within its tolerance."""
    return _decision("good", "tolerance", duty, measures) if measures.keeps(duty) else None


def by_band(duty: Duty, measures: Measures) -> Decision:
    """The verdict on a surge drum."""
    if duty.tolerance is None:
        return Decision(verdict="unknown", basis="obstacle", obstacle="no_band", remedy="add_band")
    if (measures.within(duty.tolerance) or 0.0) < _IN_BAND:
        return _decision("degraded", "band", duty, measures).but(remedy="hold_band")
    used, excess = measures.band_used(duty.tolerance), measures.excess_gain or 1.0
    decision = _decision("good", "smoothness", duty, measures, band_used=used, excess=excess)
    if excess > _TOO_TIGHT and used < _ROOM_LEFT:
        return decision.but(verdict="degraded", remedy="loosen")
    return decision


def by_next_sample(
    duty: Duty, measures: Measures, threshold: float, step: float
) -> Decision | None:
    """Good, if not even a controller without dead time could do clearly better."""
    if measures.next_sample is None or measures.next_sample.overall < threshold:
        return None
    harris = measures.next_sample.overall
    return _decision("good", "predictability", duty, measures, harris=harris, horizon=step)


def by_predictability(duty: Duty, measures: Measures, threshold: float) -> Decision | None:
    """By the share of the error that outlasts the longest plausible dead time."""
    if (harris := measures.harris) is None:
        return None
    # A kind's horizon is what makes gains look slack or brisk, and a quick error look good.
    by_kind, dead_time, lingering = (
        duty.kind != "other",
        measures.longest_dead_time,
        measures.lingering,
    )
    slackness = measures.reset_time / dead_time if by_kind and measures.reset_time else None
    slack, brisk = (slackness or 0.0) > _SLACK, (slackness or math.inf) < _BRISK
    prompt = measures.lag is not None and measures.lag <= _LATE * dead_time
    prompt &= (slackness or 0.0) < _VERY_SLACK  # large loads can make a lag look short
    limit = _LINGERS_UNWITNESSED
    if slackness is not None:
        limit = float(
            np.interp(min(slackness, _VERY_SLACK), (_BRISK, _SLACK, _VERY_SLACK), _LINGERS)
        )
    # One upset, or a change of rate, must not condemn a loop that is otherwise quick.
    if lingering and not prompt and lingering.best < limit:
        basis: Basis = "predictability" if measures.lag is None else "lag"
        figures = {"harris": lingering.overall, "horizon": dead_time}
        return _decision("degraded", basis, duty, measures, **figures).but(remedy="step")
    shown = harris.best if brisk else harris.overall
    damped = measures.decay.damping > _DAMPED
    if by_kind and damped and shown >= threshold and not slack:
        upsets = float(harris.overall < threshold)
        return _decision("good", "predictability", duty, measures, harris=shown, upsets=upsets)
    # A follower's lag shows the speed of its loop directly.
    if by_kind and prompt and damped and harris.overall >= _PROMPT_FOLLOWER:
        return _decision("good", "lag", duty, measures)
    return _decision("unknown", "predictability", duty, measures, harris=harris.overall).but(
        remedy="step"
    )


def by_baseline(duty: Duty, measures: Measures, ratio: float | None) -> Decision | None:
    """Degraded, if a loop outside its tolerance does far worse than it used to."""
    if duty.tight or ratio is None or ratio < FAR_FROM_USUAL or measures.keeps(duty):
        return None
    return _decision("degraded", "baseline", duty, measures, ratio=ratio).but(
        remedy="look_for_change"
    )
