"""Names the cause of an oscillation or of a poor verdict, as the remedies differ.

The gains may be too high, too low, or have too much integral action; or the oscillation comes from
outside. Ms is the peak of the sensitivity function.

Reference: Åström and Hägglund, PID Controllers, 2nd edition (1995), for the usual range of Ms.
"""

import math

import numpy as np

from loopwright.assessment.diagnose.diagnosis import Diagnosis
from loopwright.assessment.diagnose.duty import HORIZONS
from loopwright.assessment.model.study import Study
from loopwright.domain.decision import Decision, roughly
from loopwright.domain.findings import Finding
from loopwright.domain.thresholds import NO_RESONANCE

# All of these are judgement.
_PLACID = 1.5  # an Ms in the lower half of the usual 1.2 to 2, which leaves room for more gain
_CLEAR_LOG_BF = 4.0  # for an oscillation in the disturbance; as thresholds.LEAST_LOG_BF
_RESONANCE_QUANTILE = 0.9  # of Ms; the tuning is cleared if nine posterior samples in ten agree
_OWN_PERIOD = 4.0  # horizons; a loop with too much gain rings at up to four dead times
_SWINGS = 0.3  # a damping ratio with a plain overshoot
_HOT = 0.5  # a reset time in horizons, below which gains are high for their kind of loop

_TOO_MUCH_INTEGRAL = (
    "The integral action is too strong for the gain, so the loop rolls slowly: lengthen the "
    "integral time. A lower gain would make it worse."
)


def _integral_dominates(diagnosis: Diagnosis, period: float | None) -> bool:
    """Whether the controller acts more by its integral than by its gain at that period."""
    integral_time = diagnosis.measures.integral_time if diagnosis.measures else None
    return bool(period and integral_time and 2 * math.pi * integral_time < period)


def _rolls(diagnosis: Diagnosis, study: Study | None, period: float | None) -> bool:
    """Whether integral action swings a slow process, which a lower gain would not calm.

    A quick process rings at a period of a few integral times too, but is calmed by either remedy.
    """
    if not (period and _integral_dominates(diagnosis, period)):
        return False
    model = study.summary if study else None
    slow = model is not None and (model.time_constant or math.inf) > period / (2 * math.pi)
    return slow or diagnosis.duty.kind == "level"


def _remedy(diagnosis: Diagnosis, study: Study | None, period: float) -> str:
    oscillation = diagnosis.oscillation
    steady = oscillation is not None and oscillation.steady
    if diagnosis.symptoms.stiction_size is not None:
        return "mend_valve"
    rolls = _rolls(diagnosis, study, period)
    if study and study.low_robustness:
        return "lengthen_integral" if rolls else "detune"
    measures, horizon = diagnosis.measures, HORIZONS.get(diagnosis.duty.kind, 0.0)
    hot = measures is not None and (measures.reset_time or math.inf) < _HOT * horizon
    if hot and period < _OWN_PERIOD * horizon and not (study and study.modelled.loaded):
        return "try_lower_gain"
    peaks = study.current_ms if study else None
    innocent = peaks is not None and bool(np.quantile(peaks, _RESONANCE_QUANTILE) < NO_RESONANCE)
    if study and study.contested:
        innocent = study.modelled.external_oscillation > _CLEAR_LOG_BF
    # Noise makes a resonance swell and fade, while a cycle from outside is apt to be steady.
    if innocent and (steady or (study and study.proven)):
        return "look_upstream"
    return "lengthen_integral" if rolls and not steady else "test_in_manual"


def of_oscillation(
    diagnosis: Diagnosis, study: Study | None, unit: str
) -> tuple[list[Finding], Decision | None]:
    """The findings on an oscillation, and the decision that it calls for whatever the index is."""
    oscillation = diagnosis.oscillation
    ringing = None if diagnosis.duty.tight else diagnosis.ringing_period
    if not (period := diagnosis.symptoms.oscillation_period or ringing):
        return [], None
    remedy = _remedy(diagnosis, study, period)
    decision = Decision(
        verdict="degraded", basis="oscillation", remedy=remedy, figures={"period": period}
    )
    size = ""
    if oscillation:
        share = f"{100 * oscillation.strength:.0f} % of the variance"
        size = f" and an amplitude of {roughly(oscillation.amplitude)}{unit}, {share}"
    detail = f"{decision.grounds()}{size}: {decision.remedy_clause()}."
    findings = [Finding(kind="oscillation", detail=detail)]
    if not (ringing or (oscillation and oscillation.sustained)):
        unclear = decision.but(verdict="unknown", basis="unclear_oscillation")
        return findings, unclear if study and study.contested else None
    if remedy == "look_upstream":
        detail = f"The oscillation seems to come from outside the loop: {decision.remedy_clause()}."
        findings.append(Finding(kind="external_disturbance", detail=detail))
    return findings, decision


def of_tuning(decision: Decision, diagnosis: Diagnosis, study: Study | None) -> Finding | None:
    """Whether the gains are too high, too low or too tight, or the integral action too strong."""
    if decision.remedy == "loosen":
        detail = (
            f"{decision.grounds()}, so every upset goes downstream: {decision.remedy_clause()}."
        )
        return Finding(kind="too_tight", detail=detail)
    if decision.basis == "bang_bang":
        return Finding(kind="aggressive", detail=decision.reason())
    peaks = study.current_ms if study else None
    ms = None if peaks is None else float(np.median(peaks))
    period = diagnosis.symptoms.oscillation_period or diagnosis.swing_period
    rings = bool(study and study.low_robustness)
    lingers = decision.verdict == "degraded" and decision.basis in ("predictability", "lag", "band")
    swings = (
        lingers and diagnosis.measures is not None and diagnosis.measures.decay.damping < _SWINGS
    )
    if decision.remedy == "lengthen_integral" or (
        (rings or swings) and _rolls(diagnosis, study, period)
    ):
        return Finding(kind="too_much_integral", detail=_TOO_MUCH_INTEGRAL)
    if rings and ms is not None:
        size = f"a peak sensitivity of {ms:.1f}" if math.isfinite(ms) else "no stability margin"
        detail = f"The gains are too high for this process, with {size}: lower them."
        return Finding(kind="aggressive", detail=detail)
    if decision.remedy == "try_lower_gain":
        detail = "The loop rings as one with too much gain does: lower the gain."
        return Finding(kind="aggressive", detail=detail)
    sustained = diagnosis.oscillation and diagnosis.oscillation.sustained
    placid = decision.basis == "index" and ms is not None and ms < _PLACID
    if decision.verdict == "degraded" and (placid or lingers) and not sustained:
        detail = "The gains are too low, so disturbances linger: retune the loop."
        return Finding(kind="sluggish", detail=detail)
    return None
